import functools
import hashlib
import http.server
import sys
import threading

import numpy as np
import pandas as pd
import pooch
import pytest
import rdata

import fdmix
from fdmix.datasets import download, load


def test_pbcseq():
    df = load("pbcseq")
    assert (len(df), df["id"].nunique()) == (1945, 312)
    np.testing.assert_allclose(np.exp(df["log_bili"]), df["bili"])
    np.testing.assert_allclose(df["year"] * 365.25, df["day"])
    responses = {"log_bili": "gaussian", "hepato": "binary", "edema": "ordinal"}
    data = fdmix.from_dataframe(df, subject="id", t="year", responses=responses)
    assert data.y.dims == ("subject", "response", "obs")
    assert data.age.dims == data.sex.dims == ("subject",)


def test_weather():
    df = load("weather")
    assert (df["rain"] == (df["precip"] > 0)).all()
    responses = {"humid": "gaussian", "rain": "binary", "visib": fdmix.Censored(upper=10)}
    data = fdmix.from_dataframe(df, subject="airport_day", t="hour", responses=responses)
    assert data.y.sizes == {"subject": 1092, "response": 3, "t": 24}


def test_an_unknown_name_lists_the_known_ones():
    with pytest.raises(ValueError, match=r"'pbcseq' or 'weather'.*not 'pbc'"):
        load("pbc")


@pytest.mark.parametrize(("name", "table"), [("periodontal", "creighton"), ("gaad", "gaad")])
def test_tidying_gives_the_reference_table(name, table, shared_data, monkeypatch):
    monkeypatch.setenv("FDMIX_DATA", str(shared_data))
    pd.testing.assert_frame_equal(load(name), pd.read_csv(shared_data / f"perio_{table}.csv"))


@pytest.fixture
def served(tmp_path, monkeypatch):
    """A small original on a loopback server, with an empty cache."""
    monkeypatch.delenv("FDMIX_DATA", raising=False)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(pooch, "os_cache", lambda name: tmp_path / "cache")
    path = tmp_path / "Small.rda"
    rdata.write_rda(path, {"Small": pd.DataFrame({"x": [1.5, 2.5]})})
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}/Small.rda"
        yield download.Original(url, hashlib.sha256(path.read_bytes()).hexdigest())
        server.shutdown()


def test_a_download_is_cached(served, tmp_path):
    assert download.read(served)["x"].tolist() == [1.5, 2.5]
    (tmp_path / "Small.rda").unlink()
    assert download.read(served)["x"].tolist() == [1.5, 2.5]


def test_a_changed_download_is_refused_and_not_kept(served, tmp_path):
    (tmp_path / "Small.rda").write_bytes(b"something else")
    with pytest.raises(ValueError, match="SHA256"):
        download.read(served)
    assert not list((tmp_path / "cache").iterdir())


def test_a_failed_download_names_the_way_round(served, tmp_path):
    (tmp_path / "Small.rda").unlink()
    with pytest.raises(OSError, match=r"Could not download.*FDMIX_DATA"):
        download.read(served)


def test_the_local_folder_is_checked_and_never_replaced_by_a_download(
    served, tmp_path, monkeypatch
):
    folder = tmp_path / "local"
    folder.mkdir()
    monkeypatch.setenv("FDMIX_DATA", str(folder))
    with pytest.raises(FileNotFoundError, match=r"has no Small\.rda"):
        download.read(served)
    (folder / "Small.rda").write_bytes(b"something else")
    with pytest.raises(ValueError, match="not the original"):
        download.read(served)


def test_the_missing_extra_is_named(served, monkeypatch):
    monkeypatch.setitem(sys.modules, "rdata", None)
    with pytest.raises(ImportError, match=r"needs rdata.*fdmix\[datasets\]"):
        download.read(served)
