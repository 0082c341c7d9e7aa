import numpy as np
import pytest
import xarray as xr

import fdmix
from fdmix.model import Settings, build_model
from fdmix.sampler import Sampler
from fdmix.sampler.tuning import pace

pytestmark = pytest.mark.filterwarnings("ignore::fdmix.ConvergenceWarning")
DATA = fdmix.simulate(30, n_locations=8, seed=1)


def fit(**options):
    options = {"basis": fdmix.Polynomial(1), "seed": 1, "progress": False} | options
    return fdmix.fit(DATA, "t", **options)


def statistics(sweeps, n_steps, length):
    full = np.full((4, length), sweeps)
    return {"sweeps": full, "gradients": full * (3 * n_steps + 1)}


def test_a_short_fit_extends_to_the_long_one_across_the_changes_of_pace():
    whole = fit(draws=200)
    assert len(np.unique(whole.sample_stats["step_size"][0])) == 3
    pieces = fit(draws=50, scheduler="synchronous").extend(draws=70, progress=False)
    pieces = fdmix.Fit.from_datatree(pieces.to_datatree()).extend(draws=80, progress=False)
    xr.testing.assert_equal(pieces.posterior, whole.posterior)
    xr.testing.assert_equal(pieces.sample_stats, whole.sample_stats)


@pytest.mark.parametrize("time", [4, 10, 20])
def test_slow_chains_reach_the_target_by_the_thousandth_draw(time):
    """Were the time inversely proportional to the effort, and estimated as high as expected."""
    estimate = time * (1 + (50 / 200) ** 0.5)
    effort = pace.needed_effort(statistics(1, pace.STEPS, 50), estimate, kept=True)
    assert (50 * time + 950 * time / effort) / 1000 == pytest.approx(2.5, abs=0.1)


def test_hopeless_chains_cost_a_bounded_effort():
    assert pace.needed_effort(statistics(4, 30, 400), 400, kept=True) == 24


def test_a_model_that_mixes_worse_gets_more_work_per_draw():
    rare = DATA.sel(response=["binary"]).copy(deep=True)
    rare["y"][:] = (np.arange(30) < 4)[:, None, None]
    rare["y"][:4, :, 0] = 0
    hard = fdmix.fit(rare, "t", basis=fdmix.Polynomial(0), seed=1, progress=False)
    easy = fdmix.fit(DATA.sel(response=["continuous"]), "t", basis=fdmix.Polynomial(0), seed=1)
    assert hard.sample_stats["gradients"].mean() > 1.5 * easy.sample_stats["gradients"].mean()
    for result in (hard, easy):
        assert result.diagnostics()["ess_bulk"].min() > 800


def test_thin_multiplies_the_pace_that_tuning_chose():
    plain, thinned = (fit(draws=40, thin=thin).sample_stats["sweeps"] for thin in (1, 3))
    np.testing.assert_array_equal(thinned, 3 * plain)


def test_no_start_throws_the_priors_strength_far_into_a_tail():
    """With many functions, a start is improbable enough to be mirrored by a factor of 10^15."""
    rng, t = np.random.default_rng(1), np.linspace(0, 1, 40)
    curves = rng.normal(size=(200, 2)) @ [1 + 0 * t, np.cos(3 * t)]
    arrays = {name: (("id", "t"), rng.normal(curves, 0.3)) for name in "abc"}
    responses = dict.fromkeys(arrays, "gaussian")
    data = fdmix.from_xarray(xr.Dataset(arrays, {"t": t}), subject="id", t="t", responses=responses)
    problem = build_model(data, Settings(mean="t", basis=fdmix.BSpline(20)))[2]
    sampler, strengths = Sampler(problem, tune=150), []
    for seed in np.random.SeedSequence(1).spawn(12):
        strengths.append(sampler.advance(sampler.start(seed), 8)[0].history.prior_df - 62)
    assert abs(np.diff(np.log(strengths), axis=1)).max() == pytest.approx(3)


@pytest.mark.parametrize("once", [False, True], ids=["padded lanes", "changing slopes"])
def test_a_precise_curve_beside_a_binary_response_takes_long_steps(once):
    """Either would hold the step near 0.05, were it mistaken for curvature."""
    rng, t = np.random.default_rng(1), np.linspace(0, 1, 19)
    weights = rng.normal(size=(64 if once else 41, 6)) * 0.5 ** np.arange(6)
    curves = weights @ np.cos(np.pi * np.outer(np.arange(6), t))
    arrays = {
        "a": (("id", "t"), rng.normal(curves, 0.02)),
        "b": ("id", rng.normal(weights[:, 0]) > 0)
        if once
        else (("id", "t"), rng.normal(curves) > 0),
    }
    responses = {"a": "gaussian", "b": fdmix.Scalar("binary") if once else "binary"}
    data = fdmix.from_xarray(xr.Dataset(arrays, {"t": t}), subject="id", t="t", responses=responses)
    steps = fdmix.fit(data, "t", draws=5, seed=1, progress=False).sample_stats["step_size"]
    assert steps[:, -1].median() > 0.25
