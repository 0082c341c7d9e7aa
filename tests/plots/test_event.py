import numpy as np
from numpy.testing import assert_allclose

from tests.plots.drawn import words
from tests.results.event.test_event import cohort_fit


def test_survival_lies_over_kaplan_and_meiers_estimate():
    ax = cohort_fit().plot.survival(by="drug")
    assert words(ax.get_legend().get_texts()) == ["0", "1", "Kaplan-Meier"]
    for model, steps in zip(ax.lines[:2], ax.lines[2:], strict=True):
        assert_allclose(
            np.interp(model.get_xdata(), *steps.get_data()), model.get_ydata(), atol=0.07
        )


def test_hazard_ratios_leave_out_the_baseline():
    (ax,) = cohort_fit().plot.hazard_ratios()
    expected = cohort_fit().hazard_ratios().sel(term=["drug", "y"]).median(["chain", "draw"])
    assert words(ax.get_yticklabels()) == ["drug", "y"]
    assert_allclose(ax.lines[0].get_xdata(), expected[0])


def test_a_forecast_has_the_risk_below_the_curves():
    new = cohort_fit().data.isel(subject=[3], t=slice(2))
    axes = cohort_fit().plot.forecast(new)
    assert axes.shape == (2, 1)
    assert axes[1, 0].lines[0].get_ydata()[-1] == cohort_fit().risk(new)["estimate"][0, 0, -1]


def test_a_long_account_of_who_is_averaged_moves_from_the_axis_to_the_title():
    (ax,) = cohort_fit().plot.mean()
    assert ax.get_ylabel() == "mean, 95% band\naveraged over subjects, had nobody left"
    assert ax.get_title() == "y"
    (ax,) = cohort_fit().plot.mean(covariates={"drug": 1})
    assert ax.get_ylabel() == "mean,\n95% band"
    assert ax.get_title() == "y\naveraged over subjects, had nobody left, at\ndrug = 1"
