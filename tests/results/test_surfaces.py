"""Fits and components on a plane."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import fdmix
from fdmix.bases import Tensor
from fdmix.geometry.quadrature import weights_of
from fdmix.priors import RANGES, SECOND_RANGES, SURFACE_LEVEL, matern_factors
from tests.results import surfaces
from tests.results.fits import quick_fit
from tests.results.surfaces import dataset, surface_fit, table

pytestmark = pytest.mark.filterwarnings("error::fdmix.FdmixWarning")
SAMPLE = ["chain", "draw"]


@pytest.mark.parametrize("shape", ["square", "corner", "scattered"])
def test_the_mean_is_recovered_and_labelled_by_both_columns(shape):
    found = surface_fit(shape).mean().sel(response="depth")
    assert found["t"].values.tolist() == list(range(found.sizes["t"]))
    assert found.to_dataframe().loc[0, 0].set_index(["x", "y"]).index.is_monotonic_increasing
    z = (found.mean(SAMPLE) - surfaces.mean(found["x"], found["y"])) / found.std(SAMPLE)
    assert abs(z).max() < 4
    assert found.std(SAMPLE).max() < 0.5


def test_points_may_be_given_in_any_form_and_keep_their_order():
    fit, points = surface_fit(), {"x": [2, 0.25], "y": [0, 10]}
    whole = fit.mean().set_xindex(["x", "y"]).sel(x=0.25, y=10)
    for t in (points, pd.DataFrame(points), fit.mean(points)["t"]):
        found = fit.mean(t)
        assert found["x"].values.tolist() == points["x"]
        assert_allclose(found.isel(t=1), whole.squeeze())
    assert {"x", "y", "x2", "y2"} <= set(fit.covariance(points).coords)
    assert fit.mean(dict(zip("xy", np.meshgrid([0, 1], [1, 2, 3]), strict=True))).sizes["t"] == 6


@pytest.mark.parametrize("shape", ["square", "scattered"])
def test_new_subjects_are_predicted_at_points_that_nobody_had(shape):
    rows = table(10, "scattered", 1).query("0.1 < x < 1.9 and 0.5 < y < 9.5")
    seen, hidden = rows.iloc[::2], rows.iloc[1::2]
    found = surface_fit(shape).predict(dataset(seen), hidden)["estimate"].sel(response="depth")
    own = found.values[hidden["id"], np.arange(len(hidden))]
    assert np.mean((own - hidden["depth"]) ** 2) < 2 * 0.3**2


def test_the_order_of_the_columns_in_new_does_not_matter():
    rows, at = table(2, seed=1), {"x": 1.1, "y": 3}
    swapped = fdmix.from_dataframe(rows, subject="id", t=["y", "x"], responses=surfaces.RESPONSES)
    fit = surface_fit()
    xr.testing.assert_allclose(fit.predict(swapped, at), fit.predict(dataset(rows), at))


def test_a_covariate_of_the_point_is_that_of_the_closest_one():
    fit, at = surface_fit(), {"x": [1.05, 1.2], "y": 5}
    held = fit.mean(at, {"east": xr.DataArray([0, 1], dims="t")})
    assert_allclose(fit.mean(at), held)


def test_functions_that_no_data_touch_are_left_out():
    data = dataset(table(10, "corner"), {"depth": "gaussian"})
    fit = quick_fit(data, "1", basis=fdmix.BSpline(7), draws=4)
    assert fit.posterior.sizes["basis"] < 49
    found = fit.mean({"x": [0.3, 2], "y": [9, 10]})[0, 0, 0]
    assert found.isnull().values.tolist() == [False, True]
    (functions,) = (own.functions for own in fit._draws.model.responses)
    assert_allclose(functions.basis_values(fit._draws.observed[0].t).sum(axis=1), 1)


def test_the_prior_is_a_matern_field_with_a_range_along_each_axis():
    basis, points = (
        fdmix.BSpline(9) * fdmix.BSpline(8),
        np.array([0.2 + 3j, 1.2 + 3j, 0.2 + 8j, 1.8 + 6j]),
    )
    values, factor = (
        basis.evaluate(points, (0j, 2 + 10j)),
        matern_factors(basis, (0j, 2 + 10j))[20, 5],
    )
    lag = points[:, None] - points
    d = np.sqrt(3) * np.hypot(lag.real / 2 / RANGES[20], lag.imag / 10 / SECOND_RANGES[5])
    truth = SURFACE_LEVEL + (1 - SURFACE_LEVEL) * (1 + d) * np.exp(-d)
    assert_allclose(values @ factor @ factor.T @ values.T, truth, atol=0.01)


def test_a_polynomial_has_that_total_degree():
    points = np.add.outer(np.arange(4), 1j * np.arange(4)).ravel()
    assert Tensor.of(fdmix.Polynomial(2), points, (0j, 3 + 3j)).size == 6


def test_scattered_points_share_out_the_area_of_their_shape():
    points = np.random.default_rng(0).uniform(-1, 1, (3000, 2)) @ [1, 1j]
    assert weights_of(np.sort(points[abs(points) < 1])).sum() == pytest.approx(np.pi, rel=0.08)


@pytest.mark.parametrize("shape", ["square", "scattered"])
def test_fpca_recovers_the_components(shape):
    pcs = fdmix.fpca(dataset(table(400, shape)), n_components=3, standardize=False)
    truth = surfaces.shapes(pcs["x"].values, pcs["y"].values)
    assert_allclose(pcs["eigenvalues"], 2 * 20 * surfaces.VARIANCES, rtol=0.3)
    for found, own in zip(pcs["eigenfunctions"].values, truth, strict=True):
        assert (abs(found @ own) / np.linalg.norm(found, axis=1) / np.linalg.norm(own)).min() > 0.93
    assert pcs["noise_variance"][0] == pytest.approx(0.09, abs=0.05)
    assert_allclose((pcs["eigenfunctions"] ** 2 * pcs["weight"]).sum(["response", "t"]), 1)


def test_a_fits_eigenfunctions_are_orthonormal_under_the_trapezoid_rule():
    with warnings.catch_warnings():  # a mark would yield to the module's
        warnings.filterwarnings("ignore", ".*too close")  # as 40 subjects may leave them
        pcs = surface_fit().eigenfunctions(1)
    functions = pcs["eigenfunctions"][0, 0, 0].drop_vars(["t", "weight"])
    image = (functions**2).set_index(t=["x", "y"]).unstack("t")
    assert image.integrate(["x", "y"]).sum() == pytest.approx(1)


def test_the_checks_see_a_mean_that_is_too_stiff():
    rows = table(60)
    rows["depth"] += 0.2 * rows["x"] * rows["y"]
    with pytest.warns(fdmix.FdmixWarning, match=r"plain averages.* At x .* and y .*y \+ s\(t\)"):
        fit = quick_fit(dataset(rows, {"depth": "gaussian"}), "x + y", draws=60, tune=60)
    assert "x + y + s(t)" in fit.check().set_index("check").loc["mean too stiff", "advice"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.mean([0, 1]), "t must be a DataFrame or a dict with 'x' and 'y'"),
        (lambda fit: fit.mean({"x": [0, 1], "y": [1, 2, 3]}), "as many numbers for 'x' as for 'y'"),
        (lambda fit: fit.mean({"x": 3, "y": 1}), r"\(3, 1\) is outside .* \(0, 0\) to \(2, 10\)"),
        (lambda fit: fit.mean(derivative=1), "surface has no one slope"),
        (lambda fit: quick_fit(fit.data, "t"), "on a surface t is a point"),
        (lambda fit: quick_fit(fit.data, "s(x, y)"), r"write s\(t\)"),
        (
            lambda fit: quick_fit(fit.data, "x", basis=fdmix.BSpline(60) * fdmix.Fourier(99)),
            "limit",
        ),
        (lambda fit: quick_fit(fit.data.isel(t=slice(7)), "y"), "lie on one line.*t='y'"),
        (
            lambda fit: fit.predict(
                fdmix.from_dataframe(
                    table(2).query("x == 0"), subject="id", t="y", responses=surfaces.RESPONSES
                )
            ),
            "Read new with",
        ),
    ],
)
def test_what_has_no_meaning_gets_a_clear_error(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(surface_fit())


def test_a_surface_that_is_too_large_is_refused():
    images = xr.Dataset({"z": (("id", "x", "y"), np.random.default_rng(0).random((2, 257, 256)))})
    data = fdmix.from_xarray(images, subject="id", t=["x", "y"], responses={"z": "gaussian"})
    with pytest.raises(ValueError, match="65,792 points is over the limit of 65,536"):
        quick_fit(data)
