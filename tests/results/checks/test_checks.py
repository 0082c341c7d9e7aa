"""Residuals, outliers and findings. `benchmarks/answers.py` has their rates over many studies."""

import functools
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import fdmix
from benchmarks.trials import FAMILIES, FAULTY, Trial
from fdmix.families import Context
from fdmix.results.checks.evidence import calibrated
from tests.results.fits import mixed_fit, quick_fit


def fitted(trial, data=None, **options):
    arguments = {"chains": 1, "tune": 50, "draws": 250} | trial.model | options
    with warnings.catch_warnings(action="ignore", category=fdmix.FdmixWarning):
        return quick_fit(trial.dataset(0) if data is None else data, **arguments)


@functools.cache
def right_fit(grouped):
    trial = Trial(tuple(FAMILIES), 80, 7, scattered=grouped, clinics=grouped, dropout=0.3)
    return fitted(trial, basis=fdmix.Polynomial(1), keep_alpha=not grouped)


def findings(fit):
    return fit.check().query("check != 'convergence'")


@pytest.mark.parametrize("grouped", [False, True])
def test_a_right_model_has_independent_normal_residuals_and_no_finding(grouped):
    fit = right_fit(grouped)
    residuals = fit.residuals()
    assert residuals.dims == fit.data["y"].dims
    assert (residuals.notnull() == fit.data["y"].notnull()).all()
    for own in residuals.transpose("response", ...).values:
        assert stats.kstest(own[~np.isnan(own)], "norm").pvalue > 0.001
    assert float(residuals.std()) == pytest.approx(1, abs=0.05)
    assert np.nanmean(residuals.values[..., 1:] * residuals.values[..., :-1]) == pytest.approx(
        0, abs=0.07
    )
    assert findings(fit).empty
    assert (fit.outliers()["p"] < 0.05).mean() < 0.12


def test_a_residual_turns_one_draws_curve_into_the_observation():
    full = mixed_fit().to_datatree()
    full["posterior"] = full["posterior"].to_dataset().isel(chain=[0], draw=[3])
    fit = fdmix.Fit.from_datatree(full)
    sd, y = np.sqrt(fit.posterior["noise_variance"]), fit.data["y"]
    latent = (fit.curves(scale="latent") + sd * fit.residuals()).squeeze()
    context = Context(fit.posterior["cutpoints"].values[0, 0], fit.data["weeks"].values)
    for name, family in fdmix.data.families_of(fit.data).items():
        own = context if name != "größe" else Context()
        again = family.observe(latent.sel(response=name).values, own)
        seen = y.sel(response=name).notnull().values
        np.testing.assert_allclose(again[seen], y.sel(response=name).values[seen], atol=1e-4)


def test_residuals_are_seeded_and_checks_survive_an_archive(tmp_path):
    fit = fitted(FAULTY["ignored groups, gaussian"], keep_alpha=False, chains=2, draws=50)
    fit.to_netcdf(tmp_path / "fit.nc")
    opened = fdmix.open_fit(tmp_path / "fit.nc")
    xr.testing.assert_identical(opened.residuals(), fit.residuals())
    assert not fit.residuals(seed=1).equals(fit.residuals())
    assert opened.check().equals(fit.check())
    assert "groups='clinic'" in repr(opened.extend(10, progress=False).check())
    assert "clinic" not in opened.data


@pytest.mark.parametrize("name", [x for x in FAULTY if not x.endswith(("binary", "censored"))])
def test_each_fault_is_found(name):
    assert FAULTY[name].fault in set(fitted(FAULTY[name]).check()["check"])


@pytest.mark.parametrize("fault", ["basis too small", "mean too stiff", "ignored groups"])
def test_the_advice_mends_the_fault(fault):
    trial = FAULTY[f"{fault}, gaussian"]
    (advice,) = findings(fitted(trial)).query("check == @fault")["advice"]
    argument = advice.removeprefix("Fit again with ").split(", or")[0].removesuffix(".")
    mended = fitted(trial, **eval(f"dict({argument})"))
    means = mended.data["y"].mean("t").squeeze().groupby(mended.data["arm"])
    differ = stats.levene(*(own for _, own in means)).pvalue < 0.001  # as the arms may by chance
    assert set(findings(mended)["check"]) <= ({"unequal variation"} if differ else set())


def test_outliers_come_first_with_their_reason():
    trial = Trial(n_visits=20)
    data = trial.dataset(0)
    data["y"][5] += 7
    data["y"][6, 0, 9] += 6
    data["y"][7] = np.nan
    table = fitted(trial, data).outliers()
    assert table["reason"].head(2).to_dict() == {5: "level of gaussian", 6: "one value of gaussian"}
    assert table["distance"].dropna().is_monotonic_decreasing
    np.testing.assert_allclose(table["p"], 2 * stats.norm.sf(table["distance"]))
    assert (table.index.name, table.index[-1]) == ("subject", 7)


@pytest.mark.parametrize("share", [0.1, 0.5, 1.0])
def test_calibration_restores_a_unit_variance_and_never_exceeds_it(share):
    rng = np.random.default_rng(0)
    z = np.sqrt(share) * rng.normal(size=(3000, 1)) + np.sqrt(1 - share) * rng.normal(
        size=(3000, 400)
    )
    expected = np.sqrt(share / (share + (1 - share) * np.sqrt(8 / 400)))
    assert calibrated(z).std() == pytest.approx(expected, rel=0.06)


def test_findings_print_whole_and_as_text():
    rows = FAULTY["heavy tails, gaussian"].table(0).rename(columns={"gaussian": "<b>"})
    rows["notes"] = pd.Series([[1]] * len(rows))
    data = fdmix.from_dataframe(
        rows.drop(columns="notes"), subject="id", t="t", responses={"<b>": "gaussian"}
    )
    data["notes"] = ("subject", rows["notes"].to_numpy()[: data.sizes["subject"]])
    table = fitted(Trial(), data).check()
    assert all(" ".join(text.split()) in " ".join(repr(table).split()) for text in table["advice"])
    assert "<b>" not in table._repr_html_()
    assert "No check" in repr(type(table)(columns=table.columns))


def test_a_count_whose_mean_is_carried_by_an_unseen_tail_draws_a_warning():
    rows = Trial().table(0)
    rows["steps"] = np.floor(3000 * (rows.pop("gaussian") > 0) * np.exp(rows["t"]))

    def fit(family):
        data = fdmix.from_dataframe(rows, subject="id", t="t", responses={"steps": family})
        return quick_fit(data, basis=fdmix.Polynomial(0), tune=50).check()["check"].tolist()

    with pytest.warns(fdmix.FdmixWarning, match="far too large.*transform='sqrt'"):
        assert "inflated mean" in fit("count")
    assert "inflated mean" not in fit(fdmix.Count(transform="sqrt"))
