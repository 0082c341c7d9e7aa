import dask.array
import numpy as np
import pytest
import xarray as xr
from scipy import stats

import fdmix
from fdmix.results.population import averages
from fdmix.results.subjects import curves
from tests.results import fits
from tests.results.fits import dataset, flat, gaussian_fit, mixed_fit, quick_fit, table


def test_curves_and_covariance_follow_from_the_posterior():
    fit = gaussian_fit()
    psi = fits.splines(fit.data["t"].values)
    deviations = np.einsum("ptm,dsm->dspt", psi, flat(fit.posterior["alpha"]))
    assert isinstance(fit.curves().data, dask.array.Array)
    np.testing.assert_allclose(flat(fit.curves()), fits.fixed_part(fit, fit.data) + deviations)
    covariance = np.einsum(
        "ptm,dmn,qun->dptqu", psi, flat(fit.posterior["sigma"]), psi, optimize=True
    )
    assert fit.covariance().dims == ("chain", "draw", "response", "t", "response2", "t2")
    np.testing.assert_allclose(flat(fit.covariance()), covariance)
    sd = np.sqrt(np.einsum("dptpt->dpt", covariance))
    expected = covariance / sd[..., None, None] / sd[:, None, None]
    np.testing.assert_allclose(flat(fit.correlation()), expected)


def test_the_intercepts_add_their_covariance():
    fit = mixed_fit()
    added = fit.covariance(t=[0.3]) - fit.covariance(t=[0.3], intercept=False)
    np.testing.assert_allclose(added.squeeze(), fit.posterior["sigma"][..., :5, :5], atol=1e-9)


def test_small_chunks_give_the_same_results(monkeypatch):
    fit = mixed_fit()
    whole = [fit.correlation(), fit.curves().compute(), fit.mean()]
    monkeypatch.setattr(curves, "CHUNK", 60_000)
    monkeypatch.setattr(curves, "LAZY_ABOVE", 0)
    monkeypatch.setattr(averages, "BLOCK", 100)
    pieces = [fit.correlation(), fit.curves(), fit.mean()]
    assert len(pieces[0].chunksizes["t2"]) > 1 and len(pieces[1].chunksizes["t"]) > 1
    for one, other in zip(whole, pieces, strict=True):
        xr.testing.assert_allclose(one, other)


def test_the_marginal_mean_integrates_over_curves_noise_and_subjects():
    fit, response = mixed_fit(), ["größe"]
    latent = fits.fixed_part(fit, fit.data)[:, :, 1]
    variance = np.einsum("dtt->dt", flat(fit.covariance()[:, :, 1, :, 1])) + 1
    expected = stats.norm.cdf(latent / np.sqrt(variance[:, None])).mean(axis=1)
    np.testing.assert_allclose(flat(fit.mean().sel(response=response))[:, 0], expected)
    np.testing.assert_allclose(flat(fit.mean(scale="latent"))[:, 1], latent.mean(axis=1))
    observed = fit.data["y"].mean(["subject", "t"])
    error = fit.data["y"].std(["subject", "t"]) / np.sqrt(fit.data.sizes["subject"])
    assert (abs(fit.mean().mean(["chain", "draw", "t"]) - observed) < 2 * error).all()


def test_covariates_are_held_at_the_values_given():
    fit = gaussian_fit()
    one = fit.data.isel(subject=[3])
    result = fit.mean(covariates={"age": one["age"].item()})
    np.testing.assert_allclose(flat(result), fits.fixed_part(fit, one)[:, 0])
    with pytest.raises(ValueError, match=r"'agee' is not a covariate.*'age'"):
        fit.mean(covariates={"agee": 1})
    with pytest.raises(ValueError, match="one for each of the 6"):
        fit.mean(covariates={"age": [1, 2]})
    with pytest.raises(ValueError, match="scale must be"):
        fit.mean(scale="probit")


def test_effects_are_contrasts_of_the_coefficients():
    fit = mixed_fit()
    beta, t = fit.coefficients().sel(response="mg/dL"), fit.data["t"]
    smoker = fit.effect("smoker")
    expected = beta.sel(term="smoker") + beta.sel(term="smoker:t") * t
    np.testing.assert_allclose(smoker.sel(response="mg/dL"), expected, atol=1e-9)
    assert (smoker.sel(response="grade") == 0).all()
    np.testing.assert_allclose(fit.effect("age", 0.5)[:, :, 0, 0], beta.sel(term="age"))
    site = fit.effect("site").sel(level="c", response="mg/dL", t=0)
    np.testing.assert_allclose(site, beta.sel(term="site[T.c]"), atol=1e-9)
    with pytest.raises(ValueError, match="not linear in 'age'"):
        quick_fit(dataset(table()), "age + I(age**2)").effect("age")


def test_eigenfunctions_decompose_each_draw():
    fit, t = gaussian_fit(), np.linspace(0, 1, 21) ** 1.5
    with pytest.warns(fdmix.FdmixWarning, match="too close"):
        result = fit.eigenfunctions(8, t)
    functions, scale = flat(result["eigenfunctions"]), result["scale"].values[:, None]
    np.testing.assert_allclose(scale[:, 0], fit.data["y"].std(["subject", "t"]))
    gram = np.trapezoid(np.einsum("dkpt,dlpt->dklt", functions, functions), t)
    np.testing.assert_allclose(gram, np.broadcast_to(np.eye(8), gram.shape), atol=1e-5)
    functions = functions * scale
    rebuilt = np.einsum("dk,dkpt,dkqu->dptqu", flat(result["eigenvalues"]), functions, functions)
    np.testing.assert_allclose(rebuilt, flat(fit.covariance(t)), rtol=1e-5, atol=1e-9)
    deviations = np.einsum("ptm,dsm->dspt", fits.splines(t), flat(fit.posterior["alpha"]))
    from_scores = np.einsum("dsk,dkpt->dspt", flat(result["scores"]), functions)
    np.testing.assert_allclose(from_scores / scale, deviations / scale, atol=1e-5)
    np.testing.assert_allclose(result["explained"].sum("component"), 1)


@pytest.mark.filterwarnings("error::fdmix.FdmixWarning")
def test_eigenfunctions_are_aligned_with_each_other_and_with_fpca():
    fit = gaussian_fit()
    first = fit.eigenfunctions(1)["eigenfunctions"]
    mean = first.mean(["chain", "draw"])
    assert ((first * mean).sum(["response", "t"]) > 0).all()
    assert mean.max() == abs(mean).max()
    other = fdmix.fpca(fit.data, "age", n_components=1)["eigenfunctions"]
    assert abs((mean * other).sum("response").integrate("t")) == pytest.approx(1, abs=0.05)
    with pytest.raises(ValueError, match="n_components must be from 1 to"):
        fit.eigenfunctions(9)


def test_the_summary_leaves_out_constants_and_penalised_columns():
    fit = mixed_fit()
    summary = fit.summary()
    assert summary.notna().all(axis=None)
    assert [name for name in summary.index if "s(t)" in name] == ["mg/dL: size of s(t)"]
    assert [name for name in summary.index if name.startswith("grade")][3:] == [
        "grade: mild | severe"
    ]
    age = flat(fit.coefficients().sel(response="visits", term="age"))
    expected = [age.mean(), *np.quantile(age, [0.025, 0.975])]
    assert summary.loc["visits: age", ["estimate", "lower", "upper"]].tolist() == pytest.approx(
        expected
    )


def test_the_size_of_a_smooth_term_is_its_root_mean_square():
    fit = quick_fit(dataset(table(), ["mg/dL"]), "s(t)")
    curve = fit.mean() - fit.coefficients().sel(term="Intercept")
    expected = np.sqrt((curve**2).mean("t")).mean()
    assert fit.summary().loc["mg/dL: size of s(t)", "estimate"] == pytest.approx(expected)
