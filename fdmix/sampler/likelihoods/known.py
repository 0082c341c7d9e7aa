"""A latent value that is observed as it is, as for a Gaussian response."""

import math

from fdmix.sampler.likelihoods.observed import SCORE, Bounds, Means
from fdmix.sampler.machinery.lanes import if_less, spread, zero_like
from fdmix.sampler.machinery.parts import part
from fdmix.sampler.machinery.views import RoughLaneVector, Vector


@part
def known(
    task: int,
    observed: Bounds,
    means: Means,
    first: int,
    n: int,
    family: Vector,
    by_family: RoughLaneVector,
) -> None:
    """Do one of the tasks of `observed`, but for `LATENT`, which is never asked of it."""
    precision = 1 / family[0]
    if task == SCORE:
        rough, by_sd = means.rough, zero_like(by_family)
        for row in range(n):
            y, end = observed.rough_lower[first + row], observed.rough_upper[first + row]
            error = if_less(y, end, 0.0, y - rough[row])
            rough[row] = error * precision
            by_sd += if_less(y, end, 0.0, error * rough[row] - 1.0)
        by_family[0] += by_sd
        return
    result, log_variance = spread(0.0), math.log(family[0])
    for row in range(n):
        lower, upper = observed.lower[first + row], observed.upper[first + row]
        residual = lower - means.exact[row]
        result += if_less(lower, upper, 0.0, residual * residual * precision + log_variance)
    means.result[0] = -0.5 * result
