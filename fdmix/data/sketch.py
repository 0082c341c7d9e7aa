"""Some cells from all over a large study, which stand for it while its model is learned.

A sketch is a ragged Dataset in which each cell is a subject of its own. Evenly spread cells give
its averages. Beside those it has each cell that a check or a formula would otherwise miss.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from fdmix.axes.line import TimeAxis
from fdmix.data import slabs
from fdmix.data.covariates import covariate_table
from fdmix.data.dataset import families_of, location_dim
from fdmix.geometry import domains
from fdmix.tables.distinct import distinct_rows

OWNER = " owner"  # the variable with each cell's subject, as a position in the study
CELLS = 2**16  # evenly spread ones, of all responses together
_GOLDEN = (np.sqrt(5) - 1) / 2
_FEW_VALUES = 12  # of a number that may stand for classes


class Needs(NamedTuple):
    """What a response's formulas read.

    Attributes
    ----------
    terms : list of set of str
        The columns of each term.
    factors : set of str
        The numbers among those that count as levels.
    """

    terms: Sequence[Collection[str]]
    factors: Collection[str]


def sketch_of(
    data: xr.Dataset,
    axis: TimeAxis,
    counts: np.ndarray,
    names: Collection[str],
    needs: Mapping[str, Needs] | None = None,
) -> xr.Dataset:
    """Return a sketch with the named covariates, given the `counts` (subject, response).

    Without the responses' `needs`, it has only the evenly spread cells.
    """
    unused = [
        k for k, x in data.data_vars.items() if not {k, x.attrs.get("column")} & {*names, "y"}
    ]
    data = data.drop_vars(unused).assign({OWNER: ("subject", np.arange(len(counts)))})
    before = np.cumsum(counts, axis=0) - counts
    steps = np.maximum(counts.sum(axis=0) * counts.shape[1] / CELLS, 1)
    data = data.assign({" before": (("subject", "response"), before)})
    found = slabs.each_slab(data, partial(_of_slab, axis, steps, needs or {}))
    even, marked = (slabs.joined(list(own)) for own in zip(*found, strict=True))
    whole = slabs.joined([even, _marked(marked, axis, needs or {})])
    return whole.isel(subject=np.argsort(whole[OWNER].values, kind="stable"))


def _of_slab(
    axis: TimeAxis, steps: np.ndarray, needs: Mapping[str, Needs], slab: xr.Dataset, _: int
) -> tuple[xr.Dataset, xr.Dataset]:
    before, slab, chosen = slab[" before"].values[0], slab.drop_vars([" before"]), []
    for y, first, step in zip(slab["y"].values.swapaxes(0, 1), before, steps, strict=True):
        seen = np.flatnonzero(~np.isnan(y))
        # One from each stretch, at an offset that never falls in step with the locations.
        k = np.arange(first // step - 1, (first + len(seen)) // step + 1)
        places = ((k + k * _GOLDEN % 1 * (step > 1)) * step).astype(np.int64) - first
        chosen.append(seen[np.unique(places[(places >= 0) & (places < len(seen))])])
    return _cells(slab, chosen), _marked(slab, axis, needs)


def _cells(data: xr.Dataset, chosen: list[np.ndarray]) -> xr.Dataset:
    """Return each response's cells, given as flat positions, without the other responses there."""
    dim, response = location_dim(data), np.repeat(np.arange(len(chosen)), [*map(len, chosen)])
    subject, cell = np.divmod(np.concatenate(chosen), data.sizes[dim])
    at = {"subject": xr.Variable("subject", subject)}
    at[dim] = xr.Variable(("subject", "obs"), cell[:, None])
    data = data.drop_vars("obs", errors="ignore").drop_indexes(["subject", "t"], errors="ignore")
    data = data.isel(at).transpose("subject", "response", "obs")
    data["y"].values[response[:, None] != np.arange(len(chosen))] = np.nan
    return data


def _marked(data: xr.Dataset, axis: TimeAxis, needs: Mapping[str, Needs]) -> xr.Dataset:
    """Return the cells that show each response's range and levels, and those of its covariates."""
    chosen, t = [], np.broadcast_to(axis.locations(data), data["y"].shape[::2]).ravel()
    for (name, family), y in zip(
        families_of(data).items(), data["y"].values.swapaxes(0, 1), strict=True
    ):
        found = [np.zeros(0, np.int64)]
        for seen in (True, False) if name in needs else ():
            cells = np.flatnonzero((np.isnan(y).ravel() != seen) & ~np.isnan(t))
            subject, cell = np.divmod(cells, y.shape[1])
            names = dict.fromkeys(x for term in needs[name].terms for x in sorted(term))
            table, values = covariate_table(data, names, subject, cell, axis), y.ravel()[cells]
            if len(cells):
                found += [cells[own] for own in _marks(table, values, needs[name], seen)]
            if seen:
                lacking = np.flatnonzero(table.isna().any(axis=1))
                found.append(cells[lacking[_firsts(subject[lacking])]])
                found += [cells[_firsts(values)]] if family.categories else []
        chosen.append(np.unique(np.concatenate(found)))
    return _cells(data, chosen)


def _firsts(values: np.ndarray) -> np.ndarray:
    return np.flatnonzero(~pd.Series(values).duplicated())


def _marks(table: pd.DataFrame, y: np.ndarray, needs: Needs, seen: bool) -> Iterator[np.ndarray]:
    """Yield the rows with each number's extremes, and with y's in each class that a term has."""
    classes = set[Any]()
    for name, column in table.items():
        if column.dtype.kind in "fc" and column.notna().any():
            for x in domains.parts(column.to_numpy()):
                yield np.array([np.nanargmin(x), np.nanargmax(x)])
        is_few = column.iloc[:: len(column) // 500 + 1].nunique() <= _FEW_VALUES
        if column.dtype.kind not in "fc" or name in needs.factors or is_few:
            classes.add(name)
    for names in {frozenset(classes.intersection(term)) for term in [(), *needs.terms]}:
        key = distinct_rows((table[name] for name in sorted(names)), len(y))[1]
        for sign in (1, -1) if seen else (0,):
            best, values = np.full(key.max() + 1, -np.inf), sign * y if seen else 0.0 * key
            np.maximum.at(best, key, values)
            rows = np.flatnonzero(values == best[key])
            yield rows[_firsts(key[rows])]
