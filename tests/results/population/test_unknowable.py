"""What the data cannot tell is NaN or a warning, and what they can tell is still given."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import xarray as xr
from numpy.testing import assert_allclose

import fdmix
from tests.results.fits import quick_fit

pytestmark = pytest.mark.filterwarnings("error", "ignore:The model's means")
SAMPLE = ("chain", "draw")
PLAIN = {"basis": fdmix.Polynomial(0), "chains": 1, "tune": 50, "draws": 300}


def trial(n=60, seed=0):
    rng = np.random.default_rng(seed)
    subject, week = np.divmod(np.arange(4 * n), 4)
    table = pd.DataFrame({"id": subject, "week": week, "tx": subject % 2})
    table["arm"], table["age"] = np.where(table["tx"], "b", "a"), rng.normal(size=n)[subject]
    table["g"] = rng.normal(size=n)[subject] / 3 + table["tx"] * week + rng.normal(0, 0.3, 4 * n)
    return table.assign(h=rng.normal(size=n)[subject] + rng.normal(size=4 * n))


def fit(table, mean, responses=None, **options):
    data = fdmix.from_dataframe(
        table, subject="id", t="week", responses=responses or {"g": "gaussian"}
    )
    return quick_fit(data, mean, **PLAIN | options)


@pytest.mark.parametrize("family", ["gaussian", "binary"])
@pytest.mark.parametrize("mean", ["arm + age", "arm*s(t) + age", "0 + arm + age"])
def test_an_arm_that_a_response_never_has_gives_nan(family, mean):
    table = trial()
    table["h"] = (table["h"] if family == "gaussian" else table["h"] > 0) * 1.0
    table["h"] = table["h"].where(table["tx"] == 0)
    with pytest.warns(fdmix.FdmixWarning, match="'h' is never observed where arm is 'b'"):
        found = fit(table, {"g": "arm*t", "h": mean}, {"g": "gaussian", "h": family}, draws=20)
        unknown = [found.contrast("arm"), found.effect("arm"), found.mean(covariates={"arm": "b"})]
    for result in unknown:
        assert result.sel(response="h").isnull().all()
        assert result.sel(response="g").notnull().all()
    assert found.mean(covariates={"arm": "a"}).notnull().all()
    assert found.effect("age").notnull().all()


@pytest.mark.parametrize(("arm", "week"), [("b", 2), ("a", 2), ("a", 0), ("b", 0)])
def test_an_empty_cell_leaves_the_other_visits(arm, week, tmp_path):
    table = trial().query("arm != @arm or week != @week")
    with pytest.warns(fdmix.FdmixWarning, match=r"combination of the levels in arm:C\(t\)"):
        fit(table, "arm*C(t)").to_netcdf(tmp_path / "fit.nc")
    found = fdmix.open_fit(tmp_path / "fit.nc")
    with pytest.warns(fdmix.FdmixWarning, match="NaN"):
        estimate = found.contrast("arm").mean(SAMPLE).values.ravel()
    plain = table.pivot_table("g", "week", "arm")
    assert_allclose(estimate, plain["b"] - plain["a"], atol=0.04)
    assert np.isnan(estimate).tolist() == [own == week for own in range(4)]
    assert found.coefficients().isnull().any()
    assert found.summary()["sd"].max() < 0.5


@pytest.mark.parametrize("mean", ["arm*C(t)", "0 + arm:C(t)", "arm*C(t)*age"])
@pytest.mark.parametrize("basis", [None, fdmix.FPCA(n_components=1)])
def test_an_empty_cell_is_nan_for_any_family_basis_and_coding(mean, basis):
    table = trial().query("arm != 'b' or week != 2").assign(h=lambda x: x["h"] > 0)
    with pytest.warns(fdmix.FdmixWarning, match="NaN|separated"):
        found = fit(table, mean, {"g": "gaussian", "h": "binary"}, basis=basis, draws=30)
        results = found.contrast("arm"), found.predict(found.data)["estimate"][1]
    for own in results:
        assert (own.isnull() == (own["t"] == 2)).all()


def test_a_collinear_column_beside_an_empty_cell_is_still_refused():
    with pytest.raises(ValueError, match=r"'tx' is identical to or collinear with 'arm\[T.b\]'"):
        fit(trial().query("arm != 'b' or week != 2"), "arm*C(t) + tx")


@pytest.mark.parametrize(
    ("name", "made"),
    [
        ("tx", "tx * week"),
        ("tx", "tx * (week > 1)"),
        ("tx", "tx * age"),
        ("tx", "tx * h"),
        ("age", "age * week"),
        ("age", "age ** 2"),
        ("age", "exp(age)"),
    ],
)
def test_a_column_that_is_made_of_the_set_one_is_named(name, made):
    table = trial().assign(other=lambda x: (x.eval(made) * 1.0).round(4))
    found = fit(table, "tx*t + age + other" if name == "age" else "tx + t + age + other", draws=5)
    for call in (
        lambda: found.contrast({name: (0, 1)}),
        lambda: found.mean(covariates={name: 1}),
        lambda: found.effect(name),
    ):
        with pytest.warns(fdmix.FdmixWarning, match=f"'other' follows from '{name}'"):
            call()
    found.mean(covariates={name: 1, "other": 0})


@pytest.mark.parametrize("seed", range(5))
def test_covariates_that_only_go_together_are_not_named(seed):
    table = trial(24, seed)
    table = table.assign(sex=table["id"] // 2 % 2, near=table["age"] + table["h"] / 10)
    table = table.assign(rare=(table["id"] == 3) * 1, site=table["id"] % 3, late=table["week"] > 1)
    found = fit(table, "tx*t + age + sex + near + rare + site + late", draws=5)
    for name in ("tx", "age", "sex", "rare", "site"):
        assert found.effect(name).notnull().all()


def test_a_contrast_of_t_names_the_call_that_gives_it():
    found = fit(trial(), "arm*C(week)")
    with pytest.raises(ValueError, match=r"fdmix.interval\(mean - mean.isel\(t=0, drop=True\)\)"):
        found.contrast("week")
    mean = found.mean()
    change = fdmix.interval(mean - mean.isel(t=0, drop=True))["estimate"].values.ravel()
    assert_allclose(change, np.arange(4) / 2, atol=0.12)


@pytest.mark.parametrize("shuffled", [False, True])
def test_replicates_that_differ_in_a_covariate_each_have_their_mean(shuffled):
    effects = pd.DataFrame({"species": list("cabd"), "more": [2.0, -1, 0.5, 4]})
    table = trial(20).merge(effects, "cross")
    table["g"] = table["h"] + table["more"] + np.random.default_rng(0).normal(size=len(table))
    with pytest.warns(fdmix.FdmixWarning, match="replicates|series of its own"):
        found = fit(table.sample(frac=1, random_state=0) if shuffled else table, "species + t")
    peer = smf.ols("g ~ species + week", table).fit()
    expected = table.assign(g=peer.fittedvalues).pivot_table("g", "species", "week")
    assert_allclose(found.mean(by="species").mean(SAMPLE)[:, 0], expected, atol=0.06)
    assert_allclose(found.mean().mean(SAMPLE)[0], expected.mean(), atol=0.06)


def moods(between, seed=0):
    """The effect of `x` within a subject is -1."""
    table, rng = trial(100, seed), np.random.default_rng(seed + 1)
    within = rng.normal(size=len(table))
    return table.assign(x=table["age"] + within, g=table["h"] + between * table["age"] - within)


def test_an_effect_within_that_is_not_the_one_between_is_found_and_the_advice_fits_both():
    found = fit(moods(1), "x")
    advice = found.check().set_index("check").loc["within and between", "advice"]
    assert "data['x_mean'] = data['x'].mean('t')" in advice
    assert "mean='x + x_mean'" in advice
    data = found.data.assign(x_mean=found.data["x"].mean("t"))
    both = quick_fit(data, "x + x_mean", **PLAIN)
    assert "within and between" not in set(both.check()["check"])
    xr.testing.assert_allclose(
        both.coefficients().sel(term="x").mean().drop_vars(["term", "penalised"]),
        xr.DataArray(-1.0),
        atol=0.15,
    )


@pytest.mark.parametrize("seed", range(3))
def test_one_effect_is_no_finding(seed):
    assert "within and between" not in set(fit(moods(-1, seed), "x").check()["check"])
