import json

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import fdmix
from tests.archive.format_1.make import FOLDER, results

EXPECTED = json.loads((FOLDER / "expected.json").read_text())
pytestmark = pytest.mark.parametrize("name", list(EXPECTED))


def test_it_gives_the_results_that_it_gave_when_saved(name):
    for key, values in results(fdmix.open_fit(FOLDER / f"{name}.nc")).items():
        assert_allclose(values.ravel(), EXPECTED[name][key], rtol=1e-8, atol=1e-10, err_msg=key)


@pytest.mark.parametrize("as_new", [False, True])
def test_it_predicts_fitted_and_new_subjects(name, as_new):
    fit = fdmix.open_fit(FOLDER / f"{name}.nc")
    predicted = fit.predict(fit.data if as_new else None)
    error = predicted["estimate"] - np.reshape(EXPECTED[name]["predict"], fit.data["y"].shape)
    if "alpha" in fit.posterior and not as_new:
        assert_allclose(error, 0, atol=1e-8)
    else:
        # alpha is drawn anew. Two means of 40 draws differ by about a quarter of the posterior sd.
        # It is pooled over cells: 40 draws say little of one probability that is close to 0.
        sd, cells = (predicted["upper"] - predicted["lower"]) / 4, (0, 2)
        assert ((error.values**2).mean(cells) < 0.5**2 * (sd.values**2).mean(cells)).all()


@pytest.mark.filterwarnings("ignore::fdmix.ConvergenceWarning")
@pytest.mark.parametrize("saved_again", [False, True])
def test_it_can_be_extended(name, saved_again, tmp_path):
    fit = fdmix.open_fit(FOLDER / f"{name}.nc")
    if saved_again:
        fit.to_netcdf(tmp_path / "again.nc")
        fit = fdmix.open_fit(tmp_path / "again.nc")
    with pytest.warns(fdmix.FdmixWarning, match="fdmix 0.1.*tuning again"):
        extended = fit.extend(draws=20, progress=False)
    assert extended.sample_stats["acceptance_rate"][:, 20:].mean() > 0.5
    longer = extended.posterior
    xr.testing.assert_identical(longer.isel(draw=slice(20)), fit.posterior)
    old, new = fit.posterior["beta"], longer["beta"].isel(draw=slice(20, None))
    both = ("chain", "draw")
    shift = (new.mean(both) - old.mean(both)) / old.std(both)
    # The intercepts of 16 subjects wander together, for hundreds of draws.
    assert 0 < np.median(np.abs(shift)) < 0.5
