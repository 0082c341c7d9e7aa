"""Elementary and normal-tail functions on lanes, from polynomials, to about 14 digits."""

import math
from collections.abc import Callable

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from scipy.special import erfcx

from fdmix.sampler.machinery.compilation import inline
from fdmix.sampler.machinery.lanes import Lanes, if_less, polynomial, split_float, split_power, sqrt

DENSITY_AT_0 = 1 / math.sqrt(2 * math.pi)
_LOG_2 = math.log(2)
_PIVOT = 4.0  # (x - pivot) / (x + pivot) maps the half line to [-1, 1]


def fitted(
    function: Callable[..., np.ndarray], degree: int, half_width: float
) -> tuple[float, ...]:
    """Return the coefficients of a polynomial that follows a function around 0."""
    series = Chebyshev.interpolate(function, degree, domain=(-half_width, half_width))
    return tuple(map(float, series.convert(kind=Polynomial).coef))


def _flattened_tail(s: np.ndarray) -> np.ndarray:
    x = _PIVOT * (1 + s) / (1 - s)
    return erfcx(x / np.sqrt(2)) / 2 * (x + _PIVOT)


EXP2 = tuple(_LOG_2**k / math.factorial(k) for k in range(13))
ATANH = tuple(2 / (2 * k + 1) for k in range(10))
_SINE = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(11))
_COSINE = tuple((-1) ** k / math.factorial(2 * k) for k in range(11))
_TAIL = fitted(_flattened_tail, 21, 1.0)
_ROUGH_EXP2, _ROUGH_TAIL = fitted(np.exp2, 4, 0.5), fitted(_flattened_tail, 7, 1.0)


@inline
def maximum(x: Lanes, y: Lanes) -> Lanes:
    """Return the larger in each lane; NaN in x stays."""
    return if_less(x, y, y, x)


@inline
def within(x: Lanes, limit: float) -> Lanes:
    """Return x, brought to at most `limit` from 0."""
    return -maximum(-maximum(x, -limit), -limit)


@inline
def bell(square: Lanes) -> Lanes:
    """Return exp(-square / 2), but at least 2^-400, which keeps products off the subnormals."""
    power, rest = split_power(maximum(square * (-0.5 / _LOG_2), -400.0))
    return power * polynomial(rest, EXP2)


@inline
def log(x: Lanes) -> Lanes:
    """Return the natural logarithm of a positive x."""
    exponent, mantissa = split_float(x)
    s = (mantissa - math.sqrt(2)) / (mantissa + math.sqrt(2))
    return (exponent + 0.5) * _LOG_2 + s * polynomial(s * s, ATANH)


@inline
def circle(turn: Lanes) -> tuple[Lanes, Lanes]:
    """Return the cosine and sine of 2 pi (turn - 1/2), for a turn from 0 to 1."""
    half = (turn - 0.5) * math.pi
    sine, cosine = half * polynomial(half * half, _SINE), polynomial(half * half, _COSINE)
    return (cosine - sine) * (cosine + sine), 2.0 * sine * cosine


@inline
def scaled_tail(x: Lanes) -> Lanes:
    """Return P(Z > x) exp(x^2 / 2) for x >= 0, which neither underflows nor loses digits."""
    shrink = 1.0 / (x + _PIVOT)
    return shrink * polynomial((x - _PIVOT) * shrink, _TAIL)


@inline
def _rough_bell(square: Lanes) -> Lanes:
    power, rest = split_power(square * (-0.5 / _LOG_2))
    return power * polynomial(rest, _ROUGH_EXP2)


@inline
def rough_hazard(x: Lanes) -> tuple[Lanes, Lanes]:
    """Return x, raised to -8 where nothing changes below, and phi(x) / P(Z > x) to 5 digits."""
    x = maximum(x, -8.0)
    shifted, negative = abs(x) + _PIVOT, if_less(x, 0.0, x, 0.0)
    height = _rough_bell(negative * negative)
    tail = polynomial(1.0 - 2 * _PIVOT / shifted, _ROUGH_TAIL)
    return x, DENSITY_AT_0 * height * shifted / if_less(x, 0.0, shifted - height * tail, tail)


@inline
def rough_hazards(near: Lanes, width: Lanes) -> tuple[Lanes, Lanes]:
    """Return phi at each end of an interval over its mass, for near >= -8 and width >= 0.05."""
    negative = if_less(near, 0.0, near, 0.0)
    height = _rough_bell(negative * negative)
    far_height = height * _rough_bell(-maximum(-width * (near + near + width), -64.0))
    shrink, far_shrink = 1.0 / (abs(near) + _PIVOT), 1.0 / (near + width + _PIVOT)
    tail = height * shrink * polynomial(1.0 - 2 * _PIVOT * shrink, _ROUGH_TAIL)
    far_tail = far_height * far_shrink * polynomial(1.0 - 2 * _PIVOT * far_shrink, _ROUGH_TAIL)
    per_mass = DENSITY_AT_0 / (if_less(near, 0.0, 1.0 - tail, tail) - far_tail)
    return height * per_mass, far_height * per_mass


@inline
def tail_quantile(log_tail: Lanes) -> Lanes:
    """Return the x >= 0 with log P(Z > x) = log_tail."""
    return refined_tail_quantile(rough_tail_quantile(log_tail), log_tail)


@inline
def rough_tail_quantile(log_tail: Lanes) -> Lanes:
    """Return that to within 5e-4, by Abramowitz and Stegun's 26.2.23."""
    root = sqrt(-2.0 * log_tail)
    return root - polynomial(root, (2.515517, 0.802853, 0.010328)) / polynomial(
        root, (1.0, 1.432788, 0.189269, 0.001308)
    )


@inline
def refined_tail_quantile(x: Lanes, log_tail: Lanes) -> Lanes:
    """Return x after one step of Halley's method, which cubes its error."""
    tail = scaled_tail(x)
    excess = log(tail) - 0.5 * x * x - log_tail
    return x + excess * tail / (DENSITY_AT_0 + 0.5 * excess * (DENSITY_AT_0 - x * tail))
