"""How finely a response's locations, scaled to the unit interval or square, are resolved."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fdmix.geometry import domains
from fdmix.geometry.quadrature import weights_of

_MOST_BINS = 72
_MOST_SPLINES = 35
_SIDE = 22  # bins along an axis of a surface
_BEYOND = 1e-3  # the weight of a node that lies outside a surface's shape


@dataclass(frozen=True)
class Mesh:
    """Bins for the observations, and splines for the covariance.

    Attributes
    ----------
    bins : array (bin,)
        Their centres: the locations themselves, if they are few.
    edges : array (bin - 1,) or None
        On a surface there are none, and a point goes to the closest centre.
    n_splines : int
        Along each axis.
    """

    bins: np.ndarray
    edges: np.ndarray | None
    n_splines: int

    @classmethod
    def of(cls, positions: np.ndarray, n_splines: int) -> "Mesh":
        """Return the mesh for sorted, distinct `positions`."""
        if domains.is_plane(positions):
            return cls(_centres(positions), None, n_splines)
        if len(positions) <= _MOST_BINS:
            return cls(positions, (positions[1:] + positions[:-1]) / 2, n_splines)
        first = np.flatnonzero(np.diff(_number(positions, _MOST_BINS), prepend=-1))
        centres = np.add.reduceat(positions, first) / np.diff(first, append=len(positions))
        return cls(centres, (positions[first[1:] - 1] + positions[first[1:]]) / 2, n_splines)

    @property
    def size(self) -> int:
        """The number of splines, or of their products on a surface."""
        return self.n_splines ** len(domains.parts(self.bins))

    @cached_property
    def nodes(self) -> np.ndarray:
        """Where covariances are tabulated: the knots and the points halfway between them."""
        along = np.linspace(0, 1, max(2 * (self.n_splines - 3), 8) + 1)
        return domains.lattice(domains.unit(self.bins), along)

    @cached_property
    def weights(self) -> np.ndarray:
        """Those of the nodes, in integrals."""
        if self.edges is not None:
            return weights_of(self.nodes)
        within = domains.within_shape(self.bins, self.nodes)
        return weights_of(self.nodes) * np.where(within, 1, _BEYOND)

    def locate(self, positions: np.ndarray) -> np.ndarray:
        """Return the bin of each position."""
        if self.edges is not None:
            return np.searchsorted(self.edges, positions)
        distinct, place = np.unique(positions, return_inverse=True)
        return domains.nearest(self.bins, distinct)[1][place]


def splines_for(locations: np.ndarray, per_subject: float) -> int:
    """Return `Mesh.n_splines` for distinct locations, of which a subject has `per_subject`."""
    if domains.is_plane(locations):
        return int(np.clip(round(1 + 2.3 * per_subject**0.25), 7, 10))
    wanted = np.clip(round(3.5 * np.sqrt(per_subject)), 12, _MOST_SPLINES)
    return int(max(min(wanted, len(locations)), 4))


def _number(positions: np.ndarray, count: int) -> np.ndarray:
    # The small offset keeps the edges off round locations, where rounding would pick the side.
    return np.minimum(positions * count + 1e-4, count - 1).astype(int)


def _centres(points: np.ndarray) -> np.ndarray:
    if len(points) <= _SIDE**2:
        return points
    cell = _number(points.real, _SIDE) * _SIDE + _number(points.imag, _SIDE)
    _, cell, counts = np.unique(cell, return_inverse=True, return_counts=True)
    return domains.joined([np.bincount(cell, x) / counts for x in domains.parts(points)])
