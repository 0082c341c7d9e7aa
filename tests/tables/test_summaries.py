import numpy as np
import pandas as pd
import pytest
import xarray as xr

import fdmix
from tests.data.tables import build, read, trial

pytestmark = pytest.mark.filterwarnings("error::fdmix.errors.FdmixWarning")
same = xr.testing.assert_identical


def with_rows(df, column, words, at=None):
    rows = pd.DataFrame({column: words, "level": 0.5, "ill": 0.5})
    at = len(df) if at is None else at
    return pd.concat(
        [df[:at].astype(object), rows.astype(object), df[at:].astype(object)], ignore_index=True
    )


@pytest.mark.parametrize(
    "words",
    [["Mean", "SD"], ["N", "Std. Dev.", "S.E.M.", "Min", "Max"], ["Mean ± SD"], ["Grand Total"],
     ["count", "mean", "std", "25%", "50%"], ["Mittelwert", "Écart-type"], ["平均"], ["SD"],
     ["Placebo mean", "Mean (n=12)"]],
)  # fmt: skip
@pytest.mark.parametrize("at", [None, 24])
def test_summary_rows_are_skipped_and_named(words, at, tmp_path):
    df = with_rows(trial(), "id", words, at)
    for reader in (build, lambda df: read(df, tmp_path / "t.csv")):
        with pytest.warns(fdmix.FdmixWarning, match="Skipped row") as caught:
            same(reader(df), build(trial()))
        assert all(repr(word) in str(caught[0].message) for word in words)


@pytest.mark.parametrize("column", ["day", "arm"])
def test_the_word_may_stand_in_another_column(column):
    with pytest.warns(fdmix.FdmixWarning, match="rows 48 and 49, since 'Mean' and 'SD'"):
        same(build(with_rows(trial(), column, ["Mean", "SD"])), build(trial()))


@pytest.mark.parametrize(
    "ids",
    [["SC", "SD", "SE"], ["Ann", "Max", "Min"], ["Q1", "Q2", "Q4"], ["low", "average", "high"],
     ["Alien", "Heat", "Mean Girls"], ["min", "mean", "max"]],
)  # fmt: skip
def test_subjects_named_like_statistics_stay(ids):
    assert set(build(trial(3).assign(id=np.repeat(ids, 4))).subject.values) == set(ids)


def test_summaries_under_names_are_skipped():
    df = trial(3).assign(id=np.repeat(["Ann", "Max", "Zoe"], 4))
    with pytest.warns(fdmix.FdmixWarning, match="since 'Mean' and 'SD'"):
        same(build(with_rows(df, "id", ["Mean", "SD"])), build(df))


def test_a_covariate_called_average_in_the_last_row_is_data(tmp_path):
    df = trial().assign(mood=["good"] * 47 + ["average"])
    same(read(df, tmp_path / "t.csv"), build(df))


@pytest.mark.parametrize(
    "words", [["Average", "Effect size", "-1SD"], ["P5", "Median", "LCL"], ["Mean_a"], ["N", "Sum"]]
)
def test_whatever_follows_a_summary_of_numbered_subjects_is_one(words):
    with pytest.warns(fdmix.FdmixWarning, match="Skipped row") as caught:
        same(build(with_rows(trial(), "id", words)), build(trial()))
    assert all(repr(word) in str(caught[0].message) for word in words)


@pytest.mark.parametrize("statistic", ["mean", "sum", "std"])
def test_a_summary_in_any_language_is_told_by_its_numbers(statistic, tmp_path):
    foot = trial().groupby("day")[["level", "ill", "age"]].agg(statistic).round(2).reset_index()
    with pytest.warns(fdmix.FdmixWarning, match="since 'Wastani'"):
        data = read(pd.concat([trial(), foot.assign(id="Wastani")]), tmp_path / "t.csv")
    same(data, build(trial()))


def test_a_last_subject_with_a_name_among_numbers_stays():
    df = trial().astype({"id": str}).replace({"id": {"11": "control"}})
    assert "control" in build(df).subject


def test_a_doubt_is_voiced_once(tmp_path):
    df = trial(6).assign(id=np.repeat(["Ann", "Bo", "Total", "Cy", "Di", "Ed"], 4))
    with pytest.warns(fdmix.FdmixWarning, match="'Total', which was read as a subject") as caught:
        read(df, tmp_path / "t.csv")
    assert len(caught) == 1
