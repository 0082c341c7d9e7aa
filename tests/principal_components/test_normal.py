import numpy as np
import pytest
from scipy import stats

from fdmix.families import Binary, Censored, Context, Count, Gaussian, Ordinal
from fdmix.principal_components.normal import N_TERMS, hermite_coefficients, invert_series, truncate


def test_truncated_moments_equal_scipy():
    lower = np.array([-np.inf, 0.3, -1, 40, -np.inf, 9, 1])
    upper = np.array([0.5, np.inf, 2, np.inf, -40, 9.5, 1.01])
    normal, reference = truncate(lower, upper), stats.truncnorm(lower, upper)
    np.testing.assert_allclose(normal.mean, reference.mean(), rtol=1e-8)
    np.testing.assert_allclose(normal.square, reference.var() + reference.mean() ** 2, rtol=1e-8)


def test_a_point_and_a_sliver_have_the_density():
    normal = truncate(np.array([1.5, 1.5]), np.array([1.5, 1.5 + 1e-9]))
    np.testing.assert_allclose(np.exp(normal.log_mass), stats.norm.pdf(1.5) * np.r_[1, 1e-9], 1e-6)
    np.testing.assert_allclose(normal.information, 1)


@pytest.mark.parametrize("r", [-0.6, 0.0, 0.3, 0.9])
def test_inversion_gives_the_tetrachoric_correlation(r):
    mean = np.array([0.4, -0.7])
    a = hermite_coefficients(Binary(), mean, np.ones(2), Context(), N_TERMS)
    both = stats.multivariate_normal(cov=[[1, r], [r, 1]]).cdf(mean)
    first_order = (both - stats.norm.cdf(mean).prod()) / stats.norm.pdf(mean).prod()
    series = a.prod(axis=1, keepdims=True) / a[0].prod()
    assert invert_series(series, np.array([first_order]), 1.0) == pytest.approx(r, abs=1e-3)


@pytest.mark.parametrize(
    "family", [Gaussian(), Ordinal([0, 1, 2]), Count(), Count("sqrt"), Censored(0.25, 2)], ids=repr
)
def test_mehler_sum_equals_simulated_products(family):
    x = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.7], [0.7, 1]], 100_000)
    mean, sd, context = np.array([0.2, 1.1]), np.array([1.3, 0.8]), Context(np.array([0, 1.0]))
    bounds = family.bounds(family.observe(mean + sd * x, context), context)
    products = truncate(*((bound - mean) / sd for bound in bounds)).mean.prod(axis=1)
    a = hermite_coefficients(family, mean, sd, context, N_TERMS)
    expected = 0.7 ** np.arange(1, N_TERMS + 1) @ a.prod(axis=1)
    assert products.mean() == pytest.approx(expected, abs=4 * stats.sem(products))


def test_noise_on_the_flat_side_does_not_reach_the_limit():
    a = hermite_coefficients(Binary(), np.array([-2.5]), np.ones(1), Context(), N_TERMS)
    assert -0.61 < invert_series(a**2 / a[0] ** 2, np.array([-0.2]), 1.0)[0] < -0.2
