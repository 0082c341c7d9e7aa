"""A hazard that follows a curve's slope or its area, against proportional hazards on lines."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import fdmix
from tests.results.fits import quick_fit

DRAWS, LINE = ["chain", "draw"], {"basis": fdmix.Polynomial(1), "tune": 100, "draws": 200}


def study(by_slope=0.0, by_area=0.0, n=400):
    """Return straight lines seen at visits, and deaths at a rate that follows them."""
    rng, t = np.random.default_rng(0), np.arange(0.005, 5, 0.01)
    start, slope = rng.normal(10, 1, (n, 1)), rng.normal(0.2, 0.3, (n, 1))
    rate = 0.1 * np.exp(by_slope * (slope - 0.2) + by_area * (start + slope * t / 2 - 10))
    alive = np.cumsum(rate, axis=1) * 0.01 < rng.exponential(size=(n, 1))
    rows = pd.DataFrame({"id": range(n), "end": (alive.sum(axis=1) + 0.5).clip(0, 500) / 100})
    rows = rows.assign(death=~alive[:, -1], slope=slope)
    rows = rows.merge(pd.DataFrame({"t": np.arange(0, 5, 0.25)}), how="cross")
    rows["y"] = rng.normal(start + slope * np.arange(0, 5, 0.25), 0.1).ravel()
    return fdmix.from_dataframe(
        rows.query("t <= end"), subject="id", t="t", responses={"y": "gaussian"}
    )


def event(follows):
    return fdmix.Event("end", "death", follows=follows, stretches=10)


@pytest.fixture(scope="module")
def fit():
    return quick_fit(study(by_slope=2.5), "t", event=event(["slope", "value"]), **LINE)


@pytest.mark.slow
def test_the_slopes_hazard_ratio_is_recovered(fit):
    logs = np.log(fit.hazard_ratios().sel(term=["y", "slope(y)"])).squeeze()
    assert (abs(logs.mean(DRAWS) - [0, 2.5]) < 2.5 * logs.std(DRAWS)).all()
    assert logs.std(DRAWS)[1] < 0.6


@pytest.mark.slow
def test_so_is_the_areas():
    fit = quick_fit(study(by_area=0.8), "t", event=event("area"), **LINE)
    logs = np.log(fit.hazard_ratios().sel(term="area(y)"))
    assert logs.mean() == pytest.approx(0.8, abs=0.2)


@pytest.mark.slow
def test_survival_and_risks_follow_the_slope(fit):
    ends = fit.data["end"].values
    for t in (1, 4):
        assert fit.survival([t]).mean() == pytest.approx(np.mean(ends > t), abs=0.04)
    risk = fit.risk(t=4, after=2)["estimate"].squeeze().dropna("subject")
    slope = study(by_slope=2.5)["slope"].sel(subject=risk["subject"])
    truth = -np.expm1(-0.2 * np.exp(2.5 * (slope - 0.2)))
    assert abs(risk - truth).mean() < 0.05


def test_it_is_archived_and_drawn(fit, tmp_path):
    fit.to_netcdf(tmp_path / "fit.nc")
    xr.testing.assert_identical(
        fdmix.open_fit(tmp_path / "fit.nc").associations(), fit.associations()
    )
    labels = [x.get_text() for x in np.ravel(fit.plot.hazard_ratios())[0].get_yticklabels()]
    assert any("slope(y)" in label for label in labels)


@pytest.mark.parametrize(
    ("follows", "message"),
    [
        ("speed", "follows"),
        ({"z": "slope"}, "'z', which is not a"),
        ({"y": []}, "follows no curve"),
    ],
)
def test_a_bad_choice_is_refused(follows, message):
    with pytest.raises(ValueError, match=message):
        quick_fit(study(n=60), event=event(follows), **LINE)


def test_flat_curves_have_no_slope_to_follow():
    with pytest.raises(ValueError, match="curves of 'y' are flat"):
        quick_fit(study(n=60), "t", event=event("slope"), basis=fdmix.Polynomial(0))
