"""A latent value that is only known to lie above or below a bound, as for a binary response."""

import math

from fdmix.sampler.likelihoods.observed import LOG_DENSITY, SCORE, Bounds, Means, set_latent
from fdmix.sampler.machinery.lanes import if_less, spread, zero_like
from fdmix.sampler.machinery.parts import part
from fdmix.sampler.machinery.random import uniform_lanes
from fdmix.sampler.machinery.special import log, rough_hazard
from fdmix.sampler.machinery.truncated import masses, reflect, tail_of, write_sizes
from fdmix.sampler.machinery.views import RoughLaneVector, Vector

_PER_LOG = 7  # one less than the masses whose product shares a logarithm


@part
def half_lines(
    task: int,
    observed: Bounds,
    means: Means,
    first: int,
    n: int,
    family: Vector,
    by_family: RoughLaneVector,
) -> None:
    """Do one of the tasks of `observed`."""
    sd, result = math.sqrt(family[0]), spread(0.0)
    weight = 1 / sd
    if task == SCORE:
        rough, by_sd = means.rough, zero_like(by_family)
        below, above = observed.rough_lower + first, observed.rough_upper + first
        for row in range(n):
            side, edge, _ = reflect(below[row] - rough[row], above[row] - rough[row])
            edge, hazard = rough_hazard(edge * weight)
            by_sd += edge * hazard
            rough[row] = side * weight * hazard
        by_family[0] += by_sd
        return
    mean, lower, upper = means.exact, observed.lower + first, observed.upper + first
    product = spread(1.0)
    for row in range(n):
        _, near, far = reflect((lower[row] - mean[row]) * weight, (upper[row] - mean[row]) * weight)
        if task == LOG_DENSITY:
            product *= masses(near, far, False)[1]
            result -= if_less(near, 0.0, 0.0, 0.5 * near * near)
            if row & _PER_LOG == _PER_LOG or row == n - 1:
                result, product = result + log(product), spread(1.0)
        else:
            means.tails[row], share = tail_of(near, far, False, uniform_lanes(means.rng))
            if means.adapting:
                means.information[row] = share
    if task != LOG_DENSITY:
        write_sizes(means.tails, means.sizes, n)
        for row in range(n):
            result += set_latent(means, row, lower[row], upper[row], sd)
    means.result[0] = result
