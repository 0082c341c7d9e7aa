import numpy as np
import pytest
from scipy.interpolate import BSpline

import fdmix

HOURS, DOMAIN = np.arange(24.0), (0.0, 23.0)


def test_splines_are_cubic_on_equal_knots():
    knots = np.r_[[0] * 3, np.linspace(0, 23, 6), [23] * 3]
    expected = BSpline.design_matrix(HOURS, knots, 3).toarray()
    np.testing.assert_allclose(fdmix.BSpline(8).evaluate(HOURS, DOMAIN), expected, atol=1e-12)


@pytest.mark.parametrize("basis", [fdmix.BSpline(6, periodic=True), fdmix.Fourier(5)], ids=repr)
def test_periodic_bases_join_smoothly_after_one_more_step(basis):
    basis = basis.resolve(HOURS)
    assert basis.period == 24
    values = basis.evaluate(24 + 0.01 * np.arange(-2, 3), DOMAIN)
    np.testing.assert_allclose(values[2], basis.evaluate(HOURS, DOMAIN)[0], atol=1e-12)
    assert np.abs(np.diff(values, 3, axis=0)).max() < 1e-6
    assert np.linalg.matrix_rank(basis.evaluate(HOURS, DOMAIN)) == basis.size


@pytest.mark.parametrize("basis", [fdmix.Fourier(7, period=1), fdmix.Polynomial(4)], ids=repr)
def test_orthonormal_bases(basis):
    nodes, weights = np.polynomial.legendre.leggauss(40)
    values = basis.evaluate((nodes + 1) / 2, (0, 1))
    np.testing.assert_allclose(values.T * weights / 2 @ values, np.eye(basis.size), atol=1e-10)


def test_too_few_locations_name_a_way_out():
    with pytest.raises(ValueError, match=r"at least 4 distinct.*Polynomial\(degree=1\)"):
        fdmix.BSpline().resolve(HOURS[:2])


@pytest.mark.parametrize(
    "make",
    [
        lambda: fdmix.BSpline(3),
        lambda: fdmix.BSpline(10**9),
        lambda: fdmix.BSpline(8.5),
        lambda: fdmix.Fourier(period=0),
        lambda: fdmix.FPCA(pve=99),
        lambda: fdmix.FPCA(method="paper"),
    ],
)
def test_bad_options_are_refused(make):
    with pytest.raises((TypeError, ValueError), match="must be"):
        make()
