import pytest

import fdmix
from tests.archive.format_1.make import FOLDER


@pytest.fixture(scope="module")
def fit():
    return fdmix.open_fit(FOLDER / "fixed_bases.nc")


@pytest.fixture
def path(fit, tmp_path):
    fit.to_netcdf(tmp_path / "fit.nc")
    return tmp_path / "fit.nc"
