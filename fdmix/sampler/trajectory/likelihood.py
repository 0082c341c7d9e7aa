"""The likelihood with W integrated out: its exact value, and its gradient in single precision."""

import numpy as np

from fdmix.sampler.machinery.compilation import inline, kernel
from fdmix.sampler.machinery.lanes import (
    LaneArray,
    Lanes,
    flat,
    gather,
    if_less,
    lanes,
    scatter,
    single,
    spread,
    total,
    zero_like,
)
from fdmix.sampler.machinery.linalg import add_multiple
from fdmix.sampler.machinery.products import add_transposed_times, times
from fdmix.sampler.machinery.special import maximum, rough_hazard, rough_hazards
from fdmix.sampler.machinery.truncated import log_mass, masses, reflect
from fdmix.sampler.packing.layouts import CATEGORIES, HALF_LINES, POINTS, REPEATS
from fdmix.sampler.packing.panels import Panels
from fdmix.sampler.packing.rows import (
    interval,
    is_shared,
    load_coefficients,
    n_rows,
    predict,
    repeated,
)
from fdmix.sampler.packing.tiles import Tiles
from fdmix.sampler.packing.workspace import Trajectory

_NARROW = 0.05  # in noise sds; a narrower interval is scored by a series about its middle


@kernel
def log_likelihood(tiles: Tiles, path: Trajectory, alpha: np.ndarray) -> float:
    """Return it at alpha and the position last unpacked, less known values' -log(sd)."""
    beta, sds, cutpoints = path.position, path.sds, path.cutpoints
    x, mean, result = lanes(path.coefficients), lanes(path.row), spread(0.0)
    for tile in range(len(alpha)):
        load_coefficients(tiles, tile, beta, alpha, path.inherited, x)
        for p in range(len(tiles.kind)):
            predict(tiles, tile, p, x, path.offsets, mean)
            first, weight, kind = tiles.first_slot[tile, p], 1 / sds[p], tiles.kind[p]
            for row in range(n_rows(tiles, tile, p)):
                low, high = interval(tiles, p, first + row, cutpoints)
                _, near, far = reflect((low - mean[row]) * weight, (high - mean[row]) * weight)
                if kind == REPEATS:
                    near = repeated(low, mean[row])
                term = -0.5 * near * near
                if kind != POINTS:
                    mass = log_mass(near, masses(near, far, kind not in (HALF_LINES, REPEATS))[1])
                    term = low * low * mass if kind == REPEATS else if_less(low, high, mass, term)
                result += term
    return total(result)


@inline
def _credit_cutpoints(
    tiles: Tiles, response: int, slot: int, at_lower: Lanes, at_upper: Lanes, out: LaneArray
) -> None:
    """Add the derivatives by an interval's ends to those by the cutpoints that they are."""
    category, first = single(lanes(tiles.lower)[slot]), tiles.first_cutpoint[response]
    for k in range(1, tiles.first_cutpoint[response + 1] - first):
        at_end = if_less(category, k + 0.5, at_upper, at_lower)
        out[first + k] += if_less(abs(category - (k + 0.5)), 1.0, at_end, 0.0)


@kernel
def _score_intervals(
    tiles: Tiles,
    tile: int,
    p: int,
    weight: float,
    cutpoints: np.ndarray,
    values: LaneArray,
    by_family: LaneArray,
) -> None:
    """Replace each mean by the derivative of its interval's log probability."""
    by_cutpoints = by_family + len(tiles.kind)
    for row in range(n_rows(tiles, tile, p)):
        slot = tiles.first_slot[tile, p] + row
        low, high = interval(tiles, p, slot, cutpoints)
        sign, near, far = reflect(single(low) - values[row], single(high) - values[row])
        # Beyond these limits nothing changes; a narrow width needs double precision.
        near, width = near * weight, single(high - low) * weight
        width = if_less(near, -8.0, far * weight + 8.0, width)
        near, width = maximum(near, -8.0), if_less(width, 17.0, width, 17.0)
        at_near, at_far = rough_hazards(near, maximum(width, _NARROW))
        middle = near + 0.5 * width
        by_mean = if_less(width, _NARROW, middle - middle * width * width / 12, at_near - at_far)
        by_sd = near * at_near - (near + width) * at_far
        narrow_by_sd = middle * by_mean - if_less(0.0, width, 1.0, 0.0)
        by_family[p] += if_less(width, _NARROW, narrow_by_sd, by_sd)
        values[row] = sign * weight * by_mean
        if tiles.kind[p] == CATEGORIES:
            at_near = if_less(width, _NARROW, 1.0 / width + 0.5 * middle, at_near)
            at_far = at_near - by_mean
            at_lower = if_less(sign, 0.0, at_far, at_near)
            at_upper = if_less(sign, 0.0, at_near, at_far)
            _credit_cutpoints(tiles, p, slot, -at_lower, at_upper, by_cutpoints)


@inline
def add_gradient(
    tiles: Tiles,
    panels: Panels,
    tile: int,
    path: Trajectory,
    by_family: LaneArray,
) -> None:
    """Add one tile's derivatives by `path.x` to `path.by_x`, and the others to `by_family`.

    Those are by the log noise sds, then by the cutpoints. Those by the offsets go to
    `path.offset_sums`.
    """
    x, by_x, sds, cutpoints = lanes(path.x), lanes(path.by_x), path.sds, path.cutpoints
    values, present = lanes(path.means), lanes(panels.present)[tile]
    for p in range(len(tiles.kind)):
        start, stop = panels.first_panel[tile, p], panels.first_panel[tile, p + 1]
        entries, first_row = panels.first_entry[start : stop + 1], tiles.first_row[tile, p]
        n_offsets = n_rows(tiles, tile, p) * is_shared(tiles, tile)
        times(lanes(panels.value), entries, panels.column, x, values)
        for row in range(n_offsets):
            values[row] += present * flat(path.offsets)[first_row + row]
        lookup = tiles.first_lookup[tile, p]
        n_looked_up = n_rows(tiles, tile, p) * (lookup >= 0)
        for row in range(n_looked_up):
            values[row] += gather(path.rough_offsets, tiles.lookup, lookup + row)
        first, weight, by_sd = tiles.first_slot[tile, p], np.float32(1 / sds[p]), zero_like(x)
        lower, upper = lanes(panels.lower) + first, lanes(panels.upper) + first
        if tiles.kind[p] == POINTS:
            for row in range(n_rows(tiles, tile, p)):
                z = (lower[row] - values[row]) * weight
                by_sd += z * z
                values[row] = z * weight
        elif tiles.kind[p] == HALF_LINES:
            for row in range(n_rows(tiles, tile, p)):
                sign, near, _ = reflect(lower[row] - values[row], upper[row] - values[row])
                near, hazard = rough_hazard(near * weight)
                by_sd += near * hazard
                values[row] = sign * weight * hazard
        elif tiles.kind[p] == REPEATS:
            for row in range(n_rows(tiles, tile, p)):
                values[row] = lower[row] * rough_hazard(repeated(lower[row], values[row]))[1]
        else:
            _score_intervals(tiles, tile, p, weight, cutpoints, values, by_family)
        by_family[p] += by_sd
        add_multiple(lanes(path.offset_sums) + first_row, present, values, n_offsets)
        for row in range(n_looked_up):
            scatter(path.offset_sums, tiles.lookup, lookup + row, values[row])
        add_transposed_times(lanes(panels.value), entries, panels.column, values, by_x)
