import numpy as np
import pytest
import xarray as xr

import fdmix
from fdmix.chains import Sampling, run
from fdmix.sampler import Sampler
from tests.results.fits import dataset, quick_fit, table

pytestmark = pytest.mark.filterwarnings("error::fdmix.FdmixWarning")
DATA = dataset(table(25, 4))
OPTIONS = {"mean": "age + t", "tune": 100, "seed": 1, "progress": False}


@pytest.fixture(scope="module")
def look():
    return fdmix.fit(DATA, ess=100, **OPTIONS)


@pytest.fixture(scope="module")
def longer():
    return fdmix.fit(DATA, ess=250, **OPTIONS)


def passes(fit, ess):
    rows = fit.diagnostics()
    return rows["ess_bulk"].min() >= ess and rows["r_hat"].max() <= 1 + 4 / ess


def test_chains_stop_at_the_first_check_that_they_pass(longer):
    length, sampling, check = longer.posterior.sizes["draw"], Sampling(ess=250), 50
    assert passes(longer, 250) and length > check
    while (following := sampling.next_check(check + 1)) < length:
        check = following
    assert following == length
    plain = quick_fit(DATA, **OPTIONS, chains=4, draws=check)
    xr.testing.assert_identical(plain.posterior, longer.posterior.isel(draw=slice(check)))
    assert not passes(plain, 250)


def test_an_extended_look_is_the_longer_run_also_from_an_archive(look, longer, tmp_path):
    assert "first look" in repr(look)
    look.to_netcdf(tmp_path / "look.nc")
    extended = fdmix.open_fit(tmp_path / "look.nc").extend(ess=250, progress=False)
    xr.testing.assert_identical(extended.posterior, longer.posterior)
    xr.testing.assert_identical(longer.extend(ess=100).posterior, longer.posterior)


@pytest.mark.slow
def test_neither_the_scheduler_nor_an_interruption_changes_the_result(
    longer, tmp_path, monkeypatch
):
    options = OPTIONS | {"ess": 250, "scheduler": "synchronous", "checkpoint": tmp_path / "run"}
    advance = Sampler.advance

    def interrupted(self, state, n, threads):
        if state.iteration == 155:
            raise KeyboardInterrupt
        return advance(self, state, n, threads)

    with monkeypatch.context() as patch, pytest.warns(fdmix.FdmixWarning, match=r"\(ess=250\)"):
        patch.setattr(run, "_MOST_GROWTH", 1)
        patch.setattr(Sampler, "advance", interrupted)
        assert not fdmix.fit(DATA, **options).complete
    for _ in range(2):  # the second time it is complete
        xr.testing.assert_identical(fdmix.fit(DATA, **options).posterior, longer.posterior)


def test_the_ceiling_ends_a_hopeless_run_with_a_warning():
    with pytest.warns(fdmix.ConvergenceWarning, match="ceiling of 65 draws.* at least 5000"):
        fit = fdmix.fit(DATA, ess=5000, draws=65, **OPTIONS)
    assert fit.complete and fit.posterior.sizes["draw"] == 65


def test_the_memory_is_a_ceiling_too(monkeypatch):
    monkeypatch.setattr(run, "memory_limit", lambda: 4 * 4 * 80 * 8 * (5 * 30 + 6))
    with pytest.warns(fdmix.ConvergenceWarning, match="ceiling of 80 draws"):
        fit = fdmix.fit(DATA, ess=5000, **OPTIONS)
    assert np.isfinite(fit.posterior["alpha"]).all()


@pytest.mark.parametrize("ess", [0, -5, 1.5, "many", True])
def test_a_bad_ess_is_named(ess):
    with pytest.raises((TypeError, ValueError), match="ess"):
        fdmix.fit(DATA, ess=ess)
