import numpy as np
import pytest
import xarray as xr
from scipy import stats

import fdmix


@pytest.fixture
def draws():
    values = np.random.default_rng(0).normal(size=(2, 2000, 2, 10))
    return xr.DataArray(values, {"t": np.arange(10)}, ("chain", "draw", "response", "t"))


def test_pointwise_limits_are_quantiles(draws):
    draws[0, 0, 0, 0] = np.nan
    result = fdmix.interval(draws, 0.9)
    expected = np.quantile(draws.values, [0.05, 0.95], axis=(0, 1))
    np.testing.assert_allclose([result["lower"], result["upper"]], expected)
    np.testing.assert_allclose(result["estimate"], draws.values.mean(axis=(0, 1)))
    assert set(result.coords) == {"t"}


@pytest.mark.filterwarnings("error")
def test_a_mean_that_a_few_draws_carry_is_warned_of(draws):
    with pytest.warns(fdmix.FdmixWarning, match="20 of the 20 estimate.*median"):
        fdmix.interval(np.exp(8 * draws))
    fdmix.interval(np.exp(draws), prob=0.1)
    fdmix.interval(draws.copy(data=stats.norm.cdf(3 * draws - 9)))


def test_a_band_over_independent_points_has_sidaks_width(draws):
    band = fdmix.interval(draws, simultaneous=True)
    inside = ((band["lower"] <= draws) & (draws <= band["upper"])).all("t").mean(["chain", "draw"])
    np.testing.assert_allclose(inside, 0.95, atol=0.002)
    assert band["upper"].mean() == pytest.approx(stats.norm.ppf((1 + 0.95**0.1) / 2), abs=0.1)


def test_a_band_from_few_draws_holds_new_curves():
    curves = np.random.default_rng(0).normal(10, 1, (2300, 200, 10))
    draws = xr.DataArray(curves[:300], dims=["draw", "repeat", "t"])
    band = fdmix.interval(draws, simultaneous=True)
    inside = (band["lower"].values < curves[300:]) & (curves[300:] < band["upper"].values)
    assert inside.all(axis=2).mean() == pytest.approx(0.95, abs=0.005)


def test_a_band_keeps_probabilities_in_range_and_constants_constant(draws):
    probability = draws.copy(data=stats.norm.cdf(draws - 2))
    probability[..., 0] = 0.5
    band = fdmix.interval(probability, simultaneous=True)
    assert (band["lower"] > 0).all() and (band["upper"] < 1).all()
    assert (band.isel(t=0).to_dataarray() == 0.5).all()


@pytest.mark.parametrize("simultaneous", [False, True])
@pytest.mark.parametrize("chunks", [{"t": 3}, {"chain": 1, "draw": 700}])
def test_chunked_equals_eager(draws, chunks, simultaneous):
    result = fdmix.interval(draws.chunk(chunks), simultaneous=simultaneous)
    xr.testing.assert_allclose(result, fdmix.interval(draws, simultaneous=simultaneous))


def test_scalar_draws_and_bad_input(draws):
    assert fdmix.interval(draws[0, :, 0, 0], simultaneous=True)["upper"].dims == ()
    with pytest.raises(TypeError, match="chain and draw"):
        fdmix.interval(draws.mean(["chain", "draw"]))
    with pytest.raises(ValueError, match=r"between 0 and 1.*not 1"):
        fdmix.interval(draws, 1)
