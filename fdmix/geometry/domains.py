"""Locations as numbers, on a line or on a plane.

A point (x, y) of a surface is the complex number x + iy. NumPy sorts those by x and then by y, so
whatever sorts, compares or looks up locations serves both. A *domain* is a range's two ends, or
the two corners of a rectangle. All that needs a point's two parts is here.
"""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

Domain = tuple[Any, Any]
_SLACK = 1e-9


def is_plane(t: Any) -> bool:
    """Tell whether locations, or a domain, lie on a plane."""
    return np.iscomplexobj(t)


def parts(t: Any) -> list[np.ndarray]:
    """Return the coordinates along each axis."""
    return [np.real(t), np.imag(t)] if is_plane(t) else [np.asarray(t, dtype=float)]


def joined(each: Sequence[Any] | np.ndarray) -> np.ndarray:
    """Undo `parts`."""
    return np.asarray(each[0] if len(each) == 1 else each[0] + 1j * each[1])


def named(t: np.ndarray, name: str | Sequence[str]) -> dict[str, np.ndarray]:
    """Return locations as a formula's columns: `t`, and the one or two that the user named."""
    return {"t": t} | dict(zip([name] if isinstance(name, str) else name, parts(t), strict=True))


def around(t: np.ndarray) -> Domain:
    """Return the least domain that holds some locations."""
    start, stop = joined([np.array([np.nanmin(x), np.nanmax(x)]) for x in parts(t)]).tolist()
    return start, stop


def stored(t: Any) -> list[Any]:
    """Return locations, or a domain, as plain values that JSON can hold: a point as a pair."""
    return list((np.column_stack(parts(t)) if is_plane(t) else parts(t)[0]).tolist())


def restored(values: Sequence[Any]) -> np.ndarray:
    """Undo `stored`."""
    return joined([*np.array(values, float).reshape(len(values), -1).T])


def unit(like: Any) -> Domain:
    """Return the unit interval, or for what lies on a plane the unit square."""
    return (0j, 1 + 1j) if is_plane(like) else (0.0, 1.0)


def inside(t: np.ndarray, domain: Domain, slack: float = _SLACK) -> np.ndarray:
    """Return which locations lie in a domain, or beyond it by at most a share `slack`."""
    within = [
        (low - slack * (high - low) <= x) & (x <= high + slack * (high - low))
        for x, (low, high) in zip(parts(t), parts(domain), strict=True)
    ]
    return np.all(within, axis=0)


def to_unit(t: np.ndarray, domain: Domain) -> np.ndarray:
    """Return locations scaled to `unit`; those beyond the domain go to its edge."""
    each = zip(parts(t), parts(domain), strict=True)
    return joined([np.clip((x - low) / ((high - low) or 1), 0, 1) for x, (low, high) in each])


def from_unit(positions: np.ndarray, domain: Domain) -> np.ndarray:
    """Undo `to_unit`."""
    each = zip(parts(positions), parts(domain), strict=True)
    return joined([low + x * (high - low) for x, (low, high) in each])


def lattice(domain: Domain, positions: np.ndarray) -> np.ndarray:
    """Return the sorted locations that have one of the `positions` in [0, 1] along each axis."""
    pairs = np.add.outer(positions, 1j * positions).ravel() if is_plane(domain) else positions
    return from_unit(pairs, domain)


def degrees(count: int, domain: Domain) -> np.ndarray:
    """Return the `count` smoothest products' degrees along each axis (product, axis)."""
    every = np.indices([count] * len(parts(domain))).reshape(len(parts(domain)), -1).T
    return every[np.argsort(np.square(every).sum(axis=1), kind="stable")[:count]]


def polynomials(t: np.ndarray, domain: Domain, count: int) -> np.ndarray:
    """Return Legendre polynomials (t, polynomial): a level, a trend along each axis, and so on."""
    each = zip(parts(to_unit(t, domain)), degrees(count, domain).T, strict=True)
    return np.prod([np.polynomial.legendre.legvander(2 * x - 1, count)[:, k] for x, k in each], 0)


def is_lattice(points: np.ndarray) -> bool:
    """Tell whether distinct points fill a good part of the rows and columns that they lie in."""
    return bool(np.prod([len(np.unique(x)) for x in parts(points)], dtype=float) <= 8 * len(points))


def nearest(
    known: np.ndarray, t: np.ndarray, owners: tuple[Any, Any] = (0, 0)
) -> tuple[np.ndarray, np.ndarray]:
    """Return the distance from each point of `t` to the closest `known` one, and which that is.

    The rectangle around the known points counts as the unit square. With whole numbers as the
    `owners` of both, a point of the same owner is chosen if there is one.
    """
    from scipy.spatial import KDTree  # only surfaces need it

    start, stop = around(known)
    width, height = (size or 1 for size in parts(stop - start))
    first, second = (
        np.column_stack(np.broadcast_arrays(x.real / width, x.imag / height, 1e3 * own))
        for x, own in zip((known, t), owners, strict=True)
    )
    return KDTree(first).query(second)


def within_shape(points: np.ndarray, t: np.ndarray) -> np.ndarray:
    """Return which of `t` lie among distinct `points`: not beyond their outline, nor in a hole."""
    from scipy.spatial import KDTree

    positions = np.column_stack(parts(to_unit(points, around(points))))
    gaps = KDTree(positions).query(positions, [min(5, len(points))])[0]
    return nearest(points, t)[0] <= 0.8 * np.quantile(gaps, 0.9)


def thinned(points: np.ndarray, most: int) -> np.ndarray:
    """Return distinct points, or if they are many and scattered, a lattice over their shape."""
    if len(points) <= most or is_lattice(points):
        return points
    even = lattice(around(points), np.linspace(0, 1, round(most**0.5)))
    return even[within_shape(points, even)]


def spanning(ranges: Sequence[Any], count: int) -> np.ndarray:
    """Return sorted locations on a line that hold each range's ends, and `count` or more of it."""
    ends = np.unique(ranges)
    result = [ends]
    for start, stop in itertools.pairwise(ends):
        if widths := [high - low for low, high in ranges if low <= start and stop <= high]:
            steps = np.ceil((count - 1) * ((stop - start) / min(widths)) - _SLACK)
            result.append(np.linspace(start, stop, max(int(steps), 1) + 1))
    return np.unique(np.concatenate(result))
