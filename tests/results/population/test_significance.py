import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.special import ndtr

import fdmix

Z = np.array([0.0, 0.5, -1.5, 2.3, -3.0])


def labelled(values, *dims):
    return xr.DataArray(values[None], dims=("chain", "draw", *dims))


@pytest.mark.parametrize(("columns", "n_tests"), [(1, 1), (5, 5)])
def test_p_is_sidaks_for_independent_locations_and_plain_for_equal_ones(columns, n_tests):
    noise = np.random.default_rng(0).normal(size=(40_000, columns))
    result = fdmix.curve_test(labelled(7 + 3 * (Z + noise), "t"), null=7)
    expected = 1 - (1 - 2 * ndtr(-abs(Z))) ** n_tests
    assert_allclose(result["p"], expected, rtol=0.1, atol=0.001)
    assert result["p_curve"] == result["p"].min()


@pytest.mark.parametrize("level", [0.01, 0.05, 0.1])
def test_p_is_below_a_level_just_where_that_band_excludes_the_null(level):
    rng = np.random.default_rng(1)
    walk = rng.normal(size=(4000, 3, 60)).cumsum(axis=2) / np.sqrt(np.arange(1, 61))
    draws = labelled(3 * np.exp(0.3 * (walk + np.linspace(-3.2, 3.2, 60))), "response", "t")
    band, result = fdmix.interval(draws, 1 - level, simultaneous=True), fdmix.curve_test(draws, 3)
    excludes = (band["lower"] > 3) | (band["upper"] < 3)
    assert excludes.any()
    assert ((result["p"] < level) == excludes).all()
    xr.testing.assert_identical(fdmix.curve_test(draws.chunk({"t": 7, "draw": 900}), 3), result)


def test_fixed_and_unknown_values():
    values = np.random.default_rng(2).normal(size=(200, 2, 4)) + 9
    values[:, 0, 0], values[:, 0, 1], values[:, 1] = 0, np.nan, np.nan
    result = fdmix.curve_test(labelled(values, "response", "t"))
    assert_allclose(result["p"][0], [1, np.nan, 1 / 200, 1 / 200])
    assert_allclose(result["p_curve"], [1 / 200, np.nan])


def test_a_ratio_tested_against_zero_draws_a_warning():
    ratios = labelled(np.exp(np.random.default_rng(3).normal(size=(50, 2))), "t")
    with pytest.warns(fdmix.FdmixWarning, match="null=1"):
        fdmix.curve_test(ratios.assign_attrs(no_effect=1))
    with pytest.raises(TypeError, match="null must be a number"):
        fdmix.curve_test(ratios, "1")
