"""A tile's latent means and residuals, which every update is made of.

`work` is a desk's `Exact` or `Rough`, and a kernel that takes it serves both precisions.
"""

from typing import Any

import numpy as np

from fdmix.sampler.likelihoods.observed import DIRECT
from fdmix.sampler.likelihoods.parameters import noise_precision
from fdmix.sampler.likelihoods.seam import dispatch
from fdmix.sampler.machinery.compilation import inline, kernel
from fdmix.sampler.machinery.lanes import WIDTH, LaneArray, Lanes, spread, total, zero_like
from fdmix.sampler.machinery.linalg import add_multiple, assign, clear, dot
from fdmix.sampler.machinery.parts import part
from fdmix.sampler.machinery.products import HEIGHT, add_transposed_times, times
from fdmix.sampler.machinery.views import LaneVector, flat, gather, lanes, scatter
from fdmix.sampler.packing.grams import Sparse
from fdmix.sampler.packing.groups import Route
from fdmix.sampler.packing.profiles import Products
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
def publish(stratum: Stratum, beta: np.ndarray, family: np.ndarray) -> None:
    """Write the subjects' `Point` for the passes that follow."""
    point, offsets = stratum.point, stratum.tiles.rows.offsets
    for j in range(len(point.beta)):
        point.beta[j] = beta[j]
    for k in range(len(point.family)):
        point.family[k] = family[k]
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


@inline
def _panels(tiles: Tiles, tile: int, p: int) -> tuple[int, int, np.ndarray]:
    """Return a response's first slot, its number of rows, and its panels' first entries."""
    rows = tiles.rows
    slot, first = rows.first_slot[tile, p], rows.first_panel[tile, p]
    count = rows.first_slot[tile, p + 1] - slot
    return slot, count, rows.first_entry[first : first + (count + 2 * HEIGHT - 1) // HEIGHT]


@kernel
def predict(stratum: Stratum, work: Any, tile: int, p: int) -> None:
    """Write a response's latent means to `work.values`, from `work.x`."""
    rows, values, (slot, count, entries) = (
        stratum.tiles.rows,
        work.values,
        _panels(stratum.tiles, tile, p),
    )
    times(work.row_value, entries, rows.column, _scaled(stratum, work, p), values)
    offsets = rows.offsets
    for row in range(count if offsets.first[p + 1] > offsets.first[p] else 0):
        if offsets.on_grid[p]:
            values[row] += work.offsets[WIDTH * offsets.first[p] + row]
        else:
            values[row] += gather(work.offsets, offsets.lookup[slot + row])


@kernel
def project(stratum: Stratum, work: Any, tile: int, p: int, out: LaneArray) -> None:
    """Undo `predict`: add rows.T @ `work.values` to `out`, and the rest to `work.offset_sums`."""
    rows, values, (slot, count, entries) = (
        stratum.tiles.rows,
        work.values,
        _panels(stratum.tiles, tile, p),
    )
    add_transposed_times(work.row_value, entries, rows.column, values, out)
    offsets = rows.offsets
    for row in range(count if offsets.first[p + 1] > offsets.first[p] else 0):
        if offsets.on_grid[p]:
            work.offset_sums[WIDTH * offsets.first[p] + row] += values[row]
        else:
            scatter(work.offset_sums, offsets.lookup[slot + row], values[row])


@kernel
def observe(task: int, stratum: Stratum, desk: Desk, tile: int, p: int) -> Lanes:
    """Do a task of `likelihoods.observed` with the means that `predict` left."""
    tiles = stratum.tiles
    (slot, count, _), first = _panels(tiles, tile, p), tiles.parameters.first
    family, by_family = stratum.point.family[first[p] : first[p + 1]], desk.family_sums + first[p]
    return dispatch(
        stratum.kernels[p], task, tiles.rows.observed, desk.means, slot, count, family, by_family
    )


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
