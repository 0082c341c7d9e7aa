"""Results where a covariate was not recorded, or a level has no coefficient."""

import functools
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import fdmix
from fdmix import FdmixWarning
from tests.results.fits import quick_fit


def study(scattered=False):
    """Forty subjects at t = 0 to 5, of whom the first twenty leave after t = 2."""
    rng = np.random.default_rng(0)
    subject, visit = np.repeat(np.arange(40), 6), np.tile(np.arange(6.0), 40)
    t = visit + scattered * (visit % 5 > 0) * rng.uniform(-0.4, 0.4, 240)
    drug = subject % 2
    rows = pd.DataFrame(
        {
            "id": subject,
            "t": t,
            "months": 12 * t,
            "age": 70 - subject + t,
            "on": 1 * (visit >= 3),
            "stage": np.where(visit > subject % 3, 3, 1),
            "tx": np.array(["placebo", "drug"])[drug],
            "code": 2 - drug,
            "treated": drug == 1,
            "site": np.array(list("abc"))[subject % 3],
            "g": t + 3 * drug + rng.normal(0, 0.1, 240),
            "h": np.where(subject % 3 < 2, rng.integers(2, size=240), np.nan),
        }
    )
    return rows[(subject >= 20) | (visit <= 2)]


def read(rows, **responses):
    return fdmix.from_dataframe(rows, subject="id", t="t", responses={"g": "gaussian"} | responses)


def fitted(data, mean):
    return quick_fit(data, mean, basis=fdmix.Polynomial(0), draws=40, tune=40)


def average(draws):
    return draws.mean(["chain", "draw"], skipna=False)


@pytest.mark.parametrize(
    ("term", "name", "expected"),
    [
        ("C(tx, levels=['placebo', 'drug'])", "tx", 3),
        ("C(tx, reference='placebo')", "tx", 3),
        ("I(tx == 'drug')", "tx", 3),
        ("tx", "tx", -3),
        ("C(code, levels=[2, 1])", "code", 3),
        ("I(code == 1)", "code", 3),
        ("code", "code", -3),
        ("C(treated, levels=[True, False])", "treated", -3),
    ],
)
def test_an_effect_has_the_formula_s_reference(term, name, expected):
    fit = fitted(read(study()), f"t + {term}")
    effect = fit.effect(name, t=0).squeeze()
    assert float(effect.mean()) == pytest.approx(expected, abs=0.15)
    assert_allclose(effect, fit.coefficients().isel(response=0, term=-1))


def test_responses_with_other_references_are_compared_with_one():
    mean = {"g": "t + C(tx, reference='placebo')", "h": "C(tx, reference='drug')"}
    fit = fitted(read(study(), h="binary"), mean)
    with pytest.warns(FdmixWarning, match="references 'placebo' and 'drug'"):
        effect = fit.effect("tx", t=0)
    assert effect.attrs["long_name"] == "effect of tx, against placebo"
    assert_allclose(effect[:, :, 1, 0], -fit.posterior["beta"][..., -1])


def test_a_subject_is_predicted_from_its_own_covariates_alone_or_in_a_batch():
    rows = study()
    fit = fitted(read(rows), "on + I(stage == 3) + tx")
    alone = fit.predict(read(rows[rows.id == 0]), t=[0, 0.9, 1, 2, 5])["estimate"]
    batch = fit.predict(read(rows), t=[0, 0.9, 1, 2, 5])["estimate"]
    assert_allclose(batch[0], alone[0])
    assert_allclose(alone[0, 0, 1:], alone[0, 0, 2].item())
    assert_allclose(fit.predict(read(rows))["estimate"][0, 0, 5], alone[0, 0, -1])
    with pytest.warns(FdmixWarning, match="'on' is the same for all.*covariates="):
        fit.mean()


@pytest.mark.parametrize("scattered", [False, True])
@pytest.mark.parametrize("name", ["months", "age"])
def test_the_mean_follows_a_covariate_that_moves_with_t(name, scattered):
    rows = study(scattered)
    data = read(rows)
    fit = fitted(data, f"tx + {name}")
    rise = fit.mean(t=[0, 5]).diff("t").squeeze()
    per_unit = fit.coefficients().sel(term=name).squeeze()
    assert_allclose(rise, per_unit * (60 if name == "months" else 5))
    first_visits = read(rows[(rows.t == 0) & (rows.id < 3)])
    rise = fit.predict(first_visits, t=[0, 5])["estimate"].diff("t")
    assert_allclose(rise, per_unit.mean().item() * (60 if name == "months" else 5))
    latent_mean = fdmix.fpca(data, mean=f"tx + {name}", t=[0, 5])["latent_mean"]
    assert_allclose(latent_mean[0], [1.5, 6.5], atol=0.15)


def test_a_moving_covariate_stops_where_its_spline_ends():
    fit = fitted(read(study()), "bs(age, df=4)")
    with pytest.warns(FdmixWarning, match="'age' moves with t.*31 to 72.*upper_bound"):
        assert fit.mean().notnull().all()
    with pytest.raises(ValueError, match="90 is outside"):
        fit.mean(covariates={"age": 90})


@functools.cache
def lacking_a_site():
    with pytest.warns(FdmixWarning, match="'h' is never observed where site is 'c'"):
        return fitted(read(study(), h="binary"), "t + site + code")


@pytest.mark.parametrize("scale", ["response", "latent"])
def test_means_without_a_level(scale):
    fit = lacking_a_site()
    for covariates in (None, {"site": "c"}):
        with pytest.warns(FdmixWarning, match="'h' is never observed where site is 'c'"):
            mean = fit.mean(covariates=covariates, scale=scale)
        assert mean.sel(response="g").notnull().all() and mean.sel(response="h").isnull().all()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert fit.mean(covariates={"site": "b"}, scale=scale).notnull().all()
        assert_allclose(fit.effect("code", 0)[..., 0], fit.coefficients().sel(term="code"))
    with pytest.raises(ValueError, match="unseen level 'z'"):
        fit.mean(covariates={"site": "z"})


def test_effects_curves_and_predictions_without_a_level():
    fit = lacking_a_site()
    unknown = (fit.data["site"] == "c") & (fit.data["response"] == "h")
    new = read(study().fillna({"h": 1}), h="binary")
    with pytest.warns(FdmixWarning, match="site is 'c'"):
        effect = average(fit.effect("site", t=0)).squeeze()
        results = [average(fit.curves()), fit.predict()["obs_upper"], fit.predict(new)["estimate"]]
    assert effect.isnull().values.tolist() == [[False, False], [False, True]]
    for result in results:
        assert (result.isnull() == unknown).all()


def test_a_response_that_lacks_the_reference_names_its_own():
    with pytest.warns(FdmixWarning, match="'h' is never observed where site is 'c'.*with 'a'"):
        fit = fitted(read(study(), h="binary"), "t + C(site, reference='c')")
    with pytest.warns(FdmixWarning, match="site is 'c'"):
        effect = fit.effect("site")
    assert effect["level"].values.tolist() == ["a", "b"]
    assert effect.sel(response="g").notnull().all() and effect.sel(response="h").isnull().all()


def in_units(response="mmol/L", age="years", t="weeks"):
    ds = study().set_index(["id", "t"])[["g", "age"]].to_xarray()
    for name, units in {"g": response, "age": age, "t": t}.items():
        ds[name].attrs = {"units": units} if units else {}
    return fdmix.from_xarray(ds, subject="id", t="t", responses={"g": "gaussian"})


def test_new_data_in_other_units_are_refused(tmp_path):
    fitted(in_units(), "age").to_netcdf(tmp_path / "fit.nc")
    fit = fdmix.open_fit(tmp_path / "fit.nc")
    for change, message in [
        ({"response": "mg/dL"}, "'g' is in 'mg/dL' in new, but in 'mmol/L' in the fit"),
        ({"response": "Mmol/L"}, "'Mmol/L' in new"),
        ({"age": "months"}, "'age' is in 'months' in new, but in 'years'"),
        ({"t": "days"}, "t is in 'days' in new, but in 'weeks'"),
    ]:
        with pytest.raises(ValueError, match=message):
            fit.predict(in_units(**change))
    expected = fit.predict(in_units())
    for same in (in_units("mmol / l", "Year", "wk"), in_units("", "", "")):
        xr.testing.assert_equal(fit.predict(same), expected)
