"""A response's observations, a block of subjects at a time, so that no copy of `y` is made."""

import itertools
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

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
    slabs,
)
from fdmix.data.courses import Course
from fdmix.families import Context, Family
from fdmix.formula import MeanFormula, category_columns, needed_columns, require_no_constants
from fdmix.geometry.domains import is_plane
from fdmix.principal_components.dense import fold_sums

BLOCK = 200_000
SAMPLE = 200_000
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
    is_matrix : bool
        Whether the values are Gaussian, on a line's grid and without covariates. Each row of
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
        p = data["response"].values.tolist().index(response)
        self._own = slabs.only(data.isel(response=slice(p, p + 1)), self.names)
        self.counts = slabs.counts_of(self._own)[:, 0]
        if (self.counts > 0).sum() < 2:
            raise ValueError(
                f"Response {response!r} is observed in {(self.counts > 0).sum()} subjects, and a "
                "covariance needs at least 2. Leave the response out."
            )
        in_a_row = "t" in data.dims and not is_plane(axis.domain)
        self.is_matrix = family.exact and not self.names and in_a_row
        self.multiplicity: np.ndarray | None = None
        self.pooled_squares, total = 0.0, self.counts.sum()
        self._kept = None if self.is_matrix or slabs.is_large(data) else self._read(self._own, 0)
        first = slabs.loaded(self._own.isel(subject=np.argmax(self.counts)))["y"].values
        origin = first[~np.isnan(first)][0]
        self.sample, sums = self._pool(origin) if self.is_matrix else self._survey(origin)
        if sums[1] == 0:
            raise ValueError(
                f"Response {response!r} is constant: every value is {origin:g}. It has no "
                "covariance, so leave it out."
            )
        self.sd = float(np.sqrt((sums[1] - sums[0] ** 2 / total) / (total - 1)))

    def __iter__(self) -> Iterator[Block]:
        for blocks in self.in_slabs(slabs.slab_size(self.data)):
            yield from blocks

    def in_slabs(self, size: int) -> Iterator[list[Block]]:
        """Yield the blocks of so many subjects at a time, or all of a small study's."""
        if self._kept:
            yield self._kept
        else:
            yield from itertools.starmap(self._read, slabs.slabs_in(self._own, size))

    def matrices(self) -> Iterator[tuple[np.ndarray, int]]:
        """Yield each slab's values (subject, t), with the position of its first subject."""
        for slab, first in slabs.slabs_in(self._own):
            yield slab["y"].values[:, 0], first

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
        part = self._own.isel(subject=subjects)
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

    def _read(self, slab: xr.Dataset, first: int) -> list[Block]:
        counts, blocks = self.counts[first : first + slab.sizes["subject"]], []
        number = (np.cumsum(counts) - counts) // BLOCK
        edges = [0, *(np.flatnonzero(np.diff(number)) + 1), len(number)]
        for start, stop in itertools.pairwise(edges):
            part = slab.isel(subject=slice(start, stop))
            subject, cell, t, y = observed(part, self.response, self.axis)
            table = pd.DataFrame(index=pd.RangeIndex(len(y)))
            if self.names:
                table = covariate_table(part, self.names, subject, cell, self.axis)
                require_complete(table, part["subject"].values[subject])
            if len(y):
                blocks.append(Block(subject + first + start, self.axis.to_position(t), y, table))
        return blocks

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
        moments: Any = sum(fold_sums(values, first, origin) for values, first in self.matrices())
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
