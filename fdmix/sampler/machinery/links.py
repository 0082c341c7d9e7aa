"""What the likelihoods with a link are made of, on lanes, to the precision of their argument."""

import math

import numpy as np
from scipy.special import digamma

from fdmix.sampler.machinery.compilation import inline
from fdmix.sampler.machinery.lanes import (
    Lanes,
    if_less,
    is_single,
    polynomial,
    split_float,
    split_power,
)
from fdmix.sampler.machinery.special import ATANH, EXP2, fitted, log, maximum

_LARGEST = 60.0  # of an exponent, so that a product of results stays within single precision
_LOG_2, _ROOT_2 = math.log(2), math.sqrt(2)
_SHORT_EXP2, _SHORT_ATANH = fitted(np.exp2, 6, 0.5), ATANH[:5]
_EXPM1 = tuple(1 / math.factorial(k) for k in range(1, 8))
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360)
_GAP = fitted(lambda s: (digamma(x := 2 / (1 + s)) - np.log(x)) * x, 8, 1.0)


@inline
def exp(x: Lanes) -> Lanes:
    """Return e^x, with x held within 60 of 0."""
    power, rest = split_power(-maximum(-maximum(x, -_LARGEST), -_LARGEST) * (1 / _LOG_2))
    return power * (polynomial(rest, _SHORT_EXP2) if is_single(x) else polynomial(rest, EXP2))


@inline
def expm1(x: Lanes) -> Lanes:
    """Return e^x - 1 for x >= 0."""
    return if_less(x, 0.04, x * polynomial(x, _EXPM1), exp(x) - 1.0)


@inline
def log_near_one(ratio: Lanes, excess: Lanes) -> Lanes:
    """Return the log of a ratio, which is 1 + excess; near 1 the excess has more of its digits."""
    exponent, mantissa = split_float(ratio)
    size = abs(excess)
    s = if_less(size, 0.29, excess, mantissa - _ROOT_2) / if_less(
        size, 0.29, excess + 2.0, mantissa + _ROOT_2
    )
    series = polynomial(s * s, _SHORT_ATANH) if is_single(s) else polynomial(s * s, ATANH)
    return if_less(size, 0.29, 0.0, (exponent + 0.5) * _LOG_2) + s * series


@inline
def log1p(x: Lanes) -> Lanes:
    """Return log(1 + x) for x >= 0."""
    return log_near_one(1.0 + x, x)


@inline
def logistic(x: Lanes) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Return p = 1 / (1 + e^-x) and 1 - p, and then the logs of both."""
    small = exp(-abs(x))
    large = 1.0 / (1.0 + small)
    log_large = -log1p(small)
    return (
        if_less(x, 0.0, small * large, large),
        if_less(x, 0.0, large, small * large),
        log_large - maximum(-x, 0.0),
        log_large - maximum(x, 0.0),
    )


@inline
def _stirling(x: Lanes) -> tuple[Lanes, Lanes]:
    """Return the series at x + 8, and the product from x to x + 7 that leads back from there."""
    z, pair = x + 8.0, x * (x + 7.0)
    product = pair * (pair + 6.0) * (pair + 10.0) * (pair + 12.0)
    return polynomial(1.0 / (z * z), _STIRLING) / z, product


@inline
def log_gamma(x: Lanes) -> Lanes:
    """Return log Gamma(x) for x > 0 in double precision."""
    series, product = _stirling(x)
    return (x + 7.5) * log(x + 8.0) - x + (0.5 * math.log(2 * math.pi) - 8) + series - log(product)


@inline
def log_rising(x: Lanes, more: Lanes) -> Lanes:
    """Return log Gamma(x + more) - log Gamma(x), without losing its digits to a large x."""
    (series, product), (later_series, later_product) = _stirling(x), _stirling(x + more)
    result = (x + 7.5) * log1p(more / (x + 8.0)) + more * (log(x + more + 8.0) - 1.0)
    return result + (later_series - series) - log(later_product / product)


@inline
def digamma_gap(x: Lanes) -> Lanes:
    """Return psi(x + 1) - log(x + 1) for x >= 0, to about 6 digits."""
    inverse = 1.0 / (x + 1.0)
    return inverse * polynomial(2.0 * inverse - 1.0, _GAP)


@inline
def times_digamma(x: Lanes) -> Lanes:
    """Return x psi(x), to about 6 digits."""
    return x * (log1p(x) + digamma_gap(x)) - 1.0
