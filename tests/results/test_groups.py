import functools

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.special import ndtr

import fdmix
from tests.results.fits import quick_fit

SAMPLE = ("chain", "draw")
T = np.linspace(0, 1, 6)
RESPONSES = {"score": "gaussian", "passed": "binary"}
LINE = fdmix.Polynomial(1)


def table(n_schools=8, seed=0):
    """Return pupils in three classes per school, each with a level; raters are crossed."""
    rng = np.random.default_rng(seed)
    pupil = np.repeat(np.arange(9 * n_schools), len(T))
    level = sum(
        sd * rng.normal(size=pupil.max() + 1)[pupil // size]
        for sd, size in ((1.0, 9), (0.7, 3), (0.5, 1))
    )
    t, age = np.tile(T, 9 * n_schools), rng.normal(size=pupil.max() + 1)[pupil]
    latent = level + t + 0.3 * age + rng.normal(size=(2, len(t))) * np.c_[[0.4, 1]]
    columns = {"pupil": pupil, "school": [f"s{k}" for k in pupil // 9], "class": pupil // 3 % 3 + 1}
    columns |= {"rater": pupil % 5, "age": age, "t": t}
    return pd.DataFrame(columns | {"score": 50 + 10 * latent[0], "passed": (latent[1] > 0) * 1})


def dataset(rows, subject="pupil", responses=RESPONSES):
    return fdmix.from_dataframe(rows, subject=subject, t="t", responses=responses)


@functools.cache
def school_fit(**options):
    groups = {"school/class": None, "school": fdmix.Polynomial(0)}
    options = {"draws": 150, "tune": 60} | options
    return quick_fit(dataset(table()), "age + t", groups=groups, basis=LINE, **options)


def by_hand(fit, name, level=None):
    """Return a level's coefficients times its functions (chain, draw, unit, response, t)."""
    draws = fit.posterior[name].values
    if level == "constant":
        return draws[..., None] * fdmix.Polynomial(0).evaluate(T, (0, 1))[:, 0]
    return draws.reshape(*draws.shape[:3], 2, 2) @ LINE.evaluate(T, (0, 1)).T


def fixed_part(fit):
    beta, age = fit.coefficients(), fit.data["age"]
    terms = {name: beta.sel(term=name, drop=True) for name in beta["term"].values}
    mean = terms["Intercept"] + terms["age"] * age + terms["t"] * fit.data["t"]
    return mean.transpose(*SAMPLE, "subject", "response", "t").values


def test_the_posterior_labels_each_level():
    posterior = school_fit().posterior
    assert posterior["gamma_class"].dims == (*SAMPLE, "class", "basis_class")
    assert posterior["class"].values[:4].tolist() == ["s0/1", "s0/2", "s0/3", "s1/1"]
    assert posterior["sigma_school"].shape[2:] == (2, 2)
    assert "school/class: 24, with 3 subjects each" in repr(school_fit())
    assert "score: share of school" in school_fit().summary().index
    assert "class: cov[score(0), passed(1)]" in school_fit().diagnostics().index


def test_a_subjects_curve_adds_up_its_levels():
    fit, pupil = school_fit(), np.arange(72)
    expected = (
        fixed_part(fit) + by_hand(fit, "alpha") + by_hand(fit, "gamma_class")[:, :, pupil // 3]
    )
    expected += by_hand(fit, "gamma_school", "constant")[:, :, pupil // 9]
    np.testing.assert_allclose(fit.curves(scale="latent"), expected)
    estimate = fit.predict()["estimate"].sel(response="passed")
    np.testing.assert_allclose(estimate, ndtr(expected[:, :, :, 1]).mean(axis=(0, 1)))


def test_a_groups_curve_holds_those_around_it_and_integrates_the_rest_out():
    fit, pupil = school_fit(), np.arange(72)
    latent = fixed_part(fit) + by_hand(fit, "gamma_class")[:, :, pupil // 3]
    latent += by_hand(fit, "gamma_school", "constant")[:, :, pupil // 9]
    curves = fit.curves(group="class", scale="latent")
    assert curves.dims == (*SAMPLE, "class", "response", "t")
    np.testing.assert_allclose(curves, latent.reshape(2, -1, 24, 3, 2, 6).mean(axis=3))
    own = fit.covariance(group="subject").sel(response="passed", response2="passed").values
    chance = ndtr(latent[..., 1, :] / np.sqrt(1 + own.diagonal(0, 2, 3))[:, :, None])
    expected = chance.reshape(2, -1, 24, 3, 6).mean(axis=3)
    np.testing.assert_allclose(fit.curves(group="school/class").sel(response="passed"), expected)


def test_covariances_shares_and_the_mean_take_in_every_level():
    fit = school_fit()
    sources = [fit.covariance(group=name) for name in ("school", "class", "subject")]
    np.testing.assert_allclose(fit.covariance(), sum(sources))
    np.testing.assert_allclose(sources[0][..., 0, :, 3], fit.posterior["sigma_school"])
    variances = [np.einsum("cdptpt->cdpt", own) for own in sources]
    variances.append(fit.posterior["noise_variance"].values[..., None] + 0 * variances[0])
    variances = np.stack(variances, axis=3)
    shares = fit.variance_shares()
    assert shares["source"].values.tolist() == ["school", "class", "subject", "noise"]
    integrals = np.trapezoid(variances, T)
    np.testing.assert_allclose(shares, integrals / integrals.sum(axis=3, keepdims=True))
    total = variances.sum(axis=3, keepdims=True)
    np.testing.assert_allclose(fit.variance_shares(T), variances / total)
    expected = ndtr(fixed_part(fit)[..., 1, :] / np.sqrt(total[:, :, 1])).mean(axis=2)
    np.testing.assert_allclose(fit.mean().sel(response="passed"), expected)


@pytest.mark.filterwarnings("ignore:The eigenvalues")
@pytest.mark.parametrize(("group", "name"), [("class", "gamma_class"), ("subject", "alpha")])
def test_a_levels_scores_and_eigenfunctions_give_back_its_curves(group, name):
    pcs = school_fit().eigenfunctions(4, group=group)
    curves = (pcs["scores"].dot(pcs["eigenfunctions"], "component") * pcs["scale"]).compute()
    assert curves.dims[2] == group
    np.testing.assert_allclose(curves, by_hand(school_fit(), name), atol=1e-6)


def test_a_known_group_lends_its_curve_and_an_unseen_one_learns_from_all_its_subjects():
    fit, rows = school_fit(), table(1)
    rows = rows.assign(age=fit.data["age"].values[rows["pupil"]], score=np.nan, passed=np.nan)
    known = fit.predict(dataset(rows))["estimate"].sel(response="score")
    expected = fit.curves(group="class").mean(SAMPLE).sel(response="score")[:3]
    np.testing.assert_allclose(known.values.reshape(3, 3, 6).mean(axis=1), expected)

    rows = rows.assign(school="new", age=0.0)
    blank = fit.predict(dataset(rows))["estimate"].sel(response="score")
    rows.loc[rows["pupil"] < 2, "score"] = 90.0
    told = fit.predict(dataset(rows))["estimate"].sel(response="score")
    pupil, classmate, schoolmate = (told - blank).mean("t").values[[0, 2, 5]]
    assert pupil > classmate > schoolmate > 5


def test_new_data_need_the_groups_columns():
    with pytest.raises(ValueError, match=r"new lacks the column 'school'.*new group"):
        school_fit().predict(dataset(table(1).drop(columns="school")))


def test_results_agree_when_alpha_is_drawn_again():
    kept, again = school_fit(), school_fit(keep_alpha=False)
    xr.testing.assert_equal(kept.posterior.drop_vars(["alpha", "subject"]), again.posterior)
    one, other = (fit.curves(scale="latent").compute() for fit in (kept, again))
    assert (abs(one.mean(SAMPLE) - other.mean(SAMPLE)) < 0.45 * one.std(SAMPLE)).all()
    assert again.dic()["DIC"] == pytest.approx(kept.dic()["DIC"], abs=8)


def test_an_archive_and_a_checkpoint_go_on_as_an_unbroken_run(tmp_path):
    data, options = dataset(table(5)), {"groups": ["school/class", "rater"], "basis": LINE}
    long = quick_fit(data, draws=60, tune=100, **options)
    path = tmp_path / "checkpoint"
    quick_fit(data, draws=20, tune=100, checkpoint=path, **options)
    quick_fit(data, draws=20, tune=100, checkpoint=path, **options).to_netcdf(tmp_path / "fit.nc")
    opened = fdmix.open_fit(tmp_path / "fit.nc", chunks={}).extend(40, progress=False)
    xr.testing.assert_identical(opened.posterior, long.posterior)
    xr.testing.assert_equal(opened.predict(data), long.predict(data))
    with pytest.raises(ValueError, match="another model"):
        quick_fit(data, draws=20, tune=100, checkpoint=path, groups="school", basis=LINE)


@pytest.mark.parametrize("name", ["block", "subject", "ward/unit", "# größe", "sigma_x", "noise"])
def test_a_group_may_have_any_name(name, tmp_path):
    rows = table(5).rename(columns={"school": name})
    quick_fit(dataset(rows), groups=name, basis=LINE).to_netcdf(tmp_path / "fit.nc")
    fit = fdmix.open_fit(tmp_path / "fit.nc").extend(2, progress=False)
    source = fit.variance_shares()["source"].values[0].item()
    assert source.rstrip("_") == name
    assert fit.curves(group=source).sizes[source] == 5


@pytest.mark.parametrize(
    "options",
    [
        {"basis": fdmix.FPCA()},
        {"basis": fdmix.FPCA(), "joint": False, "subject_intercept": True},
        {"basis": LINE, "covariance": "diagonal", "standardize": False},
        {"basis": {"passed": fdmix.BSpline(4), "score": LINE}},
        {"basis": LINE, "groups": {"school": {"score": fdmix.FPCA(n_components=1)}}},
    ],
    ids=str,
)
def test_other_options_find_the_groups_curves(options):
    rows = table()
    fit = quick_fit(dataset(rows), "t", **{"groups": "school", "draws": 60} | options)
    own = fit.curves(group="school").mean([*SAMPLE, "t"]).sel(response="score")
    means = rows.groupby("school")["score"].mean()
    assert np.abs(own - means.values).max() < 0.5 * means.std()
    estimate = fit.predict(dataset(rows.assign(school="new")))["estimate"].sel(response="score")
    assert np.std(estimate.values.ravel() - rows["score"]) < 5


def test_the_responses_order_changes_no_draw():
    backwards = dict(reversed(RESPONSES.items()))
    fits = [
        quick_fit(dataset(table(5), responses=own), groups={"school": LINE}, basis=LINE, mean="0")
        for own in (RESPONSES, backwards)
    ]
    one, other = (fit.posterior["gamma_school"].mean("draw").sortby("basis_school") for fit in fits)
    assert np.corrcoef(one.values.ravel(), other.values.ravel())[0, 1] > 0.9


@pytest.mark.parametrize(
    ("change", "groups", "message"),
    [
        ({}, "schol", "no covariate 'schol'.*school"),
        ({}, "pupil", r"'pupil' is a single subject.*subject=\["),
        ({"same": lambda x: x["pupil"] + 1}, "same", "'same' is a single subject"),
        ({"town": "Bath"}, "town", "one group of 'town', 'Bath'"),
        ({"room": lambda x: x["t"] > 0.5}, "room", r"'room' varies within 72.*\"pupil\", \"room"),
        ({"school": lambda x: x["school"].where(x["pupil"] > 0)}, "school", "missing for 1 subj"),
        ({"head": lambda x: x["school"] + "!"}, ["school", "head"], "same groups"),
        ({}, 3, "groups must name columns"),
        ({}, {"school": "constant"}, r"Polynomial\(0\)"),
    ],
)
def test_bad_groups_are_refused(change, groups, message):
    with pytest.raises((ValueError, TypeError), match=message):
        quick_fit(dataset(table().assign(**change)), groups=groups)


def test_subjects_without_a_group_can_be_dropped():
    rows = table(5)
    rows["school"] = rows["school"].where(rows["pupil"] > 0)
    with pytest.warns(fdmix.FdmixWarning, match="Dropped 1 subject"):
        fit = quick_fit(dataset(rows), groups="school", missing_covariates="drop")
    assert fit.data.sizes["subject"] == 44


def test_an_unknown_level_is_refused():
    with pytest.raises(ValueError, match=r"no level 'clas'.*class"):
        school_fit().covariance(group="clas")


def test_a_random_term_in_the_formula_spells_the_call():
    with pytest.raises(ValueError, match="groups='school/rater'"):
        quick_fit(dataset(table()), "age + (1 | school / rater)")


@pytest.mark.filterwarnings("error::fdmix.FdmixWarning", "ignore::fdmix.ConvergenceWarning")
def test_ignored_groups_draw_a_warning():
    data = dataset(table(5), ["school", "pupil"])
    with pytest.warns(fdmix.FdmixWarning, match="5 groups by 'school'.*groups='school'"):
        quick_fit(data)
    quick_fit(data, groups="school")
    quick_fit(data, "school + t")
    with pytest.warns(fdmix.FdmixWarning, match="both in groups and a factor"):
        quick_fit(data, "school + t", groups="school")
    with pytest.warns(fdmix.FdmixWarning, match="only 3 groups"):
        quick_fit(dataset(table(3)), groups="school")
    with pytest.warns(fdmix.FdmixWarning) as caught:
        quick_fit(dataset(table(5), "school"))
    assert "100% of the values of 'score' share their subject" in str(caught[-1].message)
