"""A stratum's curves given W: integrating them out, and drawing them.

Only the sum of beta, gamma and alpha is well known, so drawing them in turn would barely move. The
strata of a nest are integrated out from the subjects on, each sending `messages` to the next. Once
beta is drawn, their curves follow in the opposite order. That is one exact draw, in linear time.
"""

import numpy as np

from fdmix.sampler.gibbs.messages import open_boxes, receive, send_evidence, send_precision
from fdmix.sampler.likelihoods.parameters import noise_precision
from fdmix.sampler.machinery.compilation import kernel
from fdmix.sampler.machinery.lanes import LaneArray, total
from fdmix.sampler.machinery.linalg import (
    add_multiple,
    assign,
    clear,
    dot,
    factorise_lanes,
    four_dots,
    invert_lanes,
    packed,
    solve_lanes,
    solve_lanes_transposed,
)
from fdmix.sampler.machinery.matrices import copy, invert, multiply_transposed, transpose
from fdmix.sampler.machinery.parts import part
from fdmix.sampler.machinery.products import HEIGHT
from fdmix.sampler.machinery.random import fill_normal, start_stream
from fdmix.sampler.machinery.views import lanes
from fdmix.sampler.packing.grams import Sparse
from fdmix.sampler.predictor import add_by_beta, inherit_from_all, load, multiplier, write_evidence
from fdmix.sampler.state.blocks import add_blocks, each_block, tiles_in, wipe, write_totals
from fdmix.sampler.state.desk import Desk
from fdmix.sampler.state.run import Run, Stratum


@kernel
def _add_precision(stratum: Stratum, desk: Desk, gram: Sparse, layout: int) -> None:
    """Add one of the grams to `desk.precision`, with each response's noise and associations."""
    tiles, value, lines = stratum.tiles, gram.value[layout], stratum.tiles.grams.line_column
    for p in range(len(tiles.kind)):
        precision = noise_precision(tiles.parameters, stratum.point.family, p)
        for line in range(tiles.grams.first_line[p], tiles.grams.first_line[p + 1]):
            weight = precision * multiplier(stratum, p, tiles.source[lines[line]])
            for entry in range(gram.first[line], gram.first[line + 1]):
                k = gram.column[entry]
                both = weight * multiplier(stratum, p, tiles.source[k])
                desk.precision[k, lines[line] - tiles.n_profiles] += both * value[entry]


@kernel
def _factorise(stratum: Stratum, desk: Desk, layout: int, first: int) -> None:
    """Write `desk.precision` from a column of x on, and the layout's `scratch.factors`."""
    tiles, factor, size = stratum.tiles, stratum.scratch.factors[layout], len(stratum.chain.root)
    clear(desk.precision[first], (len(desk.precision) - first) * tiles.width)
    _add_precision(stratum, desk, tiles.grams.curve, layout)
    if first < tiles.n_profiles:
        _add_precision(stratum, desk, tiles.grams.cross, layout)
    for k in range(size):
        own = desk.precision[tiles.n_profiles + tiles.first_own + k] + tiles.first_own
        for j in range(k + 1):
            factor[packed(k) + j] = own[j] + stratum.scratch.sigma_inverse[k, j]
    factorise_lanes(factor, size)


@part
def _regress_stably(stratum: Stratum, desk: Desk, layout: int, first: int, stop: int) -> None:
    """Do as `_regress` without an inverse, which would lose the prior beside a held response."""
    size, factor = len(stratum.chain.root), stratum.scratch.factors[layout]
    for k in range(first, stop):
        assign(desk.regression[k], desk.precision[k] + stratum.tiles.first_own, size)
        solve_lanes(factor, desk.regression[k], size)
        solve_lanes_transposed(factor, desk.regression[k], size)


@kernel
def _regress(stratum: Stratum, desk: Desk, layout: int, first: int, stop: int) -> None:
    """Write `desk.regression` for some columns of x."""
    if stratum.tiles.holds:
        _regress_stably(stratum, desk, layout, first, stop)
        return
    size, spans = len(stratum.chain.root), stratum.tiles.grams.spans
    invert_lanes(stratum.scratch.factors[layout], size, desk.vector, lanes(desk.covariance))
    for m in range(0, size, HEIGHT):
        for k in range(first, stop):
            start, out = spans[k, 0], desk.regression[k] + m
            own = desk.precision[k] + (stratum.tiles.first_own + start)
            sums = four_dots(desk.covariance[m] + start, size, own, spans[k, 1] - start)
            out[0], out[1], out[2], out[3] = sums


@kernel
def _discount(stratum: Stratum, desk: Desk, layout: int, half: np.ndarray) -> None:
    """Add to `half` what one layout's curves could explain as well as beta, but for a transpose."""
    tiles, moments, strip = stratum.tiles, desk.moments, desk.strip
    products, first, spans = tiles.products, tiles.first_product, tiles.grams.spans
    clear(lanes(moments), moments.size)
    for tile in range(tiles.layouts.edges[layout], tiles.layouts.edges[layout + 1]):
        for k in range(len(moments)):
            add_multiple(
                moments[k], tiles.covariates[tile, k], tiles.covariates[tile], len(moments)
            )
    for top in range(0, tiles.n_profiles, HEIGHT):
        bottom = min(top + HEIGHT, tiles.n_profiles)
        for k in range(bottom):
            start, stride = spans[k, 0], desk.regression.shape[1]
            own = desk.precision[k] + (tiles.first_own + start)
            sums = four_dots(desk.regression[top] + start, stride, own, spans[k, 1] - start)
            strip[0, k], strip[1, k], strip[2, k], strip[3, k] = sums
        for j in range(first[top], first[bottom]):
            row, out = strip[products.profile[j] - top], half[products.column[j]]
            weights = moments[products.covariate[j]]
            for k in range(j + 1):
                scale = products.scale[j] * products.scale[k] * (0.5 if k == j else 1.0)
                product = row[products.profile[k]] * weights[products.covariate[k]]
                out[products.column[k]] += scale * total(product)


@kernel
def _solve(stratum: Stratum, desk: Desk, tile: int, noise: float, out: LaneArray) -> None:
    """Write alpha's mean given the exact x, plus a multiple of a draw around it."""
    tiles, size = stratum.tiles, len(stratum.chain.root)
    factor = stratum.scratch.factors[tiles.layouts.of_tile[tile]]
    write_evidence(stratum, desk, tile)
    assign(out, desk.evidence + tiles.first_own, size)
    solve_lanes(factor, out, size)
    if noise:
        fill_normal(desk.means.rng, desk.vector, size)
        add_multiple(out, noise * tiles.covariates[tile, 0], desk.vector, size)
    solve_lanes_transposed(factor, out, size)


@kernel
def _leave_out(run: Run, stratum: Stratum, desk: Desk, tile: int, first: int) -> None:
    """Write to `by_x` what the tile's expected curves take from each column's product with W."""
    tiles, work, spans = stratum.tiles, desk.exact, stratum.tiles.grams.spans
    curve, mean = load(run, stratum, desk, tile), desk.vector
    _solve(stratum, desk, tile, 0.0, mean)
    for k in range(first, len(spans)):
        start, own = spans[k, 0], desk.precision[k]
        work.by_x[k] = -dot(own + (tiles.first_own + start), mean + start, spans[k, 1] - start)
        if len(run.depths) > 1 and k < tiles.n_profiles:  # the crossed levels, which are held
            work.by_x[k] -= dot(own, curve, tiles.width)


@part
def _integrate_block(run: Run, stratum: Stratum, desk: Desk, block: int) -> None:
    tiles, sums, layouts = stratum.tiles, stratum.sums, stratum.tiles.layouts
    with_beta, sends = run.orders.with_beta[0], run.orders.receiver[0] > 0
    first = 0 if with_beta else tiles.n_profiles
    if with_beta:
        wipe(sums.precision[block])
    if sends:
        open_boxes(run, stratum, block)
    for layout in range(layouts.first_layout[block], layouts.first_layout[block + 1]):
        if stratum.number != run.orders.sender[0]:
            receive(run, stratum, desk, layout)
        _factorise(stratum, desk, layout, first)
        if not (with_beta or sends):
            continue
        _regress(stratum, desk, layout, first, len(desk.precision) if sends else tiles.n_profiles)
        if with_beta:
            _discount(stratum, desk, layout, sums.precision[block])
        if sends:
            send_precision(run, stratum, desk, layout, first)
        for tile in range(layouts.edges[layout], layouts.edges[layout + 1]):
            _leave_out(run, stratum, desk, tile, first)
            if with_beta:
                add_by_beta(tiles.products, desk.exact, tile, desk.exact.beta_sums[0])
            if sends:
                send_evidence(run, stratum, desk, tile)
    write_totals(desk.exact.beta_sums[0], tiles.n_beta, sums.beta[block][0])


@kernel
def _integrate(run: Run, stratum: Stratum, sender: int, receiver: int) -> None:
    """Integrate one stratum's curves out. It is its own `sender` if there is nothing to receive."""
    scratch, run.orders.sender[0], run.orders.receiver[0] = stratum.scratch, sender, receiver
    transpose(stratum.chain.root, scratch.work)
    invert(scratch.work, scratch.inverse_root)
    multiply_transposed(scratch.inverse_root, scratch.inverse_root, scratch.sigma_inverse)
    each_block(run, stratum, _integrate_block)


@kernel
def integrate_nest(run: Run, nest: int, with_beta: bool) -> None:
    """Integrate a nest's curves out at the subjects' point, given the other levels' curves.

    It leaves each stratum's `scratch.factors`; `with_beta`, also its sums of beta and precision.
    """
    orders, members, depth = run.orders, run.nests[nest], run.depths[nest]
    orders.with_beta[0] = with_beta
    inherit_from_all(run)
    for place in range(depth):
        orders.inherits[members[place]] = False
    for place in range(depth):
        stratum = run.strata[members[place]]
        for j in range(stratum.tiles.n_beta if place else 0):
            stratum.point.beta[j] = 0.0
        receiver = members[place + 1] if place + 1 < depth else 0
        _integrate(run, stratum, members[max(place - 1, 0)], receiver)
        for k in range(len(run.strata)):
            orders.inherits[k] = False


@kernel
def factorise_again(run: Run, level: Stratum) -> None:
    """Write a level's `scratch.factors` for its new Sigma, from the messages that it has."""
    run.orders.with_beta[0] = False
    _integrate(run, level, level.number, 0)


@part
def _draw_block(run: Run, stratum: Stratum, desk: Desk, block: int) -> None:
    size, sums, out = len(stratum.chain.root), desk.square_sums, stratum.sums.outer[block]
    clear(sums, packed(size))
    for tile in tiles_in(stratum, block):
        start_stream(desk.means.rng, run.orders.key[0], stratum.first_tile + tile)
        alpha = stratum.chain.alpha[tile]
        load(run, stratum, desk, tile)
        _solve(stratum, desk, tile, run.orders.factor[0], alpha)
        for k in range(size):
            add_multiple(sums + packed(k), alpha[k], alpha, k + 1)
    wipe(out)
    for k in range(size):
        for j in range(k + 1):
            out[j, k] = total(sums[packed(k) + j])


@kernel
def draw_curves(run: Run, stratum: Stratum, noise: float) -> None:
    """Draw a stratum's curves, given those that it inherits: the paper's step 4.

    A `noise` of 0 in place of 1 gives their conditional mean. It leaves `scratch.squares`.
    """
    run.orders.factor[0] = noise
    each_block(run, stratum, _draw_block)
    copy(add_blocks(stratum.sums.outer), stratum.scratch.squares)
