import json

import numpy as np
import pytest

import fdmix
from fdmix.model import Model, Settings, build_model
from fdmix.model.scaling import rounded_bounds
from tests.results.fits import FAMILIES, dataset, table

pytestmark = pytest.mark.filterwarnings("error")


def build(rows=None, responses=("mg/dL", "größe"), **settings):
    data = dataset(table() if rows is None else rows, responses)
    return build_model(data, Settings(**settings))


@pytest.mark.parametrize(
    ("settings", "blocks", "columns"),
    [
        ({}, [[4, 4]], [4, 5, 6, 7]),
        ({"joint": False}, [[4], [4]], [4, 5, 6, 7]),
        ({"subject_intercept": True}, [[1, 1], [4, 4]], [1, 6, 7, 8, 9]),
        ({"subject_intercept": True, "joint": False}, [[1], [1], [4], [4]], [1, 6, 7, 8, 9]),
        (
            {"subject_intercept": True, "covariance": "diagonal"},
            [[1, 1]] + [[1]] * 8,
            [1, 6, 7, 8, 9],
        ),
        ({"basis": fdmix.FPCA(n_components=2)}, [[2]], [0, 1]),
        ({"basis": fdmix.FPCA(n_components=1), "joint": False}, [[1], [1]], [1]),
        (
            {"basis": {"mg/dL": fdmix.FPCA(n_components=1), "größe": fdmix.Fourier(3)}},
            [[3, 1]],
            [1, 2, 3],
        ),
    ],
)
def test_the_layout_of_alpha(settings, blocks, columns):
    model, _, problem = build(**{"basis": fdmix.BSpline(4)} | settings)
    assert [[part.size for part in block] for block in problem.blocks] == blocks
    assert model.responses[1].functions.columns.tolist() == columns
    held = columns if problem.shown is None else problem.shown[columns].tolist()
    assert problem.responses[1].basis_columns.tolist() == held


def test_unlinked_only_equal_fixed_bases_share_a_kind():
    one = fdmix.FPCA(n_components=1)
    bases = dict(
        zip(FAMILIES, [fdmix.BSpline(4), one, fdmix.Fourier(4), one, fdmix.BSpline(4)], strict=True)
    )
    priors = fdmix.Priors(covariance=fdmix.Hierarchical(linked=False))
    (parts,) = build(responses=FAMILIES, basis=bases, priors=priors)[2].blocks
    assert [part.kind for part in parts] == [0, 1, 2, 3, 0]
    assert [part.factors is None for part in parts] == [False, True, False, True, False]


@pytest.mark.parametrize(
    "mean", ["age + site + s(t)", "0 + site + age", "0 + age", "age + age:s(t)"]
)
def test_scaled_and_unscaled_coefficients_give_one_mean(mean):
    model, data, problem = build(mean=mean, responses=["mg/dL"])
    scaling, scaled = model.responses[0].scaling, problem.responses[0]
    drawn = np.random.default_rng(0).normal(size=(3, scaled.design.shape[1]))
    beta = scaling.beta_in_units(drawn)
    expected = scaling.center + scaling.scale * drawn @ scaled.design.T
    np.testing.assert_allclose(beta @ model.observed(data)[0].design.T, expected, atol=1e-5)
    np.testing.assert_allclose(scaling.beta_scaled(beta), drawn)
    assert np.mean(scaled.lower**2) == pytest.approx(1)
    assert (abs(scaled.lower.mean()) < 1e-9) == (mean != "0 + age")


def test_a_censored_response_is_scaled_by_its_latent_spread():
    rows = table(500).assign(w=lambda rows: np.random.default_rng(0).normal(3, 2, len(rows)))
    model = build(rows.assign(w=rows["w"].clip(lower=4)), {"w": fdmix.Censored(lower=4)})[0]
    scaling = model.responses[0].scaling
    assert (scaling.center, scaling.scale) == pytest.approx((3, 2), abs=0.2)


def test_rounding_keeps_narrow_intervals_open():
    lower, upper = rounded_bounds(np.array([0.1, 0.1, -np.inf]), np.array([0.1 + 1e-12, 0.1, 0]))
    assert (upper - lower).tolist() == pytest.approx([1e-12, 0, np.inf], rel=1e-3, abs=0)


def test_settings_and_model_survive_json():
    bases = {"mg/dL": fdmix.FPCA(0.9), "größe": fdmix.BSpline(5, periodic=True)}
    model = build(mean={"größe": "age"}, basis=bases, priors=fdmix.Priors.paper())[0]
    settings = Settings.from_dict(json.loads(json.dumps(model.settings.to_dict())))
    assert settings == model.settings
    rebuilt = Model.from_dict(json.loads(json.dumps(model.to_dict())), settings)
    t = np.array([0.1, 0.77])
    np.testing.assert_array_equal(rebuilt.psi(t), model.psi(t))


@pytest.mark.parametrize(
    ("rows", "settings", "message"),
    [
        (table().assign(größe=1), {}, "'größe' is constant"),
        (table().assign(größe=np.nan), {}, "'größe' has no observed value"),
        (table().assign(twin=table()["age"]), {"mean": "age + twin"}, "'twin'.*'age'"),
        (table(), {"mean": "unused"}, r"'unused' is missing for 8 subjects \(s000.*drop"),
        (table(), {"mean": "agee"}, "'agee'"),
        (table(), {"mean": {"cal": "t"}}, "'cal', which is not a response"),
        (table(), {"covariance": "full"}, "covariance must be"),
        (table(), {"basis": fdmix.BSpline(101)}, "202 basis functions"),
        (
            table(16),
            {"basis": fdmix.BSpline(8), "priors": fdmix.Priors.paper()},
            "improper.*have 16",
        ),
        (table(n_locations=2), {"basis": fdmix.BSpline()}, "at least 4 distinct locations"),
    ],
)
def test_what_cannot_be_fitted_is_refused(rows, settings, message):
    with pytest.raises(ValueError, match=message):
        build(rows, **settings)


@pytest.mark.parametrize(
    "settings", [{"basis": "bspline"}, {"priors": fdmix.InverseWishart()}, {"mean": 1}]
)
def test_settings_of_the_wrong_type_are_refused(settings):
    with pytest.raises(TypeError, match=f"{next(iter(settings))} must be"):
        Settings(**settings)


def test_an_exposure_of_zero_is_refused():
    data = dataset(table(), ["visits"])
    data["weeks"][0, 0] = 0
    with pytest.raises(ValueError, match=r"exposure 'weeks'.*holds 0"):
        build_model(data, Settings())


def test_incomplete_subjects_can_be_dropped():
    rows = table().assign(unused=lambda rows: rows["unused"] * rows["age"])
    with pytest.warns(fdmix.FdmixWarning, match="Dropped 8 subjects"):
        assert build(rows, mean="unused", missing_covariates="drop")[2].n_subjects == 32


@pytest.mark.parametrize(
    ("response", "values", "term"),
    [
        ("größe", lambda rows: rows["age"] > 40, "age"),
        ("größe", lambda rows: rows["größe"].where(rows["site"] != "b", 0), "site"),
        ("grade", lambda rows: rows["grade"].where(rows["site"] != "a", "severe"), "site"),
        ("visits", lambda rows: rows["visits"].where(rows["site"] != "c", 0), "site"),
    ],
)
def test_complete_and_quasi_separation_are_warned_of(response, values, term):
    build(table(150), [response], mean="age + site + t")
    with pytest.warns(fdmix.FdmixWarning, match=f"'{response}' is separated by .*{term}"):
        build(table(150).assign(**{response: values}), [response], mean="age + site + t")
