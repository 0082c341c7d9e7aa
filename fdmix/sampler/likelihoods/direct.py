"""The kernel of a direct response, around any of the `densities`.

Such a response has no latent W, so the Gibbs steps *hold* it. They get a stand-in for W, which is
the latent mean with next to no noise. They then move the coefficients, the curves and the groups
against each other, in all ways that leave the likelihood as it is. The trajectory does the rest.

The stand-in has the distribution that W would have if the likelihood were normal, with the slope
and the information that it has here. So the little that a mean can still move is right too.
"""

import functools
from typing import Any

import numpy as np

from fdmix.sampler.likelihoods.densities import DENSITIES, OF_AN_SD
from fdmix.sampler.likelihoods.observed import LOG_DENSITY, SCORE, Bounds, Means
from fdmix.sampler.likelihoods.parameters import (
    HOLD,
    LOG_SCALE,
    NOISE_ROWS,
    OFFSET,
    OTHERS,
    UNIT,
    ZERO_ROWS,
)
from fdmix.sampler.machinery.compilation import inline
from fdmix.sampler.machinery.lanes import LaneArray, Lanes, if_less, spread, sqrt, zero_like
from fdmix.sampler.machinery.links import logistic
from fdmix.sampler.machinery.parts import part
from fdmix.sampler.machinery.random import normal_lanes
from fdmix.sampler.machinery.special import maximum, within
from fdmix.sampler.machinery.truncated import OPEN
from fdmix.sampler.machinery.views import RoughLaneVector, Vector

_FURTHEST = 2.0  # that a mean moves in one step while a chain seeks the data
_LARGEST_SQUARE = 1e3  # of a score, in a measure of information


@inline
def _constants(family: np.ndarray) -> tuple[float, float, float, float, float]:
    """Read these once, so that the compiler can take what depends on them alone out of a loop."""
    one = family[OTHERS] if len(family) > OTHERS else 0.0
    other = family[OTHERS + 1] if len(family) > OTHERS + 1 else 0.0
    return family[OFFSET], family[UNIT], family[LOG_SCALE], one, other


@inline
def _ends(category: Lanes, family: np.ndarray) -> tuple[Lanes, Lanes]:
    """Return the cutpoints on both sides of a category, in the units of eta."""
    count, low, high = len(family) - OTHERS, zero_like(category) - OPEN, zero_like(category) + OPEN
    for k in range(count):
        low = if_less(k + 0.5, category, family[UNIT] * family[OTHERS + k], low)
        last = family[UNIT] * family[OTHERS + count - 1 - k]
        high = if_less(category, count - k - 0.5, last, high)
    return low, high


@inline
def _with_zeros(value: Lanes, is_zero: Lanes, log_odds: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """Return the log density, the chance that it is no extra zero, and the slope in the odds."""
    extra, _, log_extra, log_other = logistic(log_odds)
    own, not_own, _, log_not_own = logistic(value - log_odds)
    return (
        if_less(0.5, is_zero, log_extra - log_not_own, value + log_other),
        if_less(0.5, is_zero, own, 1.0),
        if_less(0.5, is_zero, not_own, 0.0) - extra,
    )


@inline
def hold_mean(
    means: Means, row: int, there: Lanes, slope: Lanes, information: Lanes, hold: float
) -> None:
    """Replace one mean by its stand-in for W."""
    noise = normal_lanes(means.rng)
    precision = information + 1.0 if means.seeking else maximum(information, 1 / hold)
    step = within((slope + noise * sqrt(abs(precision - information))) / precision, _FURTHEST)
    means.exact[row] = there * (means.exact[row] + step)
    if means.adapting:
        means.information[row] = information


@inline
def _square(score: Lanes) -> Lanes:
    return -maximum(-score * score, -_LARGEST_SQUARE)


@functools.cache
def kernel_for(name: str, *, sides: bool, categories: bool) -> Any:
    """Return the part for a density: with rows for other formulas, or with cutpoints, or plain."""
    density = DENSITIES[name]
    on_scale = 2.0 if density in OF_AN_SD else 0.5  # about one value's information on its log

    @inline
    def terms(
        lower: LaneArray, upper: LaneArray, mean: LaneArray, family: np.ndarray, constants: Any
    ) -> Any:
        """Return 1 but in padding, one observation's terms, and its slope in the odds of a zero."""
        offset, unit, log_scale, one, other = constants
        none, there = zero_like(mean), if_less(lower[0], -0.5 * OPEN, 0.0, 1.0)
        y, size = if_less(there, 0.5, 0.5, lower[0]), if_less(there, 0.5, 0.5, upper[0])
        scale, by_zero, share = none + log_scale, none, there
        if sides and family[NOISE_ROWS]:
            scale += mean[1]
        low, high = _ends(y, family) if categories else (none + one, none + other)
        value, by_eta, by_scale, by_low, by_high, information = density(
            y, size, offset + unit * mean[0], scale, low, high
        )
        if sides and family[ZERO_ROWS]:
            row = 1 + int(family[NOISE_ROWS])
            value, share, by_zero = _with_zeros(value, lower[row], mean[row])
            share, by_zero = share * there, by_zero * there
        slopes = share * unit * by_eta, share * by_scale, share * by_low, share * by_high, by_zero
        return there, there * value, slopes, share * unit * unit * information

    def kernel(
        task: int,
        observed: Bounds,
        means: Means,
        first: int,
        n: int,
        family: Vector,
        by_family: RoughLaneVector,
    ) -> None:
        """Do one of the tasks of `observed`.

        `LATENT` also adds the scores' squares to `by_family`; or while a chain seeks the data, the
        variance of its steps, their number, and a step in the log scale.
        """
        constants, n_others, result = _constants(family), len(family) - OTHERS, spread(0.0)
        noise, zeros = (int(family[NOISE_ROWS]), int(family[ZERO_ROWS])) if sides else (0, 0)
        if task == SCORE:
            lower, upper = observed.rough_lower + first, observed.rough_upper + first
            for row in range(0, n, 1 + noise + zeros):
                out = means.rough + row
                slopes = terms(lower + row, upper + row, out, family, constants)[2]
                out[0] = slopes[0]
                by_family[LOG_SCALE] += slopes[1]
                if noise:
                    out[1] = slopes[1]
                if zeros:
                    out[noise + 1] = slopes[4]
                for k in range(n_others):
                    slope = slopes[3] if k else slopes[2]
                    if categories:
                        slope = if_less(lower[row], k + 0.5, slopes[3], slopes[2]) * family[UNIT]
                        slope = if_less(abs(lower[row] - (k + 0.5)), 1.0, slope, 0.0)
                    by_family[OTHERS + k] += slope
            return
        ends, sizes, hold = observed.lower + first, observed.upper + first, family[HOLD]
        for row in range(0, n if task == LOG_DENSITY else 0, 1 + noise + zeros):
            result += terms(ends + row, sizes + row, means.exact + row, family, constants)[1]
        for row in range(0, 0 if task == LOG_DENSITY else n, 1 + noise + zeros):
            there, _, by, told = terms(
                ends + row, sizes + row, means.exact + row, family, constants
            )
            hold_mean(means, row, there, by[0], told, hold)
            for k in range(1, 1 + noise + zeros):
                score = by[1] if k == noise else by[4]
                information = spread(1.0) if means.seeking else _square(score)
                hold_mean(means, row + k, there, score, information, hold)
            if means.seeking:
                by_family[HOLD] += there / (told + 1.0)
                by_family[OFFSET] += there
                by_family[LOG_SCALE] += within(by[1] / on_scale, 2 * _FURTHEST)
            elif means.adapting:
                by_family[LOG_SCALE] += _square(by[1])
                for k in range(0 if categories else n_others):
                    by_family[OTHERS + k] += _square(by[3] if k else by[2])
        means.result[0] = result

    kernel.__name__ = kernel.__qualname__ = name + "_with_sides" * sides
    return part(kernel)
