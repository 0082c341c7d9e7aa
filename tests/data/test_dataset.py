import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import fdmix
from fdmix.data import TimeAxis, families_of, observed, validate
from tests.data.tables import build, reopened, visits

nan = np.nan


@pytest.fixture(params=["grid", "ragged"])
def data(request):
    return build(visits(), layout=request.param)


def test_validate_neither_copies_nor_changes_a_built_dataset(data):
    checked = validate(data)
    xr.testing.assert_identical(checked, data)
    assert np.shares_memory(checked.y.values, data.y.values)


def test_validate_restores_order_and_loads(data):
    xr.testing.assert_identical(validate(data.transpose().chunk(subject=1)), data)


@pytest.mark.parametrize("axes", [[0], [1], [2], [0, 1], [1, 2]])
def test_validate_restores_dropped_dimensions(data, axes, tmp_path):
    dims = [data.y.dims[axis] for axis in axes]
    restored = validate(reopened(data.isel(dict.fromkeys(dims, 0)), tmp_path))
    kept = data.isel({dim: [0] for dim in dims})
    xr.testing.assert_identical(restored.y, kept.y)
    xr.testing.assert_identical(restored.age, kept.age)


def test_validate_undoes_the_broadcasting_of_where(data):
    masked = validate(data.where(data.y != 0))
    assert masked.y.count() == data.y.count() - 4
    xr.testing.assert_identical(masked.age, data.age)
    assert_array_equal(masked.site, data.site)
    assert_array_equal(masked.dose, data.dose)
    assert masked.phase.dims == data.phase.dims


def test_validate_does_not_fill_a_gap_beside_an_observation():
    df = visits()
    df.loc[0, "age"] = nan
    assert np.isnan(validate(build(df)).age.sel(subject=1, t=1))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda data: visits(), "not DataFrame.*from_dataframe"),
        (lambda data: data.drop_vars("y"), "no 'y'"),
        (lambda data: data.drop_vars("family"), "no 'family'"),
        (lambda data: data.isel(subject=[]), "empty: 'subject'"),
        (lambda data: data.isel(subject=[0, 0]), "subject 1 appears twice"),
        (lambda data: data.expand_dims(site_=2), "y must have the dimensions"),
        (lambda data: data.assign(y=data.y * 2), "'ill', subject 1: 2.0 is not a value"),
        (lambda data: data.assign_coords(t=data.t.where(data.t > 1)), "t is missing"),
        (lambda data: data.assign_coords(t=data.t.astype(str)), "t must be numbers"),
    ],
)
def test_validate_refuses(data, spoil, message):
    with pytest.raises((TypeError, ValueError), match=message):
        validate(spoil(data))


def test_a_dataset_made_by_hand_needs_only_family_names():
    y = (("subject", "response", "t"), [[[5, 1, 3]]])
    coords = {"response": ["a"], "family": ("response", ["ordinal"]), "t": [2, 0, 1]}
    data = validate(xr.Dataset({"y": y}, coords))
    assert families_of(data) == {"a": fdmix.Ordinal(levels=[1, 3, 5])}
    assert_array_equal(data.y, [[[1, 3, 5]]])


def test_an_edited_family_name_wins(data):
    edited = data.assign_coords(family=("response", ["gaussian", "count"]))
    assert families_of(edited)["ill"] == fdmix.Count()


def test_observed_sorts_each_responses_replicates():
    data = build(pd.DataFrame({"id": 1, "day": [2, 2, 1], "level": [1, 2, 3], "ill": [1, 0, 1]}))
    cells = observed(data, "ill", TimeAxis.of(data))
    assert_array_equal([cells.cell, cells.t, cells.y], [[0, 2, 1], [1, 2, 2], [1, 0, 1]])


def test_axis_of_zoned_dates():
    start = pd.Timestamp("2024-01-01 01:00", tz="Europe/Paris")
    data = build(visits().assign(day=start + pd.to_timedelta((visits().day - 1) * 8, "h")))
    axis = TimeAxis.from_dict(json.loads(json.dumps(TimeAxis.of(data).to_dict())))
    assert (axis.start, axis.stop, axis.label) == (0, 2 / 3, "day (UTC)")
    assert_array_equal(axis.from_number(axis.to_number(data.t)), data.t)
    for noon in ("2024-01-01 13:00", "2024-01-01T13:00+01:00", start + pd.Timedelta("12h")):
        assert axis.to_number([noon]) == [0.5]
    with pytest.raises(TypeError, match="t must be dates"):
        axis.to_number([0.5])
    with pytest.raises(TypeError, match="t must be numbers"):
        TimeAxis(0, 1).to_number(data.t)


def test_missingness_counts_empty_cells_but_not_padding(data):
    before = data.copy(deep=True)
    result = fdmix.add_missingness(data, "level")
    second = [0, 1, 0] if "t" in data.dims else [0, 0, nan]
    assert_array_equal(result.y.sel(response="level_missing"), [[0, 0, 1], second, [0, 0, 0]])
    assert families_of(result)["level_missing"] == fdmix.Binary()
    xr.testing.assert_identical(result.isel(response=[0, 1]), before)
    xr.testing.assert_identical(data, before)


def test_missingness_errors(data):
    with pytest.raises(ValueError, match="no response 'cal'"):
        fdmix.add_missingness(data, "cal")
    with pytest.raises(ValueError, match="already a response 'ill'"):
        fdmix.add_missingness(data, "level", name="ill")


def test_a_subject_without_gaps_gets_its_indicator(data):
    with pytest.warns(fdmix.FdmixWarning, match="never missing"):
        result = fdmix.add_missingness(data.sel(subject=10), "level")
    assert_array_equal(result.y[:, -1], [[0, 0, 0]])
