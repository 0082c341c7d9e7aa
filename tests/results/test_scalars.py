"""Values measured once."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import fdmix
from tests.results.fits import quick_fit

pytestmark = pytest.mark.filterwarnings("error::fdmix.FdmixWarning")
T = np.linspace(0, 1, 12)
SHAPES = np.array([np.ones(12), np.sqrt(2) * np.cos(2 * np.pi * T)])
SCORE = {"curve": "gaussian", "score": fdmix.Scalar("gaussian")}


def table(n, seed=0):
    """The score follows the curve's wave and not its level. It has the variance 1.25."""
    rng = np.random.default_rng(seed)
    z, own = rng.normal(size=(n, 2)), rng.normal(0, 0.5, n)
    columns = {
        "id": np.c_[:n],
        "t": T,
        "curve": rng.normal(z @ SHAPES, 0.5),
        "age": np.c_[:n] % 7,
    }
    columns |= {
        "score": np.c_[z[:, 1] + own],
        "ill": np.c_[z[:, 1] + 2 * own > 0],
        "dose": rng.random((n, 12)),
    }
    return pd.DataFrame({k: np.broadcast_to(x, (n, 12)).ravel() for k, x in columns.items()})


def dataset(rows, responses=SCORE, **options):
    return fdmix.from_dataframe(rows, subject="id", t="t", responses=responses, **options)


@pytest.fixture(scope="module")
def fit():
    return quick_fit(dataset(table(250).drop(columns="ill")), "age + s(t)", draws=200, tune=90)


def test_a_score_is_predicted_nearly_as_well_as_the_truth_can(fit):
    rows = table(500, 1)
    found = fit.predict(dataset(rows.assign(score=np.nan)), 0).sel(response="score").squeeze()
    curves, score = rows["curve"].to_numpy().reshape(-1, 12), rows["score"].to_numpy()[::12]
    oracle = curves @ np.linalg.solve(SHAPES.T @ SHAPES + 0.25 * np.eye(12), SHAPES[1])
    assert np.mean((found["estimate"].values - score) ** 2) < 1.05 * np.mean((oracle - score) ** 2)
    covered = ((found["obs_lower"] <= score) & (score <= found["obs_upper"])).mean()
    assert abs(covered - 0.95) < 0.035
    assert (found["upper"] - found["lower"] < 0.5 * (found["obs_upper"] - found["obs_lower"])).all()


def test_the_correlation_is_that_of_the_score_as_measured(fit):
    found = fit.correlation().sel(response="score", response2="curve").isel(t=0)
    truth = SHAPES[1] / np.sqrt(1.25 * np.square(SHAPES).sum(axis=0))
    assert (abs(found.mean(["chain", "draw"]) - truth) < 4 * found.std(["chain", "draw"])).all()
    variance = fit.covariance(0).sel(response="score", response2="score").mean()
    assert float(variance) == pytest.approx(float(fit.data["y"][:, 1].var()), rel=0.15)


def test_results_are_constant_along_t(fit):
    for result in (fit.mean(), fit.curves()[0, 0], fit.predict().to_array(), fit.effect("age")):
        own = result.sel(response="score")
        assert_allclose(own.max("t"), own.min("t"), atol=1e-12)
    assert not fit.mean(derivative=1).sel(response="score").any()
    assert fit.check().query("check != 'convergence'").empty


def test_a_diagnosis_gets_calibrated_probabilities():
    responses = {"curve": "gaussian", "ill": fdmix.Scalar("binary")}
    fit, rows = quick_fit(dataset(table(250), responses), draws=150, tune=90), table(500, 1)
    found = fit.predict(dataset(rows.assign(ill=np.nan), responses), 0)["estimate"][:, 1, 0].values
    # With a signal and a noise of the same variance, the best Brier score is 1/6.
    assert np.mean((found - rows["ill"].to_numpy()[::12]) ** 2) < 1 / 6 + 0.025


@pytest.mark.parametrize("layout", ["grid", "ragged"])
def test_it_counts_once_however_the_table_gives_it(layout):
    rows = table(20)
    first = rows.groupby("id").head(1)
    tables = [
        rows.assign(score=rows["score"].where(rows["t"] == 1)),
        pd.concat([rows.assign(score=np.nan), first.assign(t=np.nan, curve=np.nan)]),
    ]
    fit = quick_fit(dataset(rows, layout=layout))
    for other in tables:
        xr.testing.assert_identical(
            quick_fit(dataset(other, layout=layout)).posterior, fit.posterior
        )
    assert fit.residuals().sel(response="score").count() == 20
    assert fit.to_datatree(log_likelihood=True)["log_likelihood"].sizes["observation"] == 20 * 13


def test_it_is_read_from_wide_tables_and_arrays_and_survives_a_selection():
    data = dataset(
        table(5).assign(t=lambda rows: (rows["t"] * 11).round())[["id", "t", "curve", "score"]]
    )
    curves, score = (
        data["y"][:, 0].drop_vars(["response", "family", "family_spec"]),
        data["y"].values[:, 1, 0],
    )
    wide = curves.to_pandas().add_prefix("curve_").assign(score=score).rename_axis("id")
    arrays = xr.Dataset({"curve": curves, "score": ("subject", score)})
    for other in (
        dataset(wide, wide="{response}_{t}"),
        fdmix.from_xarray(arrays, subject="subject", t="t", responses=SCORE),
    ):
        assert_allclose(other["y"], data["y"])
    assert_allclose(fdmix.data.validate(data.sel(t=slice(5, 9)))["y"][:, 1].sum("t"), score)


@pytest.mark.parametrize("layout", ["grid", "ragged"])
def test_a_subject_may_have_the_value_and_no_curve(layout):
    rows = pd.concat([table(20), pd.DataFrame({"id": [99], "score": [3.0]})])
    fit = quick_fit(dataset(rows, layout=layout), draws=40)
    assert fit.data["y"].sel(subject=99).sum() == 3
    assert fit.predict(t=[0, 0.5])["estimate"].sel(subject=99, response="curve").diff("t") < 0


def test_a_value_that_changes_is_refused():
    rows = table(5)
    rows.loc[14, "score"] = 7.0
    with pytest.raises(ValueError, match=r"'score', row 14: a Scalar .* 7.0 differs .* in row 12"):
        dataset(rows)
    data = dataset(table(5))
    data["y"][2, 1, 3] = 9
    with pytest.raises(ValueError, match="Scalar 'score' has one value per subject, but 2 has"):
        quick_fit(data)


def test_a_scalar_that_is_not_declared_draws_a_warning():
    with pytest.warns(fdmix.FdmixWarning, match=r"'score' never changes.*Scalar\('gaussian'\)"):
        quick_fit(dataset(table(10), dict.fromkeys(SCORE, "gaussian")))


def test_a_shared_formula_loses_what_changes_within_a_subject():
    fit = quick_fit(dataset(table(20)), "dose + age*s(t)")
    assert [own.formula.formula for own in fit._draws.model.responses][1] == "age"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mean": {"score": "age + t"}}, "cannot depend on 't'"),
        ({"mean": {"score": "dose"}}, "cannot depend on 'dose'"),
        ({"basis": {"score": fdmix.BSpline()}}, "takes no basis"),
        ({"covariance": "diagonal"}, "'diagonal' would leave the Scalar 'score' unrelated"),
    ],
)
def test_what_has_no_meaning_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        quick_fit(dataset(table(20)), **options)


@pytest.mark.parametrize(
    "options", [{"joint": False}, {"subject_intercept": True}, {"standardize": False}]
)
def test_it_follows_the_curves_only_in_a_joint_model(options):
    fit = quick_fit(dataset(table(60)), draws=60, tune=60, **options)
    found = fit.correlation(0).sel(response="score", response2="curve").mean()
    assert found > 0.4 if options.get("joint", True) else found == 0


def test_two_scalars_are_related_through_the_curves_or_else_draw_a_warning():
    rows, responses = table(150), SCORE | {"ill": fdmix.Scalar("binary")}
    with pytest.warns(fdmix.FdmixWarning, match="'score' and 'ill' are related beyond"):
        fit = quick_fit(dataset(rows, responses), draws=60, tune=60)
    assert "related scalars" in fit.check()["check"].tolist()
    wave = rows["curve"].to_numpy().reshape(-1, 12) @ SHAPES[1] / 12
    rows["ill"] = np.repeat(np.random.default_rng(1).normal(wave) > 0, 12)
    found = quick_fit(dataset(rows, responses), draws=100, tune=90).correlation(0)
    found = found.sel(response="score", response2="ill")
    assert abs(found.mean() - 1 / np.sqrt(1.25 * 2)) < 3 * found.std()


def test_fpca_says_that_it_leaves_scalars_out(fit):
    with pytest.warns(fdmix.FdmixWarning, match=r"left out the Scalar\(s\) \['score'\]"):
        assert fdmix.fpca(fit.data)["response"].values.tolist() == ["curve"]
