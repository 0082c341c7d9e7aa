import datetime
import decimal
import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import fdmix
from fdmix.data import TimeAxis, families_of, observed, validate
from tests.data.tables import ARGUMENTS, build, reopened, visits

nan = np.nan


def test_grid_holds_each_value_in_its_cell():
    data = build(visits())
    assert data.y.dims == ("subject", "response", "t")
    assert_array_equal(data.subject, [1, 2, 10])
    assert_array_equal(data.family, ["gaussian", "binary"])
    assert_array_equal(data.y[:, 0], [[0.5, 1.25, nan], [1234.5, nan, -3], [6, 7.5, 8]])
    assert_array_equal(data.y[:, 1], [[0, 1, 1], [0, nan, 0], [1, 0, 1]])
    assert (data.subject.long_name, data.t.long_name) == ("id", "day")


def test_covariates_take_the_fewest_dimensions():
    data = build(visits())
    assert data.age.dims == data.site.dims == ("subject",)
    assert data.phase.dims == ("subject", "t")  # subject 2 has no row at day 2
    assert build(visits().query("id != 2")).phase.dims == ("t",)
    assert_array_equal(data.dose, [[1, 2, 4], [10, nan, 30], [5, 6, 9]])


def test_ids_are_kept_as_typed():
    data = build(visits().assign(id=["7"] * 3 + ["007"] * 2 + ["s10", "s2", "s1"]))
    assert data.subject.values.tolist() == ["007", "7", "s1", "s10", "s2"]
    assert data.age.sel(subject="007") == 41


def test_labels_that_differ_only_in_case_get_a_warning():
    df = visits()
    df.loc[0, "phase"] = "Early "
    with pytest.warns(fdmix.FdmixWarning, match="'phase' holds .'Early ', 'early'"):
        build(df)


def test_index_levels_serve_as_columns():
    xr.testing.assert_identical(build(visits().set_index(["id", "day"])), build(visits()))


def test_blank_rows_and_nullable_types_change_nothing():
    xr.testing.assert_identical(build(visits().reindex(range(-1, 9))), build(visits()))
    xr.testing.assert_identical(build(visits().convert_dtypes()), build(visits()))


def test_the_table_is_left_alone():
    df = visits()
    build(df).y.values[:] = 0
    pd.testing.assert_frame_equal(df, visits())


def test_subjects_with_few_or_no_observations_and_empty_locations_stay():
    extra = pd.DataFrame({"id": [3, 4, 5], "day": [1, 9, nan], "ill": [1, nan, nan], "age": 20.0})
    data = validate(build(pd.concat([visits(), extra])))
    assert_array_equal(data.t, [1, 2, 3, 9])
    assert_array_equal(data.y.count("t").sel(subject=[3, 4, 5]), [[0, 1], [0, 0], [0, 0]])
    assert data.age.sel(subject=5) == 20


@pytest.mark.parametrize(
    "labels",
    [("No", "YES"), ("FALSE", "True"), ("n", " Y "), (False, True), ("0", "1.0"), (0, "yes")],
)
def test_binary_spellings(labels):
    df = visits()
    data = build(df.assign(ill=[labels[value] for value in df.ill]))
    xr.testing.assert_identical(data, build(df))


@pytest.mark.parametrize("labels", [(1, 2), ("alive", "dead"), ("some", "none")])
def test_other_binary_labels_need_the_event(labels):
    df = visits().assign(ill=[labels[value] for value in visits().ill])
    with pytest.raises(ValueError, match=r"Column 'ill', row \d.*fdmix.Binary\(event="):
        build(df)
    data = build(df, responses={"ill": fdmix.Binary(event=labels[1])})
    assert_array_equal(data.y[:, 0], build(visits()).y[:, 1])


@pytest.mark.parametrize("column", ["level", "ill", "dose"])
def test_missing_markers(column):
    markers = ["n/a", ".", "NA", " ", "NULL", "-", None, pd.NA]
    clean = pd.concat([visits(), visits().assign(id=20, day=range(8))], ignore_index=True)
    marked = clean.assign(**{column: [*visits()[column], *markers]})
    clean[column] = clean[column].where(clean.index < 8)
    xr.testing.assert_identical(build(marked), build(clean))


@pytest.mark.parametrize(
    ("column", "value", "family"),
    [
        ("level", "<0.5", "gaussian"),
        ("level", np.inf, "gaussian"),
        ("level", "-inf", "gaussian"),
        ("ill", 3, "binary"),
        ("ill", -1, "count"),
        ("ill", 0.5, "count"),
        ("ill", 7, fdmix.Ordinal(levels=[0, 1])),
        ("ill", 7, fdmix.Censored(upper=1)),
    ],
)
def test_a_bad_value_is_named_with_its_row(column, value, family):
    df = visits().astype({column: object})
    df.loc[4, column] = value
    with pytest.raises(ValueError, match=f"Column '{column}', row 4: '?{value}"):
        build(df, responses={column: family})


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("id", None, "the subject is missing"),
        ("id", " ", "the subject is missing"),
        ("day", None, "the location is missing"),
        ("day", np.inf, "inf is not finite"),
        ("day", "week 2", "'week 2' cannot be a location"),
    ],
)
def test_a_bad_key_is_named_with_its_row(column, value, message):
    df = visits().astype({column: object})
    df.loc[4, column] = value
    with pytest.raises(ValueError, match=f"Column '{column}', row 4: {message}"):
        build(df)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"subject": "ID"}, "no column 'ID'. Did you mean 'id'"),
        ({"responses": {"levle": "gaussian"}}, "no column 'levle'. Did you mean 'level'"),
        ({"responses": {"level": "weibull"}}, "Response 'level': Unknown family 'weibull'"),
        ({"responses": ["level"]}, "responses must map"),
        ({"responses": {}}, "responses must map"),
        ({"responses": {"day": "gaussian"}}, "different columns"),
        ({"responses": {"ill": fdmix.Count(exposure="hours")}}, "no column 'hours'"),
        ({"responses": {"ill": fdmix.Count(exposure="level")}}, "row 4: -3.0 cannot be the exp"),
        ({"subject": []}, "subject must be the name of a column, or a list"),
        ({"subject": ["id", "id"]}, "names a column twice"),
        ({"subject": ["id", "day"]}, "different columns"),
        ({"subject": "site, id"}, r'subject=\["site", "id"\]'),
        ({"missing_values": {"agee": 9}}, "missing_values column 'agee'. Did you mean 'age'"),
        ({"missing_values": [None]}, "missing_values must hold numbers or text, not None"),
        ({"layout": "long"}, "layout must be 'grid' or 'ragged'"),
    ],
)
def test_bad_arguments(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build(visits(), **changes)


def test_empty_tables_and_repeated_columns_are_refused():
    for empty in (visits().iloc[:0], pd.DataFrame()):
        with pytest.raises(ValueError, match="table is empty"):
            build(empty)
    with pytest.raises(ValueError, match="2 columns 'level'"):
        build(visits().rename(columns={"dose": "level"}))


def test_an_ordered_categorical_gives_the_levels(tmp_path):
    levels = ["none", "mild", "bad"]
    df = visits().assign(pain=pd.Categorical.from_codes([2, 0, 1, 1, -1, 0, 0, 2], levels, True))
    data = reopened(build(df, responses={"pain": "ordinal"}), tmp_path)
    assert families_of(data) == {"pain": fdmix.Ordinal(levels=levels)}
    assert_array_equal(data.y[:, 0], [[2, 0, 1], [1, nan, nan], [0, 0, 2]])
    with pytest.raises(ValueError, match="order of the levels is unknown"):
        build(df.astype({"pain": object}), responses={"pain": "ordinal"})


@pytest.mark.parametrize("name", ["mg/dL", "größe", "alk.phos", "y", "t"])
def test_any_response_name_saves(name, tmp_path):
    data = build(visits().rename(columns={"level": name}), responses={name: "gaussian"})
    assert reopened(data, tmp_path).y.sel(response=name, subject=2, t=3) == -3


@pytest.mark.parametrize(
    ("name", "stored"),
    [("y", "y_"), ("t", "t_"), ("subject", "subject_"), ("family", "family_"), ("a/b", "a_b"),
     ("% fat ", "_ fat_"), ("", "_"), ("age", "age_"), ("x" * 300, "x" * 60)],
)  # fmt: skip
def test_an_unusable_column_name_is_changed_with_a_warning(name, stored, tmp_path):
    with pytest.warns(fdmix.FdmixWarning, match=f"as '{stored}'"):
        data = build(visits().rename(columns={"dose": name}))
    assert_array_equal(reopened(data, tmp_path)[stored], build(visits()).dose)


@pytest.mark.parametrize("layout", ["grid", "ragged"])
def test_odd_unused_columns_are_kept_and_save(layout, tmp_path):
    dates = pd.date_range("2024-03-30", periods=8, freq="7h", tz="Europe/Paris")
    odd = {
        "draw": range(8),
        "nothing": nan,
        "none": None,
        "blank": " ",
        "mixed": [1, "a", None, 2.5, True, b"\xff", datetime.date(2020, 1, 1), (1, 2)],
        "lists": [[k] for k in range(8)],
        "dicts": [{"a": k} for k in range(8)],
        "complex": np.arange(8) * 1j,
        "infinite": [np.inf, -np.inf, *range(6)],
        "huge": [10**30 + k for k in range(8)],
        "half": np.arange(8, dtype="float16"),
        "money": [decimal.Decimal(k) / 4 for k in range(8)],
        "maybe": pd.array([True, False, None, True] * 2),
        "zoned": dates.where(np.arange(8) != 2),
        "never": pd.NaT,
        "far": [datetime.date(9999, 12, k + 1) for k in range(8)],
        "wait": dates - dates[0],
        "clock": dates.time,
        "month": pd.period_range("2020-01", periods=8, freq="M"),
        "bins": pd.cut(np.arange(8), 3),
        "no_levels": pd.Categorical([None] * 8),
        "unused_level": pd.Categorical([None] * 8, ["a"]),
    }
    df = visits().assign(**odd)
    df[7] = 1
    data = build(df, layout=layout)
    assert {*odd, "7"} <= set(data.data_vars)
    xr.testing.assert_identical(reopened(data, tmp_path), data)
    assert_array_equal(validate(data.where(data.y > 0)).y.count(), 10)
    assert_array_equal(data.y, build(visits(), layout=layout).y)
    assert json.loads(data.bins.levels) == [str(level) for level in odd["bins"].categories]


START = pd.Timestamp("2024-03-29 12:00")


@pytest.mark.parametrize(
    "convert",
    [
        lambda days: START + days,
        lambda days: (START + days).dt.date,
        lambda days: (START + days).astype(str),
        lambda days: (START.tz_localize("UTC") + days).dt.tz_convert("Europe/Paris"),
        lambda days: (START.tz_localize("UTC") + days).dt.tz_convert("Europe/Paris").astype(str),
        lambda days: days,
        lambda days: days.astype(str),
    ],
)
def test_dates_and_durations_become_days_and_save(convert, tmp_path):
    df = visits()
    data = build(df.assign(day=convert(pd.to_timedelta(df.day - 1, "D"))), layout="ragged")
    opened = validate(reopened(data, tmp_path))
    xr.testing.assert_equal(opened.t, data.t)
    assert_array_equal(observed(opened, "ill", TimeAxis.of(opened)).t, df.day - 1)


def gridded():
    df = visits().set_index(["id", "day"])
    ds = df[["level", "ill", "dose"]].to_xarray()
    return ds.assign(
        age=("id", [30.5, 41, 52]),
        site=("id", ["Köln", "New York", "Köln"]),
        phase=("day", ["early", "late", "late"]),
    )


def test_from_xarray_equals_from_dataframe_whatever_the_order():
    ds = gridded().isel(id=[2, 0, 1], day=[1, 2, 0]).transpose("day", "id").set_coords("site")
    expected = build(visits()).assign(phase=build(visits().query("id != 2")).phase)
    for given in (ds, ds.chunk(id=1), ds.swap_dims(id="row").drop_vars("row", errors="ignore")):
        xr.testing.assert_identical(fdmix.from_xarray(given, **ARGUMENTS), expected)


def test_from_xarray_with_each_subjects_own_times():
    ragged = build(visits().assign(day=np.arange(8.0)))
    ds = ragged.y.drop_vars(["family", "family_spec"]).to_dataset("response")
    data = fdmix.from_xarray(ds, subject="subject", t="t", responses=ARGUMENTS["responses"])
    xr.testing.assert_equal(data, ragged[["y"]])


def test_from_xarray_keeps_units_and_names_what_it_leaves_out(tmp_path):
    ds = gridded().assign(bounds=(("day", "end"), np.zeros((3, 2))))
    ds.level.attrs["units"], ds.day.attrs["units"], ds.age.attrs["units"] = "mg/L", "d", "a"
    with pytest.warns(fdmix.FdmixWarning, match="Left out .'bounds'"):
        data = reopened(fdmix.from_xarray(ds, **ARGUMENTS), tmp_path)
    assert_array_equal(fdmix.add_missingness(data, "level").response_units, ["mg/L", "", ""])
    assert (TimeAxis.of(data).label, data.age.units) == ("day (d)", "a")


def test_from_xarray_stores_zoned_dates_in_utc():
    ds = gridded().assign_coords(
        day=pd.date_range("2020-01-01 01:00", periods=3, tz="Europe/Paris")
    )
    assert_array_equal(fdmix.from_xarray(ds, **ARGUMENTS).t, pd.date_range("2020", periods=3))


def test_from_xarray_errors():
    ds = gridded()
    with pytest.raises(ValueError, match="no variable 'station'"):
        fdmix.from_xarray(ds, **ARGUMENTS | {"subject": "station"})
    with pytest.raises(ValueError, match="'age' must have the dimensions"):
        fdmix.from_xarray(ds, **ARGUMENTS | {"responses": {"age": "gaussian"}})
    with pytest.raises(ValueError, match=r"'dose', id 1, day 2: 2\.0 is not 1/0"):
        fdmix.from_xarray(ds, **ARGUMENTS | {"responses": {"dose": "binary"}})
