import numpy as np
import pytest
from scipy import stats

import fdmix
from fdmix.results.posterior import draws as draws_module
from tests.results.fits import dataset, flat, gaussian_fit, mixed_fit, quick_fit, table


def direct(fit, predictor, variance, cutpoints):
    """Return the log likelihood (draw, subject, response, t) of `mixed_fit`, family by family."""
    y, weeks = np.moveaxis(fit.data["y"].values, 1, 0), fit.data["weeks"].values
    w = [stats.norm(predictor[:, :, p], np.sqrt(variance[:, p, None, None])) for p in range(5)]
    edges = np.pad(cutpoints, [(0, 0), (1, 1)], constant_values=(-np.inf, np.inf))
    grade = np.nan_to_num(y[2]).astype(int)
    with np.errstate(divide="ignore"):
        likelihood = [
            w[0].pdf(y[0]),
            np.where(y[1] == 1, w[1].sf(0), w[1].cdf(0)),
            w[2].cdf(edges[:, grade + 1]) - w[2].cdf(edges[:, grade]),
            w[3].cdf(np.log((y[3] + 1) / weeks)) - w[3].cdf(np.log(y[3] / weeks)),
            np.where(y[4] == 1, w[4].sf(1), w[4].pdf(y[4])),
        ]
    return np.log(np.stack(likelihood, axis=2))[:, fit.data["y"].notnull().values]


def parameters(fit):
    names = ("noise_variance", "cutpoints")
    return [flat(fit.curves(scale="latent")), *(flat(fit.posterior[name]) for name in names)]


def test_dic_and_the_pointwise_likelihood_equal_a_direct_computation(monkeypatch):
    monkeypatch.setattr(draws_module, "CHUNK", 100_000)
    fit = mixed_fit()
    pointwise = direct(fit, *parameters(fit))
    at_mean = direct(fit, *(values.mean(axis=0, keepdims=True) for values in parameters(fit)))
    mean = -2 * pointwise.sum(axis=1).mean()
    effective = mean + 2 * at_mean.sum()
    assert fit.dic().to_dict() == pytest.approx(
        {"Dbar": mean, "pD": effective, "DIC": mean + effective}
    )
    group = fit.to_datatree(log_likelihood=True)["log_likelihood"]
    np.testing.assert_allclose(flat(group["y"]), pointwise, atol=1e-6)
    assert (group["response"] == "grade").sum() == fit.data["y"].sel(response="grade").count()


def test_replicates_scatter_about_the_curves():
    fit = mixed_fit()
    replicates = fit.to_datatree(posterior_predictive=True)["posterior_predictive"]["y"].compute()
    assert (replicates.notnull() == fit.data["y"].notnull()).all()
    residual = replicates - fit.curves().compute()
    over = ["chain", "draw", "subject", "t"]
    assert (abs(residual.mean(over)) < 4 * residual.std(over) / residual.count(over) ** 0.5).all()
    noise = fit.posterior["noise_variance"][..., 0].mean()
    assert residual.var(over).values[0] == pytest.approx(noise.item(), rel=0.03)


def test_compare_ranks_and_describes():
    best = gaussian_fit()
    worse = quick_fit(best.data, basis=fdmix.Polynomial(0), joint=False)
    result = fdmix.compare({"flat": worse, "splines": best})
    assert list(result.index) == ["splines", "flat"]
    assert result.loc["flat", ["Dbar", "pD", "DIC"]].tolist() == worse.dic().tolist()
    assert result["joint"].tolist() == [True, False]
    assert result["delta"].tolist() == [0, worse.dic()["DIC"] - best.dic()["DIC"]]


def test_compare_refuses_other_data_and_warns_of_other_measures():
    fit = gaussian_fit()
    for data in (fit.data.isel(subject=slice(30)), fit.data.assign(y=2 * fit.data["y"])):
        with pytest.raises(ValueError, match="'a' and 'b' were fitted to different data"):
            fdmix.compare({"a": fit, "b": quick_fit(data)})
    with pytest.raises(TypeError, match="dict of fits"):
        fdmix.compare([fit])
    counts = {name: quick_fit(dataset(table(), {"visits": name})) for name in ("count", "gaussian")}
    with pytest.warns(fdmix.FdmixWarning, match="density"):
        fdmix.compare(counts)
