"""Some binary trials with one mean and one outcome, as in a stretch of a hazard.

W is the sum of their latent values, and a row counts as often as it has trials.
"""

from fdmix.sampler.likelihoods.observed import LOG_DENSITY, SCORE, Bounds, Means
from fdmix.sampler.machinery.compilation import inline
from fdmix.sampler.machinery.lanes import Lanes, if_less, spread, total
from fdmix.sampler.machinery.parts import part
from fdmix.sampler.machinery.random import uniform_lanes
from fdmix.sampler.machinery.special import rough_hazard
from fdmix.sampler.machinery.truncated import OPEN, log_mass, masses, quantile
from fdmix.sampler.machinery.views import RoughLaneVector, Vector


@inline
def _read(lower: Lanes, upper: Lanes) -> tuple[Lanes, Lanes]:
    """Return the number of trials, and 1 for an event or else -1."""
    return if_less(upper, 1.0, abs(lower), 0.0), if_less(lower, 0.0, -1.0, 1.0)


@part
def trials(
    task: int,
    observed: Bounds,
    means: Means,
    first: int,
    n: int,
    family: Vector,
    by_family: RoughLaneVector,
) -> None:
    """Do one of the tasks of `observed`. The noise is fixed, so no squares are needed."""
    mean, rough, result = means.exact, means.rough, spread(0.0)
    for row in range(n):
        slot = first + row
        if task == SCORE:
            times, side = _read(observed.rough_lower[slot], observed.rough_upper[slot])
            rough[row] = times * side * rough_hazard(-side * rough[row])[1]
            continue
        count, sign = _read(observed.lower[slot], observed.upper[slot])
        near, far = -sign * mean[row], spread(OPEN)
        if task == LOG_DENSITY:
            result += count * log_mass(near, masses(near, far, False)[1])
            continue
        sums, share, done = spread(0.0), spread(0.0), 0.5
        while total(if_less(done, count, 1.0, 0.0)) > 0:
            z, share = quantile(near, far, False, uniform_lanes(means.rng))
            sums, done = sums + if_less(done, count, z, 0.0), done + 1
        mean[row] = count * mean[row] + sign * sums
        if means.adapting:
            means.information[row] = share
    means.result[0] = result
