"""Labels, numbers and codes as other programs hand them over."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import fdmix
from tests.results.fits import quick_fit

pytestmark = pytest.mark.filterwarnings("error::fdmix.FdmixWarning")
PLAIN = {"basis": fdmix.Polynomial(0), "chains": 1, "draws": 5}
TEETH = [f"1.{k}" for k in range(1, 13)]


def rows(n=48):
    subject, t = np.divmod(np.arange(4 * n), 4)
    rng = np.random.default_rng(0)
    g = rng.normal(size=n)[subject] + rng.normal(size=4 * n)
    return pd.DataFrame({"id": subject, "t": t, "g": g, "site": np.take(TEETH, subject % 12)})


def read(table, way="frame", folder=None, **responses):
    arguments = {"subject": "id", "t": "t", "responses": responses or {"g": "gaussian"}}
    if way == "file":
        table.to_csv(folder / "table.csv", index=False)
        return fdmix.read_table(folder / "table.csv", **arguments)
    if way == "xarray":
        return fdmix.from_xarray(table.set_index(["id", "t"]).to_xarray(), **arguments)
    return fdmix.from_dataframe(table, **arguments)


@pytest.mark.parametrize("way", ["frame", "file", "xarray"])
def test_labels_that_are_one_number_stay_apart(way, tmp_path):
    data = read(rows(), way, tmp_path)
    with pytest.warns(fdmix.FdmixWarning, match=r"'1.1' and '1.10', which are one number"):
        grouped, factor = (
            quick_fit(data, groups="site", **PLAIN),
            quick_fit(data, "C(site)", **PLAIN),
        )
    assert sorted(grouped.curves(group="site")["site"].values) == sorted(TEETH)
    assert factor.coefficients().sizes["term"] == 12
    xr.testing.assert_allclose(grouped.predict(data), grouped.predict(grouped.data))
    assert quick_fit(data, "site", **PLAIN).coefficients()["term"].values[1] == "site"
    with pytest.raises(ValueError, match=r"1.1 may be '1.1' or '1.10' of the fit"):
        grouped.predict(read(rows().query("site == '1.10'"), way, tmp_path))


def test_a_whole_number_is_the_same_with_a_point_and_a_zero():
    table = rows().assign(site=lambda x: np.take(["1", "1.0", "2", "2.5"], x["id"] % 4))
    assert list(read(table).data_vars) == ["y", "site"]


def test_long_numbers_with_a_gap_stay_apart():
    table = rows().assign(site=lambda x: (2**60 + x["id"] % 6).astype("Int64").where(x["id"] > 0))
    with pytest.warns(fdmix.FdmixWarning, match="one number|Dropped"):
        fit = quick_fit(read(table), groups="site", missing_covariates="drop", **PLAIN)
    assert fit.posterior.sizes["site"] == 6


@pytest.mark.parametrize("way", ["frame", "file"])
def test_arrows_dictionaries_keep_their_order(way, tmp_path):
    table = rows().drop(columns="site")
    table["arm"] = pd.Categorical.from_codes(table["id"] % 2, ["placebo", "drug"])
    table["pain"] = pd.Categorical.from_codes(table.index % 3, ["none", "mild", "bad"], True)
    table.to_parquet(tmp_path / "a.parquet")
    arrow = pd.read_parquet(tmp_path / "a.parquet", dtype_backend="pyarrow")
    found = read(arrow, pain="ordinal")
    if way == "file":
        arrow.to_parquet(tmp_path / "b.parquet")
        arguments = {"subject": "id", "t": "t", "responses": {"pain": "ordinal"}}
        found = fdmix.read_table(tmp_path / "b.parquet", **arguments)
    xr.testing.assert_identical(found, read(table, pain="ordinal"))


@pytest.mark.parametrize("limit", [0.1, 0.7, np.log(0.3)])
@pytest.mark.parametrize("kind", ["float32", "Float32", "upcast"])
def test_a_limit_in_single_precision_is_the_limit(limit, kind):
    table = rows().assign(g=lambda x: x["g"].clip(limit).astype("float32"))
    data = read(table.astype({"g": kind.replace("upcast", "float")}), g=fdmix.Censored(limit))
    assert (data["y"] == limit).sum() == (rows()["g"] < limit).sum()


def test_a_value_near_a_limit_in_double_precision_is_not():
    assert fdmix.Censored(0.1).encode(np.array([0.1 + 1e-9]))[0] > 0.1


@pytest.mark.parametrize("way", ["frame", "file", "xarray"])
def test_sass_zero_is_zero(way, tmp_path):
    table = rows().assign(ill=lambda x: (x["g"] > 0) * 1.0, t=lambda x: x["t"] * 1.0)
    table = table.assign(arm=table["id"] % 2 * 1.0).drop(columns="site")
    sas = table.mask((table == 0) & (table.columns != "id"), 5.397605346934028e-79)
    xr.testing.assert_equal(*(read(own, way, tmp_path, ill="binary") for own in (sas, table)))


@pytest.mark.parametrize("declared", [None, ["not weighed"]])
def test_a_number_with_a_value_label_is_no_factor_in_silence(declared, tmp_path):
    table = rows().assign(weight=lambda x: np.where(x["id"] == 3, 999, 50 + x["id"]))
    table.to_stata(tmp_path / "a.dta", value_labels={"weight": {999: "not weighed"}})
    arguments = {"subject": "id", "t": "t", "responses": {"g": "gaussian"}}
    data = fdmix.from_dataframe(
        pd.read_stata(tmp_path / "a.dta"), missing_values=declared, **arguments
    )
    with pytest.warns(fdmix.FdmixWarning, match="47 numbers as labels|Dropped") as said:
        quick_fit(data, "weight", missing_covariates="drop", **PLAIN)
    assert ("replace 'not weighed'" in str(said[-1].message)) == (declared is None)
    assert "47 numbers" in str(said[-1].message)


def test_a_refusal_at_the_end_of_a_scale_is_no_level_in_silence():
    table = rows().assign(
        pain=lambda x: pd.Categorical.from_codes(x.index % 3, [1, 2, "Refused"], True)
    )
    with pytest.warns(fdmix.FdmixWarning, match=r"missing_values=\{'pain': \['Refused'\]\}"):
        read(table, pain="ordinal")


def test_a_month_among_whole_dates_is_shown():
    days = ["2020-01-15", "2020-02-15", "2020-03", "2020-04-15"]
    with pytest.warns(fdmix.FdmixWarning, match="'2020-03' among whole dates"):
        read(rows().assign(t=lambda x: np.take(days, x["t"])))


def test_one_odd_subject_silences_no_warning():
    table = rows(60).assign(once=lambda x: np.sin(x["id"]) + (x.index == 5))
    with pytest.warns(fdmix.FdmixWarning, match="never changes within a subject, but for 1"):
        quick_fit(read(table, once="gaussian"), "1", **PLAIN)
    table["early"] = table["g"].shift(1).where((table["t"] < 2) | (table["id"] == 7))
    with pytest.warns(fdmix.FdmixWarning, match="only from 0 to 1 in nearly all subjects"):
        quick_fit(read(table, g="gaussian", early="gaussian"), "1", **PLAIN)
