import json
import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import fdmix
from tests.results.fits import dataset, mixed_fit, quick_fit, table

pytestmark = pytest.mark.filterwarnings("ignore::fdmix.FdmixWarning")


def assert_same_results(one, other):
    assert repr(one) == repr(other)
    for name in ("posterior", "sample_stats", "data"):
        xr.testing.assert_identical(getattr(one, name), getattr(other, name))
    for name in ("coefficients", "mean", "correlation", "curves", "eigenfunctions", "predict"):
        xr.testing.assert_identical(getattr(one, name)(), getattr(other, name)())
    xr.testing.assert_identical(one.predict(one.data), other.predict(one.data))
    assert one.summary().equals(other.summary()) and one.dic().equals(other.dic())


def dated_fit():
    """Ragged dates, an FPCA basis, no alpha, and awkward names of covariates."""
    rows = table().rename(columns={"age": "kg m²", "smoker": "draw"})
    days = rows["time"] * 100 + np.random.default_rng(0).random(len(rows)) * 15
    rows["time"] = pd.Timestamp("2020-01-01", tz="UTC") + pd.to_timedelta(days.round(2), "D")
    mean, basis = "`kg m²` + draw + bs(t, df=4)", fdmix.FPCA(n_components=2)
    return quick_fit(dataset(rows.iloc[1:]), mean, basis=basis, keep_alpha=False)


def tiny_fit():
    return quick_fit(dataset(table(), ["größe"]), "1", basis=fdmix.Polynomial(0), chains=1)


@pytest.mark.parametrize(("make", "chunks"), [(mixed_fit, {}), (dated_fit, None), (tiny_fit, None)])
def test_a_stored_tree_gives_what_the_fit_gave(make, chunks, tmp_path):
    fit = make()
    fit.to_datatree().to_netcdf(tmp_path / "fit.nc")
    with xr.open_datatree(tmp_path / "fit.nc", chunks=chunks) as tree:
        opened = fdmix.Fit.from_datatree(tree)
        assert_same_results(fit, opened)
        longer = [item.extend(3, progress=False).posterior for item in (fit, opened)]
    xr.testing.assert_identical(*longer)


def test_a_fit_pickles():
    fit = tiny_fit()
    assert_same_results(fit, pickle.loads(pickle.dumps(fit)))


def test_the_tree_holds_the_settings_and_only_the_used_columns():
    tree = mixed_fit().to_datatree()
    assert set(tree["constant_data"].data_vars) == {"age", "site", "smoker", "weeks"}
    settings = json.loads(tree.attrs["settings"])
    assert settings["model"]["subject_intercept"] and settings["sampling"]["seed"] == 1
    assert all(
        "long_name" in item.attrs for group in tree.subtree for item in group.variables.values()
    )


def test_a_tree_whose_parts_disagree_is_refused():
    tree = mixed_fit().to_datatree()
    tree["posterior"] = tree["posterior"].to_dataset().isel(coefficient=slice(3))
    with pytest.raises(ValueError, match="'coefficient' should have length"):
        fdmix.Fit.from_datatree(tree)


def test_the_repr_shows_the_model_and_escapes_names():
    name = "<b>x</b>"
    fit = quick_fit(dataset(table().rename(columns={"second": name}), [name]), None)
    for text in (name, "s(t)", "BSpline(n_basis=4), chosen from the data", "Hierarchical("):
        assert text in repr(fit)
    assert name not in fit._repr_html_() and "&lt;b&gt;x" in fit._repr_html_()
