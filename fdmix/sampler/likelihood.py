"""The likelihood with W integrated out, and its gradient, for one tile of subjects."""

import numpy as np

from fdmix.sampler.jit import inline, kernel
from fdmix.sampler.lanes import LaneArray, Lanes, if_less, lanes, spread
from fdmix.sampler.rows import interval, n_rows, predict, project
from fdmix.sampler.special import rough_hazard
from fdmix.sampler.tiles import HALF_LINES, POINTS, Tiles
from fdmix.sampler.truncated import log_mass, masses, reflect


@inline
def _credit_cutpoints(
    tiles: Tiles, response: int, slot: int, at_lower: Lanes, at_upper: Lanes, out: LaneArray
) -> None:
    """Add the derivatives by an interval's ends to those by the cutpoints that they are."""
    category, first = lanes(tiles.lower)[slot], tiles.first_cutpoint[response]
    for k in range(1, tiles.first_cutpoint[response + 1] - first):
        at_end = if_less(category, k + 0.5, at_upper, at_lower)
        out[first + k] += if_less(abs(category - (k + 0.5)), 1.0, at_end, 0.0)


@kernel
def add_likelihood(
    tiles: Tiles,
    layout: int,
    tile: int,
    x: LaneArray,
    sds: np.ndarray,
    cutpoints: np.ndarray,
    exact: bool,
    row_values: LaneArray,
    by_x: LaneArray,
    by_family: LaneArray,
) -> Lanes:
    """Add the derivatives by x, and by the log noise sds then the cutpoints, to the `by_` arrays.

    With `exact`, return the log likelihood without the term -log(sd) of each known value. The
    derivatives never depend on `exact`, which keeps a trajectory reversible.
    """
    result = spread(0.0)
    for p in range(len(tiles.kind)):
        predict(tiles, layout, p, x, row_values)
        first, n, weight = tiles.first_slot[tile, p], n_rows(tiles, layout, p), 1 / sds[p]
        lower, upper = lanes(tiles.lower) + first, lanes(tiles.upper) + first
        by_sd = spread(0.0)
        if tiles.kind[p] == POINTS:
            for row in range(n):
                z = (lower[row] - row_values[row]) * weight
                by_sd += z * z
                row_values[row] = z * weight
            result -= 0.5 * by_sd
        elif tiles.kind[p] == HALF_LINES:
            for row in range(n if exact else 0):
                _, near, far = reflect(lower[row] - row_values[row], upper[row] - row_values[row])
                result += log_mass(near * weight, masses(near * weight, far, False)[1])
            for row in range(n):
                sign, near, _ = reflect(lower[row] - row_values[row], upper[row] - row_values[row])
                hazard = rough_hazard(near * weight) * weight
                by_sd += near * hazard
                row_values[row] = sign * hazard
        else:
            for row in range(n):
                low, high = interval(tiles, p, first + row, cutpoints)
                mean = row_values[row]
                sign, near, far = reflect((low - mean) * weight, (high - mean) * weight)
                _, mass, _, at_near, at_far = masses(near, far, True)
                at_near = if_less(low, high, at_near / mass, near)
                at_far = if_less(low, high, at_far / mass, 0.0)
                row_values[row] = sign * weight * (at_near - at_far)
                by_sd += near * at_near - far * at_far
                at_lower = -if_less(sign, 0.0, at_far, at_near)
                at_upper = if_less(sign, 0.0, at_near, at_far)
                by_cutpoints = by_family + len(tiles.kind)
                _credit_cutpoints(tiles, p, first + row, at_lower, at_upper, by_cutpoints)
                if exact:
                    result += if_less(low, high, log_mass(near, mass), -0.5 * near * near)
        by_family[p] += by_sd
        project(tiles, layout, p, row_values, by_x)
    return result
