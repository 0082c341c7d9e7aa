import warnings

import dask
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import xarray as xr

import fdmix
from fdmix import fitting
from fdmix.chains import pool
from fdmix.sampler import Sampler
from tests.results.fits import LEVELS, dataset, quick_fit, table

pytestmark = [
    pytest.mark.filterwarnings("error::RuntimeWarning"),
    pytest.mark.filterwarnings("ignore::fdmix.ConvergenceWarning"),
]


def assert_finite(fit):
    for result in (fit.mean(), fit.covariance(), fit.curves(), fit.predict()["estimate"]):
        assert np.isfinite(result.where(result["t"].notnull(), 0)).all()
    assert np.isfinite(fit.dic()).all()


@pytest.mark.parametrize("standardize", [True, False])
def test_a_random_intercept_model_agrees_with_statsmodels(standardize):
    rows = table(100).assign(value=lambda rows: rows["mg/dL"] / 20)
    expected = smf.mixedlm("value ~ age + time", rows, groups="id").fit()
    options = {"basis": fdmix.Polynomial(0), "standardize": standardize, "draws": 1000, "tune": 200}
    fit = quick_fit(dataset(rows, ["value"]), "age + time", **options)
    summary = fit.summary()
    error = (summary["estimate"].values - [*expected.fe_params, expected.scale]) / summary["sd"]
    assert (abs(error) < 0.25).all()
    np.testing.assert_allclose(summary["sd"][:3], expected.bse_fe, rtol=0.12)
    assert fit.posterior["sigma"].median() == pytest.approx(expected.cov_re.iloc[0, 0], rel=0.08)


def test_row_order_layout_and_unused_columns_change_no_draw():
    rows = table().iloc[3:]
    expected = quick_fit(dataset(rows), "age + s(t)")
    shuffled = rows.sample(frac=1, random_state=0).drop(columns="unused")
    for data in (dataset(shuffled), dataset(shuffled, layout="ragged")):
        fit = quick_fit(data, "age + s(t)")
        xr.testing.assert_identical(fit.posterior, expected.posterior)
        xr.testing.assert_allclose(fit.mean(), expected.mean())


@pytest.mark.parametrize("basis", [None, fdmix.FPCA(n_components=2)])
@pytest.mark.parametrize("unit", [1e-6, 1e9])
def test_other_units_give_the_same_fit_in_those_units(unit, basis):
    rows, mean = table(), "age + s(t) + age:s(t)"
    changed = rows.assign(age=rows["age"] * 12, time=1.6e9 + 5e6 * rows["time"])
    changed["mg/dL"] *= unit
    one, other = (quick_fit(dataset(item), mean, basis=basis) for item in (rows, changed))
    units = xr.DataArray([unit, 1], dims="response")
    np.testing.assert_allclose(other.curves() / units, one.curves(), rtol=1e-6)
    np.testing.assert_allclose(other.effect("age") * 12 / units, one.effect("age"), rtol=1e-6)
    variance = other.covariance() / units / units.rename(response="response2")
    np.testing.assert_allclose(variance, one.covariance(), rtol=1e-6)
    jacobian = 2 * len(rows) * np.log(unit)
    assert other.dic()["DIC"] == pytest.approx(one.dic()["DIC"] + jacobian)


@pytest.mark.parametrize("zone", [None, "Asia/Tokyo"])
def test_dates_go_in_and_come_out(zone):
    rows = table()
    dates = pd.date_range("2024-03-01", periods=6, freq="2D", tz=zone)
    one, other = (quick_fit(dataset(r), None) for r in (rows, rows.assign(time=np.tile(dates, 40))))
    np.testing.assert_allclose(other.mean(), one.mean())
    between = other.predict(t=dates[0] + pd.Timedelta(days=1))
    assert between["t"].values == other.data["t"].values[0] + np.timedelta64(1, "D")
    np.testing.assert_allclose(between["estimate"], one.predict(t=0.1)["estimate"])
    with pytest.raises(ValueError, match=r"2025-01-01.* is outside"):
        other.mean(t=["2025-01-01"])


def test_subjects_with_little_or_nothing_lean_on_the_rest():
    data = dataset(table())
    data["y"][0] = np.nan
    data["y"][1, :, 1:] = np.nan
    data["y"][2, 0] = np.nan
    data["y"][20:, :, 3:] = np.nan
    data["y"][:, :, 2] = np.nan
    fit = quick_fit(data, None, draws=200)
    assert_finite(fit)
    population = fit.mean().mean(["chain", "draw"])[0]
    error = np.sqrt(fit.covariance()[:, :, 0, :, 0].mean(["chain", "draw"]).max() / 400)
    assert (abs(fit.predict()["estimate"][0, 0] - population) < 5 * error).all()


AWKWARD = {
    "replicates": (table().replace({"time": {0.2: 0.4}}), {}),
    "zeros over a stretch": (table().assign(größe=lambda r: r["größe"] * (r["time"] > 0.5)), {}),
    "fewer subjects than functions": (table(5, 12), {"basis": fdmix.BSpline(8)}),
    "one location": (table(n_locations=1), {}),
    "two locations": (table(n_locations=2), {}),
    "no mean": (table(), {"mean": "0"}),
    "the paper's model": (
        table(),
        {
            "basis": fdmix.FPCA(),
            "priors": fdmix.Priors.paper(),
            "covariance": "diagonal",
            "subject_intercept": True,
        },
    ),
}


@pytest.mark.parametrize("case", AWKWARD)
def test_awkward_data_give_a_finite_fit(case):
    rows, options = AWKWARD[case]
    fit = quick_fit(dataset(rows), **{"mean": None} | options)
    assert_finite(fit)
    assert fit.data["y"].count() == 2 * len(rows)


def test_rank_one_curves_keep_every_dimension():
    rows = table(n_locations=10)
    rows["second"] = (rows["age"] * (1 + rows["time"])).where(rows.index != 4)
    fit = quick_fit(dataset(rows, ["second"]), None, basis=fdmix.FPCA(n_components=1), tune=200)
    assert fit.posterior["sigma"].shape == (2, 20, 1, 1)
    assert fit.eigenfunctions()["eigenfunctions"].shape == (2, 20, 1, 1, 10)
    truth = rows["age"][4] * (1 + rows["time"][4])
    assert fit.predict()["estimate"][0, 0, 4] == pytest.approx(truth, rel=0.01)


def test_separation_gives_a_finite_fit():
    with pytest.warns(fdmix.FdmixWarning, match="separated by smoker"):
        assert_finite(quick_fit(dataset(table().assign(größe=table()["smoker"])), "smoker"))


@pytest.mark.parametrize("position", [0, 2, 3])
def test_an_unobserved_level_is_kept_with_a_small_probability(position):
    family = fdmix.Ordinal([*LEVELS[:position], "never", *LEVELS[position:]])
    with pytest.warns(fdmix.FdmixWarning, match="never takes.*'never'"):
        fit = quick_fit(dataset(table(), {"grade": family}), draws=100, tune=200)
    assert fit.predict()["probability"].sel(level="never").mean() < 0.02


def test_extending_equals_an_unbroken_run():
    data, options = dataset(table(), ["mg/dL", "grade"]), {"mean": "age + s(t)", "thin": 2}
    short, long = quick_fit(data, draws=7, **options), quick_fit(data, draws=20, **options)
    before = short.posterior.copy(deep=True)
    extended = short.extend(draws=13, progress=False)
    xr.testing.assert_identical(extended.posterior, long.posterior)
    xr.testing.assert_identical(extended.sample_stats, long.sample_stats)
    xr.testing.assert_identical(short.posterior, before)


def test_an_interrupted_fit_says_so_and_can_be_finished(monkeypatch):
    data, advance = dataset(table()), Sampler.advance

    def interrupted(self, state, n, threads):
        if state.iteration > 0:
            raise KeyboardInterrupt
        return advance(self, state, n, threads)

    with monkeypatch.context() as patch, pytest.warns(fdmix.FdmixWarning, match="Interrupted"):
        patch.setattr(Sampler, "advance", interrupted)
        fit = quick_fit(data, tune=0, scheduler="synchronous")
    assert not fit.complete and "Incomplete" in repr(fit)
    finished = fit.extend(20 - fit.posterior.sizes["draw"], progress=False)
    assert finished.complete
    xr.testing.assert_identical(finished.posterior, quick_fit(data, tune=0).posterior)


def test_alpha_is_dropped_above_the_stated_size(monkeypatch):
    data = dataset(table())
    size = quick_fit(data).posterior["alpha"].nbytes
    monkeypatch.setattr(fitting, "_KEEP_ALPHA_BYTES", size - 1)
    assert "alpha" not in quick_fit(data).posterior
    assert "alpha" in quick_fit(data, keep_alpha=True).posterior


def test_editing_the_data_afterwards_leaves_the_fit_alone():
    data = dataset(table())
    fit = quick_fit(data)
    data["y"][0] = np.nan
    assert fit.data["y"].notnull().all()


def test_minute_by_minute_binary_curves(shared_data):
    columns = {"subject": "subject", "t": "minute", "responses": {"active": "binary"}}
    data = fdmix.read_table(shared_data / "nhanes_activity.csv", **columns)
    fit = fdmix.fit(data, draws=20, tune=40, chains=1, seed=1, progress=False)
    fitted, seen = fit.mean().mean(["chain", "draw"]), data["y"].mean("subject")
    assert abs((fitted - seen).coarsen(t=60).mean()).max() < 0.06


def test_threads_change_no_draw_of_a_fit_or_of_its_extension():
    data = fdmix.simulate(400, n_locations=10, seed=1)
    options = {"basis": fdmix.BSpline(4), "draws": 5, "tune": 10, "chains": 1, "seed": 1}
    with warnings.catch_warnings(action="ignore", category=fdmix.ConvergenceWarning):
        one, three = (
            fdmix.fit(data, threads=n, progress=False, **options).extend(3, threads=4 - n)
            for n in (1, 3)
        )
    xr.testing.assert_identical(one.posterior, three.posterior)


@pytest.mark.parametrize("threads", [0, -1, 1.5, "all", True])
def test_a_bad_number_of_threads_is_refused(threads):
    with pytest.raises((ValueError, TypeError), match="threads must be"):
        fdmix.fit(fdmix.simulate(20, seed=1), threads=threads)


@pytest.mark.parametrize(
    ("scheduler", "chains", "workers", "expected"),
    [
        ("threads", 4, None, 4),
        ("processes", 3, None, 5),
        ("threads", 20, None, 1),
        ("threads", 2, 4, 2),
        ("threads", 2, 64, 8),
        ("synchronous", 1, None, 1),
    ],
)
def test_chains_share_the_idle_cores(scheduler, chains, workers, expected, monkeypatch):
    monkeypatch.setattr(pool, "cpu_count", lambda: 16)
    with dask.config.set(num_workers=workers):
        assert pool.idle_cores(scheduler, chains) == expected
