"""A response's observations, a block of subjects at a time, so that no copy of `y` is made."""

import itertools
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from fdmix.data import (
    TimeAxis,
    covariate_table,
    covariates_at,
    learn_courses,
    observed,
    require_complete,
)
from fdmix.data.courses import Course
from fdmix.families import Context, Family
from fdmix.formula import MeanFormula, category_columns, needed_columns, require_no_constants
from fdmix.geometry.domains import is_plane
from fdmix.principal_components.dense import fold_sums

BLOCK = 200_000
SAMPLE = 200_000
_KEPT_BLOCKS = 8
_MOST_LEVELS = 1000
_GOLDEN = (np.sqrt(5) - 1) / 2


class Block(NamedTuple):
    """Observations sorted by subject. `position` is t scaled to [0, 1]."""

    subject: np.ndarray
    position: np.ndarray
    y: np.ndarray
    table: pd.DataFrame


class Observations:
    """One response with its covariates. Iterating yields the same blocks in either layout.

    Attributes
    ----------
    counts : int array (subject,)
    sd : float
        The standard deviation of y, without regard to t.
    sample : Block
        All observations, or about `SAMPLE` of them, spread evenly over subjects and locations.
    matrix : array (subject, t) or None
        The values, if they are Gaussian, on a line's grid and without covariates. Each row of
        `sample` is then the mean of `multiplicity` values, those of one fold at one location, and
        `pooled_squares` is the sum of squares around those means.
    """

    def __init__(
        self, data: xr.Dataset, response: str, family: Family, formula: str, axis: TimeAxis
    ) -> None:
        self.data, self.response, self.family = data, response, family
        self.formula, self.axis = formula, axis
        require_no_constants(formula, [*data.variables, *axis.names])
        self.names = needed_columns(formula, family)
        values = data.variables["y"].values[:, data.get_index("response").get_loc(response)]
        self.counts = np.count_nonzero(~np.isnan(values), axis=1)
        if (self.counts > 0).sum() < 2:
            raise ValueError(
                f"Response {response!r} is observed in {(self.counts > 0).sum()} subjects, and a "
                "covariance needs at least 2. Leave the response out."
            )
        in_a_row = "t" in data.dims and not is_plane(axis.domain)
        self.matrix = values if family.exact and not self.names and in_a_row else None
        self.multiplicity: np.ndarray | None = None
        self.pooled_squares, total = 0.0, self.counts.sum()
        keep = self.matrix is None and total <= _KEPT_BLOCKS * BLOCK
        self._kept = list(self._read()) if keep else None
        first = values[np.argmax(self.counts)]
        origin = first[~np.isnan(first)][0]
        self.sample, sums = self._survey(origin) if self.matrix is None else self._pool(origin)
        if sums[1] == 0:
            raise ValueError(
                f"Response {response!r} is constant: every value is {origin:g}. It has no "
                "covariance, so leave it out."
            )
        self.sd = float(np.sqrt((sums[1] - sums[0] ** 2 / total) / (total - 1)))

    def __iter__(self) -> Iterator[Block]:
        return iter(self._kept or self._read())

    def context(self, table: pd.DataFrame, cutpoints: np.ndarray) -> Context:
        """Return the family's context for the rows of `table`."""
        name = self.family.exposure
        return Context(cutpoints, table[name].to_numpy(float) if name else 1.0)

    def tables_at(
        self, subjects: np.ndarray, t: np.ndarray, formula: MeanFormula | None = None
    ) -> pd.DataFrame:
        """Return the covariates of `subjects` by locations `t`, subject after subject.

        A value that was not met in the sample becomes the closest that was, unless `formula` is
        given and is defined there. An unknown one becomes a typical one.
        """
        if not self.names:
            return pd.DataFrame(index=pd.RangeIndex(len(subjects) * len(t)))
        pairs = np.repeat(np.arange(len(subjects)), len(t)), np.tile(t, len(subjects))
        part = self.data.isel(subject=subjects)
        table = covariates_at(part, self.names, *pairs, self.axis, self._courses)
        defined = np.zeros(len(table), dtype=bool) if formula is None else formula.defined(table)
        for name in {*self.names} & self.axis.names & category_columns(self.formula):
            values = np.unique(self.sample.table[name])
            table[name] = values[np.searchsorted((values[1:] + values[:-1]) / 2, table[name])]
        for name in self.covariates:
            seen = self.sample.table[name]
            if seen.dtype.kind == "f":
                values = np.unique(seen)
                wanted = table[name].fillna(seen.median())
                closest = values[np.searchsorted((values[1:] + values[:-1]) / 2, wanted)]
                table[name] = np.where(
                    defined & (not self._courses[name].discrete), wanted, closest
                )
            else:
                known = table[name].isin(seen.unique())
                table[name] = table[name].astype(object).where(known, seen.mode()[0])
        return table

    @cached_property
    def _courses(self) -> dict[str, Course]:
        return learn_courses(self.data, self.names, self.axis, category_columns(self.formula))

    @cached_property
    def positions(self) -> np.ndarray:
        """The locations of a grid, scaled to [0, 1]."""
        return self.axis.to_position(self.axis.locations(self.data))

    @property
    def covariates(self) -> list[str]:
        """The columns used, but for the location."""
        return [name for name in self.names if name not in self.axis.names]

    def _read(self) -> Iterator[Block]:
        number = (np.cumsum(self.counts) - self.counts) // BLOCK
        edges = [0, *(np.flatnonzero(np.diff(number)) + 1), len(number)]
        for start, stop in itertools.pairwise(edges):
            part = self.data.isel(subject=slice(start, stop))
            subject, cell, t, y = observed(part, self.response, self.axis)
            table = pd.DataFrame(index=pd.RangeIndex(len(y)))
            if self.names:
                table = covariate_table(part, self.names, subject, cell, self.axis)
                require_complete(table, part["subject"].values[subject])
            if len(y):
                yield Block(subject + start, self.axis.to_position(t), y, table)

    def _survey(self, origin: float) -> tuple[Block, np.ndarray]:
        """Return the sample, and the sum and sum of squares of y - `origin`."""
        total = self.counts.sum()
        parts, sums = [], np.zeros(2)
        for block in self:
            shifted = block.y - origin
            sums += shifted.sum(), shifted @ shifted
            parts.append(block if total <= SAMPLE else _thin(block, SAMPLE / total))
        subject, position, y, tables = zip(*parts, strict=True)
        table: pd.DataFrame = pd.concat(tables, ignore_index=True)
        sample = Block(np.concatenate(subject), np.concatenate(position), np.concatenate(y), table)
        return sample, sums

    def _pool(self, origin: float) -> tuple[Block, np.ndarray]:
        """Return what `_survey` does, from the matrix."""
        assert self.matrix is not None
        moments = fold_sums(self.matrix, origin)
        fold, cell = np.nonzero(moments[0])
        counts, sums, squares = moments[:, fold, cell]
        self.multiplicity = counts
        self.pooled_squares = float(np.sum(np.maximum(squares - sums**2 / counts, 0)))
        table = pd.DataFrame(index=pd.RangeIndex(len(fold)))
        sample = Block(fold, self.positions[cell], origin + sums / counts, table)
        return sample, np.array([sums.sum(), squares.sum()])


def _thin(block: Block, share: float) -> Block:
    """Keep a share of the rows, and those that show a covariate's levels or its extremes."""
    # One row from each stretch, at an offset that never falls in step with the locations.
    steps = np.arange(int(share * len(block.y)))
    offsets = steps * _GOLDEN
    chosen = np.zeros(len(block.y), dtype=bool)
    chosen[((steps + offsets - np.floor(offsets)) / share).astype(int)] = True
    for _, column in block.table.items():
        first = column.drop_duplicates()
        many = len(first) > _MOST_LEVELS and column.dtype.kind == "f"
        chosen[np.array([first.idxmin(), first.idxmax()] if many else first.index)] = True
    keep = np.flatnonzero(chosen)
    return Block(block.subject[keep], block.position[keep], block.y[keep], block.table.iloc[keep])
