"""Placing a table's rows in the cells of a grid, or of padded ragged arrays."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr

from fdmix.data.dataset import is_shared
from fdmix.tables import cells
from fdmix.tables.sizes import FEWER, check_cells

_SPARSEST_GRID = 0.1


def subject_codes(ids: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's position among the subjects, and the subjects in order."""
    if isinstance(ids.dtype, pd.CategoricalDtype):
        return ids.cat.codes.to_numpy(np.int64), ids.cat.categories.to_numpy()
    return pd.factorize(ids.to_numpy(), sort=True)


@dataclass(frozen=True)
class Layout:
    """Where each row of a table goes. A row without a location only introduces its subject."""

    dim: str
    subjects: np.ndarray
    locations: np.ndarray
    subject: np.ndarray  # per row, positions among `subjects`
    location: np.ndarray  # per row, positions among `locations`, or -1
    cell: np.ndarray  # per row, positions along `dim`, or -1

    @classmethod
    def of(
        cls,
        ids: pd.Series,
        t: pd.Series,
        columns: Sequence[np.ndarray],
        layout: str | None,
        advice: str = "",
    ) -> Self:
        """Choose the layout. `columns` order the replicates, so that row order never matters."""
        subject, subjects = subject_codes(ids)
        location, locations = pd.factorize(t.to_numpy(), sort=True)
        placed = np.flatnonzero(location >= 0)
        key = subject[placed] * len(locations) + location[placed]
        order = np.argsort(key, kind="stable")
        repeats = np.diff(key[order]) == 0
        counts = np.bincount(subject[placed], minlength=len(subjects))
        if layout == "grid" and repeats.any():
            row = placed[order[1:][repeats][0]]
            message = f"subject {ids.iloc[row]} already has a row at {t.iloc[row]}."
            way_out = f'A grid cannot hold replicates; use layout="ragged". {advice}'
            cells.fail(t, row, f"{message} {way_out}".strip())
        if layout is None:
            layout = "grid" if not repeats.any() and _fills(counts, len(locations)) else "ragged"
        if layout == "grid":
            return cls("t", subjects, locations, subject, location, location)
        if repeats.any():
            ranks = [pd.factorize(column[placed], sort=True)[0] for column in reversed(columns)]
            order = np.lexsort([*ranks, key])
        cell = np.full(len(subject), -1)
        cell[placed[order]] = np.arange(len(order)) - np.repeat(counts.cumsum() - counts, counts)
        return cls("obs", subjects, locations, subject, location, cell)

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of subjects and of cells for each."""
        return len(self.subjects), int(self.cell.max()) + 1

    def check_size(self, n_arrays: int) -> None:
        """Refuse a layout that is too large, before it is allocated."""
        advice = 'Use layout="ragged", or round t so that subjects share their locations.'
        if self.dim == "obs":
            longest = self.subjects[self.subject[self.cell.argmax()]]
            advice = f"Every subject is padded to the longest, {longest}; thin it or leave it out."
        mostly_empty = np.prod(self.shape, dtype=float) > 2 * len(self.cell)
        check_cells(self.shape[0], n_arrays, self.shape[1], advice if mostly_empty else FEWER)

    def dims_of(self, values: np.ndarray) -> tuple[str, ...]:
        """Return the fewest dimensions that hold a column. NaN counts as a value of its own."""
        codes = pd.factorize(values)[0]
        if _determines(self.subject, codes):
            return ("subject",)
        placed = self.location >= 0
        # Over t alone, a column would give a subject values where it has no row.
        full = self.dim == "t" and placed.sum() == len(self.subjects) * len(self.locations)
        if full and len(self.subjects) > 1 and _determines(self.location[placed], codes[placed]):
            return ("t",)
        return ("subject", self.dim)

    def spread(self, values: np.ndarray, dims: tuple[str, ...]) -> xr.Variable:
        """Return a column over `dims`, with NaN in the cells that no row fills."""
        rows = self.cell >= 0 if self.dim in dims else slice(None)
        index = tuple((self.subject if dim == "subject" else self.cell)[rows] for dim in dims)
        shape = tuple(self.shape[dim != "subject"] for dim in dims)
        if len(dims) == 1 or len(index[0]) == shape[0] * shape[1]:
            result = np.empty(shape, values.dtype)
        elif values.dtype.kind in "Mm":
            result = np.full(shape, "NaT", values.dtype)
        else:
            result = np.full(shape, np.nan, object if values.dtype == object else float)
        result[index] = values[rows]
        return xr.Variable(dims, result)


def _fills(counts: np.ndarray, n_locations: int) -> bool:
    """Tell whether subjects with these numbers of rows make good use of a common grid."""
    n_rows = int(counts.sum())
    dense = n_rows >= _SPARSEST_GRID * len(counts) * n_locations
    return counts.max() == n_locations or (dense and is_shared(n_rows, n_locations))


def _determines(group: np.ndarray, codes: np.ndarray) -> bool:
    last = np.empty(group.max() + 1, codes.dtype)
    last[group] = codes
    return bool((last[group] == codes).all())
