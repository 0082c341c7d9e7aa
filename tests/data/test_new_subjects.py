import numpy as np
import pandas as pd
import pytest
import xarray as xr

import fdmix
from fdmix.data import families_of
from tests.data.tables import ARGUMENTS, build, read, reopened, trial

same = xr.testing.assert_identical

RESPONSES = {"level": "gaussian", "grade": "ordinal", "state": fdmix.Binary(event="ill")}


def table():
    df = trial()
    return df.assign(
        grade=np.digitize(df.level, [-0.5, 0.5]) + 1, state=np.where(df.ill, "ill", "well")
    )


@pytest.fixture(scope="module")
def fit():
    data = build(table(), responses=RESPONSES)
    return fdmix.fit(data, "age", draws=10, tune=10, chains=1, seed=1, progress=False)


@pytest.mark.parametrize(
    "changes",
    [
        {"grade": 2},
        {"grade": "3"},
        {"grade": pd.Categorical([1] * 4, ordered=True)},
        {"grade": np.nan, "state": None},
        {"grade": 2, "level": 0.5, "state": "well"},
    ],
)
@pytest.mark.parametrize("n_visits", [1, 4])
def test_one_patient_is_predicted_as_with_the_levels_given(fit, changes, n_visits, tmp_path):
    df = table()[:4].assign(**changes)[:n_visits]
    new = reopened(read(df, tmp_path / "t.csv", responses=RESPONSES), tmp_path)
    xr.testing.assert_equal(new.y, build(df, responses=RESPONSES).y)
    given = RESPONSES | {"grade": fdmix.Ordinal(levels=[1, 2, 3])}
    expected = fit.predict(build(df.astype({"grade": float}), responses=given))
    xr.testing.assert_equal(fit.predict(new), expected)


def test_a_fit_refuses_what_reading_let_pass():
    data = build(table().assign(grade=2), responses=RESPONSES)
    for method in (fdmix.fit, fdmix.fpca):
        with pytest.raises(ValueError, match=r"'grade' is constant: every .*value is 2"):
            method(data)


def test_patients_read_one_by_one_can_be_joined():
    each = [build(table()[4 * k :][:4].assign(grade=5 * k), responses=RESPONSES) for k in (0, 1)]
    assert families_of(xr.concat(each, "subject"))["grade"] == fdmix.Ordinal(levels=[0, 5])


def test_one_patient_or_visit_selected_from_a_dataset():
    ds = trial().set_index(["id", "day"])[["level", "ill"]].to_xarray()
    whole = fdmix.from_xarray(ds, **ARGUMENTS)
    same(fdmix.from_xarray(ds.sel(id=3), **ARGUMENTS), whole.sel(subject=[3]))
    same(fdmix.from_xarray(ds.sel(id=3, day=1), **ARGUMENTS), whole.sel(subject=[3], t=[1]))


@pytest.mark.parametrize("mean", ["site + age", "I(site == '10') + age"])
def test_one_patients_codes_are_read_as_the_fit_read_them(mean, tmp_path):
    df = trial().assign(site=np.array(["10", "01", "02"])[trial().id % 3], age=trial().id + 9)
    fit = fdmix.fit(build(df), mean, draws=10, tune=10, chains=1, seed=1, progress=False)
    alone = read(df[:4].assign(age="09"), tmp_path / "t.csv")
    xr.testing.assert_equal(fit.predict(alone), fit.predict(build(df[:4])))
