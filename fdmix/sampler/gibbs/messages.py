"""What members tell their group, once their own curves are integrated out.

A *message* is a normal likelihood of the curve that they inherit, and of the change in beta. Its
rows hold the precision between that curve and each of its own columns, then the curve's linear
term, and then the precision between the curve and each coefficient.
"""

import numpy as np

from fdmix.sampler.machinery.compilation import inline, kernel
from fdmix.sampler.machinery.lanes import WIDTH, LaneArray
from fdmix.sampler.machinery.linalg import add_multiple, assign, clear, dot
from fdmix.sampler.machinery.matrices import n_lanes, row
from fdmix.sampler.machinery.parts import part
from fdmix.sampler.machinery.views import flat, lanes
from fdmix.sampler.state.desk import Desk
from fdmix.sampler.state.run import Run, Stratum


@inline
def _n_rows(run: Run, level: Stratum) -> int:
    return level.messages.shape[1] if run.orders.with_beta[0] else level.tiles.width + 1


@kernel
def open_boxes(run: Run, stratum: Stratum, block: int) -> None:
    """Empty a block's boxes at the receiver."""
    level = run.strata[run.orders.receiver[0]]
    first = stratum.routes[level.number].first_box
    for box in range(first[block], first[block + 1]):
        clear(lanes(level.messages[box]), _n_rows(run, level) * n_lanes(level.tiles.width))


@kernel
def _by_lane(vector: LaneArray, size: int, out: np.ndarray) -> None:
    for lane in range(WIDTH):
        for k in range(size):
            out[lane, k] = flat(vector)[k * WIDTH + lane]


@part
def send_precision(run: Run, stratum: Stratum, desk: Desk, layout: int, first: int) -> None:
    """Send one layout's rows for the columns of x from `first` on, given `desk.regression`."""
    tiles, level, width = stratum.tiles, run.strata[run.orders.receiver[0]], stratum.tiles.width
    route, spans, products = stratum.routes[level.number], tiles.grams.spans, tiles.products
    for column in range(first, len(spans)):
        for k in range(width):
            start, stop = spans[tiles.n_profiles + k, 0], spans[tiles.n_profiles + k, 1]
            own = desk.precision[tiles.n_profiles + k] + (tiles.first_own + start)
            explained = dot(desk.regression[column] + start, own, stop - start)
            desk.vector[k] = desk.precision[column, k] - explained
        _by_lane(desk.vector, width, desk.by_lane)
        for parcel in range(route.first_parcel[layout], route.first_parcel[layout + 1]):
            message, covariates = (
                level.messages[route.parcel_box[parcel]],
                route.parcel_covariates[parcel],
            )
            values = row(desk.by_lane, route.parcel_lane[parcel])
            if column >= tiles.n_profiles:
                out = row(message, column - tiles.n_profiles)
                add_multiple(out, covariates[0], values, n_lanes(width))
                continue
            for j in range(tiles.first_product[column], tiles.first_product[column + 1]):
                weight = products.scale[j] * covariates[products.covariate[j]]
                out = row(message, width + 1 + products.column[j])
                add_multiple(out, weight, values, n_lanes(width))


@part
def send_evidence(run: Run, stratum: Stratum, desk: Desk, tile: int) -> None:
    """Send one tile's linear terms, which are `desk.evidence` plus the curve's part of `by_x`."""
    level, width = run.strata[run.orders.receiver[0]], stratum.tiles.width
    add_multiple(desk.evidence, 1.0, desk.exact.by_x + stratum.tiles.n_profiles, width)
    for lane in range(WIDTH):
        box = stratum.routes[level.number].box[tile, lane]
        for k in range(width if box >= 0 else 0):
            level.messages[box, width, k] += flat(desk.evidence)[k * WIDTH + lane]


@part
def receive(run: Run, level: Stratum, desk: Desk, tile: int) -> None:
    """Add up the boxes of one tile's groups, as their grams and their projection."""
    route = run.strata[run.orders.sender[0]].routes[level.number]
    grams, width, sums = level.tiles.grams, level.tiles.width, desk.by_lane
    for line in range(_n_rows(run, level)):
        clear(lanes(sums), sums.size // WIDTH)
        for lane in range(WIDTH):
            seat = tile * WIDTH + lane
            for k in range(route.first_of_group[seat], route.first_of_group[seat + 1]):
                sent = row(level.messages[route.by_group[k]], line)
                add_multiple(row(sums, lane), 1.0, sent, n_lanes(width))
        if line < width:
            out, stride = grams.curve.value[tile] + line * width, 1
        elif line == width:
            out, stride = level.projections.by_line[tile], 1
        else:
            out, stride = grams.cross.value[tile] + (line - width - 1), level.tiles.n_beta
        for k in range(width):
            for lane in range(WIDTH):
                flat(out + k * stride)[lane] = sums[lane, k]
    assign(grams.rough_curve[tile], grams.curve.value[tile], width * width)
