"""The two ends of a trajectory, in double precision."""

import math

from fdmix.sampler.likelihoods.observed import LOG_DENSITY
from fdmix.sampler.likelihoods.parameters import noise_precision
from fdmix.sampler.machinery.compilation import kernel
from fdmix.sampler.machinery.lanes import LaneArray, Lanes, if_less, spread, total
from fdmix.sampler.machinery.linalg import add_multiple, assign, clear, transform
from fdmix.sampler.machinery.parts import part
from fdmix.sampler.machinery.random import fill_normal, start_stream, uniform_lanes
from fdmix.sampler.machinery.special import log
from fdmix.sampler.predictor import load, residual_squares, through_rows, write_pull
from fdmix.sampler.state.blocks import add_blocks, each_block, tiles_in, wipe
from fdmix.sampler.state.desk import Desk
from fdmix.sampler.state.run import Run, Stratum


@kernel
def _set_off(run: Run, stratum: Stratum, desk: Desk, tile: int) -> None:
    """Write a tile's z, and draw its momenta."""
    path, size = stratum.path, len(stratum.chain.root)
    z, momentum = path.z[tile], path.z_momentum[tile]
    clear(z, path.z.shape[1])  # a diverged trajectory leaves NaN in the padding
    clear(momentum, path.z.shape[1])
    transform(path.whitener, stratum.chain.alpha[tile], desk.vector)
    assign(z, desk.vector, size)
    start_stream(desk.means.rng, run.orders.key[0], stratum.first_tile + tile)
    fill_normal(desk.means.rng, desk.vector, size)
    add_multiple(momentum, stratum.tiles.covariates[tile, 0], desk.vector, size)


@kernel
def _log_likelihood(
    run: Run, stratum: Stratum, desk: Desk, block: int, tile: int, alpha: LaneArray
) -> Lanes:
    """Return that of the responses with rows, and add the others' share to the block's sums.

    If all else is held, the result has that share too.

    At the start it also notes what the stages will need.
    """
    tiles, path, starting = stratum.tiles, stratum.path, not run.orders.at_end[0]
    curve, result = load(run, stratum, desk, tile), spread(0.0)
    if starting and len(run.strata) > 1:
        assign(path.inherited[tile], curve, tiles.width)
    add_multiple(curve + tiles.first_own, 1.0, alpha, len(path.root))
    for p in range(len(tiles.kind)):
        if stratum.tuning.metric.given[p]:
            explained = write_pull(stratum, desk, tile, p)
            if run.orders.held[0]:
                result += explained * noise_precision(tiles.parameters, stratum.point.family, p) / 2
            else:
                stratum.sums.explained[block, p] += total(explained)
        else:
            result += through_rows(LOG_DENSITY, stratum, desk, desk.exact, tile, p, curve)
    if starting:
        assign(path.first_curve[tile], curve, tiles.width)
        assign(path.first_pull[tile], desk.pull, path.first_pull.shape[1])
    return result


@part
def _weigh_block(run: Run, stratum: Stratum, desk: Desk, block: int) -> None:
    path, size, result = stratum.path, len(stratum.chain.root), spread(0.0)
    wipe(stratum.sums.explained[block])
    for tile in tiles_in(stratum, block):
        alpha = path.alpha[tile] if run.orders.at_end[0] else stratum.chain.alpha[tile]
        if run.orders.at_end[0]:
            assign(desk.vector, path.z[tile], size)
            transform(path.root, desk.vector, alpha)
        else:
            _set_off(run, stratum, desk, tile)
        own = spread(0.0)
        for k in range(size):
            z, momentum = path.z[tile, k] + spread(0.0), path.z_momentum[tile, k] + spread(0.0)
            own -= 0.5 * (z * z + momentum * momentum)
        if stratum.number == run.orders.leader[0]:
            own += _log_likelihood(run, stratum, desk, block, tile, alpha)
        path.gain[tile] = path.gain[tile] + own if run.orders.at_end[0] else -own
        result += own
    stratum.sums.density[block, 0] = total(result)


@kernel
def weigh(run: Run, stratum: Stratum) -> float:
    """Return the log density of a stratum's z and their momenta, and of the leader's data."""
    each_block(run, stratum, _weigh_block)
    tiles, result = stratum.tiles, add_blocks(stratum.sums.density)[0]
    explained = add_blocks(stratum.sums.explained)
    for p in range(len(tiles.kind) if stratum.number == run.orders.leader[0] else 0):
        if stratum.tuning.metric.given[p]:
            variance = stratum.point.family[tiles.parameters.first[p]]
            squares = stratum.path.first_squares[p] = residual_squares(stratum, p, explained[p])
            result -= (squares / variance + tiles.counts[p] * math.log(variance)) / 2
    return result


@part
def keep_block(run: Run, stratum: Stratum, desk: Desk, block: int) -> None:
    """Move a block's alpha to the trajectory's end."""
    for tile in tiles_in(stratum, block):
        assign(stratum.chain.alpha[tile], stratum.path.alpha[tile], len(stratum.chain.root))


@part
def choose_block(run: Run, stratum: Stratum, desk: Desk, block: int) -> None:
    """Do so for each subject who accepts its own end, and count those."""
    path, count = stratum.path, spread(0.0)
    for tile in tiles_in(stratum, block):
        start_stream(desk.means.rng, run.orders.key[0], stratum.first_tile + tile)
        level, alpha = log(uniform_lanes(desk.means.rng)), stratum.chain.alpha[tile]
        for k in range(len(stratum.chain.root)):
            alpha[k] = if_less(level, path.gain[tile], path.alpha[tile, k], alpha[k])
        count += if_less(level, path.gain[tile], stratum.tiles.covariates[tile, 0], 0.0)
    stratum.sums.density[block, 0] = total(count)
