"""Functions between the locations at which they are tabulated."""

import numpy as np
from scipy.interpolate import CubicSpline, RegularGridInterpolator

from fdmix.geometry import domains


def interpolated(nodes: np.ndarray, values: np.ndarray, t: np.ndarray) -> np.ndarray:
    """Return the cubic spline (t, ...) through values (node, ...); it is level beyond the nodes.

    The nodes are sorted, and on a plane make a whole lattice.
    """
    if len(nodes) == 1:
        return values.repeat(len(t), axis=0)
    if not domains.is_plane(nodes):
        return CubicSpline(nodes, values)(np.clip(t, nodes[0], nodes[-1]))
    first, second = (
        interpolated(own, np.eye(len(own)), x)
        for own, x in zip(map(np.unique, domains.parts(nodes)), domains.parts(t), strict=True)
    )
    table = values.reshape(first.shape[1], second.shape[1], -1)
    result = np.zeros((len(t), table.shape[2]))
    for weight, row in zip(first.T, table, strict=True):
        result += weight[:, None] * (second @ row)
    return result.reshape(len(t), *values.shape[1:])


def linear(nodes: np.ndarray, values: np.ndarray, t: np.ndarray) -> np.ndarray:
    """Return the same for values (node,), but linear along each axis, for `t` among the nodes."""
    if not domains.is_plane(nodes):
        return np.interp(t, nodes, values)
    sides = [np.unique(x) for x in domains.parts(nodes)]
    between = RegularGridInterpolator(sides, values.reshape([*map(len, sides)]))
    return between(np.column_stack(domains.parts(t)))
