"""The log density of one observation of each direct family, with its derivatives.

Each takes the observation's two numbers, its eta, the log of its scale, and two more parameters.
It returns the log density, its derivatives by the last four, and a positive measure of the
information on eta. Terms without a parameter are left out, so a count of 0 has its exact log.

The same code serves both precisions. In single precision the log density is needed only at a
count of 0, and the derivatives only steer a proposal.
"""

from fdmix.sampler.machinery.compilation import inline
from fdmix.sampler.machinery.lanes import Lanes, if_less, is_single, rounded_like, spread, zero_like
from fdmix.sampler.machinery.links import (
    digamma_gap,
    exp,
    expm1,
    log1p,
    log_gamma,
    log_near_one,
    log_rising,
    logistic,
    times_digamma,
)
from fdmix.sampler.machinery.special import DENSITY_AT_0, log, maximum, rough_hazard
from fdmix.sampler.machinery.truncated import OPEN, log_mass, masses, reflect

Terms = tuple[Lanes, Lanes, Lanes, Lanes, Lanes, Lanes]

_NARROW = 1e-4  # in sds; a narrower interval has the density at its middle


@inline
def binomial_logit(y: Lanes, n: Lanes, eta: Lanes, _: Lanes, __: Lanes, ___: Lanes) -> Terms:
    """Return them for y successes in n trials."""
    (p, q, log_p, log_q), none = logistic(eta), zero_like(eta)
    return y * log_p + (n - y) * log_q, y * q - (n - y) * p, none, none, none, n * p * q


@inline
def _log_above(edge: Lanes) -> Lanes:
    near = edge + spread(0.0)
    return rounded_like(log_mass(near, masses(near, spread(OPEN), False)[1]), edge)


@inline
def binomial_probit(y: Lanes, n: Lanes, eta: Lanes, _: Lanes, __: Lanes, ___: Lanes) -> Terms:
    """Return them for y successes in n trials."""
    (low, up), (high, down), none = rough_hazard(-eta), rough_hazard(eta), zero_like(eta)
    value = y * _log_above(-eta) + (n - y) * _log_above(eta)
    information = y * up * abs(up - low) + (n - y) * down * abs(down - high)
    return value, y * up - (n - y) * down, none, none, none, information


@inline
def ordinal_logit(_: Lanes, __: Lanes, eta: Lanes, ___: Lanes, low: Lanes, high: Lanes) -> Terms:
    """Return them for eta plus logistic noise between two cutpoints."""
    below, not_below, _, log_not_below = logistic(low - eta)
    not_above, above, log_not_above, _ = logistic(high - eta)
    by_width = 1.0 / expm1(maximum(high - low, 1e-12))
    value = log_not_below + log_not_above - log1p(by_width)
    information = below * not_below + above * not_above
    return value, below - above, zero_like(eta), -below - by_width, above + by_width, information


@inline
def poisson(y: Lanes, log_exposure: Lanes, eta: Lanes, _: Lanes, __: Lanes, ___: Lanes) -> Terms:
    """Return them for a count."""
    mean, none = exp(eta + log_exposure), zero_like(eta)
    return y * (eta + log_exposure) - mean, y - mean, none, none, none, mean


@inline
def negative_binomial(
    y: Lanes, log_exposure: Lanes, eta: Lanes, log_size: Lanes, _: Lanes, __: Lanes
) -> Terms:
    """Return them for a count whose variance is mean + mean^2 / size."""
    size, none = exp(log_size), zero_like(eta)
    p, q, log_p, log_q = logistic(eta + log_exposure - log_size)
    value, by_eta = y * log_p + size * log_q, y * q - size * p
    if not is_single(eta):
        value += log_rising(size, y)
    # For a large size the terms nearly cancel, so the two logs are taken as one.
    by_size = log_near_one(q + y / (size + 1.0) * q, (by_eta - p) / (size + 1.0))
    by_size += digamma_gap(y + size) - digamma_gap(size)
    return value, by_eta, size * by_size + y / (y + size) - by_eta, none, none, (y + size) * p * q


@inline
def gamma(log_y: Lanes, is_zero: Lanes, eta: Lanes, log_shape: Lanes, _: Lanes, __: Lanes) -> Terms:
    """Return them for a positive amount. A zero has no density."""
    shape, none, there = exp(log_shape), zero_like(eta), 1.0 - is_zero
    ratio = exp(log_y - eta)
    misfit, value = log_y - eta - ratio, none
    if not is_single(eta):
        value += shape * (log_shape + misfit) - log_gamma(shape)
    by_shape = 1.0 + shape * (misfit + 1.0 - log1p(1.0 / shape) - digamma_gap(shape))
    value = if_less(0.75, is_zero, -OPEN, value)
    return value, there * shape * (ratio - 1.0), there * by_shape, none, none, there * shape


@inline
def beta(
    log_y: Lanes, log_rest: Lanes, eta: Lanes, log_precision: Lanes, low: Lanes, high: Lanes
) -> Terms:
    """Return them for a proportion. In place of a log of 0 stands a 1."""
    lowest = if_less(0.75, log_y, -OPEN, if_less(0.75, log_rest, high, low))
    highest = if_less(0.75, log_y, low, if_less(0.75, log_rest, OPEN, high))
    value, by_eta, _, by_lowest, by_highest, information = ordinal_logit(
        eta, eta, eta, eta, lowest, highest
    )
    by_low = if_less(0.75, log_y, by_highest, if_less(0.75, log_rest, 0.0, by_lowest))
    by_high = if_less(0.75, log_y, 0.0, if_less(0.75, log_rest, by_lowest, by_highest))
    inside, precision = if_less(0.75, maximum(log_y, log_rest), 0.0, 1.0), exp(log_precision)
    p, q, _, _ = logistic(eta)
    a, b = p * precision, q * precision
    if not is_single(eta):
        constant = log_gamma(precision) - log_gamma(a) - log_gamma(b)
        value += inside * (constant + a * log_y + b * log_rest)
    by_a, by_b = a * log_y - times_digamma(a), b * log_rest - times_digamma(b)
    information += inside * (q * q * (1.0 + a * a / (a + 0.5)) + p * p * (1.0 + b * b / (b + 0.5)))
    by_precision = inside * (times_digamma(precision) + by_a + by_b)
    by_eta += inside * (q * by_a - p * by_b)
    return value, by_eta, by_precision, by_low, by_high, information


@inline
def student(y: Lanes, _: Lanes, eta: Lanes, log_sd: Lanes, log_excess: Lanes, __: Lanes) -> Terms:
    """Return them for Student's t, whose degrees of freedom are 1 plus the excess."""
    weight, df, none = exp(-log_sd), 1.0 + exp(log_excess), zero_like(eta)
    z, half = (y - eta) * weight, 0.5 * df
    pull, stretch = (df + 1.0) * z / (df + z * z), log1p(z * z / df)
    value = -log_sd - (half + 0.5) * stretch
    if not is_single(eta):
        value += log_rising(half, none + 0.5) - 0.5 * log(df)
    digammas = log1p(0.5 / (half + 1.0)) + digamma_gap(half + 0.5) - digamma_gap(half)
    by_df = 0.5 * (digammas - 2.0 / (df + 1.0) + (1.0 + pull * z) / df - stretch)
    information = (df + 1.0) / (df + 3.0) * weight * weight
    return value, pull * weight, pull * z - 1.0, by_df * (df - 1.0), none, information


@inline
def normal(y: Lanes, _: Lanes, eta: Lanes, log_sd: Lanes, __: Lanes, ___: Lanes) -> Terms:
    """Return them for a value with normal noise."""
    weight, none = exp(-log_sd), zero_like(eta)
    z = (y - eta) * weight
    return -log_sd - 0.5 * z * z, z * weight, z * z - 1.0, none, none, weight * weight


@inline
def normal_interval(
    end: Lanes, width: Lanes, eta: Lanes, log_sd: Lanes, _: Lanes, __: Lanes
) -> Terms:
    """Return them for eta plus normal noise, from a finite end to that plus a signed width."""
    weight, none = exp(spread(0.0) - log_sd), zero_like(eta)
    one, size = (end - eta) * weight, abs(width) * weight
    other = one + width * weight
    sign, near, far = reflect(-maximum(-one, -other), maximum(one, other))
    _, mass, _, at_near, at_far = masses(near, far, True)
    middle = 0.5 * (one + other)
    at_point = log(maximum(abs(width) + spread(0.0), 1e-30) * DENSITY_AT_0) - log_sd
    value = if_less(size, _NARROW, at_point - 0.5 * middle * middle, log_mass(near, mass))
    mean = if_less(size, _NARROW, middle, sign * (at_near - at_far) / mass)
    by_sd = if_less(size, _NARROW, middle * middle - 1.0, (near * at_near - far * at_far) / mass)
    information = abs(mean * mean - by_sd) * weight * weight
    by_eta, by_sd = rounded_like(mean * weight, eta), rounded_like(by_sd, eta)
    return rounded_like(value, eta), by_eta, by_sd, none, none, rounded_like(information, eta)


OF_AN_SD = student, normal, normal_interval  # the others' scale is a precision, or there is none
DENSITIES = {
    own.__name__: own
    for own in (
        *(binomial_logit, binomial_probit, ordinal_logit, poisson, negative_binomial),
        *(gamma, beta, student, normal, normal_interval),
    )
}
