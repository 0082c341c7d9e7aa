import numpy as np
import pytest
import xarray as xr
from scipy import stats

import fdmix
from fdmix.results.posterior import draws as draws_module
from fdmix.results.subjects.prediction import score_held_out
from tests.results import fits
from tests.results.fits import dataset, flat, gaussian_fit, mixed_fit, table


def conditional(fit, new):
    """Return the mean and variance (draw, subject, response, t) of the curves given new.y."""
    psi = np.concatenate(fits.splines(new["t"].values))
    covariance = psi @ flat(fit.posterior["sigma"]) @ psi.T
    noise = flat(fit.posterior["noise_variance"]).repeat(new.sizes["t"], axis=1)
    prior = fits.fixed_part(fit, new)
    means, variances = [], []
    for i, y in enumerate(new["y"].values.reshape(new.sizes["subject"], -1)):
        seen, mean = ~np.isnan(y), prior[:, i].reshape(len(prior), -1)
        total = covariance[:, seen][:, :, seen] + noise[:, seen, None] * np.eye(seen.sum())
        gain = np.linalg.solve(total, covariance[:, seen]).mT
        means.append(mean + np.einsum("dij,dj->di", gain, y[seen] - mean[:, seen]))
        variances.append(np.einsum("dii->di", covariance - gain @ covariance[:, seen]))
    return (np.stack(values, axis=1).reshape(prior.shape) for values in (means, variances))


@pytest.fixture
def new():
    data = dataset(fits.with_gaps(table(5, seed=3)), ["mg/dL", "second"])
    data["y"][0] = np.nan
    data["y"][1, 0] = np.nan
    return data


def test_gaussian_prediction_is_the_conditional_mean(new):
    mean, _ = conditional(gaussian_fit(), new)
    np.testing.assert_allclose(gaussian_fit().predict(new)["estimate"], mean.mean(0), rtol=1e-6)


def test_intervals_hold_their_share_of_the_predictive_mixture(new):
    fit = gaussian_fit()
    mean, variance = conditional(fit, new)
    noise = flat(fit.posterior["noise_variance"])[:, None, :, None]
    result = fit.predict(new, prob=0.8)
    for prefix, total in (("", variance), ("obs_", variance + noise)):
        for end, level in (("lower", 0.1), ("upper", 0.9)):
            below = stats.norm.cdf(result[prefix + end].values, mean, np.sqrt(total)).mean(axis=0)
            np.testing.assert_allclose(below, level, atol=4.5 * np.sqrt(0.09 / len(mean)))


def test_held_out_log_density_is_that_of_the_mixture(new):
    fit, given = gaussian_fit(), new.copy(deep=True)
    given["y"][..., 2] = np.nan
    mean, variance = conditional(fit, given)
    sd = np.sqrt(variance + flat(fit.posterior["noise_variance"])[:, None, :, None])
    expected = np.log(stats.norm.pdf(new["y"].values, mean, sd).mean(axis=0))
    scored = score_held_out(fit._draws, given, new)["log_density"]
    np.testing.assert_allclose(scored[..., 2], expected[..., 2], atol=0.2)


def test_a_binary_value_informs_the_other_response():
    rows = table(2).assign(age=45.0, smoker=0, site="a", größe=np.repeat([0, 1], 6))
    estimate = mixed_fit().predict(dataset(rows, ["größe"]))["estimate"].sel(response="mg/dL")
    assert (estimate[1] - estimate[0] > 15).all()


def test_fitted_subjects_are_summaries_of_their_curves():
    fit = mixed_fit()
    result = fit.predict()
    assert result["estimate"].dims == fit.data["y"].dims
    expected = fdmix.interval(fit.curves())
    for name in ("estimate", "lower", "upper"):
        np.testing.assert_allclose(result[name], expected[name], rtol=1e-9)
    xr.testing.assert_identical(result, fit.predict())


def test_limits_for_an_observation_are_values_that_it_can_take():
    result, y = mixed_fit().predict(), mixed_fit().data["y"]
    limits = result[["obs_lower", "obs_upper"]].to_dataarray()
    assert set(np.unique(limits.sel(response="größe"))) == {0, 1}
    assert (limits.sel(response=["grade", "visits"]) % 1 == 0).all()
    assert limits.sel(response="alk.phos").max() == 1
    inside = ((result["obs_lower"] <= y) & (y <= result["obs_upper"])).where(y.notnull())
    assert (inside.mean(["subject", "t"]) > 0.93).all()


def test_levels_keep_their_labels_and_agree_with_the_estimate():
    result = mixed_fit().predict().sel(response="grade")
    assert result["level"].values.tolist() == fits.LEVELS
    np.testing.assert_allclose(result["probability"].sum("level"), 1)
    np.testing.assert_allclose(result["probability"].values @ [0, 1, 2], result["estimate"])
    assert "probability" not in gaussian_fit().predict(t=0.5)


def test_new_data_are_recoded_by_label_and_reordered():
    rows = table(3).assign(grade=["mild", "severe"] * 9)
    same = dataset(rows, ["größe", "grade"])
    other = dataset(rows, {"grade": fdmix.Ordinal(["mild", "severe"]), "größe": "binary"})
    xr.testing.assert_identical(mixed_fit().predict(same), mixed_fit().predict(other))


def test_a_ragged_new_is_predicted_on_its_own_cells(new):
    rows = table(5, seed=3).iloc[2:]
    grid, ragged = (dataset(rows, ["mg/dL", "second"], layout=k) for k in ("grid", "ragged"))
    expected, result = (gaussian_fit().predict(data)["estimate"] for data in (grid, ragged))
    assert result.dims == ("subject", "response", "obs")
    np.testing.assert_allclose(result[0, :, :4], expected[0, :, 2:])
    assert result[0, :, 4:].isnull().all()


@pytest.mark.parametrize(
    ("change", "responses", "message"),
    [
        ({"time": lambda rows: rows["time"] + 0.5}, ["mg/dL"], r"t = 1.1 is outside.*0 to 1"),
        ({"site": "z"}, ["mg/dL"], "'z'"),
        ({"age": np.nan}, ["mg/dL"], "'age' is missing.*s000"),
        ({}, {"größe": "gaussian"}, r"Gaussian\(\) in new, but Binary\(\) in the fit"),
        ({"grade": ["mild", "x"] * 6}, {"grade": fdmix.Ordinal(["mild", "x"])}, "'grade'.*'x'"),
        ({}, ["second"], "new has the responses"),
    ],
)
def test_new_data_that_do_not_match_are_refused(change, responses, message):
    with pytest.raises(ValueError, match=message):
        mixed_fit().predict(dataset(table(2).assign(**change), responses))


def test_unused_responses_and_unknown_covariates_are_reported(new):
    with pytest.warns(fdmix.FdmixWarning, match="does not model.*größe"):
        gaussian_fit().predict(dataset(table(2)))
    new["age"][0] = np.nan
    with pytest.warns(fdmix.FdmixWarning, match="s000.*lack a covariate"):
        result = gaussian_fit().predict(new)["estimate"]
    assert result[0].isnull().all() and result[1:].notnull().all()


def test_locations_between_and_outside_the_fitted_ones():
    result = gaussian_fit().predict(t=[0.11, 0.2])
    np.testing.assert_allclose(
        result["estimate"][..., 1], gaussian_fit().predict()["estimate"][..., 1]
    )
    for method in ("predict", "mean", "curves", "covariance"):
        with pytest.raises(ValueError, match="outside the fitted range"):
            getattr(gaussian_fit(), method)(t=[0.5, 1.01])
    with pytest.raises(ValueError, match="prob must be between"):
        gaussian_fit().predict(prob=95)


def test_without_alpha_the_results_agree_and_repeat(monkeypatch):
    monkeypatch.setattr(draws_module, "CHUNK", 100_000)
    kept, lean = gaussian_fit(), gaussian_fit(keep_alpha=False)
    assert "alpha" not in lean.posterior
    mean, variance = conditional(lean, lean.data)
    result = lean.predict()
    error = np.sqrt(variance.mean(axis=0) / len(mean))
    assert (np.abs(result["estimate"] - mean.mean(axis=0)) < 4.5 * error).all()
    assert len(lean.curves().chunksizes["subject"]) > 1
    np.testing.assert_allclose(lean.curves().mean(["chain", "draw"]), result["estimate"])
    assert lean.dic()["DIC"] == pytest.approx(kept.dic()["DIC"], abs=8)
