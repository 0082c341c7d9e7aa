import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text
from numpy.testing import assert_allclose

import fdmix
from fdmix.plots.observations import bin_edges
from tests.plots.drawn import band, words
from tests.results.fits import LEVELS, dataset, quick_fit, table, with_gaps

SAMPLE = ["chain", "draw"]
BROKEN_MATH = r"$\nosuch{$"


def test_mean(fit):
    axes = fit.plot.mean(covariates={"age": 30}, prob=0.5)
    draws = fit.mean(covariates={"age": 30})
    for p, ax in enumerate(axes):
        assert_allclose(ax.lines[0].get_ydata(), draws.isel(response=p).mean(SAMPLE))
        assert_allclose(band(ax), draws.isel(response=p).quantile([0.25, 0.75], SAMPLE))
    assert words(axes[2].get_yticklabels()) == LEVELS
    assert axes[1].get_ylabel() == "probability, 50% band\naveraged over subjects, at age = 30"


def test_coefficients_show_each_responses_own_plain_terms(fit):
    axes, summary = fit.plot.coefficients(), fit.summary()
    assert words(axes[1].get_yticklabels()) == ["age", "t"]
    terms = words(axes[0].get_yticklabels())
    assert set(terms) == {"age", "site[T.b]", "site[T.c]", "smoker", "smoker:t"}
    rows = summary.loc[[f"mg/dL: {term}" for term in terms]]
    assert_allclose(axes[0].lines[0].get_xdata(), rows["estimate"])
    ends = np.array(axes[0].collections[0].get_segments())[..., 0]
    assert_allclose(ends, rows[["lower", "upper"]])


def test_effect_has_a_curve_for_each_level(fit):
    axes = fit.plot.effect("site")
    assert words(axes[-1].get_legend().get_texts()) == ["b", "c"]
    assert_allclose(axes[0].lines[1].get_ydata(), fit.summary()["estimate"]["mg/dL: site[T.c]"])
    assert not axes[0].texts
    assert words(axes[1].texts) == ["fixed at 0 by the formula"]


def test_curves_lie_over_the_chosen_subjects_observations(fit):
    axes = fit.plot.curves(["s017", "s003"])
    assert axes.shape == (5, 2)
    assert axes[0, 0].get_title() == "id s017"
    curve, dots = axes[0, 0].lines
    own = with_gaps(table()).query("id == 's017'")[["time", "mg/dL"]].dropna()
    assert_allclose(dots.get_xydata(), own)
    expected = fit.predict()["estimate"].sel(subject="s017", response="mg/dL")
    assert_allclose(curve.get_ydata(), expected)


def test_unknown_labels_are_named_before_a_figure_opens(fit):
    with pytest.raises(ValueError, match="no subject 's0001'"):
        fit.plot.curves("s0001")
    with pytest.raises(ValueError, match=r"no term 'agee'\. Did you mean 'age'"):
        fit.plot.coefficients("agee")
    with pytest.raises(ValueError, match="at least one subject"):
        fit.plot.curves([])
    assert not plt.get_fignums()


@pytest.mark.parametrize("intercept", [True, False])
def test_correlation(fit, intercept):
    draws = fit.correlation(intercept=intercept).values.reshape(-1, 30, 30)
    left, right = (
        ax.collections[0].get_array() for ax in fit.plot.correlation(intercept=intercept)
    )
    assert_allclose(left, draws.mean(axis=0))
    assert_allclose(right, (draws > 0).mean(axis=0))


def test_a_correlation_fixed_at_zero_has_no_probability():
    fit = quick_fit(dataset(table()), joint=False)
    hidden = fit.plot.correlation()[1].collections[0].get_array().mask
    assert (hidden == np.kron(1 - np.eye(2), np.ones((6, 6)))).all()


def test_trace_starts_with_the_slowest_of_each_group(fit):
    slowest = fit.diagnostics().groupby("group")["ess_bulk"].idxmin()
    assert {ax.get_title().split("\n")[0] for ax in fit.plot.trace()[:4]} == set(slowest)
    (ax,) = fit.plot.trace("größe: age")
    expected = fit.posterior["beta"].sel(coefficient="größe: age")
    assert_allclose([line.get_ydata() for line in ax.lines], expected)


def test_predictive_check_summarises_the_replicates_given_to_arviz(fit):
    left, right = fit.plot.predictive_check(prob=0.9)[2]
    tree = fit.to_datatree(posterior_predictive=True)
    replicates = tree["posterior_predictive"]["y"].sel(response="grade").compute()
    shares = with_gaps(table())["grade"].value_counts(normalize=True)[LEVELS]
    assert_allclose(left.lines[0].get_ydata(), shares)
    assert words(left.get_xticklabels()) == LEVELS
    severe = (replicates == 2).sum(["subject", "t"]) / replicates.count(["subject", "t"])
    assert_allclose(left.patches[2].get_bbox().intervaly, severe.quantile([0.05, 0.95]))
    ends = np.array(right.collections[0].get_segments())[..., 1].T
    assert_allclose(ends, replicates.mean("subject").quantile([0.05, 0.95], SAMPLE))


def test_bins_hold_equally_many_whole_numbers():
    counts = np.histogram(np.arange(60), bin_edges(np.arange(60.0), fdmix.Count()))[0]
    assert set(counts) == {3}


@pytest.fixture(scope="module")
def awkward(tmp_path_factory):
    """An opened fit without alpha, on ragged dates, in which every name is broken mathtext."""
    rows = table(20, 4)
    days = np.random.default_rng(0).integers(0, 90, len(rows)) + 300 * rows["time"]
    columns = {
        "subject": rows["id"] + BROKEN_MATH,
        f"t{BROKEN_MATH}": pd.Timestamp("2020-01-01") + pd.to_timedelta(days, unit="D"),
        BROKEN_MATH: rows["grade"] + BROKEN_MATH,
        "site": rows["site"] + BROKEN_MATH,
        f"death{BROKEN_MATH}": rows["age"] > 35,
    }
    last = columns[f"t{BROKEN_MATH}"].groupby(rows["id"]).transform("max")
    columns["end"] = last + pd.to_timedelta(rows["age"].round() % 7 * 20, "D")
    family = fdmix.Ordinal([level + BROKEN_MATH for level in LEVELS])
    data = fdmix.from_dataframe(
        pd.DataFrame(columns),
        subject="subject",
        t=f"t{BROKEN_MATH}",
        responses={BROKEN_MATH: family},
    )
    path = tmp_path_factory.mktemp("plots") / "fit.nc"
    quick_fit(
        data, "site", event=fdmix.Event("end", f"death{BROKEN_MATH}"), keep_alpha=False
    ).to_netcdf(path)
    return fdmix.open_fit(path)


@pytest.mark.filterwarnings("ignore:The eigenvalues")
@pytest.mark.parametrize("name", [name for name in vars(fdmix.plots.FitPlots) if name[0] != "_"])
def test_every_plot_draws_names_as_text(awkward, name):
    arguments = {"effect": ["site"], "contrast": ["site"], "forecast": [awkward.data]}
    options = {"by": "site"} if name == "mean" else {}
    figure = np.ravel(getattr(awkward.plot, name)(*arguments.get(name, []), **options))[0].figure
    figure.set_layout_engine("none")
    figure.draw_without_rendering()
    assert name == "scree" or any(BROKEN_MATH in text for text in words(figure.findobj(Text)))


def test_calling_the_accessor_lists_the_plots(fit):
    with pytest.raises(TypeError, match=r"Name the plot.*fit\.plot\.mean\(\)"):
        fit.plot()
