import warnings

import numpy as np
import pytest
import xarray as xr
from arviz_stats.base import array_stats

import fdmix
from fdmix.results.convergence.diagnostics import checked, warn_unless_converged
from tests.results.fits import dataset, gaussian_fit, mixed_fit, quick_fit, table


def test_diagnostics_are_arvizs_for_every_group():
    fit = mixed_fit()
    result = fit.diagnostics()
    assert set(result["group"]) == {"coefficients", "noise", "cutpoints", "covariance"}
    assert (result["group"] == "covariance").sum() == 25 * 26 // 2
    name = "cov[mg/dL(0.25), größe(1)]"
    # The very same floats, since the last bit breaks the tie of the two draws beside the median.
    entry = fit._draws.by_chain(next(x.values for x in checked(fit._draws) if x.name == name))
    np.testing.assert_allclose(entry, fit.covariance([0.25, 1]).values[:, :, 0, 0, 1, 1])
    expected = [
        array_stats.ess(entry, method="bulk"),
        array_stats.ess(entry, method="tail", prob=(0.05, 0.95)),
        array_stats.rhat(entry),
    ]
    row = result.loc[name, ["ess_bulk", "ess_tail", "r_hat"]]
    np.testing.assert_allclose(row.tolist(), expected)


def test_tied_draws_and_an_odd_length_agree_with_arviz():
    tree = gaussian_fit().to_datatree()
    posterior = tree["posterior"].to_dataset().isel(draw=slice(299))
    tree["posterior"] = posterior.assign(beta=posterior["beta"].round(1))
    fit = fdmix.Fit.from_datatree(tree)
    age = fit.posterior["beta"].sel(coefficient="mg/dL: age").values
    row = fit.summary().loc["mg/dL: age", ["ess_bulk", "r_hat"]]
    np.testing.assert_allclose(row, [array_stats.ess(age), array_stats.rhat(age)])


def independent_draws(shift):
    """Return a fit of 4 x 1,000 independent draws, with one chain's Sigma multiplied by `shift`."""
    tree, rng = gaussian_fit(keep_alpha=False).to_datatree(), np.random.default_rng(0)
    picks = {
        dim: xr.Variable(("c", "d"), rng.integers(n, size=(4, 1000)))
        for dim, n in (("chain", 2), ("draw", 300))
    }
    posterior = tree["posterior"].to_dataset().isel(picks).drop_vars(["chain", "draw"])
    posterior["sigma"][0] *= shift
    posterior = posterior.rename(c="chain", d="draw").assign_coords(
        chain=range(4), draw=range(1000)
    )
    tree["posterior"] = posterior
    return fdmix.Fit.from_datatree(tree)


def test_only_poor_chains_are_warned_of():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warn_unless_converged(independent_draws(1)._draws)
    with pytest.warns(fdmix.ConvergenceWarning, match=r"\(covariance\).*R-hat.*ESS.*fit.extend"):
        warn_unless_converged(independent_draws(2)._draws)


@pytest.mark.parametrize(("chains", "draws"), [(1, 1), (2, 3), (1, 9)])
def test_the_shortest_runs_work_and_warn(chains, draws):
    with pytest.warns(fdmix.ConvergenceWarning) as caught:
        fit = fdmix.fit(
            dataset(table()), draws=draws, tune=0, chains=chains, seed=1, progress=False
        )
    assert caught[0].filename == __file__
    assert fit.summary()["r_hat"].notna().all() == (draws > 3)
    assert fit.predict()["obs_upper"].notnull().all()


def test_structural_zeros_are_not_checked():
    result = quick_fit(dataset(table()), joint=False).diagnostics()
    assert (result["group"] == "covariance").sum() == 2 * 15
    assert result.notna().all(axis=None)
