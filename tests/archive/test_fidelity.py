"""An archive gives back what was saved, whatever its times and attributes, from any thread."""

import datetime as dt
import subprocess
import sys

import cftime
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import fdmix
from tests.archive.format_1.make import FOLDER
from tests.results.fits import dataset, quick_fit, table

STEPS = np.arange(6)
NEW_YORK = pd.date_range("2021-03-01 13:00", periods=6, freq="h", tz="America/New_York")
TIMES = {
    "time of day": [dt.time(8 + k, 30) for k in STEPS],
    "zone": NEW_YORK,
    "over 292 years": pd.DatetimeIndex((STEPS - 4) * 2 * 10**18 + 1),
    "from 1700": pd.date_range("1700", periods=6, freq="23000D", unit="s").as_unit("ns"),
    "far": [dt.date(1000, 1, 1) + dt.timedelta(100_000 * int(k)) for k in STEPS],
    "noleap": [cftime.DatetimeNoLeap(2020, 2, 26) + dt.timedelta(int(k)) for k in STEPS],
    "360_day": [cftime.Datetime360Day(2020, k + 1, 30) for k in STEPS],
}


def rows_at(times):
    """Return a table in which the first subject lacks a visit, so that ragged data are padded."""
    rows = table(10)
    return rows.assign(time=pd.Series(times).iloc[np.tile(STEPS, 10)].set_axis(rows.index))[1:]


def fit_of(data, mean="age + t"):
    return quick_fit(data, mean, chains=1, basis=fdmix.Polynomial(1))


@pytest.mark.filterwarnings("error:Times can't be serialized")
@pytest.mark.parametrize("layout", ["grid", "ragged"])
@pytest.mark.parametrize("kind", TIMES)
def test_any_kind_of_time_is_saved_and_serves_in_calls(kind, layout, tmp_path):
    times = TIMES[kind]
    data = dataset(rows_at(times), ["second"], layout=layout)
    fit = fit_of(data)
    fit.to_netcdf(tmp_path / "fit.nc")
    opened = fdmix.open_fit(tmp_path / "fit.nc")
    xr.testing.assert_identical(opened.data.t.variable, fit.data.t.variable)
    asked = list(times[1:3])
    xr.testing.assert_allclose(opened.mean(asked), fit.mean().isel(t=[1, 2]))
    xr.testing.assert_allclose(opened.predict(data, asked), fit.predict(data, asked))
    curves = opened.mean().values[0, :, 0]
    assert_allclose(np.diff(curves, 2), 0, atol=1e-12)  # a line, at equally spaced times


def test_new_data_need_the_fits_zone_and_calendar():
    fit = fit_of(dataset(rows_at(NEW_YORK), ["second"]))
    assert fit.mean("2021-03-01 14:00").t == np.datetime64("2021-03-01T19:00")
    with pytest.raises(ValueError, match=r"12:00:00-05:00 is outside .* 2021-03-01 13:00:00-05:00"):
        fit.mean("2021-03-01 12:00")
    naive = rows_at(NEW_YORK.tz_localize(None))
    with pytest.raises(ValueError, match=r"no time zone in new.*tz_localize\('America/New_York'\)"):
        fit.predict(dataset(naive, ["second"]))
    fit = fit_of(dataset(rows_at(TIMES["360_day"]), ["second"]))
    with pytest.raises(ValueError, match="'all_leap' in new, but in '360_day' in the fit"):
        fit.predict(dataset(rows_at([cftime.DatetimeAllLeap(2019, 6, 1)] * 6), ["second"]))


ATTRIBUTES = [
    {"units": "years since diagnosis"},
    {"units": "days since 2020-01-01", "calendar": "noleap"},
    {"units": "days"},
    {"scale_factor": 10.0, "add_offset": 1.0},
    {"missing_value": 0.0},
    {"_FillValue": 0.0, "coordinates": "elsewhere", "dtype": "bool", "NAME": "mine"},
]


@pytest.mark.parametrize("attrs", ATTRIBUTES, ids=str)
def test_attributes_change_no_value(attrs, tmp_path):
    data = dataset(table(10), ["second"])
    for name in ("t", "age", "y"):
        data[name].attrs |= attrs
    fit = fit_of(data)
    fit.to_netcdf(tmp_path / "fit.nc", posterior_predictive=True)
    opened = fdmix.open_fit(tmp_path / "fit.nc")
    for name in ("t", "age", "y"):
        xr.testing.assert_equal(opened.data[name], data[name])
        assert attrs.items() <= opened.data[name].attrs.items()
    with xr.open_datatree(tmp_path / "fit.nc", decode_timedelta=False) as tree:
        assert_allclose(tree["observed_data"].t, data.t)
        assert_allclose(tree["constant_data"].age, data.age)


def test_attributes_that_netcdf_cannot_hold_stop_no_save(tmp_path):
    data = dataset(table(10), ["second"])
    data.age.attrs = {"mg/dL": 1, "% lost ": 0.5, "": "a", "id": 2**70, "half": np.float16(1)}
    fit_of(data).to_netcdf(tmp_path / "fit.nc")
    opened = fdmix.open_fit(tmp_path / "fit.nc").data.age.attrs
    assert (data.age.attrs | {"id": str(2**70), "half": "1.0"}).items() <= opened.items()


@pytest.mark.parametrize("attrs", ATTRIBUTES[:-1], ids=str)
def test_attributes_under_their_own_names_change_no_value(attrs, fit, path):
    """That is how the first release stored them."""
    with netCDF4.Dataset(path, "a") as file:
        for name in ("t", "y"):
            file["observed_data"][name].setncatts(attrs)
    xr.testing.assert_equal(fdmix.open_fit(path).data, fit.data)


THREADS = """
import sys
from concurrent.futures import ThreadPoolExecutor

import dask
import fdmix

source, folder = sys.argv[1:]
fit = fdmix.open_fit(source)


def save_and_open(k):
    path = f"{folder}/{k % 3}.nc"
    (fdmix.open_fit(source, chunks={}) if k % 2 else fit).to_netcdf(path)
    return fdmix.open_fit(path, chunks={}).posterior.equals(fit.posterior)


with ThreadPoolExecutor(4) as pool:
    print(sum(pool.map(save_and_open, range(8))), dask.config.get("scheduler", None))
"""


@pytest.mark.slow
def test_threads_save_and_open_at_once(tmp_path):
    command = [sys.executable, "-c", THREADS, FOLDER / "fixed_bases.nc", tmp_path]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (0, "8 None\n"), done.stderr
