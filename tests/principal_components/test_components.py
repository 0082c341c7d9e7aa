"""What fpca returns, its options and its errors."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import fdmix
from fdmix import Binary, Gaussian
from fdmix.principal_components import latent_basis
from tests.principal_components.curves import T, make, relative_error

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(scope="module")
def data():
    return make([Gaussian(), Binary()], 120)[0]


@pytest.fixture(scope="module")
def pcs(data):
    return fdmix.fpca(data, pve=1)


def gram(pcs):
    functions = pcs["eigenfunctions"]
    products = functions * functions.rename(component="other")
    return products.integrate("t").sum("response").values


def test_dimensions(pcs):
    assert {name: variable.dims for name, variable in pcs.data_vars.items()} == {
        "latent_mean": ("response", "t"),
        "covariance": ("response", "t", "response2", "t2"),
        "eigenvalues": ("component",),
        "explained": ("component",),
        "eigenfunctions": ("component", "response", "t"),
        "scores": ("subject", "component"),
        "noise_variance": ("response",),
        "scale": ("response",),
    }


def test_components_rebuild_the_covariance(data, pcs):
    functions = (pcs["eigenfunctions"] * pcs["scale"]).values
    rebuilt = np.einsum("k,kps,kqt->psqt", pcs["eigenvalues"], functions, functions)
    np.testing.assert_allclose(rebuilt, pcs["covariance"], atol=1e-8)
    np.testing.assert_allclose(pcs["scale"], [data["y"][:, 0].std(ddof=1), 1])
    assert pcs["explained"].sum() == pytest.approx(1)
    assert (pcs["eigenvalues"] > 0).all()
    flat = pcs["eigenfunctions"].values.reshape(len(functions), -1)
    assert (flat.max(axis=1) == np.abs(flat).max(axis=1)).all()


def test_orthonormal_on_uneven_grids(data):
    for result in (fdmix.fpca(data.isel(t=[0, 1, 2, 3, 5, 9, 14, 19])), fdmix.fpca(data, t=T**2)):
        np.testing.assert_allclose(gram(result), np.eye(result.sizes["component"]), atol=1e-8)


def test_a_partial_grid_only_selects(data, pcs):
    xr.testing.assert_allclose(fdmix.fpca(data, pve=1, t=T[3:5]), pcs.isel(t=[3, 4], t2=[3, 4]))


def test_thresholds(data, pcs):
    shares = pcs["explained"].values

    def count(**options):
        return fdmix.fpca(data, **options).sizes["component"]

    assert count(pve=shares[0] - 1e-6) == 1
    assert count(pve=shares[0] + 1e-6) == 2
    assert count(pve=0.1, min_share=shares[2] + 1e-6) == 3
    assert count(pve=0.1, n_components=4) == 4
    with pytest.warns(fdmix.FdmixWarning, match="positive eigenvalues"):
        assert count(n_components=200) == len(shares)


@pytest.mark.parametrize("seen", [5, len(T)])
def test_gaussian_scores_are_conditional_expectations(data, seen):
    one = data.isel(response=[0]).copy(deep=True)
    one["y"][0, 0, seen:] = np.nan
    pcs = fdmix.fpca(one).isel(response=0, response2=0)
    cross = (pcs["eigenvalues"] * pcs["eigenfunctions"] * pcs["scale"]).values[:, :seen]
    variance = pcs["covariance"].values[:seen, :seen] + pcs["noise_variance"].item() * np.eye(seen)
    residual = (one["y"][0, 0] - pcs["latent_mean"]).values[:seen]
    np.testing.assert_allclose(pcs["scores"][0], cross @ np.linalg.solve(variance, residual), 1e-6)


def test_rank_one_curves_with_a_gap():
    data, _ = make([Gaussian()], 40)
    data["y"][:, 0] = np.outer(data["x"], np.sin(np.pi * T))
    data["y"][2, 0, 3] = np.nan
    pcs = fdmix.fpca(data)
    assert pcs["eigenfunctions"].shape == (1, 1, len(T))
    assert relative_error(pcs["eigenfunctions"][0, 0], np.sqrt(2) * np.sin(np.pi * T)) < 0.03
    assert pcs["noise_variance"].item() < 1e-3


@pytest.mark.parametrize("unit", [1e-6, 1e9])
def test_units_only_rescale(data, pcs, unit):
    factor = xr.DataArray([unit, 1], {"response": data["response"].values})
    scaled = data.assign(y=data["y"] * factor)
    result = fdmix.fpca(scaled, n_components=3)
    for name in ("eigenfunctions", "scores", "eigenvalues"):
        np.testing.assert_allclose(result[name], pcs[name].isel(component=slice(3)), atol=1e-6)
    np.testing.assert_allclose(result["latent_mean"] / factor, pcs["latent_mean"], atol=1e-6)
    raw = fdmix.fpca(scaled, standardize=False)
    assert (raw["scale"] == 1).all()
    np.testing.assert_allclose(raw["covariance"], result["covariance"])


def test_dates_and_epoch_seconds(data, pcs, tmp_path):
    for t in (pd.date_range("2024-01-01", periods=len(T)), 1.7e9 + 60 * np.arange(len(T))):
        result = fdmix.fpca(data.assign_coords(t=t))
        np.testing.assert_allclose(result["covariance"], pcs["covariance"], atol=1e-6)
        assert (result["t"].values == t).all()
        result.to_netcdf(tmp_path / "pcs.nc")
        xr.testing.assert_equal(xr.load_dataset(tmp_path / "pcs.nc"), result)


def test_both_layouts_agree():
    table = fdmix.datasets.load("pbcseq").query("id <= 120")
    responses = {"log_bili": "gaussian", "hepato": "binary", "stage": "ordinal"}
    means = {"log_bili": "sex + albumin + C(edema)", "hepato": "age + bs(day, df=4)"}
    grid, ragged = (
        fdmix.fpca(
            fdmix.from_dataframe(rows, subject="id", t="day", responses=responses, layout=layout),
            means,
        )
        for rows, layout in ((table, "grid"), (table[::-1], "ragged"))
    )
    xr.testing.assert_allclose(grid, ragged)


@pytest.mark.parametrize("n_locations", [9, 100])
def test_sums_from_a_gaussian_matrix_equal_those_from_single_observations(n_locations):
    y = fdmix.simulate(33, n_locations=n_locations, seed=2)["y"].isel(response=0, drop=True)
    y = (1e6 + y).where(np.random.default_rng(0).random(y.shape) < 0.7)
    y[0], y[:, 3] = np.nan, np.nan
    arguments = {"subject": "subject", "t": "t", "responses": {"a": "gaussian"}}
    grid, ragged = (
        fdmix.from_xarray(y.to_dataset(name="a"), layout=layout, **arguments)
        for layout in ("grid", "ragged")
    )
    xr.testing.assert_allclose(fdmix.fpca(grid), fdmix.fpca(ragged), atol=1e-6)
    options = {"mean": None, "standardize": True, "center_subjects": True, "levels": {}}
    fast, plain = (
        latent_basis(data, fdmix.FPCA(), **options)[1]["subject"] for data in (grid, ragged)
    )
    np.testing.assert_allclose(fast, plain, atol=1e-6)


def test_missing_covariates(data):
    holed = data.assign(x=data["x"].where(data["subject"] != 5))
    with pytest.raises(ValueError, match=r"'x' is missing for 1 subject \(5\)"):
        fdmix.fpca(holed, "x")
    with pytest.warns(fdmix.FdmixWarning, match="Dropped 1"):
        dropped = fdmix.fpca(holed, "x", missing_covariates="drop")
    xr.testing.assert_allclose(dropped, fdmix.fpca(data.drop_sel(subject=5), "x"))


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: d.assign(y=d["y"] * 0), {}, "'y0' is constant"),
        (lambda d: d.assign(y=d["y"] * np.nan), {}, "observed in 0 subjects"),
        (lambda d: d.isel(subject=[0]), {}, "at least 2"),
        (lambda d: d.isel(t=[0]), {}, "2 distinct locations"),
        (lambda d: d.assign(y=d["y"].where(np.eye(20)[np.arange(120) % 20, None])), {}, "two obs"),
        (lambda d: d.assign(twin=d["x"]), {"mean": "x + twin"}, "'twin' is identical"),
        (lambda d: d, {"mean": "agee"}, "agee"),
        (lambda d: d, {"mean": {"y9": "x"}}, "unknown response 'y9'"),
        (lambda d: d, {"t": [0.5, 1.2]}, "1.2 is outside"),
        (lambda d: d, {"t": [0.5, 0.2]}, "increasing"),
        (lambda d: d, {"t": np.linspace(0, 1, 10**6)}, "coarser output grid"),
        (lambda d: d, {"pve": 99}, "pve"),
        (lambda d: d, {"method": "fast"}, "method"),
        (lambda d: d, {"missing_covariates": "skip"}, "missing_covariates"),
    ],
)
def test_errors(data, change, options, message):
    with pytest.raises(ValueError, match=message):
        fdmix.fpca(change(data), **options)


def test_latent_basis_is_the_scaled_eigenfunctions(data, pcs):
    spec = fdmix.FPCA(n_components=2, mean="1")
    t, basis = latent_basis(
        data, spec, mean="x", standardize=True, center_subjects=False, levels={}
    )
    expected = pcs["eigenfunctions"] * np.sqrt(pcs["eigenvalues"]) * pcs["scale"]
    np.testing.assert_allclose(t, T)
    np.testing.assert_allclose(
        basis["subject"], expected.transpose(..., "component")[..., :2], atol=1e-10
    )


def test_centring_subjects_removes_their_level(data):
    one = data.isel(response=[0])
    spec = fdmix.FPCA(n_components=1)
    _, basis = latent_basis(one, spec, mean=None, standardize=True, center_subjects=True, levels={})
    assert abs(basis["subject"].mean()) < 0.05 * basis["subject"].std()
