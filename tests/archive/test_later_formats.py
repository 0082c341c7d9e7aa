import json

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import fdmix
from tests.archive.format_2.make import FOLDER, results

EXPECTED = {
    f"{path.parent.name}/{name}.nc": values
    for path in sorted(FOLDER.parent.glob("format_[2-9]/*.json"))
    for name, values in json.loads(path.read_text()).items()
}
pytestmark = pytest.mark.parametrize("name", list(EXPECTED))


def test_it_gives_the_results_that_it_gave_when_saved(name):
    found = results(fdmix.open_fit(FOLDER.parent / name))
    assert list(found) == list(EXPECTED[name])
    for key, values in found.items():
        assert_allclose(values.ravel(), EXPECTED[name][key], rtol=1e-8, atol=1e-10, err_msg=key)


def test_it_predicts_new_subjects(name):
    fit = fdmix.open_fit(FOLDER.parent / name)
    error = (fit.predict(fit.data)["estimate"] - fit.data["y"]).sel(response="size")
    assert np.square(error).mean() < 0.5**2  # the noise's sd is 0.4


@pytest.mark.filterwarnings("ignore::fdmix.ConvergenceWarning")
def test_it_can_be_saved_again_and_extended(name, tmp_path):
    fit = fdmix.open_fit(FOLDER.parent / name)
    fit.to_netcdf(tmp_path / "again.nc")
    longer = fdmix.open_fit(tmp_path / "again.nc").extend(draws=5, progress=False)
    xr.testing.assert_identical(longer.posterior.isel(draw=slice(20)), fit.posterior)
    assert longer.sample_stats["acceptance_rate"][:, 20:].mean() > 0.4
