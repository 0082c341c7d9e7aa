import numpy as np
import pytest
from numpy.testing import assert_allclose

import fdmix
from tests.plots.drawn import band, words
from tests.results.fits import dataset, quick_fit, table, with_gaps

SAMPLE = ["chain", "draw"]


def test_a_mean_by_a_column_has_a_legend_and_the_observed_means(fit):
    axes, rows = fit.plot.mean(by="smoker"), with_gaps(table())
    curves, dots = axes[0].lines[:2], axes[0].lines[2:]
    assert words(axes[-1].get_legend().get_texts()) == ["0", "1"]
    assert curves[0].get_color() != curves[1].get_color() == dots[1].get_color()
    expected = fit.mean(by="smoker").sel(smoker=1, response="mg/dL").mean(SAMPLE)
    assert_allclose(curves[1].get_ydata(), expected)
    assert_allclose(dots[1].get_ydata(), rows.query("smoker == 1").groupby("time")["mg/dL"].mean())
    assert "each smoker's subjects" in axes[0].get_ylabel().replace("\n", " ")


def test_a_contrast_marks_the_stretches_that_the_test_finds(fit):
    t = np.linspace(0, 1, 41)
    draws = fit.contrast({"age": (30, 60)}, t=t).sel(response="größe").squeeze()
    ax = fit.plot.contrast({"age": (30, 60)}, t=t, prob=0.8)[1]
    expected = fdmix.interval(draws, 0.8, simultaneous=True)
    assert_allclose(band(ax), [expected["lower"], expected["upper"]])
    assert ax.get_ylabel().splitlines() == [
        "difference of probabilities",
        "80% simultaneous band, averaged over subjects",
    ]

    rows = table(20)
    rows["mg/dL"] += 150 * rows["smoker"] * (rows["time"] - 0.5)
    fit = quick_fit(dataset(rows, ["mg/dL"]), "smoker*t", draws=100)
    ax = fit.plot.contrast("smoker", t=t)[0]
    differs = fdmix.curve_test(fit.contrast("smoker", t=t))["p"][0, 0] < 0.05
    ends = [bar.get_window_extent().intervalx for bar in ax.patches]
    x = ax.transData.transform(np.c_[t, t])[:, 0]
    marked = np.any([(low - 0.01 <= x) & (x <= high + 0.01) for low, high in ends], axis=0)
    assert 0 < marked.sum() < len(t)
    assert (marked == differs).all()


def test_a_ratio_is_on_a_log_scale_where_it_has_a_meaning(fit):
    axes = fit.plot.contrast({"age": (30, 60)}, "odds_ratio", by="smoker")
    assert axes[1].get_yscale() == "log"
    assert words(axes[0].texts) == ["no odds ratio"]
    assert words(axes[1].get_legend().get_texts()) == ["smoker 0, 60 vs 30", "smoker 1, 60 vs 30"]


def test_a_forecast_shows_the_prediction_over_the_whole_range(fit):
    new = fit.data.isel(subject=[4, 9], t=slice(3))
    axes = fit.plot.forecast(new, "s009")
    expected = fit.predict(new.isel(subject=[1]), t=fit.data["t"]).sel(response="mg/dL").squeeze()
    curve, dots, lower, _, last = axes[0, 0].lines
    assert axes.shape == (5, 1)
    assert_allclose(curve.get_ydata(), expected["estimate"])
    assert_allclose(lower.get_ydata(), expected["obs_lower"])
    assert_allclose(dots.get_ydata(), new["y"][1, 0].dropna("t"))
    assert last.get_xdata()[0] == pytest.approx(0.4)


def test_residuals_are_those_of_the_fit(fit):
    axes, own = fit.plot.residuals(seed=2), fit.residuals(seed=2).sel(response="visits").values
    own = own[~np.isnan(own)]
    assert_allclose(axes[3, 1].lines[0].get_ydata(), own)
    assert_allclose(axes[3, 0].lines[0].get_ydata()[[0, -1]], [own.min(), own.max()])
