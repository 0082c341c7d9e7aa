"""Data that Dask holds stay lazy, and give what the same data in memory give."""

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import fdmix
from fdmix.data import slabs, validate
from fdmix.report import render
from tests.large.studies import arrays, read, short_fit


def refuse_to_compute(*arguments, **options):
    raise AssertionError("something was computed")


def in_one_piece(monkeypatch, function, *arguments, **options):
    with monkeypatch.context() as patch:
        patch.setattr(slabs, "LARGE", 10**9)
        return function(*arguments, **options)


def awkward():
    """Return arrays in no order, with codes, labels, small integers and a scalar."""
    ds, rng = arrays("gaussian", "ordinal", "negative"), np.random.default_rng(1)
    ds["gaussian"] = ds["gaussian"].fillna(-999).astype("f4").T
    ds["awake"] = (ds["light"] > 0).astype("i1")
    ds["state"] = xr.where(ds["light"] > 1, "up", "down").astype(object)
    ds["hours"] = (ds["negative"] != 0) * 1 + (ds["light"] > 0)
    ds["score"] = ds["age"] / 10
    ds["weight"] = ds["age"].broadcast_like(ds["light"]) + 20
    responses = {"gaussian": "gaussian", "ordinal": "ordinal", "awake": "binary"}
    responses |= {"state": fdmix.Binary(event="up"), "score": fdmix.Scalar("gaussian")}
    responses["negative"] = fdmix.Poisson(exposure="hours")
    ds = ds.isel(day=rng.permutation(90), minute=rng.permutation(20))
    return ds, {"responses": responses, "missing_values": [-999]}


@pytest.mark.parametrize("chunks", [None, {"day": 7}, {"minute": 6}, {}])
def test_blocks_give_what_a_table_gives(chunks, monkeypatch):
    ds, options = awkward()
    data = read(ds if chunks is None else ds.chunk(chunks), **options)
    assert bool(data["y"].chunks) == bool(data["light"].chunks) == (chunks is not None)
    expected = in_one_piece(monkeypatch, lambda: validate(read(ds, **options)))
    checked = validate(data, lazy=True)
    assert bool(checked["y"].chunks) == (chunks is not None)
    xr.testing.assert_identical(checked.compute(), expected)


def test_images_and_days_within_people_are_read_without_a_computation(monkeypatch):
    values = np.random.default_rng(0).normal(size=(20, 3, 6, 5))
    coords = {"id": np.arange(20), "day": [1, 2, 3], "x": np.arange(6.0), "z": -np.arange(5.0)}
    ds = xr.Dataset({"heat": ([*coords], values), "age": ("id", np.arange(20.0))}, coords)
    options = {"subject": ["id", "day"], "t": ["x", "z"], "responses": {"heat": "gaussian"}}
    lazy = ds.assign(heat=ds["heat"].chunk(id=3))
    with dask.config.set(scheduler=refuse_to_compute):
        data = fdmix.from_xarray(lazy, **options)
    expected = in_one_piece(monkeypatch, fdmix.from_xarray, ds, **options)
    xr.testing.assert_identical(data.compute(), expected)


@pytest.mark.parametrize("lazily", [False, True])
def test_a_bad_value_is_named_and_a_code_is_counted(lazily):
    ds = arrays("gaussian", "binary", gaps=0)
    ds["gaussian"][[3, 50, 88], 4] = -999

    def checked():
        return validate(read(ds.chunk(day=20) if lazily else ds), lazy=True)

    with pytest.warns(fdmix.FdmixWarning, match="'gaussian' holds -999 in 3 of its 1,800") as found:
        validate(checked())
    assert len(found) == 1
    ds["gaussian"][:, 4], ds["binary"][61, 0] = 0.5, 7
    with pytest.raises(ValueError, match=r"'binary', day 61, minute 0\.0: 7.* is not 1/0"):
        checked()


@pytest.mark.filterwarnings("ignore::fdmix.FdmixWarning")
@pytest.mark.slow
def test_nothing_reads_more_than_a_window_at_once(monkeypatch, tmp_path):
    ds, sizes, compute = arrays("gaussian", "binary", n=320), [], xr.Dataset.compute
    lazy = read(ds.chunk(day=20))

    def noting(self, **options):
        sizes.append(sum(x.size for x in self.variables.values() if x.chunks and x.ndim > 2))
        return compute(self, **options)

    monkeypatch.setattr(xr.Dataset, "compute", noting)
    with dask.config.set(scheduler=refuse_to_compute):  # which any implicit reading would use
        fit = short_fit(lazy, "age + arm + s(t)", groups="person", scheduler="threads")
        components = fdmix.fpca(lazy, "arm", groups="person")
        results = fit.curves(), fit.predict()["estimate"], fit.residuals()
        assert "320 subjects" in repr(fit)
    assert 0 < max(sizes) <= 2000
    assert all(own.chunks for own in (*results, fit.data["y"]))
    held = short_fit(read(ds), "age + arm + s(t)", groups="person")
    xr.testing.assert_identical(fit.posterior, held.posterior)
    xr.testing.assert_identical(components, fdmix.fpca(read(ds), "arm", groups="person"))
    for ours, theirs in zip(
        results, [held.curves(), held.predict()["estimate"], held.residuals()], strict=True
    ):
        xr.testing.assert_identical(ours.compute(), theirs.compute())


@pytest.mark.parametrize("mean", [None, "age + light"])
def test_fpca_in_slabs_is_fpca_in_one_piece(mean, monkeypatch):
    data = read(arrays("gaussian", "binary", n=150))
    expected = in_one_piece(monkeypatch, fdmix.fpca, data, mean, groups="person")
    names = ["covariance", "level_covariance", "latent_mean", "scores"]
    found = fdmix.fpca(data, mean, groups="person")
    xr.testing.assert_allclose(found[names], expected[names], atol=1e-3)


@pytest.mark.filterwarnings("ignore::fdmix.FdmixWarning")
@pytest.mark.parametrize("keep_alpha", [True, False])
@pytest.mark.slow
def test_a_large_studys_results_are_those_of_its_draws_in_one_piece(keep_alpha, monkeypatch):
    data = read(arrays("gaussian", "binary").chunk(day=30))
    model = {"groups": "person", "slopes": {"person": "light"}, "keep_alpha": keep_alpha}
    fit = short_fit(data, "age + arm*t + light", **model, draws=60, tune=60)
    tree = fit.to_datatree().compute()
    tree.attrs["model"] = tree.attrs["model"].replace('"slab_size": 16', '"slab_size": null')

    def results(fit):
        exact = [fit.mean(by="arm"), fit.contrast("arm"), fit.contrast({"age": [40, 60]})]
        drawn = [fit.curves().mean(["chain", "draw"]), fit.predict()["estimate"]]
        return exact, [own.compute() for own in drawn], fit.dic(), fit.outliers(), fit.check()

    ours, theirs = (
        results(fit),
        in_one_piece(monkeypatch, lambda: results(fdmix.Fit.from_datatree(tree))),
    )
    for one, other in zip(ours[0], theirs[0], strict=True):
        xr.testing.assert_allclose(one, other)
    for one, other in zip(ours[1], theirs[1], strict=True):
        assert abs(one - other).mean() < (1e-9 if keep_alpha else 0.05)
    pd.testing.assert_series_equal(ours[2], theirs[2], atol=1e-6 if keep_alpha else 15)
    assert ours[3]["distance"].corr(theirs[3]["distance"]) > 0.7
    assert {*ours[4]["check"]} == {*theirs[4]["check"]}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::fdmix.FdmixWarning")
def test_a_large_study_has_its_report_and_its_risks():
    from tests.large.studies import DEATH

    data = read(arrays("gaussian", "binary", n=150).chunk(day=30))
    fit = short_fit(data, "arm + s(t)", groups="person", event=DEATH, draws=30, keep_alpha=False)
    assert "Hazard ratio" in render(fit, "A large study")
    assert fit.risk(after=0.1)["estimate"].notnull().all()
    tree = fit.to_datatree(log_likelihood=True, posterior_predictive=True)
    assert tree["log_likelihood"]["y"].compute().count() == 60 * fit.data["y"].count()
    assert fdmix.compare({"one": fit, "same": fit})["delta"].max() == 0
    assert len(fit.plot.curves().ravel()) == 8
