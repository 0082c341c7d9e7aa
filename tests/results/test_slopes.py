"""Random slopes: the results against slow obvious versions, the refusals and the checks."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import xarray as xr
from scipy.special import ndtr

import fdmix
from benchmarks.slopes import trials
from fdmix.cli import main
from fdmix.report import render
from tests.results.fits import quick_fit

LEVEL, DRAWS = fdmix.Polynomial(0), ["chain", "draw"]
SLOPE = {"mean": "x", "groups": "clinic", "slopes": {"clinic": "x"}, "basis": LEVEL}


def clinics(spread=0.6, n=20, seed=0):
    """Return patients in clinics, with a dose `x` that changes along t."""
    rng, subject = np.random.default_rng(seed), np.arange(n * 5).repeat(6)
    rows = pd.DataFrame({"id": subject, "clinic": subject // 5, "t": np.tile(np.arange(6), n * 5)})
    rows["x"], rows["arm"] = rng.normal(2, 1, len(rows)), np.array(["a", "b", "c"])[subject % 3]
    level, slope = rng.normal(size=(2, n))[:, rows["clinic"]]
    eta = level + (0.5 + spread * (slope + level / 2)) * (rows["x"] - 2)
    eta += rng.normal(0, 0.4, n * 5)[subject]
    return rows.assign(y=rng.normal(eta, 0.5), ill=rng.normal(eta) > 0)


def read(rows, **responses):
    return fdmix.from_dataframe(rows, subject="id", t="t", responses=responses or {"y": "gaussian"})


@pytest.fixture(scope="module")
def fit():
    return quick_fit(read(clinics(), y="gaussian", ill="binary"), **SLOPE, tune=100, draws=300)


@pytest.mark.filterwarnings("ignore:.*(converge|boundary|optimization)")
def test_effects_and_variances_are_those_of_a_linear_mixed_model():
    rows = clinics()
    fit = quick_fit(read(rows), **SLOPE, tune=100, draws=500)
    own = {"re_formula": "x", "vc_formula": {"id": "0 + C(id)"}}
    peer = smf.mixedlm("y ~ x", rows, groups="clinic", **own).fit()
    effect = fit.effect("x", [0]).squeeze()
    assert effect.mean() == pytest.approx(peer.params["x"], abs=0.2 * peer.bse["x"])
    assert 0.9 < effect.std() / peer.bse["x"] < 1.25
    each = fit.effect("x", [0], group="clinic")
    assert each.dims == ("chain", "draw", "clinic", "response", "t")
    theirs = [peer.params["x"] + peer.random_effects[k]["x"] for k in range(20)]
    np.testing.assert_allclose(each.mean(DRAWS).squeeze(), theirs, atol=0.03)
    for x in (0, 2, 4):
        variance = fit.covariance([0], group="clinic", covariates={"x": x}).median()
        assert variance == pytest.approx([1, x] @ peer.cov_re.values @ [1, x], rel=0.25)
    sd = fit.summary().loc["y: sd of x by clinic", "estimate"]
    assert sd == pytest.approx(np.sqrt(peer.cov_re.values[1, 1]), rel=0.15)


def test_the_default_covariance_is_the_average_over_the_fitted_values(fit):
    x = fit.data["x"].values
    at = [fit.covariance([0], covariates={"x": x.mean() + k * x.std()}) for k in (-1, 1)]
    np.testing.assert_allclose(fit.covariance([0]), sum(at) / 2, atol=1e-5)
    shares = [fit.variance_shares(covariates={"x": x}).sel(source="clinic").mean() for x in (1, 5)]
    assert shares[1] > shares[0] + 0.1


def test_a_mean_integrates_over_the_slopes(fit):
    at = {"t": [0], "covariates": {"x": 4}}
    variance = fit.covariance(**at).sel(response="ill", response2="ill").squeeze()
    latent = fit.mean(**at, scale="latent").sel(response="ill").squeeze()
    expected = ndtr(latent / np.sqrt(1 + variance))
    np.testing.assert_allclose(fit.mean(**at).sel(response="ill").squeeze(), expected, atol=1e-5)


def test_a_new_clinics_slope_is_learned_from_its_data(fit):
    rows = clinics(seed=5, n=4).assign(
        id=lambda x: x["id"] + 500, clinic=lambda x: x["clinic"] + 50
    )
    rows["y"] = np.where(rows["clinic"] % 2, 1.5, -0.5) * (rows["x"] - 2)
    new = read(rows.assign(y=rows["y"].where(rows["id"] % 5 > 0)).assign(ill=np.nan), y="gaussian")
    predicted = fit.predict(new)["estimate"].sel(response="y").values.ravel()
    assert np.std(predicted - rows["y"]) < 0.25 * rows["y"].std()


def test_neither_origin_nor_units_of_the_covariate_matter():
    rows = clinics()
    one, other = (
        quick_fit(read(own), **SLOPE, tune=100, draws=400)
        for own in (rows, rows.assign(x=1000 * rows["x"] - 7e4))
    )
    effects = one.effect("x", [0], group="clinic"), 1000 * other.effect("x", [0], group="clinic")
    np.testing.assert_allclose(*(own.mean(DRAWS) for own in effects), atol=0.02)
    np.testing.assert_allclose(*(x.variance_shares().mean(DRAWS) for x in (one, other)), atol=0.02)


def test_a_factor_has_a_slope_for_each_further_level():
    rows = clinics(0)
    gain = np.random.default_rng(1).normal(0, 2, 20)
    rows["y"] += (rows["arm"] == "c") * gain[rows["clinic"]]
    model = SLOPE | {"mean": "x + arm", "slopes": {"clinic": "arm"}}
    fit = quick_fit(read(rows), **model, tune=100, draws=200)
    each = fit.effect("arm", [0], group="clinic").mean(DRAWS).squeeze()
    assert np.corrcoef(each.sel(level="c"), gain)[0, 1] > 0.8
    assert each.sel(level="b").std() < 0.4 * each.sel(level="c").std()


def test_arms_whose_curves_differ_twofold_are_found_and_recovered():
    rng, t, arm = np.random.default_rng(0), np.linspace(0, 1, 10), np.arange(200) % 2
    curves = rng.normal(size=(200, 2)) @ [t**0, np.sin(3 * t)] * (1 + arm[:, None])
    rows = pd.DataFrame({"id": range(200), "arm": arm}).merge(pd.DataFrame({"t": t}), how="cross")
    data, model = read(rows.assign(y=rng.normal(curves, 0.5).ravel())), {"tune": 100, "draws": 200}
    found = quick_fit(data, "arm + s(t)", **model).check().set_index("check")
    assert "slopes={'subject': 'arm'}" in found.loc["unequal variation", "advice"]
    fit = quick_fit(data, "arm + s(t)", slopes={"subject": "arm"}, **model)
    sds = [np.sqrt(fit.covariance([0.5], covariates={"arm": k})).median() for k in (0, 1)]
    np.testing.assert_allclose(sds, [curves[arm == k, 4:6].std() for k in (0, 1)], rtol=0.1)
    assert fit.diagnostics()["r_hat"].max() < 1.1
    assert "unequal variation" not in fit.check()["check"].values
    with pytest.raises(ValueError, match="Every subject has the same effect of 'arm'"):
        fit.effect("arm", group="subject")


@pytest.mark.parametrize("spread", [0, 1])
def test_check_finds_a_slope_that_was_left_out_and_no_other(spread):
    data = trials("Gaussian", 12, True, spread, 0, per_group=40)
    found = quick_fit(data, "cue*s(t)", groups="animal", tune=100, draws=100).check()
    remedies = found.loc[found["check"] == "missing slope", "advice"].tolist()
    assert remedies == ["Fit again with slopes={'animal': 'cue'}."] * spread


@pytest.mark.parametrize(
    ("slopes", "error", "message"),
    [
        ("x", TypeError, "slopes must give a level"),
        ({"ward": "x"}, ValueError, "'ward', which is not among the levels"),
        ({"clinic": "dose"}, ValueError, "dose"),
        ({"clinic": "t"}, ValueError, "'t' is the location"),
        ({"clinic": "one"}, ValueError, "'one' is always 1"),
        ({"clinic": ["x", "twice"]}, ValueError, "determine one another"),
        ({"clinic": "first"}, ValueError, "cannot tell a slope on 'first'.*only once"),
        ({"subject": "week"}, ValueError, "cannot tell a slope on 'week'.*location alone"),
    ],
)
@pytest.mark.filterwarnings("ignore::fdmix.FdmixWarning")
def test_a_slope_that_cannot_be_told_is_refused_by_name(slopes, error, message):
    rows = clinics()
    rows = rows.assign(one=1, twice=2 * rows["x"], week=rows["t"] / 7)
    rows["first"] = np.where(rows["clinic"] == 0, "yes", "no")
    with pytest.raises(error, match=message):
        quick_fit(read(rows), "x", groups="clinic", slopes=slopes, basis=fdmix.Polynomial(5))


def test_the_error_for_a_bar_spells_the_call():
    with pytest.raises(ValueError, match=r"groups='clinic', slopes=\{'clinic': 'x'\}"):
        quick_fit(read(clinics()), "x + (1 + x | clinic)")


def test_a_slope_without_an_average_effect_is_warned_of():
    with pytest.warns(fdmix.FdmixWarning, match="'x' has a random slope but is in no"):
        quick_fit(read(clinics()), **SLOPE | {"mean": "1"})


def test_slopes_are_archived_drawn_and_reported(fit, tmp_path):
    fit.to_netcdf(tmp_path / "fit.nc")
    each = fit.effect("x", group="clinic")
    xr.testing.assert_identical(
        fdmix.open_fit(tmp_path / "fit.nc").effect("x", group="clinic"), each
    )
    drawn = [line.get_ydata()[0] for line in fit.plot.effect("x", group="clinic")[0].lines]
    assert np.isin(each.mean(DRAWS).isel(response=0, t=0), drawn).all()
    assert "sd of x by clinic" in render(fit, "Clinics")


def test_the_command_line_takes_slopes(tmp_path):
    clinics().to_csv(tmp_path / "a.csv", index=False)
    options = "--subject id --t t --response y:gaussian --mean x --groups clinic --slopes clinic:x"
    options += " --basis polynomial(0) --chains 1 --draws 20 --tune 20"
    main(["fit", str(tmp_path / "a.csv"), *options.split(), "--out", str(tmp_path / "a.nc")])
    assert "y: sd of x by clinic" in fdmix.open_fit(tmp_path / "a.nc").summary().index
