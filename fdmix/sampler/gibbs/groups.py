"""The groups' gamma, given W: exact for a whole nest, and linear in the data.

Only the sum of beta, gamma and alpha is well known, so drawing them in turn would barely move.
With its alpha integrated out, a subject leaves a *message*: a normal likelihood of beta and of the
curve that it inherits. A group adds up its members' messages, integrates its own gamma out, and
passes the rest on. Once beta is drawn, each gamma follows from the outermost level in.

A message holds the precision between (beta, curve) and the curve, and then the curve's linear
term. What concerns beta alone goes straight to `scratch.beta_likelihood`.
"""

import numpy as np

from fdmix.sampler.gibbs.coefficients import begin_integral, finish_integral, integrate_layout
from fdmix.sampler.gibbs.subjects import draw_alpha, invert_sigma
from fdmix.sampler.machinery.compilation import inline, kernel
from fdmix.sampler.machinery.lanes import WIDTH, LaneArray, lanes, spread, total
from fdmix.sampler.machinery.linalg import (
    add_multiple,
    clear,
    dot,
    factorise_lanes,
    packed,
    solve_lanes,
)
from fdmix.sampler.machinery.matrices import copy
from fdmix.sampler.machinery.pointers import Several
from fdmix.sampler.packing.groups import Groups, Messages, add_up, inherit
from fdmix.sampler.packing.state import Chain
from fdmix.sampler.packing.tiles import Tiles
from fdmix.sampler.packing.workspace import Scratch


@inline
def _at(j: int, k: int) -> int:
    """Return where a packed triangle holds an entry of its symmetric matrix."""
    return packed(max(j, k)) + min(j, k)


@kernel
def _whiten(
    factor: LaneArray, size: int, rows: LaneArray, n_rows: int, width: int, out: LaneArray
) -> None:
    """Write the first `size` entries of each of a message's rows, solved by `factor`."""
    for j in range(n_rows):
        for k in range(size):
            out[j * size + k] = rows[j * width + k]
        solve_lanes(factor, out + j * size, size)


@kernel
def _discount(
    left: LaneArray, right: LaneArray, size: int, rows: LaneArray, n_rows: int, width: int
) -> None:
    """Take from a message's rows the products of their whitened rows with those of the curve."""
    for j in range(n_rows):
        for k in range(width):
            rows[j * width + k] -= dot(left + j * size, right + k * size, size)


@kernel
def _write_filter(scratch: Scratch, n_beta: int, size: int, width: int, out: LaneArray) -> None:
    """Write (curve, alpha): what a product with alpha's functions adds to a column of a message.

    For alpha's own columns that is all of it, which spares a difference of large numbers.
    """
    covariance, gram = lanes(scratch.alpha_covariance), lanes(scratch.gram)
    for k in range(width):
        own = out + k * size
        clear(own, size)
        for m in range(size):
            weight = -gram[packed(n_beta + k) + n_beta + m] if k >= size else spread(0.0)
            weight += scratch.sigma_inverse[k, m] if k < size else 0.0
            add_multiple(own, weight, covariance + m * size, size)


@kernel
def write_messages(tiles: Tiles, chain: Chain, scratch: Scratch, messages: Messages) -> None:
    """Do as `integrate_alpha`, and leave `messages.precision` and its terms `scratch.linear`."""
    n_beta, size, width = len(chain.beta), len(chain.root), tiles.n_inherited
    gram, filtered, n_rows = lanes(scratch.gram), lanes(messages.whitened), n_beta + width
    products = filtered + width * size
    begin_integral(tiles, chain, scratch)
    for layout in range(len(scratch.factors)):
        integrate_layout(tiles, chain, scratch, layout)
        _write_filter(scratch, n_beta, size, width, filtered)
        for j in range(n_rows):
            row = lanes(messages.precision) + (layout * n_rows + j) * width
            start, stop = (
                (tiles.functions[j, 0], tiles.functions[j, 1]) if j < n_beta else (0, size)
            )
            for k in range(start, stop):
                products[k] = gram[_at(j, n_beta + k)]
            for k in range(width):
                row[k] = dot(products + start, filtered + (k * size + start), stop - start)
            for k in range(size, width):
                row[k] += gram[_at(j, n_beta + k)]
        for tile in range(tiles.first_tile[layout], tiles.first_tile[layout + 1]):
            linear = lanes(scratch.linear) + tile * width
            for k in range(size):
                products[k], linear[k] = linear[k], spread(0.0)
            for k in range(width):
                linear[k] += dot(products, filtered + k * size, size)
    finish_integral(tiles, scratch)
    copy(scratch.beta_likelihood, messages.beta_likelihood)


@kernel
def _collect(tiles: Tiles, scratch: Scratch, messages: Messages, level: Groups, held: bool) -> None:
    """Add the subjects' messages to their groups', given `scratch.inherited` if any is `held`."""
    n_beta, width, sent = len(tiles.owner), tiles.n_inherited, lanes(messages.sent)
    n_rows, sums = n_beta + width, lanes(scratch.beta_sums)
    clear(sums, n_beta)
    for layout in range(len(messages.precision)):
        precision = lanes(messages.precision) + layout * n_rows * width
        for tile in range(tiles.first_tile[layout], tiles.first_tile[layout + 1]):
            curve, linear = lanes(scratch.inherited) + tile * width, sent + n_rows * width
            for j in range(n_rows):
                factor = lanes(tiles.factor)[tile * n_beta + j] if j < n_beta else spread(1.0)
                for k in range(j * width, (j + 1) * width):
                    sent[k] = factor * precision[k]
                explained = dot(sent + j * width, curve, width if held else 0)
                if j < n_beta:
                    sums[j] += explained
                else:
                    k = j - n_beta
                    linear[k] = lanes(scratch.linear)[tile * width + k] - explained
            count, seats = (n_rows + 1) * width, messages.seats[tile]
            add_up(level, messages.sent, np.int64(0), count, seats, level.received)
    for j in range(n_beta):
        scratch.beta_likelihood[j, n_beta] -= total(sums[j])


@kernel
def _integrate_gamma(
    level: Groups, parent: Groups, has_parent: bool, messages: Messages, beta_likelihood: np.ndarray
) -> None:
    """Pass a level's messages on without its gamma; leave its `scratch.factors`."""
    scratch, size, first = level.scratch, len(level.chain.root), level.first_column
    _, n_rows, width, _ = level.received.shape
    n_beta, whitened, sent = n_rows - width - 1, lanes(messages.whitened), lanes(messages.sent)
    of_linear = whitened + (n_rows - 1) * size
    invert_sigma(level.chain, scratch)
    for tile in range(len(level.received)):
        message = lanes(level.received) + tile * n_rows * width
        factor = lanes(scratch.factors) + tile * packed(size)
        for k in range(size):
            row = message + ((n_beta + first + k) * width + first)
            for j in range(k + 1):
                factor[packed(k) + j] = row[j] + scratch.sigma_inverse[k, j]
        factorise_lanes(factor, size)
        _whiten(factor, size, message + first, n_rows, width, whitened)
        for j in range(n_beta):
            beta_likelihood[j, n_beta] -= total(dot(whitened + j * size, of_linear, size))
            for k in range(j + 1):
                beta_likelihood[j, k] -= total(dot(whitened + j * size, whitened + k * size, size))
                beta_likelihood[k, j] = beta_likelihood[j, k]
        if has_parent:
            for k in range(n_rows * width):
                sent[k] = message[k]
            _discount(whitened, whitened + n_beta * size, size, sent, n_rows, width)
            seats = level.example[tile]
            add_up(parent, messages.sent, np.int64(0), n_rows * width, seats, parent.received)


@kernel
def integrate_nest(
    tiles: Tiles, scratch: Scratch, levels: Several, messages: Messages, nest: int
) -> None:
    """Write `scratch.beta_likelihood` without alpha and a nest's gamma, given the other levels'.

    It reads what `write_messages` left, and overwrites `scratch.inherited`.
    """
    order, depth = messages.nests[nest], messages.depths[nest]
    for place in range(depth):
        received = levels[order[place]].received
        clear(lanes(received), received.size // WIDTH)
    copy(messages.beta_likelihood, scratch.beta_likelihood)
    inherit(levels, order[depth:], messages.seats, scratch.inherited)
    _collect(tiles, scratch, messages, levels[order[0]], depth < len(order))
    for place in range(depth):
        level, parent = levels[order[place]], levels[order[min(place + 1, depth - 1)]]
        _integrate_gamma(level, parent, place + 1 < depth, messages, scratch.beta_likelihood)


@kernel
def draw_gamma(levels: Several, chosen: np.ndarray, beta: np.ndarray) -> None:
    """Draw the first chosen level's gamma after `integrate_nest`, given beta and the outer ones.

    It leaves the linear term of gamma's likelihood in the level's `scratch.evidence`.
    """
    level = levels[chosen[0]]
    scratch, size, n_beta = level.scratch, len(level.chain.root), len(beta)
    n_tiles, n_rows, width, _ = level.received.shape
    inherit(levels, chosen[1:], level.example, scratch.inherited)
    for tile in range(n_tiles):
        message = lanes(level.received) + (tile * n_rows * width + level.first_column)
        evidence = lanes(scratch.evidence) + tile * size
        for k in range(size):
            evidence[k] = message[(n_rows - 1) * width + k]
        for j in range(n_beta):
            add_multiple(evidence, spread(-beta[j]), message + j * width, size)
        for j in range(width if len(chosen) > 1 else 0):
            outer = lanes(scratch.inherited)[tile * width + j]
            add_multiple(evidence, -outer, message + (n_beta + j) * width, size)
    draw_alpha(level.tiles, level.chain, scratch, 1.0)
