"""A dense binary response's nodes, against all of its rows."""

import numpy as np
import pytest
import xarray as xr

import fdmix
from fdmix.model import Settings, build_model
from fdmix.sampler import Sampler
from fdmix.sampler.packing import nodes, tiles
from tests.sampler.geweke import retuned

SEED, T = np.random.SeedSequence(1), np.linspace(0, 1, 500)


def problem_of(family="binary", mean="s(t, df=8)", size=1.0, n=40, basis=7):
    rng = np.random.default_rng(0)
    waves = np.array([f(2 * np.pi * k * T) for k in (1, 2) for f in (np.sin, np.cos)])
    w = size * (waves[0] + 0.5 * rng.normal(size=(n, 4)) @ waves) + rng.normal(size=(n, len(T)))
    y = np.digitize(w, [0, 1] if family == "ordinal" else [0]).astype(float)
    y[(rng.random((n, 1)) - T) % 1 < 0.1] = np.nan
    ds = xr.Dataset({"y": (("id", "t"), y), "age": ("id", rng.normal(size=n))}, {"t": T})
    data = fdmix.from_xarray(ds, subject="id", t="t", responses={"y": family})
    return build_model(data, Settings(mean=mean, basis=fdmix.BSpline(basis)))[2]


def both_ways(problem, monkeypatch, tune=30):
    """Return the next draw from one state with the nodes, and without."""
    sampler = Sampler(problem, tune=tune)
    assert 0 < sampler.places[0].tiles.n_nodes[0] <= len(T) / 4
    state = sampler.advance(sampler.start(SEED), tune)[0]
    state = retuned(state, step_size=state.tuning.step_size / 3, n_steps=[6.0])
    monkeypatch.setattr(nodes, "_LEAST_GAIN", len(T))
    plain = Sampler(problem, tune=tune)
    assert not plain.places[0].tiles.n_nodes.any()
    return [own.advance(state, 1)[1] for own in (sampler, plain)]


@pytest.mark.parametrize("mean", ["s(t, df=8)", "age*s(t, df=6)", "age"])
@pytest.mark.parametrize("family", ["binary", fdmix.Binary(link="logit")], ids=str)
def test_the_nodes_steer_as_all_rows_do(family, mean, monkeypatch):
    fast, plain = both_ways(problem_of(family, mean), monkeypatch)
    assert plain["acceptance_rate"].min() > 0.8
    assert (fast["alpha"] != plain["alpha"]).any()
    assert fast["acceptance_rate"] == pytest.approx(plain["acceptance_rate"], abs=0.1)
    for name in ("alpha", "beta"):
        np.testing.assert_allclose(fast[name], plain[name], rtol=0.02, atol=0.02)


def test_curves_that_are_nearly_steps_take_all_rows(monkeypatch):
    monkeypatch.setattr(tiles, "_BLOCK_WITH_NODES", 1)  # the same blocks, or sums round differently
    fast, plain = both_ways(problem_of(size=40), monkeypatch, tune=150)
    np.testing.assert_array_equal(fast["acceptance_rate"], plain["acceptance_rate"])


@pytest.mark.parametrize("options", [{"family": "ordinal"}, {"basis": 28}], ids=str)
def test_there_are_none_for_more_outcomes_or_for_few_rows_to_a_function(options):
    assert not Sampler(problem_of(**options), tune=0).places[0].tiles.n_nodes.any()


def test_a_smooth_function_of_the_rows_is_interpolated():
    table = fdmix.BSpline(9).evaluate(T, (0, 1))
    rows, through = nodes.interpolation([table], 1e-10, 100)
    values = np.tanh(table @ np.random.default_rng(0).normal(size=9))
    assert (np.diff(rows) > 0).all()
    np.testing.assert_allclose(values[rows] @ through, values, atol=2e-4)
    assert nodes.interpolation([table], 1e-10, len(rows) - 1) is None
