import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fdmix
from fdmix.data import (
    TimeAxis,
    covariate_table,
    covariates_at,
    drop_incomplete,
    observed,
    require_complete,
    validate,
)
from tests.data.tables import build, random_visits, reopened, visits


def table(data, *names):
    axis = TimeAxis.of(data)
    cells = observed(data, "ill", axis)
    return covariate_table(data, names, cells.subject, cells.cell, axis)


def test_the_location_answers_to_both_names():
    assert_array_equal(table(build(visits()), "t", "day").T, [visits().day] * 2)


@pytest.mark.parametrize("levels", [["placebo", "low", "high"], [30, 10, 20]])
def test_level_order_survives_where_and_saving(levels, tmp_path):
    arm = pd.Categorical.from_codes([2, 2, 1, 0, 0, 1, 1, 1], levels)
    data = build(visits().assign(arm=arm))
    found = table(validate(reopened(data.where(data.y.notnull()), tmp_path)), "arm").arm
    assert found.cat.categories.tolist() == levels
    assert found.tolist() == arm.tolist()


def test_numbers_in_text_are_numbers_but_a_few_codes_are_labels():
    df = visits().assign(dose=visits().dose.astype(str), ward=list("11122333"))
    found = table(build(df), "dose", "ward")
    assert_array_equal(found.dose, visits().dose)
    assert found.ward.cat.categories.tolist() == ["1", "2", "3"]


def test_a_renamed_column_answers_to_its_old_name():
    with pytest.warns(fdmix.FdmixWarning):
        data = build(visits().rename(columns={"dose": "y", "age": "mg/kg"}))
    assert_array_equal(table(data, "y", "y_", "mg/kg"), visits()[["dose", "dose", "age"]])


@pytest.mark.parametrize("value", ["<0.5", "0,5", np.inf])
def test_a_stray_value_matters_only_once_the_covariate_is_used(value):
    df = visits().astype({"dose": object})
    df.loc[4, "dose"] = value
    data = build(df)
    with pytest.raises(ValueError, match=f"'dose', in the row of subject 2 at t = 3: '?{value}"):
        table(data, "dose")


@pytest.mark.parametrize(
    ("name", "message"),
    [("Age", "Did you mean 'age'"), ("level", "is a response"), ("born", "holds dates")],
)
def test_unusable_covariates(name, message):
    with pytest.raises((ValueError, TypeError), match=message):
        table(build(visits().assign(born=pd.Timestamp("2000-01-01"))), name)


def test_interpolation_matches_a_loop_over_subjects():
    df = random_visits(3).sort_values(["id", "day"])
    rng = np.random.default_rng(0)
    df = df.assign(day=df.day + rng.random(len(df)), late=rng.random(len(df)) < 0.5)
    data = build(df)
    t = np.linspace(-1, 7, 17)
    names = ["dose", "mood", "late", "arm"]
    found = covariates_at(data, names, np.repeat(range(12), 17), np.tile(t, 12), TimeAxis.of(data))
    for position, (_, rows) in enumerate(df.groupby("id")):
        own = found[17 * position : 17 * (position + 1)]
        nearest = rows.iloc[np.abs(t[:, None] - rows.day.to_numpy()).argmin(axis=1)]
        assert_allclose(own.dose, np.interp(t, rows.day, rows.dose))
        assert_array_equal(own[names[1:]], nearest[names[1:]])


@pytest.mark.parametrize("layout", ["grid", "ragged"])
def test_lookup_where_a_subject_has_no_record(layout):
    df = visits()
    df.loc[df.id == 1, "dose"] = np.nan
    data = build(df, layout=layout)
    found = covariates_at(data, ["dose", "phase"], [0, 1], [2.0, 2.0], TimeAxis.of(data))
    assert_array_equal(found.dose, [np.nan, 20])
    assert found.phase.tolist() == ["late", "late"]


@pytest.mark.parametrize("name", ["age", "site", "dose"])
def test_a_missing_covariate_is_refused_or_dropped(name):
    df = visits()
    df.loc[3, name] = np.nan
    data = build(df)
    require_complete(table(data, "t", "phase"), df.id)
    assert drop_incomplete(data, ["t", "phase"]) is data
    with pytest.raises(ValueError, match=rf"'{name}' is missing for 1 subject \(2\).*\"drop\""):
        require_complete(table(data, name), df.id)
    with pytest.warns(fdmix.FdmixWarning, match=rf"Dropped 1 subject \(2\) with missing '{name}'"):
        assert_array_equal(drop_incomplete(data, [name]).subject, [1, 10])
    with pytest.raises(ValueError, match="Every subject lacks"):
        drop_incomplete(data.sel(subject=[2]), [name])
