"""A latent value in any interval, or between two of the cutpoints that its family has."""

import math

import numpy as np

from fdmix.sampler.likelihoods.observed import LOG_DENSITY, SCORE, Bounds, Means, set_latent
from fdmix.sampler.machinery.compilation import inline, kernel
from fdmix.sampler.machinery.lanes import LaneArray, Lanes, if_less, single, spread
from fdmix.sampler.machinery.parts import part
from fdmix.sampler.machinery.random import uniform_lanes
from fdmix.sampler.machinery.special import maximum, rough_hazards
from fdmix.sampler.machinery.truncated import OPEN, log_mass, masses, reflect, tail_of, write_sizes
from fdmix.sampler.machinery.views import RoughLaneVector, Vector

_NARROW = 0.05  # in noise sds; a narrower interval is scored by a series about its middle


@inline
def _ends(observed: Bounds, slot: int, cutpoints: np.ndarray) -> tuple[Lanes, Lanes]:
    lower, upper, count = observed.lower[slot], observed.upper[slot], len(cutpoints)
    if not count:
        return lower, upper
    low, high = spread(-OPEN), spread(OPEN)
    for k in range(count):
        low = if_less(k + 0.5, lower, cutpoints[k], low)
        high = if_less(upper, count - k - 0.5, cutpoints[count - 1 - k], high)
    return low, high


@kernel
def _score(
    observed: Bounds, mean: LaneArray, first: int, n: int, family: np.ndarray, out: LaneArray
) -> None:
    cutpoints, weight = family[1:], 1 / math.sqrt(family[0])
    for row in range(n):
        low, high = _ends(observed, first + row, cutpoints)
        sign, near, far = reflect(single(low) - mean[row], single(high) - mean[row])
        # Beyond these limits nothing changes; a narrow width needs double precision.
        near, width = near * weight, single(high - low) * weight
        width = if_less(near, -8.0, far * weight + 8.0, width)
        near, width = maximum(near, -8.0), if_less(width, 17.0, width, 17.0)
        at_near, at_far = rough_hazards(near, maximum(width, _NARROW))
        middle = near + 0.5 * width
        by_mean = if_less(width, _NARROW, middle - middle * width * width / 12, at_near - at_far)
        by_sd = near * at_near - (near + width) * at_far
        out[0] += if_less(width, _NARROW, middle * by_mean - 1.0, by_sd)
        mean[row] = sign * weight * by_mean
        if len(cutpoints):
            at_near = if_less(width, _NARROW, 1.0 / width + 0.5 * middle, at_near)
            at_far, category = at_near - by_mean, observed.rough_lower[first + row]
            at_lower = -if_less(sign, 0.0, at_far, at_near)
            at_upper = if_less(sign, 0.0, at_near, at_far)
            for k in range(1, len(cutpoints)):
                at_end = if_less(category, k + 0.5, at_upper, at_lower)
                out[1 + k] += if_less(abs(category - (k + 0.5)), 1.0, at_end * weight, 0.0)


@part
def intervals(
    task: int,
    observed: Bounds,
    means: Means,
    first: int,
    n: int,
    family: Vector,
    by_family: RoughLaneVector,
) -> None:
    """Do one of the tasks of `observed`. An interval of no width is a known value."""
    if task == SCORE:
        _score(observed, means.rough, first, n, family, by_family)
        return
    mean, sd, result = means.exact, math.sqrt(family[0]), spread(0.0)
    weight, log_sd = 1 / sd, math.log(sd)
    for row in range(n):
        low, high = _ends(observed, first + row, family[1:])
        _, near, far = reflect((low - mean[row]) * weight, (high - mean[row]) * weight)
        if task == LOG_DENSITY:
            mass = log_mass(near, masses(near, far, True)[1])
            result += if_less(low, high, mass, -0.5 * near * near - log_sd)
        else:
            means.tails[row], share = tail_of(near, far, True, uniform_lanes(means.rng))
            if means.adapting:
                means.information[row] = share
    if task != LOG_DENSITY:
        write_sizes(means.tails, means.sizes, n)
        for row in range(n):
            low, high = _ends(observed, first + row, family[1:])
            result += set_latent(means, row, low, high, sd)
    means.result[0] = result
