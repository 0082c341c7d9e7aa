import numpy as np
import pandas as pd
import pytest
import xarray as xr

import fdmix
from fdmix.data import families_of
from tests.data.tables import ARGUMENTS, build, read, trial

pytestmark = pytest.mark.filterwarnings("error::fdmix.errors.FdmixWarning")
same = xr.testing.assert_identical


def coded(column, code):
    df = trial(50).astype({column: object if isinstance(code, str) else float})
    df.loc[df.id % 16 == 0 if column == "age" else df.index % 16 == 0, column] = code
    return df


@pytest.mark.parametrize("column", ["level", "age"])
@pytest.mark.parametrize("code", [-999, 999, -99, 9999, -9, -999.9, 888, -32768, 1e20])
def test_a_code_is_named_and_the_advice_removes_it(column, code):
    df = coded(column, code)
    with pytest.warns(fdmix.FdmixWarning, match=f"'{column}' holds") as caught:
        build(df)
    assert f"missing_values={{'{column}': [{code}]}}" in str(caught[0].message)
    same(build(df, missing_values={column: [code]}), build(coded(column, np.nan)))
    build(df, missing_values={column: []})


@pytest.mark.parametrize(
    ("values", "found"),
    [
        ([1, 2, 3, 4, 5] * 9 + [9] * 3, "9"),
        ([1, 2, 3, 4, 5] * 9 + [97, 98, 99], "97, 98 and 99"),
        ([*range(20, 63), *[99] * 5], "99"),
        ([*range(5, 2150, 50), *[999] * 8], "999"),
        ([*range(44), -999, -999, 999, 999], "-999 and 999"),
        (np.float32([*range(47), -99.9]), "-99.9"),
    ],
)
def test_codes_of_scales_and_among_the_values(values, found):
    with pytest.warns(fdmix.FdmixWarning, match=f"'level' holds {found} in"):
        build(trial(13)[: len(values)].assign(level=values))


@pytest.mark.parametrize(
    "values",
    [range(52, 100), [0, 3, 6, 9] * 12, [-1, 0, 1] * 16, [0] * 30 + [1] * 12 + [2, 2, 3, 4, 9, 9]],
)
def test_ordinary_nines_pass(values):
    assert build(trial().assign(level=values)).y.count() == 96


@pytest.mark.parametrize("name", ["t.csv", "t.xlsx", "t.parquet"])
def test_shared_codes_spare_ids_and_locations(name, tmp_path):
    df = trial().assign(id=trial().id + 90, day=trial().day * 33)
    spoiled, clean = df.astype({"level": str}), df.copy()
    spoiled.loc[:2, "level"], spoiled.loc[3, "ill"] = ["99.0", "Refused", ".b"], 99
    clean.loc[:2, "level"], clean["ill"] = np.nan, df.ill.mask(df.index == 3)
    same(read(spoiled, tmp_path / name, missing_values=[99, "refused"]), build(clean))


def test_codes_in_categoricals_and_datasets():
    grade = pd.Categorical([1, 2, 9, 3] * 12, ordered=True)
    data = build(trial().assign(grade=grade), responses={"grade": "ordinal"}, missing_values=9)
    assert families_of(data)["grade"] == fdmix.Ordinal(levels=[1, 2, 3])
    ds = coded("level", -999).set_index(["id", "day"])[["level", "ill"]].to_xarray()
    with pytest.warns(fdmix.FdmixWarning, match="-999"):
        fdmix.from_xarray(ds, **ARGUMENTS)
    same(
        fdmix.from_xarray(ds, **ARGUMENTS, missing_values=[-999]).y, build(coded("level", np.nan)).y
    )


@pytest.mark.parametrize(("code", "family"), [(9, "binary"), (-99, "count"), ("ND", "gaussian")])
def test_a_refused_code_shows_the_argument(code, family):
    with pytest.raises(ValueError, match=rf"missing_values=\{{'ill': \[{code!r}\]\}}"):
        build(coded("ill", code), responses={"ill": family})


@pytest.mark.parametrize("code", [-1000, -555, -88, -7, 9, 255, 1111, 12345, 1e6])
def test_any_value_that_recurs_far_from_the_rest_is_named(code):
    with pytest.warns(fdmix.FdmixWarning, match=f"'level' holds {int(code)} in 13 of its 200"):
        build(coded("level", code))


@pytest.mark.parametrize(
    ("code", "others"),
    [(0, lambda x: 120 + 10 * x), (-1, np.exp), (-1, lambda x: np.digitize(x, [-1, 0, 1]) + 1)],
)
def test_small_codes_beside_positive_values(code, others):
    level = np.where(np.arange(200) % 15, others(trial(50).level), code)
    with pytest.warns(fdmix.FdmixWarning, match=f"'level' holds {code} in 14 of"):
        build(trial(50).assign(level=level))


def test_doses_and_a_common_start_are_no_codes():
    df = trial(50)
    df["dose"] = np.where(df.id % 8, 100 + df.level, 0)
    df["strength"] = 10.0 ** (df.id % 8 - 3)
    df["level"] = np.where(df.day, 5 + df.level / 5, 100)
    assert build(df).y.count() == 400


@pytest.mark.parametrize("key", ["_FillValue", "missing_value"])
def test_a_variable_may_declare_its_own_code(key):
    ds = coded("level", -1.5).set_index(["id", "day"])[["level", "ill"]].to_xarray()
    ds["level"].attrs[key] = -1.5
    same(fdmix.from_xarray(ds, **ARGUMENTS).y, build(coded("level", np.nan)).y)


@pytest.mark.parametrize("backend", ["pyarrow", "numpy_nullable"])
def test_nullable_columns_read_like_plain_ones(backend):
    df = coded("level", -999).convert_dtypes(dtype_backend=backend)
    same(build(df, missing_values=[-999]), build(coded("level", np.nan)))
