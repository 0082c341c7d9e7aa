"""A tile's latent means and residuals, which every update is made of.

`work` is a desk's `Exact` or `Rough`, and a kernel that takes it serves both precisions.
"""

from typing import Any

import numpy as np

from fdmix.sampler.likelihoods.observed import (
    CATEGORIES,
    DIRECT,
    INTERVALS,
    LATENT,
    LOG_DENSITY,
    SCORE,
    Bounds,
)
from fdmix.sampler.likelihoods.parameters import noise_precision
from fdmix.sampler.likelihoods.seam import dispatch
from fdmix.sampler.machinery.compilation import inline, kernel
from fdmix.sampler.machinery.lanes import WIDTH, LaneArray, Lanes, if_less, spread, total, zero_like
from fdmix.sampler.machinery.linalg import add_multiple, assign, clear, dot
from fdmix.sampler.machinery.parts import part
from fdmix.sampler.machinery.products import HEIGHT, add_transposed_times, times
from fdmix.sampler.machinery.views import LaneVector, flat, gather, lanes, scatter, widen
from fdmix.sampler.packing.grams import Sparse
from fdmix.sampler.packing.groups import Route
from fdmix.sampler.packing.profiles import Products
from fdmix.sampler.packing.rows import Coded
from fdmix.sampler.packing.tiles import Tiles
from fdmix.sampler.state.blocks import wipe
from fdmix.sampler.state.desk import Desk
from fdmix.sampler.state.run import Run, Stratum


@kernel
def association_entry(tiles: Tiles, p: int, source: int) -> int:
    """Return which entry of the family multiplies a response's columns in another's rows, or -1."""
    if p >= tiles.first_hazard and source < tiles.first_hazard and tiles.kind[p] != DIRECT:
        return tiles.parameters.first[p] + 1 + source
    return -1


@kernel
def multiplier(stratum: Stratum, p: int, source: int) -> float:
    """Return that entry at the point, or 1."""
    entry = association_entry(stratum.tiles, p, source)
    return stratum.point.family[entry] if entry >= 0 else 1.0


@kernel
def publish(run: Run, beta: np.ndarray, family: np.ndarray) -> None:
    """Write the subjects' `Point` for the passes that follow."""
    point = run.strata[0].point
    for j in range(len(point.beta)):
        point.beta[j] = beta[j]
    for k in range(len(point.family)):
        point.family[k] = family[k]
    write_offsets(run)


@part
def write_offsets(run: Run) -> None:
    """Write each slab's, from the rest of the point."""
    for k in range(len(run.slabs)):
        if run.slabs[k].owns_point:
            _write_offsets(run.slabs[k])


@inline
def _write_offsets(stratum: Stratum) -> None:
    point, offsets, beta = stratum.point, stratum.tiles.rows.offsets, stratum.point.beta
    wipe(point.offsets)
    for table in range(len(offsets.column)):
        j, p, first = offsets.column[table], offsets.response[table], offsets.first_value[table]
        weight, count = (
            beta[j] * multiplier(stratum, p, stratum.tiles.owner[j]),
            offsets.first_value[table + 1] - first,
        )
        add_multiple(lanes(point.offsets) + offsets.first[p], weight, offsets.value + first, count)
    assign(lanes(point.rough_offsets), lanes(point.offsets), len(point.offsets) // WIDTH)


@kernel
def project_table(stratum: Stratum, table: int, by_offset: np.ndarray) -> float:
    """Return the sum over a response's offsets of one of its tables times `by_offset`."""
    offsets = stratum.tiles.rows.offsets
    first, own = (
        offsets.first_value[table],
        lanes(by_offset) + offsets.first[offsets.response[table]],
    )
    return total(dot(offsets.value + first, own, offsets.first_value[table + 1] - first))


@inline
def hand_down(route: Route, tile: int, curves: np.ndarray, size: int, out: LaneArray) -> None:
    """Add to each lane the first `size` of its group's `curves` (tile, basis)."""
    source, target = flat(curves), flat(out)
    for lane in range(WIDTH):
        group = route.group[tile, lane]
        start = group // WIDTH * curves.shape[1] * WIDTH + group % WIDTH
        for k in range(size if group >= 0 else 0):
            target[k * WIDTH + lane] += source[start + k * WIDTH]


@part
def _inherit(run: Run, stratum: Stratum, tile: int, curve: LaneVector) -> None:
    """Add the gamma of each stratum that the orders name, from a trajectory's end if it moved."""
    orders = run.orders
    for k in range(1, len(run.strata)):
        if orders.inherits[k]:
            level = run.strata[k]
            gamma = (
                level.path.alpha if orders.together[0] and orders.at_end[0] else level.chain.alpha
            )
            hand_down(stratum.routes[k], tile, gamma, gamma.shape[1], curve + level.tiles.first_own)


@kernel
def inherit_from_all(run: Run) -> None:
    """Let the passes that follow add every level's gamma."""
    for k in range(len(run.strata)):
        run.orders.inherits[k] = True


@inline
def load_profiles(stratum: Stratum, products: Products, work: Any, tile: int) -> None:
    """Write the start of `work.x` from some products."""
    x, covariates, beta = work.x, work.covariates[tile], stratum.point.beta
    clear(x, stratum.tiles.n_profiles)
    for k in range(len(products.scale)):
        weight = products.scale[k] * beta[products.column[k]]
        x[products.profile[k]] += covariates[products.covariate[k]] * weight


@inline
def add_by_beta(products: Products, work: Any, tile: int, out: LaneArray) -> None:
    """Undo `load_profiles`: add what `work.by_x` gives each coefficient."""
    by_x, covariates = work.by_x, work.covariates[tile]
    for k in range(len(products.scale)):
        factor = covariates[products.covariate[k]] * products.scale[k]
        out[products.column[k]] += by_x[products.profile[k]] * factor


@kernel
def load(run: Run, stratum: Stratum, desk: Desk, tile: int) -> LaneArray:
    """Write a tile's exact x without its alpha, and return the curve in it."""
    tiles = stratum.tiles
    curve = desk.exact.x + tiles.n_profiles
    load_profiles(stratum, tiles.products, desk.exact, tile)
    clear(curve, tiles.width)
    if len(run.strata) > 1:
        _inherit(run, stratum, tile, curve)
    return curve


@kernel
def _scaled(stratum: Stratum, work: Any, p: int) -> LaneArray:
    """Return x as a response's rows take it."""
    tiles = stratum.tiles
    if p < tiles.first_hazard:
        return work.x
    for k in range(len(tiles.source)):
        work.scaled[k] = work.x[k] * multiplier(stratum, p, tiles.source[k])
    return work.scaled


@kernel
def through_rows(
    task: int, stratum: Stratum, desk: Desk, work: Any, tile: int, p: int, out: LaneArray
) -> Lanes:
    """Do a task of `likelihoods.observed` for one response, at the latent means of `work.x`.

    But for a density, add rows.T @ its values to `out`, and the rest to `work.offset_sums`. It
    takes a few rows at a time, which then stay in the fastest cache.
    """
    rows, x, result = stratum.tiles.rows, _scaled(stratum, work, p), spread(0.0)
    slot, step, on_grid = rows.first_slot[tile, p], rows.step[p], rows.offsets.on_grid[p]
    count, first, panel = rows.first_slot[tile, p + 1] - slot, 0, rows.first_panel[tile, p]
    offsets, values, shift = rows.offsets, work.values, HEIGHT * rows.shift[p]
    has_offsets = offsets.first[p + 1] > offsets.first[p]
    while first < count:
        n = min(step, count - first)
        entries = rows.first_entry[panel : panel + 1 + (n + HEIGHT - 1) // HEIGHT]
        place = WIDTH * offsets.first[p] + first
        if on_grid:
            times(work.grid_value[shift:], entries, rows.column, x, values)
            for row in range(n * has_offsets):
                values[row] += work.offsets[place + row]
        else:
            times(work.row_value + shift, entries, rows.column, x, values)
            for row in range(n * has_offsets):
                values[row] += gather(work.offsets, offsets.lookup[slot + first + row])
        result += _observe(task, stratum, desk, tile, p, first, n)
        if task != LOG_DENSITY and on_grid:
            add_transposed_times(work.grid_value[shift:], entries, rows.column, values, out)
            for row in range(n * has_offsets):
                work.offset_sums[place + row] += values[row]
        elif task != LOG_DENSITY:
            add_transposed_times(work.row_value + shift, entries, rows.column, values, out)
            for row in range(n * has_offsets):
                scatter(work.offset_sums, offsets.lookup[slot + first + row], values[row])
        first, panel = first + step, panel + step // HEIGHT
    return result


@kernel
def _observe(
    task: int, stratum: Stratum, desk: Desk, tile: int, p: int, start: int, count: int
) -> Lanes:
    """Hand some rows' means to the response's kernel."""
    tiles, rows, first = stratum.tiles, stratum.tiles.rows, stratum.tiles.parameters.first
    observed, slot = rows.observed, rows.first_slot[tile, p] + start
    family, by_family = stratum.point.family[first[p] : first[p + 1]], desk.family_sums + first[p]
    if len(rows.coded.codes):
        _decode(rows.coded, desk.bounds, task == SCORE, slot, count)
        if task == SCORE and (tiles.kind[p] == INTERVALS or tiles.kind[p] == CATEGORIES):
            _decode(rows.coded, desk.bounds, False, slot, count)  # for their widths
        observed, slot = desk.bounds, 0
    result = dispatch(
        stratum.kernels[p], task, observed, desk.means, slot, count, family, by_family
    )
    size, stride, pool = rows.pools.size[p], rows.pools.stride[p], rows.pools.first[tile, p]
    for row in range(start, start + count if task == LATENT and desk.means.adapting else 0):
        own = pool + row // (size * stride) * stride + row % stride
        stratum.tuning.information[own] += desk.means.information[row - start] * (1 / size)
    return result


@kernel
def _look_up(codes: np.ndarray, ends: Any, count: int, lower: LaneArray, upper: LaneArray) -> None:
    low, high = ends
    if len(low) > 3:
        for row in range(count):
            lower[row], upper[row] = gather(low, codes[row]), gather(high, codes[row])
        return
    a, b, c, d, e, f = low[0], low[1], low[2], high[0], high[1], high[2]
    for row in range(count):  # as for a binary response with its padding
        code = widen(codes[row], lower)
        lower[row] = if_less(code, 0.5, a, if_less(code, 1.5, b, c))
        upper[row] = if_less(code, 0.5, d, if_less(code, 1.5, e, f))


@part
def _decode(coded: Coded, out: Bounds, roughly: bool, slot: int, count: int) -> None:
    """Write the bounds of some slots, in one of the precisions."""
    codes = coded.codes[slot:]
    if roughly:
        ends = coded.rough_lower, coded.rough_upper
        _look_up(codes, ends, count, out.rough_lower, out.rough_upper)
    else:
        _look_up(codes, (coded.lower, coded.upper), count, out.lower, out.upper)


@inline
def line_times(matrix: Sparse, value: LaneArray, line: int, x: LaneArray) -> Lanes:
    """Return one line of a layout's `value` times x."""
    result = zero_like(x)
    for entry in range(matrix.first[line], matrix.first[line + 1]):
        result += value[entry] * x[matrix.column[entry]]
    return result


@kernel
def write_pull(stratum: Stratum, desk: Desk, tile: int, p: int) -> Lanes:
    """Write Psi' times a response's residuals to its lines of `desk.pull`, from the exact x.

    Return how much the curves take from the sum of the residuals' squares.
    """
    grams, layout = stratum.tiles.grams, stratum.tiles.layouts.of_tile[tile]
    x, explained = _scaled(stratum, desk.exact, p), spread(0.0)
    for line in range(grams.first_line[p], grams.first_line[p + 1]):
        before = stratum.projections.by_line[tile, line]
        before -= line_times(grams.cross, grams.cross.value[layout], line, x)
        desk.pull[line] = before - line_times(grams.curve, grams.curve.value[layout], line, x)
        explained += x[grams.line_column[line]] * (before + desk.pull[line])
    return explained


@kernel
def write_evidence(stratum: Stratum, desk: Desk, tile: int) -> None:
    """Write what the residuals of all responses say about the curve to `desk.evidence`."""
    tiles, grams = stratum.tiles, stratum.tiles.grams
    clear(desk.evidence, tiles.width)
    for p in range(len(tiles.kind)):
        write_pull(stratum, desk, tile, p)
        precision = noise_precision(tiles.parameters, stratum.point.family, p)
        for line in range(grams.first_line[p], grams.first_line[p + 1]):
            column = grams.line_column[line]
            weight = precision * multiplier(stratum, p, tiles.source[column])
            desk.evidence[column - tiles.n_profiles] += weight * desk.pull[line]


@kernel
def residual_squares(stratum: Stratum, p: int, explained: float) -> float:
    """Return a measured response's sum of them, given the total of `write_pull`.

    A level has it up to a constant.
    """
    tiles, known, beta = stratum.tiles, stratum.projections, stratum.point.beta
    result = known.squares[p] - explained
    for j in range(len(beta) if len(tiles.grams.design) else 0):
        if tiles.owner[j] == p:
            fitted, gram = 0.0, tiles.grams.design[0][j]
            for k in range(len(beta)):
                fitted += gram[k] * beta[k]
            result += beta[j] * (fitted - 2 * known.by_beta[p, j])
    return result
