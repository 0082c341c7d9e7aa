"""Curves with a peak. `benchmarks/peaks.py` and `populations.py` have their rates."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import fdmix
from benchmarks import peaks, populations, shapes, tables
from fdmix.model import Settings, build_model, pilot

FLATTENING = fdmix.Priors(shape_sd=None, covariance=fdmix.Hierarchical(guided=False))
PEAK, SMOOTH = shapes.peak(0.07), shapes.SMOOTH["A wave and an arch; lines"]


def table(truth=PEAK, n_subjects=60, n_visits=0, family="gaussian"):
    return truth.table(family, n_subjects, n_visits, np.random.default_rng(0))


def built(rows, mean="arm*s(t)", **settings):
    model, _, problem = build_model(
        tables.dataset(rows, {"y": "gaussian"}), Settings(mean=mean, **settings)
    )
    return model.responses[0], problem.responses[0]


def test_dense_curves_give_the_plain_averages_and_their_errors_at_the_peak():
    rows, t = table(), shapes.GRID[22:23]
    arms = rows[rows["t"] == t[0]].groupby("arm")["y"]
    plain = np.array([arms.mean().mean(), arms.mean().diff().iloc[1]])
    errors = np.sqrt(np.square(arms.sem()).sum()) * np.array([0.5, 1])

    def draws(priors):
        fit = peaks.fitted(tables.dataset(rows, {"y": "gaussian"}), 1, priors=priors)
        return next(peaks.mean_and_effect(fit, PEAK, "gaussian", t))[..., 0]

    default = draws(None)
    assert (abs(default.mean(axis=1) - plain) < 0.4 * errors).all()
    assert_allclose(default.std(axis=1), errors, rtol=0.2)
    assert draws(FLATTENING)[1].mean() < plain[1] / 2


@pytest.mark.parametrize("family", peaks.FAMILIES)
@pytest.mark.slow
def test_ten_visits_show_the_peak(family):
    each = [peaks.height(family=family, n_subjects=200, n_visits=10, seed=k) for k in range(3)]
    mean, effect = np.mean([own["estimate"] / own["truth"] for own in each], axis=0)
    assert mean == pytest.approx(1, abs=0.15)
    assert effect == pytest.approx(1, abs=0.4)  # three standard errors


def test_no_chain_loses_a_level_whose_groups_differ_in_a_narrow_peak():
    rng, rows = np.random.default_rng(0), table(shapes.peak(0.05), 96)
    heights = rng.permutation(np.linspace(-2, 2, 8))
    rows["mouse"] = rows["subject"] // 12
    rows["y"] += heights[rows["mouse"]] * shapes.bump(rows["t"], 0.05)
    data = tables.dataset(rows, {"y": "gaussian"})
    fit = peaks.fitted(data, 1, groups="mouse", chains=3, draws=60)
    shares = fit.variance_shares([shapes.PEAK]).sel(source="mouse").mean("draw")
    assert_allclose(shares, heights.var(ddof=1) / (heights.var(ddof=1) + 2.36), atol=0.2)


@pytest.mark.parametrize(("name", "n_visits"), [("bikeshare_hourly", 0), ("lick", 6)])
@pytest.mark.slow
def test_a_real_populations_averages_are_covered(shared_data, name, n_visits):
    own = populations.population(shared_data, name, "gaussian")
    each = [populations.study(own, "gaussian", n_visits, seed, draws=200) for seed in range(20)]
    covered, _, _, _, widths = populations.figures(
        *(np.stack([study[x] for study in each]) for x in ("covers", "widths"))
    )
    assert (covered > 85).all()
    assert (widths < 1.15).all()


def test_sizes_grow_with_the_detail_alone():
    sharp, smooth = (built(table(truth))[0] for truth in (shapes.peak(0.025), SMOOTH))
    assert smooth.functions.size == 14 < sharp.functions.size
    assert len(smooth.formula.columns) < len(sharp.formula.columns)
    sparse = [built(table(truth, 200, 6))[0].functions.size for truth in (PEAK, SMOOTH)]
    assert sparse[0] > sparse[1]


def test_a_part_of_dense_images_shows_their_detail(monkeypatch):
    rng, x, seen = np.random.default_rng(0), np.linspace(0, 1, 32), []
    evaluate = pilot.Pilot.evaluate
    monkeypatch.setattr(pilot, "_MOST_OF_DENSE", 12 * 256)
    monkeypatch.setattr(
        pilot.Pilot,
        "evaluate",
        lambda self, basis: seen.append(self.cells) or evaluate(self, basis),
    )

    def n_columns(mean):
        images = xr.Dataset({"z": (("id", "x", "y"), mean + rng.normal(size=(12, 32, 32)))})
        data = fdmix.from_xarray(
            images.assign_coords(x=x, y=x), subject="id", t=["x", "y"], responses={"z": "gaussian"}
        )
        return len(
            build_model(data, Settings(basis=fdmix.BSpline(4)))[0].responses[0].formula.columns
        )

    assert n_columns(x) < n_columns(4 * np.exp(-0.5 * ((x - 0.4) / 0.04) ** 2))
    assert max(map(len, seen)) <= 12 * 257
    assert len(np.unique(seen[0].t.real)) == len(np.unique(seen[0].t.imag)) == 32


def test_given_sizes_are_kept():
    response, _ = built(table(shapes.peak(0.025)), "s(t, df=6)", basis=fdmix.BSpline(5))
    assert (len(response.formula.columns), response.functions.size) == (7, 5)


def test_a_rush_hour_can_be_drawn():
    hour, rng = np.tile(np.arange(24), 100), np.random.default_rng(0)
    truth = 3.0 * (hour == 8) + np.sin(hour / 4)
    rows = pd.DataFrame({"subject": np.repeat(np.arange(100), 24), "t": hour})
    rows["y"] = truth + rng.normal(size=100)[rows["subject"]] / 2 + rng.normal(size=2400) / 2
    fit = peaks.fitted(tables.dataset(rows, {"y": "gaussian"}), 1, mean="s(t)", draws=100)
    assert_allclose(fit.mean().mean(("chain", "draw"))[0], rows.groupby("t")["y"].mean(), atol=0.15)


def test_only_a_mean_with_a_peak_guides_the_covariance():
    assert built(table(SMOOTH))[0].functions.guides is None
    functions = built(table())[0].functions
    guide = functions.basis_values(shapes.GRID) @ functions.guides[0]
    assert abs(np.corrcoef(guide, shapes.bump(shapes.GRID, 0.07))[0, 1]) > 0.99


def test_the_samplers_coefficients_draw_the_same_mean_in_the_users_units():
    rows = table(n_subjects=12).assign(age=lambda x: 40 + x["subject"] ** 2)
    response, given = built(rows, "arm*s(t) + age*s(t)")
    scaling, scaled = response.scaling, np.random.default_rng(0).normal(size=given.design.shape[1])
    beta = scaling.beta_in_units(scaled)
    expected = scaling.center + scaling.scale * (given.design @ scaled)[given.design_row]
    assert_allclose(response.formula.matrix(rows) @ beta, expected, atol=1e-6)
    assert_allclose(scaling.beta_scaled(beta), scaled)


def test_the_loadings_draw_the_subjects_functions_but_for_a_line():
    _, given = built(table(n_subjects=4), "s(t)")
    (tie,) = given.ties
    design = given.design[given.design_row]
    left = given.basis[given.basis_row] - design[:, tie.columns[0]] @ tie.loadings
    lines = design[:, :2]
    assert_allclose(lines @ np.linalg.lstsq(lines, left)[0], left, atol=1e-4)


def test_the_prior_of_the_curves_does_not_depend_on_the_reference_level():
    rows = table(n_subjects=15)
    one, other = (built(own)[1] for own in (rows, rows.assign(arm=1 - rows["arm"])))
    curved = [own.design[own.design_row][:, own.penalty >= 0] for own in (one, other)]
    assert_allclose(abs(curved[0]), abs(curved[1]), atol=1e-6)
