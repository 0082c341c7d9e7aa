import re
from pathlib import Path

import pandas as pd
import pytest
import xarray as xr

import fdmix
from tests.data.tables import ARGUMENTS, build, read, trial

pytestmark = pytest.mark.filterwarnings("error::fdmix.errors.FdmixWarning")
same = xr.testing.assert_identical


def wide(labels=range(4), values=("level", "ill"), pattern="{}_{}", df=None):
    table = (trial() if df is None else df).assign(k=trial().day)
    table = table.pivot(index=["id", "age", "arm"], columns="k", values=list(values))
    table.columns = [pattern.format(name, list(labels)[k]) for name, k in table.columns]
    return table.reset_index()


@pytest.fixture(params=["csv", "parquet"])
def path(request, tmp_path):
    return tmp_path / f"t.{request.param}"


@pytest.mark.parametrize("pattern", ["{}_{}", "{}{}", "{1}.{0}"])
def test_a_named_visit_needs_its_time(path, pattern):
    df, given = wide(["bl", 1, 2, 3], pattern=pattern), pattern.format("{response}", "{t}")
    with pytest.warns(fdmix.FdmixWarning, match=pattern.format("level", "bl") + '.*{"bl": 0}'):
        read(df, path, wide=given)
    same(read(df, path, wide=given, visit_times={"BL": 0}), build(trial()))
    assert read(df, path, wide=given, visit_times={"bl": None}).sizes["t"] == 3
    with pytest.raises(ValueError, match="visit_times names 'base'"):
        read(df, path, wide=given, visit_times={"base": 0})


@pytest.mark.parametrize("name", ["baseline_level", "level0", "Level week 0", "levelPre"])
def test_a_visit_outside_the_pattern_is_named(path, name):
    df = wide().rename(columns={"level_0": name})
    with pytest.warns(fdmix.FdmixWarning, match=f'visit_times={{"{name}": 0}}'):
        read(df, path, wide="{response}_{t}")
    same(read(df, path, wide="{response}_{t}", visit_times={name: 0}), build(trial()))


@pytest.mark.parametrize(
    ("df", "message"),
    [
        (wide().rename(columns={"level_0": "level"}), 'visit_times={"level": 0}'),
        (wide(["pre", "early", "late", "post"]), 'visit_times={"pre": 0, "early"'),
        (wide(["0m", "1m", "2m", "3m"]), "'level_0m'.*wide=\"{response}_{t}m\""),
        (wide(values=["day", "level", "ill"]), "'day_0'.*wide=\"{response}_{visit}\""),
    ],
)
def test_errors_show_the_way_out(df, message, path):
    with pytest.raises(ValueError, match=message):
        read(df, path, wide="{response}_{t}")


def test_a_wide_table_read_as_long_shows_its_pattern(path):
    with pytest.raises(ValueError, match=r'wide="{response}_{t}"'):
        read(wide(), path)


@pytest.mark.parametrize("labels", [[1, 2, 3, 4], ["bl", "w6", "w12", "end"]])
@pytest.mark.parametrize("dates", [False, True])
def test_each_visit_has_its_own_time(path, labels, dates):
    df = trial().assign(day=trial().day * 30 + trial().id)
    if dates:
        df["day"] = (pd.Timestamp("2024-01-01") + pd.to_timedelta(df.day, "D")).astype(str)
    table = wide(labels, ["day", "level", "ill"], df=df)
    table.loc[11, [f"{name}_{labels[3]}" for name in ("day", "level", "ill")]] = None
    data, expected = read(table, path, wide="{response}_{visit}"), build(df[:-1])
    xr.testing.assert_equal(data.drop_vars("visit"), expected)
    with pytest.raises(ValueError, match="column of times for each visit, such as 'week_1'"):
        read(table, path, wide="{response}_{visit}", t="week")


def test_a_baseline_without_a_column_of_times(path):
    table = wide(values=["day", "level", "ill"]).drop(columns="day_0")
    with pytest.warns(fdmix.FdmixWarning, match="no time for 'level_0' and 'ill_0'") as caught:
        read(table, path, wide="{response}_{visit}")
    assert Path(caught[0].filename).parents[1] == Path(__file__).parents[1]
    data = read(table, path, wide="{response}_{visit}", visit_times={0: 0})
    xr.testing.assert_equal(data.y, build(trial()).y)


def test_mean_and_sd_under_a_wide_table(tmp_path):
    df = wide()
    foot = df.drop(columns=["id", "arm"]).agg(["mean", "std"]).assign(id=["Mean", "SD"])
    with pytest.warns(fdmix.FdmixWarning, match="rows 14 and 15, since 'Mean' and 'SD'"):
        data = read(pd.concat([df, foot]), tmp_path / "t.csv", wide="{response}_{t}")
    same(data, build(trial()))


@pytest.mark.parametrize("swap", [False, True])
@pytest.mark.parametrize("writer", ["to_csv", "to_excel"])
def test_a_header_of_two_rows(swap, writer, tmp_path):
    df = trial().pivot(index=["id", "age", "arm"], columns="day", values=["level", "ill"])
    df = (df.swaplevel(axis=1).sort_index(axis=1) if swap else df).rename_axis(columns=[None, None])
    getattr(df, writer)(tmp_path / "t.xlsx")
    same(fdmix.read_table(tmp_path / "t.xlsx", **ARGUMENTS, wide="{response}_{t}"), build(trial()))


def test_a_wide_dataframe():
    df = wide(["bl", 1, 2, 3]).set_index("id")
    same(build(df, wide="{response}_{t}", visit_times={"bl": 0}), build(trial()))
    own_times = wide(values=["day", "level", "ill"])
    xr.testing.assert_equal(build(own_times, wide="{response}_{visit}").y, build(trial()).y)


@pytest.mark.parametrize("pattern", ["{}_wk{}", "{} {}", "v{1}_{0}", "{}.{}m"])
@pytest.mark.parametrize("given", [None, "{response}-{t}"])
def test_the_pattern_that_an_error_shows_reads_the_table(pattern, given):
    with pytest.raises(ValueError, match="are its visits") as caught:
        build(wide(pattern=pattern), wide=given)
    same(build(wide(pattern=pattern), wide=str(caught.value).split('"')[-2]), build(trial()))


@pytest.mark.parametrize("label", ["2_5", "2-3", "3 (mg)", "3b"])
def test_a_name_that_is_no_time_is_shown_with_its_column(label, path):
    df = wide([0, 1, 2, label])
    with pytest.raises(ValueError, match=re.escape(f"'level_{label}'") + ".*visit_times="):
        read(df, path, wide="{response}_{t}")
    same(read(df, path, wide="{response}_{t}", visit_times={label: 3}), build(trial()))


def test_an_error_about_a_cell_names_its_visit(tmp_path):
    df = wide()
    df.loc[3, "ill_2"] = 0.5
    with pytest.raises(ValueError, match="'ill', row 5, visit 2: "):
        read(df, tmp_path / "t.csv", wide="{response}_{t}")


def test_what_pandas_pivots_reads_back():
    df = trial().pivot(index=["id", "age", "arm"], columns="day", values=["level", "ill"])
    same(build(df, wide="{response}_{t}"), build(trial()))


def test_ordered_levels_survive_a_visit_without_their_column():
    df = wide()
    for k in (0, 2, 3):
        df[f"pain_{k}"] = pd.Categorical.from_codes(df.id % 3, ["no", "mild", "bad"], ordered=True)
    data = build(df, wide="{response}_{t}", responses={"pain": "ordinal", "level": "gaussian"})
    assert data.y[2, 0].fillna(-1).values.tolist() == [2, -1, 2, 2]


def test_a_row_of_missing_values_is_empty(tmp_path):
    wide().reindex(range(13)).astype({"id": "Int64"}).to_csv(
        tmp_path / "t", index=False, na_rep="NA"
    )
    same(fdmix.read_table(tmp_path / "t", **ARGUMENTS, wide="{response}_{t}"), build(trial()))
