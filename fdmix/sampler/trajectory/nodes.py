"""The derivatives of a dense response with two outcomes, from its `packing.nodes`."""

from fdmix.sampler.likelihoods.observed import SCORE
from fdmix.sampler.likelihoods.seam import dispatch
from fdmix.sampler.machinery.lanes import WIDTH, if_less, total, zero_like
from fdmix.sampler.machinery.parts import part
from fdmix.sampler.machinery.products import add_transposed_times, times
from fdmix.sampler.machinery.special import maximum, within
from fdmix.sampler.packing.rows import AT_A_TIME
from fdmix.sampler.state.desk import Desk
from fdmix.sampler.state.run import Stratum

_BENDING = 4.0  # the likelihood bends only where the latent mean is within this of 0


@part
def through_nodes(stratum: Stratum, desk: Desk, tile: int, p: int) -> int:
    """Do as `predictor.through_rows` for the scores; or return 0 if a curve is too steep for it.

    That choice depends on the position alone, so a trajectory stays reversible.
    """
    tiles, work, values = stratum.tiles, desk.rough, desk.at_nodes
    nodes, offsets, first = tiles.nodes[p], tiles.rows.offsets, tiles.parameters.first
    count, place = len(nodes.row), WIDTH * offsets.first[p]
    n_offsets = count * (offsets.first[p + 1] > offsets.first[p])
    times(nodes.value, nodes.first_entry, nodes.column, work.x, values)
    for k in range(n_offsets):
        values[k] += work.offsets[place + nodes.row[k]]
    steepest = before = zero_like(values)
    for k in range(count):
        now = within(values[k], _BENDING)
        steepest, before = maximum(steepest, abs(now - before)) if k else steepest, now
    if total(if_less(steepest, nodes.steepest, 0.0, work.covariates[tile, 0])) > 0:
        return 0
    family, by_family = stratum.point.family[first[p] : first[p + 1]], desk.family_sums + first[p]
    start, both = 0, work.values
    while start < count:
        own, n = values + start, min(AT_A_TIME // 2, count - start)
        for k in range(n):
            both[2 * k] = both[2 * k + 1] = own[k]
        dispatch(stratum.kernels[p], SCORE, nodes.outcomes, desk.means, 0, 2 * n, family, by_family)
        weights = nodes.weights[tile] + 2 * start
        for k in range(n):
            own[k] = weights[2 * k] * both[2 * k] + weights[2 * k + 1] * both[2 * k + 1]
        start += n
    add_transposed_times(nodes.value, nodes.first_entry, nodes.column, values, work.by_x)
    for k in range(n_offsets):
        work.offset_sums[place + nodes.row[k]] += values[k]
    return 1
