"""A stratum's part of one stage of a trajectory, in single precision."""

from fdmix.sampler.likelihoods.observed import SCORE
from fdmix.sampler.machinery.compilation import inline, kernel
from fdmix.sampler.machinery.lanes import LaneArray, unpair, zero_like
from fdmix.sampler.machinery.linalg import add_multiple, assign, clear
from fdmix.sampler.machinery.parts import part
from fdmix.sampler.machinery.products import (
    HEIGHT,
    add_outer,
    combine,
)
from fdmix.sampler.machinery.views import lanes
from fdmix.sampler.predictor import (
    add_by_beta,
    association_entry,
    line_times,
    load_profiles,
    project_table,
    through_rows,
)
from fdmix.sampler.state.blocks import wipe, write_totals
from fdmix.sampler.state.chain import Metric
from fdmix.sampler.state.desk import BATCH, Desk
from fdmix.sampler.state.run import Run, Stratum
from fdmix.sampler.state.workspace import Trajectory
from fdmix.sampler.trajectory.levels import collect_pulls, inherit_roughly, open_pulls, send_pulls
from fdmix.sampler.trajectory.nodes import through_nodes


@kernel
def metric_of(run: Run, stratum: Stratum) -> Metric:
    """Return the metric along which a stratum moves in the present trajectory."""
    return stratum.tuning.metric if stratum.number == run.orders.leader[0] else stratum.tuning.joint


@inline
def _add_given(stratum: Stratum, desk: Desk, tile: int, p: int) -> None:
    """Add the derivatives of a response whose W is held, from the change in the curve.

    Its squares are large and nearly cancel, so single precision serves only for their change.
    """
    tiles, grams, change = stratum.tiles, stratum.tiles.grams, desk.rough.scaled
    value, first = grams.rough_curve[tiles.layouts.of_tile[tile]], tiles.parameters.first[p]
    precision, squares = 1 / stratum.point.family[first], zero_like(change)
    for line in range(grams.first_line[p], grams.first_line[p + 1]):
        before, k = stratum.path.first_pull[tile, line], grams.line_column[line]
        pull = before - line_times(grams.curve, value, line, change)
        desk.rough.by_x[k] += precision * pull
        squares -= change[k] * (before + pull)
    desk.family_sums[first] += precision * squares


@part
def _add_hazard(stratum: Stratum, desk: Desk, p: int) -> None:
    """Add a hazard's derivatives from `by_scaled`, as its rows multiply x times associations."""
    tiles, work = stratum.tiles, desk.rough
    for k in range(len(tiles.source)):
        entry, slope = association_entry(tiles, p, tiles.source[k]), work.by_scaled[k]
        if entry >= 0:
            desk.family_sums[entry] += slope * work.x[k]
            slope *= stratum.point.family[entry]
        work.by_x[k] += slope


@inline
def _differentiate(run: Run, stratum: Stratum, desk: Desk, tile: int, out: LaneArray) -> None:
    """Write the likelihood's derivatives by a tile's alpha, and sum up the others."""
    tiles, path, work, given = stratum.tiles, stratum.path, desk.rough, stratum.tuning.metric.given
    first, size = tiles.n_profiles, len(path.root)
    curve = work.x + first
    combine(path.rough_transpose, path.z[tile], desk.by_z)
    if run.orders.together[0]:
        inherit_roughly(run, stratum, tile, curve)
    else:
        assign(curve, path.inherited[tile if len(run.strata) > 1 else 0], tiles.width)
    add_multiple(curve + tiles.first_own, 1.0, desk.by_z, size)
    clear(work.by_x, len(tiles.source))
    n_given = 0
    for p in range(len(given)):
        if given[p]:
            for k in range(0 if n_given else tiles.width):
                work.scaled[first + k] = curve[k] - path.first_curve[tile, k]
            _add_given(stratum, desk, tile, p)
            n_given += 1
    if n_given < len(given):
        load_profiles(stratum, tiles.rows.products, work, tile)
        for p in range(len(given)):
            if given[p] or (tiles.n_nodes[p] and through_nodes(stratum, desk, tile, p)):
                continue
            if p >= tiles.first_hazard:
                clear(work.by_scaled, len(tiles.source))
            by_x = work.by_x if p < tiles.first_hazard else work.by_scaled
            through_rows(SCORE, stratum, desk, work, tile, p, by_x)
            if p >= tiles.first_hazard:
                _add_hazard(stratum, desk, p)
        add_by_beta(tiles.rows.products, work, tile, work.beta_sums[0])
    if run.orders.together[0]:
        send_pulls(run, stratum, tile, work.by_x + first)
    # Padding must stay at exactly 0: its metric ignores shared rows, so a rounding would explode.
    for k in range(size):
        out[k] = work.by_x[first + tiles.first_own + k] * work.covariates[tile, 0]


@inline
def _push(
    run: Run, path: Trajectory, metric: LaneArray, tile: int, by_alpha: LaneArray, by_z: LaneArray
) -> None:
    """Kick a tile's momenta, then drift its z, reading each panel of its metric once."""
    z, kick, drift = path.z[tile], run.orders.kick[0], run.orders.drift[0]
    combine(path.rough_root, by_alpha, by_z)
    add_multiple(by_z, -1.0, z, path.z.shape[1])
    for first in range(0, path.z.shape[1], HEIGHT):
        a = b = c = d = zero_like(z)
        for j in range(first + HEIGHT):
            (w, x), (u, v), force = unpair(metric[2 * j]), unpair(metric[2 * j + 1]), by_z[j]
            a, b, c, d = a + w * force, b + x * force, c + u * force, d + v * force
        p = path.z_momentum[tile] + first
        a, b, c, d = p[0] + kick * a, p[1] + kick * b, p[2] + kick * c, p[3] + kick * d
        p[0], p[1], p[2], p[3] = a, b, c, d
        a, b, c, d = drift * a, drift * b, drift * c, drift * d
        for j in range(first + HEIGHT):
            (w, x), (u, v) = unpair(metric[2 * j]), unpair(metric[2 * j + 1])
            z[j] += (w * a + x * b) + (u * c + v * d)
        metric = metric + 2 * (first + HEIGHT)


@part
def advance_block(run: Run, stratum: Stratum, desk: Desk, block: int) -> None:
    """Kick and drift a block's z, and leave the gradients by what is shared in its sums."""
    path, sums, work, metric = stratum.path, stratum.sums, desk.rough, metric_of(run, stratum)
    leads, edges = stratum.number == run.orders.leader[0], stratum.tiles.layouts.first_tile
    if leads and run.orders.together[0]:
        open_pulls(run, stratum, block)
    wipe(sums.outer[block])
    for first in range(edges[block], edges[block + 1], BATCH):
        count = min(BATCH, edges[block + 1] - first)
        for k in range(count):
            if leads:
                _differentiate(run, stratum, desk, first + k, desk.by_alpha[k])
            else:
                collect_pulls(run, stratum, first + k, desk.by_alpha[k])
        if not run.orders.held[0]:
            by_alpha = lanes(desk.by_alpha)
            add_outer(by_alpha, path.z[first], path.z.shape[1], count, sums.outer[block])
        for k in range(count):
            _push(run, path, metric.subjects[first + k], first + k, desk.by_alpha[k], desk.by_z)
    write_totals(work.beta_sums[0], len(stratum.chain.beta), sums.beta[block][0])
    write_totals(desk.family_sums, len(stratum.chain.family), sums.family[block])
    if len(work.offsets):
        _add_offsets(stratum, desk, block)


@inline
def _add_offsets(stratum: Stratum, desk: Desk, block: int) -> None:
    """Add to a block's sums what its offsets give the coefficients and the associations."""
    tiles, sums, offsets = stratum.tiles, stratum.sums, stratum.tiles.rows.offsets
    write_totals(desk.rough.offset_sums, len(desk.by_offset), desk.by_offset)
    for table in range(len(offsets.column)):
        j, p = offsets.column[table], offsets.response[table]
        if not stratum.tuning.metric.given[p]:
            slope = project_table(stratum, table, desk.by_offset)
            entry = association_entry(tiles, p, tiles.owner[j])
            if entry >= 0:
                sums.family[block, entry] += slope * stratum.point.beta[j]
                slope *= stratum.point.family[entry]
            sums.beta[block, 0, j] += slope
