"""The model's means beside the plain averages. `benchmarks/peaks.py` has the rates."""

import re

import numpy as np
import pytest

import fdmix
from benchmarks import grouped, peaks, shapes, tables
from tests.results.fits import quick_fit

CHECK = "far from the averages"
SAMPLING = {"chains": 1, "tune": 60, "draws": 200}


def table(n_subjects=100):
    return shapes.peak(0.07).table("gaussian", n_subjects, 0, np.random.default_rng(0))


def finding(rows, mean, family="gaussian", **options):
    with pytest.warns(fdmix.FdmixWarning, match="plain averages"):
        fit = quick_fit(tables.dataset(rows, {"y": family}), mean, **SAMPLING | options)
    return fit.check().set_index("check").loc[CHECK]


def test_a_flattened_peak_is_found_with_the_observed_average():
    rows = table()
    found = finding(rows, "s(t, df=4)", basis=fdmix.BSpline(12))
    t, observed = re.search(r"At t ([^,]*), .* observed one is (\S+)", found["evidence"]).groups()
    ends = np.array(t.split(" to "), float)
    inside = rows["t"].between(ends[0] - 0.001, ends[-1] + 0.001)
    assert float(observed) == pytest.approx(rows.loc[inside, "y"].mean(), abs=0.01)
    assert "s(t, df=8)" in found["advice"]


def test_priors_that_flatten_peaks_are_named():
    data = tables.dataset(table(), {"y": "gaussian"})
    found = peaks.fitted(data, 1, priors=fdmix.Priors(shape_sd=None)).check().set_index("check")
    assert "default priors" in found.loc[CHECK, "advice"]


def test_an_effect_that_the_formula_holds_constant_is_found():
    found = finding(table(200), "arm + s(t)")
    assert re.search("between arm 1 and 0|where arm is [01]", found["evidence"])
    assert "arm:s(t)" in found["advice"]


def test_a_count_whose_mean_is_too_high_is_found():
    rng, rows = np.random.default_rng(0), table()
    rows["y"] = rng.poisson(20, len(rows)) * (rng.random(len(rows)) > 0.15)
    assert "sqrt" in finding(rows, "s(t)", "count", basis=fdmix.Polynomial(0))["advice"]


def test_a_gap_that_dropout_explains_is_no_finding():
    """Those with a high value leave, so the later averages are far too low and the model is not."""
    rng = np.random.default_rng(0)
    rows = table(300).query("t < 0.15").drop(columns="arm")
    rows["y"] = rng.normal(size=300)[rows["subject"]] + rng.normal(0, 0.3, len(rows))
    left = (rows["y"] > 0.7).groupby(rows["subject"]).transform(lambda x: x.shift(fill_value=False))
    rows = rows[~left.groupby(rows["subject"]).cummax()]
    fit = peaks.fitted(tables.dataset(rows, {"y": "gaussian"}), 1, mean="s(t)")
    last = rows["t"].max()
    assert fit.mean([last]).mean() - rows.loc[rows["t"] == last, "y"].mean() > 0.4
    assert CHECK not in set(fit.check()["check"])


@pytest.mark.parametrize(("shift", "advised"), [(-5, []), (0, ["sqrt"]), (1, ["log"])])
def test_only_a_possible_scale_is_advised(shift, advised):
    rows = table(30)
    rows["y"] = np.exp(rows["y"].clip(upper=4))
    rows["y"] += shift - rows["y"].min()
    advice = peaks.fitted(tables.dataset(rows, {"y": "gaussian"}), 1).check().set_index("check")
    assert re.findall(r"np\.(\w+)", advice.loc[["changing noise"], "advice"].iloc[0]) == advised


@pytest.mark.slow
def test_a_few_zeros_are_not_worth_a_second_response():
    rng, rows = np.random.default_rng(0), table()
    rows["y"] = rng.poisson(40, len(rows)) * (rng.random(len(rows)) > 0.006)
    fit = peaks.fitted(tables.dataset(rows, {"y": "count"}), 1, basis=fdmix.Polynomial(0))
    assert "too many zeros" not in set(fit.check()["check"])


@pytest.mark.parametrize(
    ("design", "seed"), [(grouped.repeated(5, 20), 149), (grouped.nested(), 142)]
)
@pytest.mark.slow
def test_a_plain_variance_that_few_groups_make_too_small_raises_no_alarm(design, seed):
    fit = quick_fit(design.draw(seed), grouped.MEAN, groups=design.groups, tune=150, draws=300)
    assert CHECK not in set(fit.check()["check"])


def test_a_gap_is_still_found_with_groups():
    rows = table(200).assign(ward=lambda x: x["subject"] // 10)
    assert "arm:s(t)" in finding(rows, "arm + s(t)", groups="ward", draws=60)["advice"]
