import pickle
import shutil

import netCDF4
import psutil
import pytest
import xarray as xr

import fdmix
from fdmix import limits
from fdmix.archive import write
from tests.archive.format_1.make import FOLDER


@pytest.fixture
def path(tmp_path):
    return shutil.copy(FOLDER / "fixed_bases.nc", tmp_path / "fit.nc")


def is_open(path):
    return str(path.resolve()) in [file.path for file in psutil.Process().open_files()]


@pytest.mark.parametrize("chunks", [None, {}, "auto", 16, {"subject": 5, "response": 1}])
def test_the_file_is_not_left_open(fit, path, chunks):
    alpha = fdmix.open_fit(path, chunks=chunks).posterior["alpha"]
    assert (alpha.chunks is None) == (chunks is None)
    xr.testing.assert_identical(alpha.compute(), fit.posterior["alpha"])
    assert not is_open(path)


def test_a_lazy_fit_gives_the_same_results_and_can_be_sent_to_workers(fit, path):
    lazy = pickle.loads(pickle.dumps(fdmix.open_fit(path, chunks={"subject": 6})))
    assert lazy.posterior.chunks["subject"] == (6, 6, 4)
    xr.testing.assert_allclose(lazy.curves(t=[2]), fit.curves(t=[2]))
    xr.testing.assert_allclose(lazy.predict(), fit.predict())


def test_a_lazy_fit_never_reads_another_fit(fit, path):
    lazy, other = fdmix.open_fit(path, chunks={}), fit.to_datatree()
    other["posterior"] = 2 * other["posterior"].to_dataset()
    write(other, path)
    with pytest.raises(ValueError, match="now holds another fit"):
        lazy.posterior["alpha"].compute()


def test_draws_beyond_memory_must_be_opened_lazily(fit, path, monkeypatch):
    with xr.open_datatree(path) as stored:
        size = stored.nbytes - fit.posterior["alpha"].nbytes / 2
    monkeypatch.setattr(limits, "memory_limit", lambda: 2 * size)
    monkeypatch.setattr(limits, "_TRIFLE", 0)
    with pytest.raises(ValueError, match="Open it lazily"):
        fdmix.open_fit(path)
    assert fdmix.open_fit(path, chunks={}).posterior["alpha"].chunks


def test_an_unknown_dimension_in_chunks_is_named(path):
    with pytest.raises(ValueError, match=r"chunks names \['id'\]"):
        fdmix.open_fit(path, chunks={"id": 5})


@pytest.mark.parametrize("length", [0, 5, 60, 10_000, -1])
def test_a_truncated_file_says_so(path, length):
    path.write_bytes(path.read_bytes()[:length])
    with pytest.raises(ValueError, match="is truncated"):
        fdmix.open_fit(path)


def test_overwritten_draws_are_noticed(fit, path):
    # Random bytes do not compress, so the lowest bytes of the first draws stand in the file.
    stored = fit.posterior["alpha"].values.tobytes()[::8][40:56]
    assert stored in path.read_bytes()
    path.write_bytes(path.read_bytes().replace(stored, bytes(16)))
    with pytest.raises(ValueError, match="is damaged"):
        fdmix.open_fit(path)
    assert not is_open(path)


@pytest.mark.parametrize("format", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_another_programs_netcdf_says_so(path, format):
    xr.Dataset({"rain": ("day", [1.0, 2.0])}).to_netcdf(path, format=format)
    with pytest.raises(ValueError, match="not an fdmix archive: it is a NetCDF file"):
        fdmix.open_fit(path)


def test_other_files_say_what_they_are_not(path):
    path.write_bytes(pickle.dumps({"beta": 1}))
    with pytest.raises(ValueError, match="not a NetCDF file"):
        fdmix.open_fit(path)
    with pytest.raises(FileNotFoundError, match="missing"):
        fdmix.open_fit(path.with_name("missing.nc"))


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("fdmix_format", 4, "format version 4, which is newer.* Upgrade"),
        ("fdmix_format", "one", "is damaged"),
        ("settings", "{", "is damaged"),
        ("model", "{}", "is damaged.* lacks 'responses'"),
    ],
)
def test_edited_attributes_are_refused(path, name, value, message):
    with netCDF4.Dataset(path, "a") as file:
        file.setncattr(name, value)
    with pytest.raises(ValueError, match=message):
        fdmix.open_fit(path)
    assert not is_open(path)


@pytest.mark.parametrize("attribute", ["settings", "model"])
def test_an_edited_formula_is_refused_unevaluated(path, attribute, monkeypatch):
    monkeypatch.chdir(path.parent)
    with netCDF4.Dataset(path, "a") as file:
        text = file.getncattr(attribute)
        assert "age + arm" in text
        file.setncattr(attribute, text.replace("age + arm", "open('evaluated', 'w') + arm"))
    with pytest.raises(ValueError, match=r"was not opened: .*open"):
        fdmix.open_fit(path)
    assert not path.with_name("evaluated").exists()
