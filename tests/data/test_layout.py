import tracemalloc

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import fdmix
from fdmix.data import TimeAxis, covariate_table, covariates_at, observed, validate
from fdmix.tables import sizes
from tests.data.tables import build, random_visits, reopened, visits

NAMES = ["t", "arm", "late", "dose", "mood"]


def seen_by_a_model(data):
    data = validate(data)
    axis = TimeAxis.of(data)
    cells = observed(data, "level", axis)
    table = covariate_table(data, NAMES, cells.subject, cells.cell, axis)
    return table.assign(id=data.subject.values[cells.subject], level=cells.y)


@pytest.mark.parametrize("replicates", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_row_order_never_matters(seed, replicates):
    df = random_visits(seed, replicates)
    xr.testing.assert_identical(build(df.sample(frac=1, random_state=seed)), build(df))


@pytest.mark.parametrize("seed", range(3))
def test_both_layouts_give_back_the_rows_also_after_saving(seed, tmp_path):
    df = random_visits(seed)
    rows = df.dropna().sort_values(["id", "day"], ignore_index=True).rename(columns={"day": "t"})
    rows = rows.astype({"t": float, "late": float, "mood": "category"})[[*NAMES, "id", "level"]]
    anywhere = []
    for name in ("grid", "ragged"):
        data = build(df, layout=name)
        opened = reopened(data, tmp_path)
        xr.testing.assert_identical(opened, data)
        pd.testing.assert_frame_equal(seen_by_a_model(opened), rows)
        subject, t = np.repeat(range(12), 11), np.tile(np.linspace(0, 5, 11), 12)
        anywhere.append(covariates_at(opened, NAMES, subject, t, TimeAxis.of(opened)))
    pd.testing.assert_frame_equal(*anywhere)


@pytest.mark.parametrize(("unit", "start"), [(1e-6, 0), (1e9, 0), (86400, 1.7e9)])
def test_units_pass_through_exactly(unit, start):
    df = random_visits(0)
    data, scaled = build(df), build(df.assign(level=df.level * unit, day=start + df.day * unit))
    assert_array_equal(scaled.y[:, 0], data.y[:, 0] * unit)
    assert_array_equal(scaled.t, start + data.t * unit)


def test_replicates_are_all_kept():
    df = pd.DataFrame({"id": 1, "day": [3, 2, 2, 1], "level": [4, 3, 2, 1], "ill": [0, 0, 1, 1]})
    data = build(df)
    assert_array_equal(data.t, [[1, 2, 2, 3]])
    assert_array_equal(data.y, [[[1, 2, 3, 4], [1, 1, 0, 0]]])
    with pytest.raises(ValueError, match=r'row 2: subject 1 already has a row at 2.*"ragged"'):
        build(df, layout="grid")


def test_own_times_are_laid_out_ragged_unless_a_grid_is_forced():
    df = visits().assign(day=np.arange(8) / 10)
    assert build(df).y.sizes == {"subject": 3, "response": 2, "obs": 3}
    forced = build(df, layout="grid")
    assert forced.y.sizes == {"subject": 3, "response": 2, "t": 8}
    assert forced.dose.dims == ("subject", "t")


@pytest.mark.parametrize(
    ("ids", "forced", "advice"),
    [
        (np.arange(40_000) // 2, "grid", 'Use layout="ragged"'),
        (np.maximum(np.arange(40_000), 20_000), None, "padded to the longest, 20000"),
    ],
)
def test_a_huge_layout_is_refused_before_it_is_allocated(ids, forced, advice):
    df = pd.DataFrame({"id": ids, "day": np.arange(40_000), "level": 0.0, "ill": 1})
    tracemalloc.start()
    with pytest.raises(ValueError, match=f"over the limit.*{advice}"):
        build(df, layout=forced)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20 * df.memory_usage().sum()


@pytest.mark.parametrize(("limit", "what"), [("MAX_ROWS", "8 rows"), ("MAX_COLUMNS", "8 columns")])
def test_table_limits(limit, what, monkeypatch):
    monkeypatch.setattr(sizes, limit, 7)
    with pytest.raises(ValueError, match=f"{what}, over the limit of 7"):
        build(visits())


def test_the_memory_at_hand_is_a_limit_too(monkeypatch):
    monkeypatch.setattr("fdmix.limits.memory_limit", lambda: 100)
    monkeypatch.setattr("fdmix.limits._TRIFLE", 0)
    with pytest.raises(ValueError, match="would need"):
        build(visits())


def test_a_lazy_array_is_measured_before_it_is_loaded():
    import dask.array

    ds = xr.Dataset({"level": (("id", "day"), dask.array.zeros((10**5, 10**5)))})
    with pytest.raises(ValueError, match="over the limit"):
        fdmix.from_xarray(
            ds, subject="id", t="day", responses={"level": "gaussian"}, layout="ragged"
        )
