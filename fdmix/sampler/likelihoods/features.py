"""A hazard that follows features of the curves: their values, slopes or areas.

It is a direct response. Each stretch at risk has the hazard's own row, whose two numbers are its
events and its ticks, and then a row for each feature. An association multiplies each of those.
"""

import numpy as np

from fdmix.sampler.likelihoods.densities import binomial_probit
from fdmix.sampler.likelihoods.direct import hold_mean
from fdmix.sampler.likelihoods.observed import LOG_DENSITY, SCORE, Bounds, Means
from fdmix.sampler.likelihoods.parameters import HOLD, OFFSET, OTHERS
from fdmix.sampler.machinery.compilation import inline
from fdmix.sampler.machinery.lanes import LaneArray, Lanes, if_less, spread
from fdmix.sampler.machinery.parts import part
from fdmix.sampler.machinery.views import RoughLaneVector, Vector


@inline
def _terms(
    events: Lanes, ticks: Lanes, mean: LaneArray, family: np.ndarray
) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Return 1 but in padding, and one stretch's log density, slope and information."""
    there, eta = if_less(events, 0.0, 0.0, 1.0), mean[0]
    for k in range(len(family) - OTHERS):
        eta += family[OTHERS + k] * mean[k + 1]
    terms = binomial_probit(there * events, there * ticks, eta, eta, eta, eta)
    return there, terms[0], terms[1], terms[5]


@part
def features(
    task: int,
    observed: Bounds,
    means: Means,
    first: int,
    n: int,
    family: Vector,
    by_family: RoughLaneVector,
) -> None:
    """Do one of the tasks of `observed`."""
    count, result = len(family) - OTHERS, spread(0.0)
    for row in range(0, n, count + 1):
        slot = first + row
        if task == SCORE:
            out = means.rough + row
            out[0] = _terms(observed.rough_lower[slot], observed.rough_upper[slot], out, family)[2]
            for k in range(count):
                by_family[OTHERS + k] += out[0] * out[k + 1]
                out[k + 1] = out[0] * family[OTHERS + k]
            continue
        there, value, slope, information = _terms(
            observed.lower[slot], observed.upper[slot], means.exact + row, family
        )
        result += value
        if task != LOG_DENSITY:
            for k in range(count + 1):
                factor = family[OTHERS + k - 1] if k else 1.0
                told = factor * factor * information
                hold_mean(means, row + k, there, factor * slope, told, family[HOLD])
            if means.seeking:
                by_family[HOLD] += there / (information + 1.0)
                by_family[OFFSET] += there
    means.result[0] = result
