import numpy as np
import pytest

from fdmix import report
from tests.results.test_groups import SAMPLE, school_fit


def test_the_shares_are_drawn_by_source():
    fit = school_fit()
    axes = fit.plot.variance_shares()
    expected = fit.variance_shares(fit.data["t"]).mean(SAMPLE).sel(response="passed")
    np.testing.assert_allclose([line.get_ydata() for line in axes[1].lines], expected)
    names = [text.get_text() for text in axes[1].get_legend().get_texts()]
    assert names == ["school", "class", "subject", "noise"]


def test_a_groups_curve_lies_over_all_of_its_subjects_values():
    fit = school_fit()
    panel = fit.plot.curves("s2", group="school")[0, 0]
    curve, dots = panel.lines
    expected = fit.curves(group="school").sel(school="s2", response="score").mean(SAMPLE)
    np.testing.assert_allclose(curve.get_ydata(), expected)
    np.testing.assert_allclose(dots.get_ydata(), fit.data["y"][18:27, 0].values.ravel())
    assert panel.get_title() == "school s2"


@pytest.mark.slow
def test_the_report_shows_each_level():
    page = report.render(school_fit(), "Schools")
    assert "The first groups of class" in page
    assert "Not drawn" not in page
