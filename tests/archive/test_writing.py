import shutil
import subprocess
import sys

import netCDF4
import numpy as np
import pytest
import xarray as xr

import fdmix
from fdmix.archive import write
from tests.archive.format_1.make import FOLDER
from tests.chains.disk import full_disk

posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX links and permissions")


@pytest.mark.filterwarnings("ignore::fdmix.FdmixWarning")
def test_an_opened_fit_gives_what_the_original_gave(tmp_path):
    data = fdmix.simulate(12, seed=1).isel(response=[0], t=slice(0, None, 4))
    data["größe"] = ("subject", np.linspace(0, 1, 12), {"checked": True, "note": None})
    data["unused"] = ("subject", np.arange(12))
    options = {"basis": fdmix.Polynomial(degree=0), "tune": 20, "chains": 1, "seed": 2**70}
    fit = fdmix.fit(data, "größe", draws=10, progress=False, **options)
    fit.to_netcdf(tmp_path / "größe.nc")
    opened = fdmix.open_fit(str(tmp_path / "größe.nc"))
    assert repr(opened) == repr(fit)
    assert "unused" not in opened.data
    assert opened.dic().equals(fit.dic())
    xr.testing.assert_identical(opened.predict(), fit.predict())
    longer = fdmix.fit(data, "größe", draws=15, progress=False, **options)
    xr.testing.assert_identical(opened.extend(5, progress=False).posterior, longer.posterior)


@pytest.mark.parametrize("chunks", [None, {"subject": 8}])
def test_save_open_save_to_one_path(fit, path, chunks):
    opened = fdmix.open_fit(path, chunks=chunks)
    opened.to_netcdf(path)
    for each in (opened, fdmix.open_fit(path)):
        xr.testing.assert_identical(each.posterior, fit.posterior)
    assert list(path.parent.iterdir()) == [path]


def test_plain_xarray_reads_compressed_and_named_draws(fit, path):
    with xr.open_datatree(path) as tree:
        assert tree.attrs["fdmix_format"] == 3
        assert tree.attrs["seed"] == "1"
        assert f"numpy {np.__version__}" in tree.attrs["library_versions"]
        for name, variable in tree["posterior"].data_vars.items():
            assert variable.encoding["zlib"] and variable.attrs["long_name"]
            np.testing.assert_array_equal(variable, fit.posterior[name])


@pytest.mark.skipif(not shutil.which("ncdump"), reason="needs ncdump")
def test_ncdump_reads_it(path):
    text = subprocess.run(["ncdump", path], capture_output=True, text=True, check=True).stdout
    assert "double beta(chain, draw, coefficient)" in text
    assert '"mg/dL: age"' in text


@pytest.mark.filterwarnings("ignore")
@pytest.mark.slow
def test_arviz_reads_it(tmp_path):
    az = pytest.importorskip("arviz")
    from matplotlib import pyplot

    fit = fdmix.open_fit(FOLDER / "components.nc")
    fit.to_netcdf(tmp_path / "fit.nc", log_likelihood=True, posterior_predictive=True)
    stored = az.from_netcdf(tmp_path / "fit.nc")
    table = az.summary(stored, var_names=["beta"], round_to=8)
    np.testing.assert_allclose(
        table["mean"], fit.posterior["beta"].mean(("chain", "draw")), 0, 1e-7
    )
    az.plot_trace(stored, var_names=["noise_variance"], coords={"response": ["mg/dL"]})
    assert pyplot.gcf().axes[-1].lines
    pyplot.close("all")
    loo = az.loo(stored, pointwise=True)
    assert loo.n_data_points == fit.data["y"].count()
    pointwise = loo.elpd_i if hasattr(loo, "elpd_i") else loo.loo_i  # ArviZ 1.x, or 0.23
    assert -fit.dic()["DIC"] < pointwise.sum() < -fit.dic()["Dbar"] / 2


@pytest.mark.parametrize("share", [0, 0.1, 0.9])
def test_a_full_disk_leaves_the_earlier_file_whole(fit, tmp_path, share):
    fit.to_netcdf(tmp_path / "fit.nc")
    room = int(share * (tmp_path / "fit.nc").stat().st_size)
    path = shutil.copy(FOLDER / "components.nc", tmp_path / "fit.nc")
    before = path.read_bytes()
    with pytest.raises(OSError, match="may be full"), full_disk(room):
        fit.to_netcdf(path)
    assert path.read_bytes() == before
    assert list(tmp_path.iterdir()) == [path]


def test_a_file_that_does_not_read_back_replaces_nothing(fit, path, monkeypatch):
    """On Windows, NetCDF may write a path that is not ASCII under another name."""
    before = path.read_bytes()
    monkeypatch.setattr(xr.DataTree, "to_netcdf", lambda *_, **__: None)
    with pytest.raises(OSError, match="does not read back"):
        fit.to_netcdf(path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


def test_ctrl_c_leaves_the_earlier_file_whole(fit, path):
    def interrupt(block):
        if block.size > 1:
            raise KeyboardInterrupt
        return block

    before, tree = path.read_bytes(), fit.to_datatree()
    alpha = tree["posterior/alpha"].chunk()
    tree["posterior/alpha"] = alpha.copy(data=alpha.data.map_blocks(interrupt, dtype=float))
    with pytest.raises(KeyboardInterrupt):
        write(tree, path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


@posix
def test_saving_again_keeps_a_link_and_the_permissions(fit, path):
    link = path.with_name("latest.nc")
    link.symlink_to(path)
    path.chmod(0o600)
    fit.to_netcdf(link, posterior_predictive=True)
    assert link.is_symlink() and path.stat().st_mode & 0o777 == 0o600
    with netCDF4.Dataset(path) as file:
        assert "posterior_predictive" in file.groups


def test_a_bad_path_is_named(fit, tmp_path):
    with pytest.raises(FileNotFoundError, match="missing does not exist"):
        fit.to_netcdf(tmp_path / "missing" / "fit.nc")
    with pytest.raises(IsADirectoryError, match="is a folder"):
        fit.to_netcdf(tmp_path)
