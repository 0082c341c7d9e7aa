"""The locations of an FPCA: the data's, and those for its output and its integrals."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from fdmix.data import axis_of, slabs
from fdmix.data.ranges import observed_locations, response_domains
from fdmix.geometry import domains
from fdmix.geometry.quadrature import relative_sizes, serves_for_integrals, weights_of
from fdmix.principal_components.mesh import Mesh, splines_for

_SCATTERED = 101
_SCATTERED_POINTS = 400
_TABULATED = np.linspace(0, 1, 29)  # along each axis of a surface


class Grid:
    """Made from validated data of curves, and the argument `domain`.

    Attributes
    ----------
    axis : TimeAxis
    axes : list of TimeAxis
        Each response's, which spans its domain.
    default : array (t,)
    """

    def __init__(self, data: xr.Dataset, domain: str) -> None:
        self.axis, self._own = axis_of(data), domain == "own"
        spans = response_domains(data, self.axis, domain)
        self.axes = [replace(self.axis, start=start, stop=stop) for start, stop in spans.values()]
        for name, (start, stop) in spans.items():
            if start == stop:
                whose = f" for {name!r}" * self._own
                raise ValueError(
                    f"FPCA needs at least 2 distinct locations, but {self.axis.name!r} has "
                    f"1{whose}."
                )
        distinct = pd.unique(self.axis.locations(data).ravel())
        self._locations = np.sort(distinct[~np.isnan(distinct)])
        counts = slabs.counts_of(data)
        self._per_subject = (counts.sum(axis=0) / np.maximum((counts > 0).sum(axis=0), 1)).max()
        self._is_plane = domains.is_plane(distinct)
        self._scattered = len(self._locations) > max(_SCATTERED, 4 * self._per_subject)
        self.default, self._seen = self._locations, [self._locations] * len(spans)
        if self._is_plane:
            seen = list(observed_locations(data, self.axis).values())
            self._seen = seen if self._own else [np.unique(np.concatenate(seen))] * len(seen)
            if "t" not in data.dims:
                self.default = domains.thinned(self._locations, _SCATTERED_POINTS)
        elif self._scattered:
            self.default = domains.spanning(list(spans.values()), _SCATTERED)

    @property
    def meshes(self) -> list[Mesh]:
        """Each response's, all with the same nodes."""
        n_splines = splines_for(self._locations, self._per_subject)
        return [
            Mesh.of(axis.to_position(t[domains.inside(t, axis.domain)]), n_splines)
            for axis, t in zip(self.axes, self._seen, strict=True)
        ]

    @property
    def sizes(self) -> np.ndarray:
        """Each response's length or area, over the largest."""
        return relative_sizes([axis.domain for axis in self.axes])

    @property
    def table(self) -> np.ndarray:
        """Where to tabulate a function that will be interpolated."""
        if not self._is_plane:
            return self.default
        own = np.concatenate([domains.lattice(axis.domain, _TABULATED) for axis in self.axes])
        return np.add.outer(np.unique(own.real), 1j * np.unique(own.imag)).ravel()

    def positions(self, t: np.ndarray) -> list[np.ndarray]:
        """Return locations scaled to each response's domain."""
        return [axis.to_position(t) for axis in self.axes]

    def covers(self, t: np.ndarray) -> np.ndarray:
        """Return (response, t) where there is an estimate."""
        if self._is_plane:
            return np.array(
                [domains.within_shape(seen, t) | np.isin(t, seen) for seen in self._seen]
            )
        return np.array([domains.inside(t, axis.domain) | (not self._own) for axis in self.axes])

    def checked(self, t: Any) -> np.ndarray:
        """Return the user's grid as numbers. It may pass scattered locations by a little."""
        numbers = np.atleast_1d(self.axis.to_number(t))
        ordered = self._is_plane or (np.diff(numbers) > 0).all()
        if numbers.ndim > 1 or not numbers.size or not ordered:
            raise ValueError(f"t must be a list of increasing locations, not {t!r}.")
        outside = ~domains.inside(numbers, self.axis.domain, 0.05 if self._scattered else 1e-9)
        if outside.any():
            value, start, stop = self.axis.words([numbers[outside][0], *self.axis.domain], 12)
            raise ValueError(
                f"t = {value} is outside the range of the data, {start} to {stop}. Stay within it."
            )
        return numbers

    def quadrature(self, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return nodes and weights (response, node): on `t`, if it serves for every response."""
        if not all(serves_for_integrals(t, *axis.domain) for axis in self.axes):
            t = self.default
        used = self.covers(t)
        if self._is_plane and len(t) == len(self._locations):
            used = np.array([np.isin(t, seen) for seen in self._seen])
        return t, np.array([weights_of(t, own) for own in used])
