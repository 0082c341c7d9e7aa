"""The vector functions against SciPy's."""

import numpy as np
import pytest
from scipy import special, stats

from fdmix.sampler.machinery.lanes import WIDTH
from fdmix.sampler.machinery.parts import part
from fdmix.sampler.machinery.random import fill_normal, gamma, uniform, uniform_lanes
from fdmix.sampler.machinery.special import bell, log, rough_hazard, scaled_tail
from fdmix.sampler.machinery.truncated import OPEN, log_mass, masses, quantile, reflect
from fdmix.sampler.machinery.views import Counter, LaneMatrix, LaneVector, Matrix, lanes


@part
def elementary(x: LaneVector, out: LaneMatrix) -> None:
    for k in range(out.shape[1]):
        out[0, k], out[1, k] = log(x[k]), bell(x[k])
        out[2, k], out[3, k] = scaled_tail(x[k]), rough_hazard(x[k] - 5.0)[1]


@part
def truncated(low: LaneVector, high: LaneVector, shares: LaneVector, out: LaneMatrix) -> None:
    for k in range(out.shape[1]):
        sign, near, far = reflect(low[0], high[0])
        x, information = quantile(near, far, True, shares[k])
        out[0, k], out[1, k] = sign * x, information
        out[2, k] = log_mass(near, masses(near, far, True)[1])


@part
def variates(rng: Counter, uniforms: Matrix, normals: Matrix, gammas: Matrix) -> None:
    lanes(uniforms)[0] = uniform_lanes(rng)
    rng[0] = 1
    for k in range(WIDTH):
        uniforms[1, k] = uniform(rng)
    fill_normal(rng, lanes(normals), len(normals))
    for k in range(len(gammas)):
        gammas[k, 0], gammas[k, 1] = gamma(rng, 0.3), gamma(rng, 4.0)


def test_elementary_functions():
    x = np.geomspace(1e-9, 500, 100 * WIDTH).reshape(-1, WIDTH)
    out = np.empty((4, *x.shape))
    elementary(x, out)
    np.testing.assert_allclose(out[0], np.log(x), rtol=1e-14, atol=1e-15)
    np.testing.assert_allclose(out[1], np.exp(-x / 2), rtol=1e-13)
    np.testing.assert_allclose(out[2], special.erfcx(x / np.sqrt(2)) / 2, rtol=1e-12)
    hazard = np.sqrt(2 / np.pi) / special.erfcx((x - 5) / np.sqrt(2))
    np.testing.assert_allclose(out[3], hazard, rtol=1e-4)


@pytest.mark.parametrize(
    ("low", "high"),
    [
        *[(edge, OPEN) for edge in (-40, -3, 0, 0.5, 8, 40, 100)],
        *[(-OPEN, -40), (-OPEN, 2), (-1, 2), (-2, 1), (40, 40.01), (-41, -40), (-1e-3, 2e-3)],
    ],
)
def test_truncated_normal_is_right_far_out(low, high):
    tails = np.geomspace(1e-9, 0.5, 2 * WIDTH)
    shares = np.r_[tails, 1 - tails].reshape(-1, WIDTH)
    out = np.empty((3, *shares.shape))
    truncated(np.full((1, WIDTH), float(low)), np.full((1, WIDTH), float(high)), shares, out)
    exact = stats.truncnorm(low if low > -OPEN else -np.inf, high if high < OPEN else np.inf)
    # A share is counted from the end that is further from 0.
    mirrored = stats.truncnorm(-exact.args[1], -exact.args[0])  # isf loses digits to 1 - share
    expected = exact.ppf(shares) if low + high < 0 else -mirrored.ppf(shares)
    np.testing.assert_allclose(out[0], expected, rtol=0, atol=1e-6)
    middle = exact.median()
    np.testing.assert_allclose(out[2], stats.norm.logpdf(middle) - exact.logpdf(middle), atol=1e-9)
    if max(low, -high) < 10:
        np.testing.assert_allclose(out[1], 1 - exact.var(), atol=1e-7)


def test_random_variates():
    uniforms, normals, gammas = np.empty((2, WIDTH)), np.empty((5001, WIDTH)), np.empty((20000, 2))
    variates(np.array([1], dtype=np.uint64), uniforms, normals, gammas)
    np.testing.assert_array_equal(uniforms[0], uniforms[1])
    assert uniforms[0, 0] == pytest.approx(0xE220A8397B1DCDAF / 2**64, abs=1e-15)  # as published
    assert stats.kstest(normals.ravel(), "norm").pvalue > 1e-3
    pairs = np.hstack([normals[:-1:2], normals[1::2]])
    for values in (pairs, pairs**2):
        assert np.abs(np.corrcoef(values.T) - np.eye(2 * WIDTH)).max() < 4.8 / np.sqrt(len(pairs))
    for column, shape in zip(gammas.T, (0.3, 4.0), strict=True):
        assert stats.kstest(column, "gamma", (shape,)).pvalue > 1e-3
