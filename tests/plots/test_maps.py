import numpy as np
import pytest
from numpy.testing import assert_allclose

import fdmix
from fdmix import report
from tests.plots.drawn import words
from tests.results.surfaces import dataset, surface_fit, table


def image(values):
    """Return a result (t) as rows of y and columns of x."""
    return values.drop_vars("t").set_index(t=["x", "y"]).unstack("t").transpose("y", "x")


@pytest.mark.parametrize("shape", ["square", "corner"])
def test_a_mean_is_drawn_in_its_cells_and_nowhere_else(shape):
    fit = surface_fit(shape)
    panel = fit.plot.mean()[0]
    expected = image(fit.mean().mean(["chain", "draw"]).sel(response="depth"))
    assert_allclose(panel.collections[0].get_array().filled(np.nan), expected)
    assert (panel.get_xlabel(), panel.get_ylabel(), panel.get_title()) == ("x", "y", "depth")


@pytest.mark.filterwarnings("ignore:The eigenvalues of components")
def test_dots_mark_where_a_band_excludes_no_effect():
    fit = surface_fit()
    band = fdmix.interval(fit.eigenfunctions(2)["eigenfunctions"]).sel(
        response="depth", component=2
    )
    differs = band.where((band["lower"] > 0) | (band["upper"] < 0), drop=True)
    (dots,) = fit.plot.eigenfunctions(2)[0, 1].lines
    assert 0 < differs.sizes["t"] < band.sizes["t"]
    assert_allclose(dots.get_xydata(), np.c_[differs["x"], differs["y"]])


def test_a_contrast_that_is_the_same_everywhere_is_written_out():
    fit = surface_fit()
    estimate = float(fit.contrast("arm").sel(response="depth").mean())
    assert f"{estimate:.3g}" in words(fit.plot.contrast("arm")[0].texts)


def test_a_forecast_has_what_was_seen_above_what_is_expected():
    rows = table(2, "scattered", 1).query("0.1 < x < 1.9 and 0.5 < y < 9.5")
    axes = surface_fit("scattered").plot.forecast(dataset(rows), 1)
    own = rows[rows["id"] == 1].sort_values(["x", "y"])
    assert axes.shape == (4, 1)
    assert_allclose(axes[0, 0].collections[0].get_array(), own["depth"])


@pytest.mark.slow
def test_the_report_draws_every_part():
    rows = table(12).assign(score=lambda rows: rows["id"] % 5)
    data = dataset(rows, {"depth": "gaussian", "score": fdmix.Scalar()})
    with pytest.warns(fdmix.ConvergenceWarning):
        fit = fdmix.fit(data, "arm*s(t, df=5)", draws=20, tune=20, chains=1, seed=1, progress=False)
    page = report.render(fit, "maps")
    assert "Not drawn" not in page
    assert "means, by arm" in page
