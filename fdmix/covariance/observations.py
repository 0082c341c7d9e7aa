"""A response's observations, a block of subjects at a time, so that no copy of `y` is made."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from fdmix.data import TimeAxis, covariate_table, covariates_at, observed, require_complete
from fdmix.families import Context, Family
from fdmix.formula import needed_columns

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
    """

    def __init__(
        self, data: xr.Dataset, response: str, family: Family, formula: str, axis: TimeAxis
    ) -> None:
        self.data, self.response, self.family = data, response, family
        self.formula, self.axis = formula, axis
        self.names = needed_columns(formula, family)
        self.counts = (~np.isnan(data["y"].sel(response=response).values)).sum(axis=1)
        if (self.counts > 0).sum() < 2:
            raise ValueError(
                f"Response {response!r} is observed in {(self.counts > 0).sum()} subjects, and a "
                "covariance needs at least 2. Leave the response out."
            )
        self._kept = list(self._read()) if self.counts.sum() <= _KEPT_BLOCKS * BLOCK else None
        self.sample, self.sd = self._survey()

    def __iter__(self) -> Iterator[Block]:
        return iter(self._kept or self._read())

    def context(self, table: pd.DataFrame, cutpoints: np.ndarray) -> Context:
        """Return the family's context for the rows of `table`."""
        name = self.family.exposure
        return Context(cutpoints, table[name].to_numpy(float) if name else 1.0)

    def tables_at(self, subjects: np.ndarray, t: np.ndarray) -> pd.DataFrame:
        """Return the covariates of `subjects` by locations `t`, subject after subject.

        A value that the formula has not met, as between two records, becomes the closest that it
        has; an unknown one becomes a typical one.
        """
        pairs = np.repeat(np.arange(len(subjects)), len(t)), np.tile(t, len(subjects))
        table = covariates_at(self.data.isel(subject=subjects), self.names, *pairs, self.axis)
        for name in self.covariates:
            seen = self.sample.table[name]
            if seen.dtype.kind == "f":
                values = np.unique(seen)
                wanted = table[name].fillna(seen.median())
                table[name] = values[np.searchsorted((values[1:] + values[:-1]) / 2, wanted)]
            else:
                known = table[name].isin(seen.unique())
                table[name] = table[name].astype(object).where(known, seen.mode()[0])
        return table

    @property
    def covariates(self) -> list[str]:
        """The columns used, but for the location."""
        return [name for name in self.names if name not in ("t", self.axis.name)]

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
                position = (t - self.axis.start) / (self.axis.stop - self.axis.start)
                yield Block(subject + start, position, y, table)

    def _survey(self) -> tuple[Block, float]:
        total = self.counts.sum()
        parts, first, sums = [], None, np.zeros(2)
        for block in self:
            first = block.y[0] if first is None else first
            shifted = block.y - first
            sums += shifted.sum(), shifted @ shifted
            parts.append(block if total <= SAMPLE else _thin(block, SAMPLE / total))
        if sums[1] == 0:
            raise ValueError(
                f"Response {self.response!r} is constant: every value is {first:g}. It has no "
                "covariance, so leave it out."
            )
        subject, position, y, tables = zip(*parts, strict=True)
        table: pd.DataFrame = pd.concat(tables, ignore_index=True)
        sample = Block(np.concatenate(subject), np.concatenate(position), np.concatenate(y), table)
        return sample, float(np.sqrt((sums[1] - sums[0] ** 2 / total) / (total - 1)))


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
