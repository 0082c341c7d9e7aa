"""Reading the cells of a large or Dask-backed grid a block of subjects at a time.

Dask's arrays stay lazy. Any other fills one array, with no more than a block beside it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from fdmix.data import columns, slabs
from fdmix.families import Family
from fdmix.tables.missing import Codes

Convert = Callable[[pd.Series], np.ndarray]


@dataclass(frozen=True)
class GridCells:
    """The way from the user's arrays to the Dataset's.

    Attributes
    ----------
    ds : Dataset
    dims : (str, str)
        Its own, of the subjects and the locations.
    subjects, locations : int array
        The positions along those, in the Dataset's order.
    codes : Codes
    """

    ds: xr.Dataset
    dims: tuple[Any, ...]
    subjects: np.ndarray
    locations: np.ndarray
    codes: Codes

    def responses(self, families: dict[str, Family]) -> tuple[Any, dict[str, Family]]:
        """Return y, and the families with their levels settled."""
        settled = {name: self._settled(name, family) for name, family in families.items()}
        each = {name: partial(_response, self.codes, own) for name, own in settled.items()}
        if any(self.ds[name].chunks for name in families):
            y: Any = np.stack([self._lazily(*own) for own in each.items()], axis=1)
        else:
            y = np.empty((len(self.subjects), len(families), len(self.locations)))
            for p, own in enumerate(each.items()):
                self._fill(*own, y[:, p])
        return y, {str(name): family for name, family in settled.items()}

    def covariate(self, name: Any) -> Any:
        """Return the numbers (subject, location) of a covariate."""
        convert = partial(_numbers, self.codes)
        if self.ds[name].chunks:
            return self._lazily(name, convert)
        return self._fill(name, convert, np.empty((len(self.subjects), len(self.locations))))

    def _settled(self, name: str, family: Family) -> Family:
        """Read a response's distinct values, if it takes all of them to tell what each means."""
        source, is_plain = self.ds[name].variable, type(family).resolve is Family.resolve
        has_levels = getattr(family, "levels", None) is not None
        if has_levels or (is_plain and getattr(family, "event", None) is None):
            return family
        rows = self._rows(source)
        each = [pd.unique(self._block(source, own).ravel()) for own in rows]
        column = self.codes.blank(pd.Series(pd.unique(np.concatenate(each)), name=name))
        try:
            return columns.response_values(column, family)[1]
        except ValueError:
            self._fill(name, partial(_response, self.codes, family), None)  # which names the cell
            raise

    def _rows(self, source: xr.Variable) -> list[slice]:
        """Return the user's subjects in blocks. Dask's are its chunks, unless those are huge."""
        count, most = len(self.subjects), max(slabs.SLAB[1] // len(self.locations), 1)
        size = max(source.chunksizes.get(self.dims[0], [most]))
        size = min(size, max(slabs.WINDOW[0] // len(self.locations), 1))
        return [slice(start, min(start + size, count)) for start in range(0, count, size)]

    def _block(self, source: xr.Variable, rows: slice) -> np.ndarray:
        own = source.isel({self.dims[0]: rows}).compute()
        return own.set_dims(
            {self.dims[0]: rows.stop - rows.start, self.dims[1]: len(self.locations)}
        ).values

    def _converter(self, name: str, convert: Convert) -> Callable[..., np.ndarray]:
        where = self.ds.get_index(self.dims[1])
        return partial(_converted, convert, name, self.dims[0], where, self.locations)

    def _fill(self, name: str, convert: Convert, out: Any) -> Any:
        source, converted = self.ds[name].variable, self._converter(name, convert)
        labels, place = self.ds.get_index(self.dims[0]), np.argsort(self.subjects)
        for rows in self._rows(source):
            values = converted(self._block(source, rows), labels[rows])
            if out is not None:
                out[place[rows]] = values
        return out

    def _lazily(self, name: str, convert: Convert) -> Any:
        import dask.array

        source, (count, width) = self.ds[name].variable, (len(self.subjects), len(self.locations))
        chunks = (*(own.stop - own.start for own in self._rows(source)),)
        source = source.chunk({self.dims[0]: chunks})
        values = source.set_dims(dict(zip(self.dims, (count, width), strict=True))).data
        values = values.rechunk({1: -1})
        if (np.diff(self.subjects) < 0).any():
            values = values[self.subjects]
        labels = np.asarray(self.ds.get_index(self.dims[0]))[self.subjects]
        each = dask.array.from_array(labels[:, None], (values.chunks[0], 1))
        converted, meta = self._converter(name, convert), np.zeros((0, 0))
        return dask.array.map_blocks(converted, values, each, chunks=values.chunks, meta=meta)


def _converted(
    convert: Convert,
    name: str,
    dim: Any,
    where: pd.Index,
    order: np.ndarray,
    block: np.ndarray,
    subjects: Any,
) -> np.ndarray:
    column = pd.Series(block.ravel(), name=name, copy=False)
    try:
        values = convert(column)
    except ValueError:  # the labels by which the message names its cell take long to make
        index = pd.MultiIndex.from_product([np.ravel(subjects), where], names=[dim, where.name])
        values = None
    if values is None:
        values = convert(column.set_axis(index))
    return values.reshape(block.shape).take(order, axis=1)


def _response(codes: Codes, family: Family, column: pd.Series) -> np.ndarray:
    if isinstance(column.index, pd.MultiIndex) or (family.numeric and column.dtype.kind == "f"):
        return columns.response_values(codes.blank(column), family)[0]
    position, distinct = pd.factorize(column)
    values = columns.response_values(codes.blank(pd.Series(distinct, name=column.name)), family)[0]
    return np.append(values, np.nan)[position]


def _numbers(codes: Codes, column: pd.Series) -> np.ndarray:
    return columns.plain_values(codes.blank(column)).to_numpy(float)
