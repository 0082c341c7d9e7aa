"""Whatever t can be in the data, it can be in a call, and it means the same."""

import datetime as dt
import json
import zoneinfo

import cftime
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import fdmix
from fdmix.data import TimeAxis, validate

pytestmark = pytest.mark.filterwarnings("error::fdmix.errors.FdmixWarning")
NAMES = {"subject": "id", "t": "when", "responses": {"g": "gaussian"}}
NEW_YORK = "America/New_York"


def build(t, **options):
    rows = pd.DataFrame({"id": 1, "when": t, "g": np.arange(len(t), dtype=float)})
    return fdmix.from_dataframe(rows, **NAMES, **options)


def axis_of(t):
    return TimeAxis.from_dict(json.loads(json.dumps(TimeAxis.of(build(t)).to_dict())))


def objects(values):
    return pd.Series(list(values), dtype=object)


def days_between(dates):
    return [(date - dates[0]).days for date in dates]


MARCH = pd.date_range("2021-03-01", periods=3, freq="2D")
HOURS = pd.to_timedelta([6, 9, 18], "h")
LONG = [dt.date(1700, 1, 1), dt.date(1850, 6, 1), dt.date(2020, 3, 1)]
FAR = [dt.date(year, 3, 25) for year in (1000, 1500, 2000, 2500)]
KINDS = {
    "seconds": (MARCH.to_numpy("M8[s]"), [0, 2, 4]),
    "date": (objects(MARCH.date), [0, 2, 4]),
    "datetime": (objects(MARCH.to_pydatetime()), [0, 2, 4]),
    "text": (objects(MARCH.astype(str)), [0, 2, 4]),
    "arrow": (pd.Series(MARCH.date, dtype="date32[pyarrow]"), [0, 2, 4]),
    "categorical": (pd.Series(MARCH).astype("category"), [0, 2, 4]),
    "months": (pd.period_range("2021-01", periods=3, freq="M"), [0, 31, 59]),
    "quarters": (objects(pd.period_range("2021Q1", periods=3, freq="Q")), [0, 90, 181]),
    "far years": (pd.period_range("1600", periods=3, freq="Y"), [0, 366, 731]),
    "time": (objects([dt.time(6), dt.time(9), dt.time(18)]), [0.25, 0.375, 0.75]),
    "clock": (objects(["6:00", "09:00", "18:00:00"]), [0.25, 0.375, 0.75]),
    "hours": (HOURS.to_numpy("m8[s]"), [0.25, 0.375, 0.75]),
    "timedelta": (objects(HOURS.to_pytimedelta()), [0.25, 0.375, 0.75]),
    "centuries": (objects(dt.timedelta(n) for n in (0, 9, 200_000)), [0, 9, 200_000]),
    "over 292 years": (pd.to_datetime(LONG).as_unit("ns"), days_between(LONG)),
    "far dates": (objects(FAR), days_between(FAR)),
    "far text": (objects(map(str, FAR)), days_between(FAR)),
    "far seconds": (np.array(FAR, "M8[s]"), days_between(FAR)),
    "summer time": (pd.date_range("2021-03-13", periods=3, tz=NEW_YORK), [0, 1, 47 / 24]),
    "gregorian": (objects(cftime.DatetimeGregorian(2020, m, 1) for m in (1, 2, 3)), [0, 31, 60]),
    "noleap": (objects(cftime.DatetimeNoLeap(2020, m, 1) for m in (1, 2, 3)), [0, 31, 59]),
    "year 1": (objects(cftime.DatetimeNoLeap(y, 1, 1) for y in (1, 2, 5)), [0, 365, 1460]),
    "360_day": (objects(cftime.Datetime360Day(1970, m, 30) for m in (1, 2, 3)), [29, 59, 89]),
    "all_leap": (objects(cftime.DatetimeAllLeap(1970, m, 29) for m in (1, 2, 3)), [28, 59, 88]),
    "float32": (np.float32([0.5, 1.5, 2]), [0.5, 1.5, 2]),
    "nullable": (pd.array([1, 2, 4], "Int64"), [1, 2, 4]),
}


@pytest.mark.parametrize("layout", ["grid", "ragged"])
@pytest.mark.parametrize("kind", KINDS)
def test_data_and_arguments_give_the_same_days(kind, layout):
    t, days = KINDS[kind]
    data, axis = build(t, layout=layout), axis_of(t)
    assert_array_equal(axis.to_number(data.t).ravel(), days)
    assert_array_equal(axis.from_number(days), data.t.values.ravel())
    assert_array_equal(axis.to_number(t), days)
    assert_array_equal(axis.to_number(list(t)), days)
    assert axis.to_number(list(t)[1]) == days[1]


def test_days_are_the_quotient_of_nanoseconds_to_the_last_bit():
    """Checkpoints hash these numbers."""
    ticks = np.sort(np.random.default_rng(0).integers(-2 * 10**18, 2 * 10**18, 500))
    for t, zero in ((ticks.astype("M8[ns]"), ticks[0]), (ticks.astype("m8[ns]"), 0)):
        assert_array_equal(axis_of(t).to_number(build(t).t), (ticks - zero) / 86_400e9)


@pytest.mark.parametrize(
    ("t", "argument", "days"),
    [
        *((MARCH, text, 2) for text in ("20210303", "2021-3-3", "2021/03/03", "3 March 2021")),
        (MARCH, "25/03/2021 6:00 PM", 24.75),
        (MARCH, "2021", -59),
        *((HOURS, text, 0.5) for text in ("12h", "0.5 days", "PT12H", "12:00 pm", "720 min")),
        (HOURS, "1:30 pm", 13.5 / 24),
        (HOURS, "2400 hours", 100),
        (HOURS, pd.offsets.Hour(12), 0.5),
        (KINDS["360_day"][0], "1970-02-30 12:00", 59.5),
        (KINDS["noleap"][0], "2021-01-01", 365),
    ],
)
def test_text_in_a_call(t, argument, days):
    assert axis_of(t).to_number([argument]) == [days]


@pytest.mark.parametrize(
    ("t", "argument", "error", "words"),
    [
        (MARCH, "today", TypeError, "must be dates.* not 'today'"),
        (MARCH, dt.time(9), TypeError, "must be dates"),
        (MARCH, "03/04/2021", ValueError, "03 April 2021 or 04 March 2021. Write it like"),
        (HOURS, "3", TypeError, "must be durations.* '36h'"),
        (HOURS, np.timedelta64(1, "M"), TypeError, "no fixed length"),
        ([1, 2, 3], dt.timedelta(1), TypeError, "must be numbers"),
        (MARCH, cftime.Datetime360Day(2021, 3, 2), ValueError, "calendar '360_day'"),
        (KINDS["noleap"][0], "2020-02-29", ValueError, "2020-02-29 does not exist"),
        (KINDS["360_day"][0], "1970-01-31", TypeError, "calendar '360_day'.* '1970-01-31'"),
    ],
)
def test_what_cannot_be_meant_is_named(t, argument, error, words):
    with pytest.raises(error, match=words):
        axis_of(t).to_number([argument])


@pytest.mark.parametrize(
    ("t", "words"),
    [
        (["2021-03-01", "today"], "'today' cannot be a location"),
        (["2021-03-01", "09:00"], "'09:00' cannot be a location"),
        ([dt.date(2021, 3, 1), dt.date(9999, 12, 31)], "'9999-12-31' stands for an unknown"),
        ([dt.date(2021, 3, 1), dt.date(1, 1, 1)], "'0001-01-01' stands for an unknown"),
        ([MARCH[0].tz_localize(NEW_YORK), MARCH[1]], "row 1: .* has no time zone"),
        ([cftime.DatetimeNoLeap(1, 1, 2), cftime.Datetime360Day(1, 1, 1)], "another calendar"),
    ],
)
def test_a_stray_location_is_named(t, words):
    with pytest.raises(ValueError, match=words):
        build(objects(t))


@pytest.mark.parametrize("slip", ["3021-03-03", "2067-03-25"])
def test_a_slip_in_the_century_is_noticed(slip):
    with pytest.warns(fdmix.FdmixWarning, match=f"between 1970-03-25 and {slip}"):
        build(["1969-03-25", "1970-03-25", slip])


def from_array(t, g):
    ds = xr.Dataset({"g": (("id", "when"), g)}, {"when": t})
    return fdmix.from_xarray(ds, **NAMES)


def test_a_coordinate_keeps_its_zone():
    t = MARCH.tz_localize(NEW_YORK)
    for data in (from_array(t, [[1, 2, 3]]), validate(build([1, 2, 3]).assign_coords(t=t))):
        assert TimeAxis.of(data).to_number("2021-03-02") == 1


def test_a_coordinate_of_objects_is_read():
    t = [cftime.DatetimeProlepticGregorian(year, 1, 1) for year in (1201, 1202, 1203)]
    assert TimeAxis.of(validate(build([1, 2, 3]).assign_coords(t=t))).stop == 730


def test_an_outer_join_of_rounded_locations_gives_one_grid():
    data = from_array([0, 0.3, 3 * 0.1, 1], [[1, 2, np.nan, 3], [4, np.nan, 5, 6]])
    assert_array_equal(data.t, [0, 0.3, 1])
    assert_array_equal(data.y[:, 0], [[1, 2, 3], [4, 5, 6]])


def test_later_dates_of_the_standard_calendar_suit_an_axis_from_before_its_reform():
    t = objects(cftime.DatetimeGregorian(1582, month, 1) for month in (10, 11, 12))
    axis, later = axis_of(t), build(t[1:]).t
    axis.check_alike(later)
    assert_array_equal(axis.to_number(later) - axis.start, [21, 51])


def yearly(zone):
    return pd.to_datetime(["2021-01-01", "2021-06-01", "2022-01-01"]).tz_localize(zone)


@pytest.mark.parametrize("zone", [NEW_YORK, zoneinfo.ZoneInfo(NEW_YORK)])
def test_a_time_without_a_zone_is_in_the_datas(zone):
    axis = axis_of(yearly(zone))
    utc = np.array(["2021-03-01T18:00", "2021-07-01T17:00"], "M8[ns]")
    local = ["2021-03-01 13:00", "2021-07-01 13:00"]
    for given in (
        local,
        pd.to_datetime(local).to_pydatetime(),
        ["2021-03-01T19:00+01:00", "2021-07-01 13:00"],
        utc,
        pd.DatetimeIndex(utc, name="t"),
    ):
        assert_array_equal(axis.read(given), utc)
    for given in (pd.to_datetime(local), list(pd.to_datetime(local))):
        with pytest.warns(fdmix.FdmixWarning, match=f"read in the data's, {NEW_YORK}"):
            assert_array_equal(axis.read(given), utc)
    with pytest.warns(fdmix.FdmixWarning, match="read in UTC"):
        assert_array_equal(axis.read(utc.astype("M8[m]")), utc)
    for changing in ("2021-03-14 02:30", "2021-11-07 01:30"):
        with pytest.raises(ValueError, match=f"{changing}:00 is skipped or repeated"):
            axis.read(changing)


def test_offsets_in_text():
    winter = axis_of(yearly(NEW_YORK)[::2].astype(str))
    assert winter.to_number("2021-01-02") == 1
    with pytest.raises(ValueError, match="not in one named zone"):
        axis_of(yearly(NEW_YORK).astype(str)).read("2021-03-01")
    assert axis_of(yearly("UTC")).to_number(pd.Timestamp("2021-01-02")) == 1


def test_a_zone_that_the_data_do_not_have_or_do_not_record():
    with pytest.warns(fdmix.FdmixWarning, match="taken to be in UTC"):
        assert axis_of(MARCH).to_number("2021-03-02T01:00+01:00") == 1
    stored = axis_of(yearly("UTC")).to_dict()
    del stored["zone"]
    with pytest.warns(fdmix.FdmixWarning, match="do not record their own"):
        assert TimeAxis.from_dict(stored).to_number("2021-01-02") == 1


TENTHS = np.arange(51) / 10


@pytest.mark.parametrize(
    ("one", "other"),
    [
        (TENTHS, np.arange(51) * 0.1),
        (TENTHS, np.cumsum(np.r_[0, [0.1] * 50])),
        (TENTHS, 2020 + TENTHS - 2020),
        (TENTHS, TENTHS + 0.3 - 3 * 0.1),
        (TENTHS, TENTHS.astype(np.float32).astype(float)),
        (TENTHS.astype(np.float32), np.arange(51, dtype=np.float32) * np.float32(0.1)),
        (2_459_000 + TENTHS, np.nextafter(2_459_000 + TENTHS, 0)),
        (MARCH.as_unit("ns"), MARCH.as_unit("ns") - pd.Timedelta(1)),
        (HOURS.as_unit("ns"), HOURS.as_unit("ns") + pd.Timedelta(1)),
    ],
)
def test_locations_that_differ_by_rounding_are_one(one, other):
    t = np.r_[one, other]
    rows = pd.DataFrame({"id": np.repeat([1, 2], len(one)), "when": t, "g": np.arange(len(t))})
    data = fdmix.from_dataframe(rows, **NAMES)
    assert_array_equal(data.y.values.ravel(), rows.g)
    if one.dtype != np.float32:  # where neither of the two is rounder
        assert_array_equal(data.t, one)


@pytest.mark.parametrize(
    "t",
    [
        np.logspace(-15, 3, 19),
        1.7e9 + np.arange(9) * 1e-6,
        np.array([0, 1, 1e12, 2e12]),
        np.array([0, 1, 1.000001, 2]),
        np.sort(np.random.default_rng(0).random(10**5)),
        np.array(["2000", "2000-01-01T00:00:00.001", "2010", "2020"], "M8[ns]"),
    ],
)
def test_close_locations_that_are_meant_stay(t):
    assert_array_equal(build(t).t, t)


def test_the_ends_of_single_precision_are_inside_the_range():
    axis = axis_of(np.float32([0.1, 0.4, 0.7]))
    assert_array_equal(axis.to_number([0.1, 0.7, 0.7001]), [axis.start, axis.stop, 0.7001])


@pytest.fixture
def read(tmp_path):
    def read(dates, **options):
        path = tmp_path / "visits.csv"
        path.write_text("id,when,g\n" + "".join(f"1,{d},{k}\n" for k, d in enumerate(dates)))
        data = fdmix.read_table(path, **NAMES, **options)
        assert_array_equal(data.y.values.ravel(), range(len(dates)))
        return (data.t.values.astype("M8[Y]").astype(int) + 1970).tolist()

    return read


@pytest.mark.parametrize("years", [[1967, 1968, 1969, 1970], [1960, 1980, 2000, 2020]])
@pytest.mark.parametrize(
    ("spelling", "options"),
    [("25/03/{}", {}), ("25-Mar-{} 09:30", {}), ("{}0325", {"date_format": "%y%m%d"})],
)
def test_years_of_two_digits_stay_in_order(read, years, spelling, options):
    with pytest.warns(fdmix.FdmixWarning, match=f"century.* {years[0]}-03-25 to {years[-1]}-03"):
        assert read([spelling.format(str(year)[2:]) for year in years], **options) == years


def test_only_a_doubtful_century_is_mentioned(read):
    assert read(["25/03/69", "25/03/99", "25/03/20"]) == [1969, 1999, 2020]
    with pytest.warns(fdmix.FdmixWarning, match="read as 2066-03-25 to 2067-03-25"):
        read(["25/03/66", "25/03/67"])


@pytest.mark.parametrize("options", [{}, {"date_format": "%d/%m/%Y"}])
def test_far_dates_in_a_file(read, options):
    assert read([f"{date:%d/%m/%Y}" for date in FAR], **options) == [1000, 1500, 2000, 2500]
    with pytest.raises(ValueError, match="row 3: 'today'"):
        read(["25/03/2020", "today"], **options)
