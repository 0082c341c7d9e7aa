"""Integrals over the locations, on which the eigenfunctions of `fpca` and of a fit both rest."""

from collections.abc import Sequence

import numpy as np

from fdmix.geometry import domains

_LEAST_NODES = 15
_RASTER = (np.arange(200) + 0.5) / 200


def trapezoid_weights(t: np.ndarray) -> np.ndarray:
    """Return the weights of the trapezoid rule on sorted locations; 1 for a lone location."""
    half = np.diff(t) / 2
    return np.append(half, 0) + np.append(0, half) if len(t) > 1 else np.ones(len(t))


def weights_of(t: np.ndarray, used: np.ndarray | None = None) -> np.ndarray:
    """Return the length or area that sorted, distinct locations stand for; 0 unless `used`.

    On a lattice that is the trapezoid rule along each axis. Scattered points share out the shape
    that they fill, each taking what is closest to it.
    """
    if used is not None:
        result = np.zeros(len(t))
        result[used] = weights_of(t[used])
        return result
    if not domains.is_plane(t) or not len(t):
        return trapezoid_weights(t.real)
    if domains.is_lattice(t):
        each = [np.unique(x, return_inverse=True) for x in domains.parts(t)]
        return np.prod([trapezoid_weights(x)[place] for x, place in each], axis=0)
    start, stop = domains.around(t)
    raster = domains.lattice((start, stop), _RASTER)
    closest = domains.nearest(t, raster[domains.within_shape(t, raster)])[1]
    area = np.prod(domains.parts(stop - start)) / len(raster)
    return area * np.bincount(closest, minlength=len(t)).clip(0.5)


def serves_for_integrals(t: np.ndarray, start: float, stop: float) -> bool:
    """Tell whether sorted locations are enough, and reach far enough, to stand for a range."""
    if domains.is_plane(start) or not len(t := t[domains.inside(t, (start, stop), 0.05)]):
        return False
    return len(t) >= _LEAST_NODES and min(t[-1], stop) - max(t[0], start) > 0.98 * (stop - start)


def relative_sizes(own: Sequence[domains.Domain]) -> np.ndarray:
    """Return the length or area of each domain over the largest; 1 for a lone location."""
    sizes = np.array([np.prod(domains.parts(stop - start)) for start, stop in own])
    return np.where(sizes > 0, sizes / (sizes.max() or 1), 1)
