"""What must never matter: labels and their types, row order, origins and units, and saving.

Each case tells one study in another way, drawn at random, and compares every result. The labels
keep their order, so the chains draw the same numbers.
"""

import functools

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import fdmix
from tests.results.fits import quick_fit

pytestmark = pytest.mark.filterwarnings("ignore::fdmix.FdmixWarning")
N, DAYS = 40, np.array([0.0, 32, 64, 96, 128])
DAY, START = pd.Timedelta(1, "D"), pd.Timestamp("2019-12-30")
# Each turns the codes 0, 1, ... into labels in the same order.
LABELS = {
    "whole": lambda k: k,
    "negative": lambda k: 3 * k - 50,
    "long": lambda k: 2**52 + k,
    "fraction": lambda k: (k / 8 + 0.25).astype("float32"),
    "nullable": lambda k: k.astype("Int16"),
    "padded": lambda k: k.map("{:03}".format),
    "text": lambda k: k.map("größe/{:02} 组".format),
    "arrow": lambda k: k.map("a{:02}".format).astype("string[pyarrow]"),
    "categorical": lambda k: k.map("b{:02}".format).astype("category"),
}
TIMES = {
    "date": lambda k: START + k * DAY,
    "zoned": lambda k: (START + k * DAY).dt.tz_localize("Asia/Tokyo"),
    "duration": lambda k: k * DAY / 24,
}
CLOCKS = {
    "days": lambda t: t,
    "fortnights from 2000": lambda t: 2000 + t / 16,
    "seconds before": lambda t: (t - 512) * 2**16,
    "dates": lambda t: START + t * DAY,
    "durations": lambda t: t * DAY,
}
NAMES = ["ward", "病" * 80, "a b", "e\u0301"]


def study():
    rng = np.random.default_rng(0)
    own = pd.DataFrame({"id": np.arange(N), "x": rng.integers(20, 70, N) * 1.0})
    own = own.assign(ward=own["id"] // 5, arm=own["id"] % 3, level=rng.normal(size=N))
    own = own.assign(cause=rng.integers(0, 3, N), end=rng.integers(40, 150, N) * 1.0)
    rows = own.merge(pd.DataFrame({"t": DAYS}), "cross").query("t <= end")
    latent = (
        rows.pop("level").to_numpy() + rng.normal(size=(2, len(rows))) + rows["t"].to_numpy() / 99
    )
    return rows.assign(g=latent[0], b=latent[1] > 0.5)


def telling(seed):
    """Seed 0 is the plain one. The others take each column's types in a shuffled turn."""
    kinds = {"id": LABELS | TIMES, "ward": LABELS | TIMES, "arm": LABELS}
    kinds["cause"] = [name for name in LABELS if name != "negative"]  # causes are sorted as text
    kinds |= {"t": CLOCKS, "name": NAMES}
    turns = {
        key: [first, *np.random.default_rng(k).permutation(others).tolist()]
        for k, (key, (first, *others)) in enumerate(kinds.items())
    }
    return {key: own[seed % len(own)] for key, own in turns.items()}


@functools.cache
def fitted(seed):
    rows, told = study(), telling(seed)
    for name in ("id", "ward", "arm", "cause"):
        rows[name] = (LABELS | TIMES)[told[name]](rows[name])
    censored, clock = rows["cause"][study()["cause"] == 0].iloc[0], CLOCKS[told["t"]]
    rows = rows.assign(
        t=clock(rows["t"]), end=clock(rows["end"]), x=(rows["x"] + seed) * 4.0**-seed
    )
    rows = rows.rename(columns={"ward": told["name"]}).sample(frac=1, random_state=seed)
    data = fdmix.from_dataframe(
        rows, subject="id", t="t", responses={"g": "gaussian", "b": "binary"}
    )
    event = fdmix.Event("end", "cause", "x", censored=censored, stretches=6)
    model = {"groups": told["name"], "event": event, "basis": fdmix.Polynomial(1)}
    return quick_fit(data, "C(arm) + x + s(t, df=3)", **model, chains=1, draws=8, tune=10)


def results(fit, seed):
    clock, name = CLOCKS[telling(seed)["t"]], telling(seed)["name"]
    t = clock(pd.Series([16.0, 100])).to_numpy()
    per_x = xr.where(fit.hazard_ratios()["term"] == "x", 4.0**-seed, 1) / fit.hazard_ratios()["per"]
    found = {
        "mean": fit.mean(t, by="arm"),
        "survivors": fit.mean(t, survivors=True),
        "contrast": fit.contrast("arm", t=t),
        "effect": fit.effect("x", t) * 4.0**-seed,
        "probabilities": fit.probabilities(t),
        "covariance": fit.covariance(t),
        "shares": fit.variance_shares(t),
        "curves": fit.curves(t),
        "groups": fit.curves(t, group=name),
        "predict": fit.predict(fit.data, t=t)["estimate"],
        "residuals": fit.residuals(),
        "survival": fit.survival(t, by="arm"),
        "risk": fit.risk(fit.data, t=t)["estimate"],
        "ratios": (np.log(fit.hazard_ratios()) * per_x).sel(term=["x", "g", "b"]),
    }
    return {key: own.values for key, own in found.items()}


@functools.cache
def plain():
    return results(fitted(0), 0)


@pytest.mark.parametrize("seed", range(1, 12), ids=str)
@pytest.mark.slow
def test_no_result_depends_on_how_a_study_is_told_or_on_saving_it(seed, tmp_path):
    fitted(seed).to_netcdf(tmp_path / "fit.nc")
    again = fdmix.open_fit(tmp_path / "fit.nc")
    xr.testing.assert_equal(again.data, fitted(seed).data)
    xr.testing.assert_identical(again.posterior, fitted(seed).posterior)
    assert repr(again) == repr(fitted(seed))
    assert again.check()["check"].tolist() == fitted(0).check()["check"].tolist()
    for key, values in results(again, seed).items():
        assert_allclose(values, plain()[key], rtol=1e-4, atol=1e-5, err_msg=key)


@pytest.mark.parametrize("seed", [0, 3, 7])
def test_a_subjects_prediction_does_not_depend_on_who_else_is_in_the_call(seed):
    fit = fitted(seed).extend(draws=400, progress=False)
    t = CLOCKS[telling(seed)["t"]](pd.Series([140.0])).to_numpy()
    some = np.random.default_rng(seed).permutation(N)[:3]
    for call in (fit.predict, fit.risk):
        together = call(fit.data, t=t).isel(subject=some)
        alone = call(fit.data.isel(subject=some), t=t).sel(subject=together["subject"])
        width = together["upper"] - together["lower"]
        assert (abs(alone["estimate"] - together["estimate"]) <= 0.08 * width + 0.01).all()
