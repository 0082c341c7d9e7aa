"""A latent value that is only known to lie above or below a bound, as for a binary response."""

import math

from fdmix.sampler.likelihoods.observed import LOG_DENSITY, SCORE, Bounds, Means
from fdmix.sampler.machinery.lanes import if_less, spread, zero_like
from fdmix.sampler.machinery.parts import part
from fdmix.sampler.machinery.random import uniform_lanes
from fdmix.sampler.machinery.special import rough_hazard
from fdmix.sampler.machinery.truncated import OPEN, log_mass, masses, quantile, reflect
from fdmix.sampler.machinery.views import RoughLaneVector, Vector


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
    for row in range(n):
        sign, near, far = reflect(
            (lower[row] - mean[row]) * weight, (upper[row] - mean[row]) * weight
        )
        if task == LOG_DENSITY:
            result += log_mass(near, masses(near, far, False)[1])
        else:
            z, share = quantile(near, far, False, uniform_lanes(means.rng))
            mean[row] = if_less(upper[row] - lower[row], 1.5 * OPEN, mean[row] + sd * sign * z, 0.0)
            result += mean[row] * mean[row]
            if means.adapting:
                means.information[first + row] += share
    means.result[0] = result
