import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import fdmix
from fdmix.data import subject_columns, validate
from tests.data.tables import build, read, reopened, trial

pytestmark = pytest.mark.filterwarnings("error::fdmix.errors.FdmixWarning")
same = xr.testing.assert_identical

QUICK = {"draws": 10, "tune": 10, "chains": 1, "seed": 1, "progress": False}


def reused():
    return trial().assign(id=trial().id % 6)


def test_several_columns_make_one_label_and_stay_covariates(tmp_path):
    data = build(reused().sample(frac=1, random_state=0), subject=["arm", "id"])
    assert data.subject.values.tolist() == [f"{arm}/{k}" for arm in "ab" for k in range(6)]
    assert_array_equal(data.y, build(trial()).y)
    assert data.id.dims == data.arm.dims == ("subject",)
    assert_array_equal(data.id, np.tile(range(6), 2))
    assert subject_columns(reopened(data, tmp_path)) == ["arm", "id"]
    assert subject_columns(build(trial(), subject=["id"])) == []
    for name in ("t.csv", "t.xlsx", "t.parquet"):
        same(read(reused(), tmp_path / name, subject=["arm", "id"]), data)


def test_labels_cannot_collide_and_parts_stay_as_typed(tmp_path):
    pairs = [("a/b", "c"), ("a", "b/c"), ("a\\", "b/c"), ("a\\/b", "c")]
    df = trial(4).assign(
        arm=np.repeat([a for a, _ in pairs], 4), id=np.repeat([b for _, b in pairs], 4)
    )
    assert len(set(build(df, subject=["arm", "id"]).subject.values)) == 4
    df = trial(4).assign(arm="a", id=np.repeat(["007", "7", "1.1", "1.10"], 4))
    data = read(df, tmp_path / "t.csv", subject=["arm", "id"])
    assert data.id.values.tolist() == ["007", "1.1", "1.10", "7"]


def test_parts_are_ordered_as_numbers_and_dates_and_must_be_present():
    df = trial().assign(date=pd.Timestamp("2024-03-01"))
    assert build(df, subject=["date", "id"]).subject[10] == "2024-03-01/10"
    df.loc[5, "arm"] = None
    with pytest.raises(ValueError, match="'arm', row 5: the subject is missing"):
        build(df, subject=["arm", "id"])


@pytest.mark.parametrize(
    "change",
    [
        lambda df: df,
        lambda df: df.sample(frac=1, random_state=0),
        lambda df: df.assign(arm=df.arm.map({"a": 0, "b": 1})),
        lambda df: df.assign(day=df.day + np.linspace(0, 0.4, len(df))),
        lambda df: df.assign(id=trial().id % 11, arm=np.where(trial().id < 11, "a", "b")),
        lambda df: df.assign(row=range(len(df))),
        lambda df: df.assign(day=df.day + np.linspace(0, 0.4, len(df))).sort_values("day"),
        lambda df: df.assign(day=df.day + 10 * trial().id, sex=trial().id % 4 < 2),
    ],
)
def test_ids_that_start_again_in_each_arm_are_named(change):
    with pytest.warns(fdmix.FdmixWarning, match=r"""of 'arm'.*subject=\["arm", "id"\]"""):
        build(change(reused()))


def test_ids_that_start_again_within_two_columns():
    df = trial().assign(id=trial().id % 3, site=trial().id // 3 % 2).drop(columns="age")
    with pytest.raises(ValueError, match=r'subject=\["arm", "site", "id"\]'):
        build(df, layout="grid")


def test_replicates_and_changing_covariates_are_no_sign_of_reuse():
    twice = pd.concat([trial().assign(rep=1), trial().assign(rep=2)])
    assert build(twice).sizes["obs"] == 8
    crossover = trial().assign(arm=lambda df: (df.day > 1) ^ (df.id > 5), sex=trial().id % 2)
    assert build(crossover).sizes["subject"] == 12
    build(trial().assign(late=trial().day > 1).sort_values("late", ascending=False, kind="stable"))


def field():
    values = np.random.default_rng(0).normal(size=(3, 4, 5))
    coords = {"row": [1, 2, 10], "col": list("abcd"), "day": range(5)}
    return xr.Dataset({"level": (list(coords), values), "wet": ("row", [0, 1, 1])}, coords)


@pytest.mark.parametrize(
    ("change", "subject"),
    [
        (lambda ds: ds.stack(cell=["row", "col"]), "cell"),
        (lambda ds: ds.stack(cell=["row", "col"]), ["row", "col"]),
        (lambda ds: ds.stack(cell=["row", "col"]).isel(cell=slice(None, None, -1)), "cell"),
        (lambda ds: ds, ["row", "col"]),
    ],
)
@pytest.mark.parametrize("layout", ["grid", "ragged"])
def test_stacked_dimensions_read_as_their_table(change, subject, layout):
    arguments = {"t": "day", "responses": {"level": "gaussian"}, "layout": layout}
    expected = fdmix.from_dataframe(field().to_dataframe(), subject=["row", "col"], **arguments)
    same(fdmix.from_xarray(change(field()), subject=subject, **arguments), expected)


def test_a_stacked_location_is_refused_and_its_level_is_read():
    ds = field().isel(col=[0]).stack(when=["col", "day"])
    arguments = {"subject": "row", "responses": {"level": "gaussian"}}
    with pytest.raises(ValueError, match=r"t='when' is stacked from \['col', 'day'\]"):
        fdmix.from_xarray(ds, t="when", **arguments)
    assert_array_equal(fdmix.from_xarray(ds, t="day", **arguments).y[:, 0], field().level[:, 0])


def test_subjects_stacked_after_building_get_labels():
    one = build(trial(2)).rename(subject="id")
    data = validate(one.expand_dims(site=["x", "y"]).stack(subject=["site", "id"]))
    assert data.subject.values.tolist() == ["x/0", "x/1", "y/0", "y/1"]
    assert subject_columns(data) == ["site", "id"]


def test_the_labels_survive_an_archive(tmp_path):
    ds = field().stack(cell=["row", "col"])
    data = fdmix.from_xarray(ds, subject="cell", t="day", responses={"level": "gaussian"})
    with pytest.warns(fdmix.ConvergenceWarning), pytest.warns(fdmix.FdmixWarning, match="by 'row'"):
        fdmix.fit(data, "col", **QUICK).to_netcdf(tmp_path / "fit.nc")
    opened = fdmix.open_fit(tmp_path / "fit.nc").data
    xr.testing.assert_equal(opened.y, data.y)
    assert subject_columns(opened) == ["row", "col"]
