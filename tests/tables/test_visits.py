import numpy as np
import pandas as pd
import pytest
import xarray as xr

import fdmix
from tests.data.tables import build, read, trial

pytestmark = pytest.mark.filterwarnings("error::fdmix.errors.FdmixWarning")
same = xr.testing.assert_identical


def complete():
    df = trial()
    df.loc[[1, 6], "level"] = np.nan
    return df


def exported(form="redcap_repeat_instrument", first_day=np.nan):
    df = complete()
    parts = [
        df[["id", "age", "arm"]].drop_duplicates().assign(day=first_day),
        df[["id", "day", "level"]].assign(**{form: "labs"}),
        df[["id", "day", "ill"]].assign(**{form: "exam"}),
    ]
    return pd.concat(parts).sort_values("id", kind="stable", ignore_index=True)


@pytest.mark.parametrize("layout", ["grid", "ragged"])
@pytest.mark.parametrize(
    "options", [{}, {"first_day": 0}, {"form": "form"}, {"form": "Repeat Instrument"}]
)
def test_an_export_reads_as_its_visits(options, layout, tmp_path):
    data = read(exported(**options), tmp_path / "t.csv", layout=layout)
    expected = build(complete(), layout=layout)
    for name in ("y", "age", "arm"):
        xr.testing.assert_equal(data[name], expected[name])
    assert fdmix.add_missingness(data, "level").y[:, -1].sum() == 2


def test_row_order_does_not_matter():
    df = exported().assign(redcap_repeat_instance=lambda df: df.index % 5)
    same(build(df.sample(frac=1, random_state=0)), build(df))


def test_an_instrument_without_a_date_takes_its_events():
    df = exported().assign(redcap_event_name=lambda df: "visit_" + df.day.fillna(0).astype(str))
    df.loc[df.ill.notna(), "day"] = np.nan
    with pytest.warns(fdmix.FdmixWarning, match="'day' is empty in 48 row"):
        xr.testing.assert_equal(build(df).y, build(complete()).y)


def test_parts_that_disagree_stay_apart_but_count_as_one_visit():
    data = build(exported().assign(batch=lambda df: df.index))
    assert data.sizes["obs"] == 8
    missing = fdmix.add_missingness(data, "level").y[:, -1]
    assert (missing.sum(), missing.count()) == (2, 48)


def test_a_lost_replicate_is_still_missing():
    data = build(pd.concat([complete(), trial()]), responses={"level": "gaussian"})
    missing = fdmix.add_missingness(data, "level").y[:, -1]
    assert (missing.sum(), missing.count()) == (2, 96)


def test_a_value_on_first_rows_only_is_spread_with_a_warning():
    df = trial().assign(age=lambda df: df.age.where(df.day == 0))
    with pytest.warns(fdmix.FdmixWarning, match="first row gives 'age'"):
        same(build(df), build(trial()))


def test_scattered_values_are_not_spread():
    df = trial().assign(age=lambda df: df.age.where(df.day == df.id % 4), note=["x"] + [None] * 47)
    data = build(df)
    assert (data.age.count(), data.note.count()) == (12, 1)


@pytest.mark.parametrize("layout", ["grid", "ragged"])
def test_other_instruments_and_events_are_no_missed_visits(layout):
    harms = pd.DataFrame({"id": [0, 0, 3, 5], "day": [0.5, 2, 2.5, 0.5]})
    df = pd.concat([exported(), harms.assign(redcap_repeat_instrument="harm")])
    missing = fdmix.add_missingness(build(df, layout=layout), "level").y[:, -1]
    assert (missing.sum(), missing.count()) == (2, 48)
    df = exported(first_day=-7).assign(redcap_event_name=lambda df: "day " + df.day.astype(str))
    missing = fdmix.add_missingness(build(df, layout=layout), "level").y[:, -1]
    assert (missing.sum(), missing.count()) == (2, 48)


@pytest.mark.parametrize("name", [None, "t.csv", "t.parquet"])
def test_named_visits_in_a_long_table_take_their_times(name, tmp_path):
    times = {"Baseline": 0, "Day 1": 1, "Day 2": 2, "End": 3}
    df = trial().assign(day=np.array(list(times))[trial().day])
    reader = build if name is None else lambda df, **more: read(df, tmp_path / name, **more)
    with pytest.raises(ValueError, match=r"'day', row .*visit_times=\{\"Baseline\": 0, "):
        reader(df)
    same(reader(df, visit_times=times), build(trial()))
    assert df.day[0] == "Baseline"
