"""Means by subgroup, contrasts, probabilities and slopes, against closed forms and differences."""

import functools

import dask.array
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.special import ndtr

import fdmix
from fdmix.results.population import means
from tests.results import fits
from tests.results.fits import LEVELS, mixed_fit
from tests.results.test_groups import school_fit

pytestmark = pytest.mark.filterwarnings("error::fdmix.FdmixWarning")
SITE = "C(site, reference='b')"


@functools.cache
def trial(layout="grid"):
    rows = fits.table(30).assign(early=lambda x: x["age"] < 45, dose=lambda x: x["weeks"] * 0.5)
    data = fits.dataset(rows, ["mg/dL", "größe", "grade", "visits", "second"], layout=layout)
    mean = dict.fromkeys(data["response"].values, f"age + {SITE}*t + smoker")
    mean["second"] = "early + dose + I(t > 0.4) + t"
    return fits.quick_fit(data, mean, basis=fdmix.Polynomial(0))


def by_hand(fit, response, site, chosen=slice(None), age=None):
    """Return some subjects' latent means (draw, subject, t), and the latent sd (draw, 1, 1)."""
    beta = fit.coefficients().sel(response=response)
    data = fit.data.isel(subject=chosen)
    t = xr.DataArray(np.linspace(0, 1, 6), dims="t")
    names = {"Intercept": 1, "age": data["age"] if age is None else age, "t": t}
    names["smoker"] = data["smoker"]
    names |= {} if site == "b" else {f"{SITE}[T.{site}]": 1, f"{SITE}[T.{site}]:t": t}
    mean = sum(beta.sel(term=term, drop=True) * x for term, x in names.items())
    variance = fit.covariance(t=0).sel(response=response, response2=response)
    mean = fits.flat(mean.transpose("chain", "draw", "subject", "t"))
    return mean, np.sqrt(1 + fits.flat(variance))


def risk(fit, site, chosen=slice(None), age=None):
    mean, sd = by_hand(fit, "größe", site, chosen, age)
    return ndtr(mean / sd).mean(axis=1)


@pytest.mark.parametrize("layout", ["grid", "ragged"])
def test_a_mean_by_a_column_averages_over_that_levels_subjects(layout):
    fit = trial(layout)
    result = fit.mean(by="site")
    assert result.dims == ("chain", "draw", "site", "response", "t")
    assert result["site"].values.tolist() == ["b", "a", "c"]
    for site in "abc":
        expected = risk(fit, site, fit.data["site"].values == site)
        assert_allclose(fits.flat(result.sel(site=site, response="größe")), expected)
    assert result.attrs["averaged_over"].startswith("each site's subjects, with their own age")
    assert fdmix.interval(result).attrs["scale"] == "response"


def test_subgroups_add_up_to_the_whole():
    fit = trial()
    parts = fit.mean(by=["smoker", "early"])
    assert parts["early"].values.tolist() == [False, True]
    counts = pd.crosstab(fit.data["smoker"].values, fit.data["early"].values).to_numpy()
    whole = (parts * xr.DataArray(counts / 30, dims=("smoker", "early"))).sum(["smoker", "early"])
    assert_allclose(whole, fit.mean())


def test_a_dict_gives_everyone_each_value():
    result = trial().mean(by={"age": [30, 60]}, covariates={"site": "c"})
    assert_allclose(fits.flat(result.sel(age=60, response="größe")), risk(trial(), "c", age=60))
    assert result.attrs["held_at"] == "site = c"


def test_a_list_of_covariates_is_one_per_location_and_says_so():
    fit, each = trial(), trial().mean([0, 1], by={"age": [30, 60]})
    with pytest.warns(fdmix.FdmixWarning, match=r"one curve per value, use by=\{'age': \[30, 60\]"):
        listed = fit.mean([0, 1], {"age": [30, 60]})
    assert_allclose(listed.sel(t=1), each.sel(t=1, age=60))
    assert_allclose(fit.mean([0, 1], {"age": xr.DataArray([30, 60], dims="t")}), listed)
    fit.mean([0, 1], {"dose": [0.5, 1]})  # which does change within subjects
    with pytest.raises(ValueError, match=r"use by=\{'age'"):
        fit.mean(covariates={"age": [30, 60]})


@pytest.mark.parametrize(
    ("kind", "compare"),
    [
        ("difference", lambda a, b: a - b),
        ("ratio", lambda a, b: a / b),
        ("odds_ratio", lambda a, b: a * (1 - b) / (b * (1 - a))),
    ],
)
def test_a_contrast_sets_everyone_to_each_level(kind, compare):
    fit = trial()
    result = fit.contrast("site", kind)
    assert result.dims == ("chain", "draw", "response", "contrast", "t")
    assert result["contrast"].values.tolist() == ["a vs b", "c vs b"]
    own = fits.flat(result.sel(response="größe", contrast="c vs b"))
    assert_allclose(own, compare(risk(fit, "c"), risk(fit, "b")))
    known = result["response"].values[result.notnull().all(["chain", "draw", "contrast", "t"])]
    meant = {"ratio": ["mg/dL", "größe", "visits"], "odds_ratio": ["größe"]}
    assert known.tolist() == meant.get(kind, result["response"].values.tolist())

    smokers = fit.data["smoker"].values == 1
    within = fit.contrast("site", kind, "a", "smoker").sel(smoker=1, contrast="c vs a")
    expected = compare(risk(fit, "c", smokers), risk(fit, "a", smokers))
    assert_allclose(fits.flat(within.sel(response="größe")), expected)


def test_a_contrast_of_numbers_is_the_coefficient_on_the_latent_scale():
    fit = trial()
    result = fit.contrast({"age": (50, 60)}, scale="latent").sel(contrast="60 vs 50", t=1)
    assert_allclose(result, 10 * fit.coefficients().sel(term="age").fillna(0))
    assert fit.contrast("smoker")["contrast"].item() == "1 vs 0"
    assert fit.contrast("early")["contrast"].item() == "True vs False"
    with pytest.warns(fdmix.FdmixWarning, match="age = 90 lies outside"):
        fit.contrast({"age": (50, 90)})


def test_what_the_formula_fixes_is_exact():
    assert not trial().contrast("site").sel(response="second").any()
    slopes = trial().contrast("smoker", derivative=1).sel(response="mg/dL")
    assert not slopes.any()
    assert fdmix.curve_test(slopes)["p_curve"] == 1


def test_probabilities_of_each_level():
    fit = trial()
    result = fit.probabilities(covariates={"site": "a"})
    assert result.dims == ("chain", "draw", "response", "level", "t")
    assert result["level"].values.tolist() == ["0", "1", *LEVELS]
    assert_allclose(result.sum("level"), 1)
    assert_allclose(fits.flat(result.sel(response="größe", level="1")), risk(fit, "a"))
    mean, sd = by_hand(fit, "grade", "a")
    top = fits.flat(fit.posterior["cutpoints"])[:, -1, None, None]
    expected = (ndtr((top - mean) / sd) - ndtr(-mean / sd)).mean(axis=1)
    assert_allclose(fits.flat(result.sel(response="grade", level="mild")), expected)
    assert fit.probabilities(by="smoker").sizes["smoker"] == 2


@pytest.mark.parametrize(
    "result",
    [
        lambda **x: mixed_fit().mean(covariates={"weeks": 2}, by="smoker", **x),
        lambda **x: mixed_fit().contrast("smoker", "ratio", covariates={"weeks": 2}, **x),
        lambda **x: mixed_fit().curves(scale="latent", **x),
        lambda **x: school_fit().mean(**x),
        lambda **x: school_fit().curves(group="school", **x),
    ],
)
def test_slopes_are_differences_also_at_the_ends(result):
    start, stop = result()["t"].values[[0, -1]]
    t, step = np.array([start, 0.37 * stop, stop]), 1e-5 * (stop - start)
    low, high = (t - step).clip(start), (t + step).clip(None, stop)
    expected = (result(t=high).values - result(t=low).values) / (high - low)
    slopes = result(t=t, derivative=1)
    assert_allclose(slopes, expected, rtol=1e-3, atol=1e-3 * np.nanstd(expected))
    assert slopes.attrs["long_name"].startswith("slope of")


def test_a_slope_leaves_out_a_jump_and_counts_dates_in_days():
    slopes = trial().mean([0.2, 0.4], {"dose": 1}, derivative=1).sel(response="second")
    assert_allclose(slopes - trial().coefficients().sel(response="second", term="t"), 0, atol=1e-9)
    rows = fits.table(10)
    rows["time"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(rows["time"] * 10, "D")
    fit = fits.quick_fit(fits.dataset(rows, ["mg/dL"]))
    slopes = fit.mean(derivative=1)
    assert_allclose(slopes - fit.coefficients().sel(term="t"), 0, atol=1e-6)
    assert slopes.attrs["long_name"].endswith("per day")


def test_large_results_are_lazy_and_the_same(monkeypatch):
    def results():
        fit, dose = trial(), xr.DataArray(np.linspace(0.5, 1.5, 6), dims="t")
        yield fit.mean(by="site", covariates={"dose": dose}, derivative=1)
        yield fit.contrast("site", "odds_ratio")
        yield fit.probabilities()

    eager = list(results())
    monkeypatch.setattr(means, "LAZY_ABOVE", 0)
    monkeypatch.setattr(means, "CHUNK", 1600)
    for lazy, expected in zip(results(), eager, strict=True):
        assert isinstance(lazy.data, dask.array.Array)
        assert len(lazy.chunksizes["t"]) > 1
        xr.testing.assert_allclose(lazy, expected, atol=1e-6)
    with pytest.raises(ValueError, match="unseen level 'z'"):
        trial().mean(covariates={"site": "z"})


def test_an_empty_subgroup_is_nan_with_a_warning():
    rows = fits.table(12).assign(late=lambda x: (x["time"] > 0.5) & (x["smoker"] == 1))
    fit = fits.quick_fit(fits.dataset(rows, ["mg/dL"]), "late + smoker")
    with pytest.warns(fdmix.FdmixWarning, match="No subject has late = True"):
        result = fit.mean(by="late").sel(late=True)
    assert (result.isnull() == (result["t"] < 0.5)).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda fit: fit.contrast("age"),
            r"30 values. Choose two, as in fit.contrast\(\{'age': \(",
        ),
        (lambda fit: fit.mean(by="age"), r"by=\{'age': \["),
        (lambda fit: fit.mean(by="sight"), "not a covariate.*Did you mean 'site'"),
        (lambda fit: fit.contrast("site", reference="z"), "'z' is not among the values"),
        (lambda fit: fit.contrast({"site": ("a", "z")}), "unseen level 'z'"),
        (lambda fit: fit.contrast({"age": (50, 50)}), "must be distinct"),
        (lambda fit: fit.contrast({"age": 50}), "needs two values"),
        (lambda fit: fit.contrast({"age": ("a", "b")}), "is a number"),
        (lambda fit: fit.contrast(["site", "age"]), "takes one covariate"),
        (lambda fit: fit.contrast("site", covariates={"site": "a"}), "Leave it out of covariates"),
        (lambda fit: fit.contrast("site", "ratio", scale="latent"), "latent mean has no ratio"),
        (lambda fit: fit.mean(derivative=2), "from 0 to 1"),
        (lambda _: school_fit().mean(by="school"), r"fit.curves\(group='school'\)"),
        (lambda _: fits.gaussian_fit().probabilities(), "binary or ordinal"),
        (
            lambda fit: fits.quick_fit(fit.data[{"response": 0}], "C(t)").mean(derivative=1),
            "factor",
        ),
    ],
)
def test_a_wrong_question_is_refused(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(trial())


def test_the_summary_names_references_and_events_and_stays_numbers():
    summary = trial().summary()
    for text in (repr(summary), summary.round(2).to_string(), summary._repr_html_(), repr(trial())):
        assert "site = 'b'" in text.replace("&#x27;", "'")
        assert "größe = 1" in text
    assert summary.to_numpy().dtype == float
