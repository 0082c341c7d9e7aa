"""Responses on their own ranges."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import fdmix
from tests.results.fits import quick_fit

pytestmark = pytest.mark.filterwarnings("error::fdmix.FdmixWarning")
RESPONSES = {"long": "gaussian", "short": "gaussian"}
RANGES = {"long": (0, 20), "short": (4, 10)}


def table(n=60, seed=0, ranges=RANGES, jitter=0.0):
    """Each response is a line in its own range, with a level and a slope that both share."""
    rng, parts = np.random.default_rng(seed), []
    level, slope = rng.normal(size=(2, n, 1)) * np.c_[[1, 0.6]][..., None]
    for name, (start, stop) in ranges.items():
        share = np.linspace(0, 1, 21 if name == "long" else 7) + np.zeros((n, 1))
        share[:, 1:-1] += jitter * rng.uniform(-1, 1, share[:, 1:-1].shape)
        y = rng.normal(2 * share + level + slope * (2 * share - 1), 0.3)
        columns = {"id": np.c_[:n], "t": (start + share * (stop - start)).round(9), name: y}
        parts.append(
            pd.DataFrame({k: np.broadcast_to(x, y.shape).ravel() for k, x in columns.items()})
        )
    return pd.concat(parts).assign(arm=lambda rows: rows["id"] % 2)


def dataset(rows):
    return fdmix.from_dataframe(rows, subject="id", t="t", responses=RESPONSES)


@pytest.fixture(scope="module")
def fit():
    return quick_fit(dataset(table()), "arm + s(t)", domain="own", draws=100, tune=60)


def test_every_result_is_nan_just_outside_the_range(fit):
    inside = (fit.data["t"] >= 4) & (fit.data["t"] <= 10)
    results = [
        *(fit.mean(), fit.mean(by="arm"), fit.mean(derivative=1), fit.contrast("arm")),
        *(fit.effect("arm"), fit.curves(), fit.variance_shares(fit.data["t"])),
        *(fit.predict()["estimate"], fit.eigenfunctions(1)["eigenfunctions"]),
        fit.correlation().sel(response2="long"),
    ]
    for result in results:
        assert result.sel(response="long").notnull().all()
        assert (result.sel(response="short").notnull() == inside).all(), result.name
    assert "t from 4 to 10" in repr(fit)


def test_the_slope_is_right_up_to_both_ends(fit):
    slopes = fit.mean([4, 7, 10], derivative=1).sel(response="short")
    assert (abs(slopes.mean(["chain", "draw"]) - 2 / 6) < 4 * slopes.std(["chain", "draw"])).all()


def test_a_responses_basis_and_smooth_are_those_that_it_has_alone(fit):
    rows = table().dropna(subset="short")
    data = fdmix.from_dataframe(rows, subject="id", t="t", responses={"short": "gaussian"})
    (alone,), own = (
        quick_fit(data, "arm + s(t)")._draws.model.responses,
        fit._draws.model.responses[1],
    )
    assert (own.formula, own.functions.basis) == (alone.formula, alone.functions.basis)
    assert own.functions.domain == alone.functions.domain


@pytest.mark.parametrize("source", ["fit", "fpca"])
def test_eigenfunctions_are_orthonormal_over_the_own_ranges(fit, source):
    pcs = fit.eigenfunctions(2) if source == "fit" else fdmix.fpca(fit.data, domain="own")
    functions = pcs["eigenfunctions"].isel(chain=0, draw=0, missing_dims="ignore")[:2]
    products = functions * functions.rename(component="other")
    gram = sum(products.sel(response=name).dropna("t").integrate("t") for name in RESPONSES)
    assert_allclose(gram, np.eye(2), atol=1e-8)


def test_fpca_recovers_responses_in_unrelated_units():
    ranges = {"long": (400, 700), "short": (0, 1)}
    pcs = fdmix.fpca(dataset(table(600, ranges=ranges)), domain="own")
    cross = pcs["covariance"].sel(response="long", response2="short", t=[400, 700], t2=[0, 1])
    assert_allclose(cross, [[1.36, 0.64], [0.64, 1.36]], atol=0.25)
    first = pcs["eigenfunctions"][0] ** 2
    sizes = [first.sel(response=name).dropna("t").integrate("t") for name in RESPONSES]
    assert_allclose(sizes, 0.5, atol=0.05)  # they count alike


@pytest.mark.parametrize("basis", [None, fdmix.FPCA()])
def test_one_response_predicts_another_on_a_disjoint_range(basis):
    ranges = {"long": (400, 700), "short": (0, 1)}
    fit = quick_fit(dataset(table(80, 0, ranges)), domain="own", basis=basis, draws=60, tune=60)
    new = dataset(table(40, 1, ranges))
    found = fit.predict(new.assign(y=new["y"].where(new["response"] == "long")))["estimate"]
    assert np.square(found - new["y"]).sel(response="short").mean() < 1.4 * 0.3**2


@pytest.mark.parametrize("call", [quick_fit, fdmix.fpca])
def test_without_the_option_a_short_response_draws_a_warning(call):
    with pytest.warns(fdmix.FdmixWarning, match="'short' is observed only from 4 to 10.*'own'"):
        call(dataset(table(20)))


def test_new_values_beyond_the_range_are_not_used(fit):
    new = dataset(table(2, ranges=RANGES | {"short": (4, 16)}))
    with pytest.warns(fdmix.FdmixWarning, match="6 new value.*'short' lie beyond"):
        found = fit.predict(new)
    kept = new["y"].where((new["t"] <= 10) | (new["response"] == "long"))
    xr.testing.assert_identical(found, fit.predict(new.assign(y=kept)))


def test_cross_validation_scores_the_values_at_the_ends_of_scattered_ranges():
    rows = table(12, jitter=0.02)
    rows["t"] += np.where(rows["short"].notna(), rows["id"] / 100, 0)
    options = {"folds": 2, "draws": 10, "tune": 10, "chains": 1, "progress": False}
    with pytest.warns(fdmix.ConvergenceWarning):
        scores = fdmix.cross_validate(dataset(rows), domain="own", seed=1, **options)
    assert scores["n"].tolist() == [12 * 21, 12 * 7]
