"""What an interval tells about a standard normal X, and about the correlation of two of them.

An observation's *residual* is f = E[X | its interval], which has mean 0 in every family. For X
and X' of correlation r, Mehler's formula gives E[f(X) g(X')] = sum_k r^k a_k b_k, where
a_k = E[f(X) He_k(X)] / sqrt(k!). The first coefficient is also the variance of f.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial
from scipy.special import log_ndtr

from fdmix.families import Context, Family
from fdmix.families.base import normal_density

N_TERMS = 60
_GRID = np.linspace(-7, 7, 113)
_NARROW = 1e-4  # below this width an interval's moments are its midpoint's, to within rounding
_LOG_ROOT_TAU = 0.5 * np.log(2 * np.pi)


class Truncated(NamedTuple):
    """A standard normal within intervals; at a point, `log_mass` is the log density."""

    log_mass: np.ndarray
    mean: np.ndarray
    square: np.ndarray

    @property
    def information(self) -> np.ndarray:
        """Minus the second derivative of `log_mass` in the normal's mean: 1 - variance."""
        return np.clip(1 - self.square + self.mean**2, 1e-12, 1)


def truncate(lower: np.ndarray, upper: np.ndarray) -> Truncated:
    """Return the log mass, E[X] and E[X^2] for X from `lower` to `upper`."""
    # Reflected into the lower tail, where log_ndtr keeps its precision.
    sign = np.where(lower > -upper, -1.0, 1.0)
    low, high = np.minimum(lower, -upper), np.minimum(upper, -lower)
    log_mass = log_ndtr(high)
    mean = -np.exp(-0.5 * high**2 - _LOG_ROOT_TAU - log_mass)
    square = 1 + high * mean

    width = high - low
    wide = (width > _NARROW) & np.isfinite(low)
    a, b = low[wide], high[wide]
    log_mass[wide] += np.log(-np.expm1(log_ndtr(a) - log_mass[wide]))
    at_a, at_b = np.exp(-0.5 * np.square([a, b]) - _LOG_ROOT_TAU - log_mass[wide])
    mean[wide], square[wide] = at_a - at_b, 1 + a * at_a - b * at_b

    narrow = width <= _NARROW
    middle, width = (low[narrow] + high[narrow]) / 2, width[narrow]
    log_mass[narrow] = np.log(np.where(width > 0, width, 1)) - 0.5 * middle**2 - _LOG_ROOT_TAU
    mean[narrow], square[narrow] = middle, middle**2
    return Truncated(log_mass, sign * mean, square)


def hermite_coefficients(
    family: Family, mean: np.ndarray, sd: np.ndarray, context: Context, n_terms: int
) -> np.ndarray:
    """Return a_1, a_2, ... (term, case) of the residual, for W ~ N(mean, sd^2), each (case,).

    Integrating by parts, each step of f at x adds its height times phi(x) He_{k-1}(x) / sqrt(k!).
    """
    x = _GRID[:, None]
    bounds = family.bounds(family.observe(mean + sd * x, context), context)
    lower, upper = ((bound - mean) / sd for bound in bounds)
    heights = np.diff(truncate(lower, upper).mean, axis=0)
    # A lone step lies at the bound that its two sides share; several are lumped at their middle.
    places = (np.clip(upper[:-1], x[:-1], x[1:]) + np.clip(lower[1:], x[:-1], x[1:])) / 2
    row, case = np.nonzero(heights)
    place = places[row, case]
    previous, current = np.zeros(len(case)), heights[row, case] * normal_density(place)
    result = np.empty((n_terms, len(mean)))
    for k in range(1, n_terms + 1):
        result[k - 1] = np.bincount(case, current, len(mean)) / np.sqrt(k)
        previous, current = current, (place * current - np.sqrt(k - 1) * previous) / np.sqrt(k)
    return result


def invert_series(series: np.ndarray, target: np.ndarray, limit: np.ndarray | float) -> np.ndarray:
    """Solve sum_k series[k - 1] r^k = target for |r| <= limit, elementwise; series[0] is 1.

    The sum increases with r, but for rare events it is nearly flat on one side, where noise would
    throw r to the limit. So r stays within 3 times the target, its value to first order.
    """
    reach = np.minimum(limit, 3 * np.abs(target))
    low, high = np.where(target < 0, -reach, 0), np.where(target > 0, reach, 0)
    slopes = series * np.arange(1, len(series) + 1).reshape(-1, *[1] * target.ndim)
    r = np.clip(target, low, high)
    for _ in range(40):
        excess = r * polynomial.polyval(r, series, tensor=False) - target
        low, high = np.where(excess < 0, r, low), np.where(excess > 0, r, high)
        slope = np.maximum(polynomial.polyval(r, slopes, tensor=False), 1e-12)
        newton = np.clip(r - excess / slope, -reach, reach)
        previous, r = r, np.where((low <= newton) & (newton <= high), newton, (low + high) / 2)
        if np.abs(r - previous).max() < 1e-7:
            break
    return r
