"""An event's results, against statsmodels' estimates and slow simulations from single draws."""

import functools

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.special import log_ndtr
from statsmodels.duration.survfunc import CumIncidenceRight, SurvfuncRight

import fdmix
from benchmarks import deaths
from benchmarks.deaths import EVENT, Cohort
from fdmix.model.ticks import Ticks
from tests.results.fits import quick_fit

LINE = fdmix.Polynomial(1)
SAMPLE = ["chain", "draw"]


def dataset(table, **options):
    return fdmix.from_dataframe(table, subject="id", t="t", responses={"y": "gaussian"}, **options)


@functools.cache
def cohort_fit():
    table = Cohort.draw(400, 0).table
    data = dataset(table.assign(y=50 + 10 * table["y"]))
    return quick_fit(data, "s(t)", event=EVENT, basis=LINE, draws=200, tune=80)


def one_draw(fit, repeats=1):
    tree = fit.to_datatree()
    posterior = tree["posterior"].to_dataset().isel(chain=[0], draw=[7] * repeats)
    tree["posterior"] = posterior.assign_coords(draw=np.arange(repeats))
    return fdmix.Fit.from_datatree(tree)


def simulated(fit, drug, alpha):
    """Return one draw's latent curves and cumulative hazards (subject, fine t), the slow way."""
    event, t = fit._draws.model.event, deaths.FINE
    curves = fit.mean(t).values.ravel() + alpha @ LINE.evaluate(t, (0, 5)).T
    *own, association = fit.associations().values.ravel()
    baseline = event.formula.matrix(pd.DataFrame({"t": t, "drug": 0.0})) @ own
    eta = baseline + fit.associations().sel(term="drug").item() * drug + association * curves
    stretch = np.searchsorted(event.ticks.edges[1:-1], t, "right")
    hazard = -log_ndtr(-eta) / event.ticks.widths[stretch]
    return curves, (np.cumsum(hazard, axis=1) - (hazard + hazard[:, :1]) / 2) * 0.01


def test_the_event_mends_the_mean_and_gives_the_hazard_ratios():
    fit = cohort_fit()
    band = fdmix.interval(fit.mean(5), 0.99)
    assert band["lower"] < 60 < band["upper"]
    assert quick_fit(fit.data, basis=LINE, draws=100).mean(5).mean() < band["estimate"] - 1
    ratios = fdmix.interval(np.log(fit.hazard_ratios().sel(term=["y", "drug"])), 0.99)
    truth = np.array([deaths.LOG_RATIO / 10, deaths.DRUG])
    assert ((ratios["lower"] < truth) & (truth < ratios["upper"])).all()
    assert fit.associations().dims == ("chain", "draw", "cause", "term")
    assert "hazard of death: y" in fit.summary().index


def test_survival_and_the_survivors_mean_are_those_of_a_simulation():
    fit, rng = one_draw(cohort_fit()), np.random.default_rng(0)
    alpha = rng.multivariate_normal([0, 0], fit.posterior["sigma"][0, 0], 20_000)
    curves, cumulative = (x[:, [30, 250, 500]] for x in simulated(fit, 1, alpha))
    t, free = [0.3, 2.5, 5], np.exp(-cumulative)
    assert_allclose(fit.survival(t, by="drug").sel(drug=1).squeeze(), free.mean(axis=0), atol=0.008)
    survivors = fit.mean(t, {"drug": 1}, survivors=True).squeeze()
    assert_allclose(survivors, np.average(curves, axis=0, weights=free), atol=0.4)


def test_risk_and_prediction_condition_on_survival():
    fit, rng = one_draw(cohort_fit(), 1500), np.random.default_rng(0)
    new = dataset(pd.DataFrame({"id": 1, "t": [0.0, 3.0], "y": [65, 75], "drug": 0}))
    single = one_draw(cohort_fit())
    alpha = rng.multivariate_normal([0, 0], fit.posterior["sigma"][0, 0], 40_000)
    curves, cumulative = simulated(single, 0, alpha)
    misfit = np.square(curves[:, [0, 300]] - [65, 75]) / single.posterior["noise_variance"].item()
    weights = np.exp(-misfit[:, 0] / 2 - cumulative[:, 200])
    expected = np.average(-np.expm1(cumulative[:, 200] - cumulative[:, 350]), weights=weights)
    assert fit.risk(new, 3.5, after=2)["estimate"].item() == pytest.approx(expected, abs=0.03)
    weights = np.exp(-misfit.sum(axis=1) / 2 - cumulative[:, 300])
    expected = np.average(curves[:, 500], weights=weights)
    unconditional = np.average(curves[:, 500], weights=np.exp(-misfit.sum(axis=1) / 2))
    assert abs(fit.predict(new, 5)["estimate"].item() - expected) < (unconditional - expected) / 3


@pytest.mark.parametrize("layout", ["grid", "ragged"])
def test_nothing_after_the_landmark_changes_a_risk(layout):
    table = Cohort.draw(60, 1).table.assign(dose=lambda x: np.sin(x["id"] + 3 * x["t"]))
    event = fdmix.Event("end", "death", "dose")
    fit = quick_fit(dataset(table, layout=layout), "t + dose", event=event, basis=LINE)
    new = table.query("id < 12")
    later = new["t"] > 2
    changed = new.assign(
        y=new["y"] + 9 * later, dose=new["dose"].mask(later, 0.3), end=0.1, death=1
    )
    expected = fit.risk(dataset(new, layout=layout), [1, 3, 4], after=2.5)
    for other in (changed, new[~later].drop(columns=["end", "death"])):
        xr.testing.assert_allclose(
            fit.risk(dataset(other, layout=layout), [1, 3, 4], 2.5), expected
        )
    assert expected["estimate"].dims == ("subject", "cause", "t")
    assert not expected["upper"].sel(t=1).any()
    assert (expected["estimate"].diff("t") > 0).all()
    last = fit.risk(dataset(new))["after"]
    assert_allclose(last, new.groupby("id")["t"].max())


def unrelated(n, rng):
    """Return visits that say nothing about the outcome, from two causes and censoring."""
    times = np.c_[3 * rng.weibull(1.6, n), rng.exponential(6, n), rng.uniform(2, 8, n).clip(0, 5)]
    outcome = np.array(["relapse", "death", "alive"])[times.argmin(axis=1)]
    table = pd.DataFrame({"id": range(n), "end": times.min(axis=1), "outcome": outcome})
    table = table.merge(pd.DataFrame({"t": [0.0, 1, 2]}), "cross").query("t <= end")
    return table.assign(y=rng.normal(size=n)[table["id"]] + rng.normal(size=len(table)))


def step(times, values, t):
    return values[np.searchsorted(times, t, "right") - 1]


def test_without_association_the_risks_are_aalen_and_johansens():
    table, t = unrelated(600, np.random.default_rng(0)), [0.5, 1.5, 3, 4.5]
    table.loc[table["id"] < 30, "y"] = np.nan  # an outcome, and no visit
    event = fdmix.Event("end", "outcome", censored="alive")
    fit = quick_fit(dataset(table), "1", event=event, basis=fdmix.Polynomial(0), draws=150, tune=60)
    data, first = fit.data, table.groupby("id").first()
    peer = CumIncidenceRight(
        first["end"], first["outcome"].map({"alive": 0, "death": 1, "relapse": 2})
    )
    risk = fit.risk(data.isel(subject=[0]), t).squeeze("subject")
    assert risk["cause"].values.tolist() == ["death", "relapse"]
    assert_allclose(risk["estimate"], [step(peer.times, x, t) for x in peer.cinc], atol=0.025)
    peer = SurvfuncRight(first["end"], first["outcome"] != "alive")
    assert_allclose(
        fit.survival(t).mean(SAMPLE), step(peer.surv_times, peer.surv_prob, t), atol=0.025
    )


def test_delayed_entry_gives_kaplan_and_meiers_estimate():
    rng, t = np.random.default_rng(1), [1, 2, 3.5]
    table = unrelated(900, rng)
    table["joined"] = rng.uniform(-0.7, 2, 900).clip(0)[table["id"]]
    table = table.query("joined < end").assign(failed=lambda x: x["outcome"] != "alive")
    event = fdmix.Event("end", "failed", entry="joined")
    fit = quick_fit(dataset(table), "1", event=event, basis=fdmix.Polynomial(0), draws=100, tune=60)
    first = table.groupby("id").first()
    peer, naive = (SurvfuncRight(first["end"], first["failed"], x) for x in (first["joined"], None))
    expected = step(peer.surv_times, peer.surv_prob, t)
    assert_allclose(fit.survival(t).mean(SAMPLE), expected, atol=0.03)
    assert step(naive.surv_times, naive.surv_prob, 2) > expected[1] + 0.08


@pytest.mark.parametrize("size", [1, 3, 7])
def test_rows_hold_each_tick_at_risk_once(size):
    rng, ticks = np.random.default_rng(size), Ticks((2.0, 12.0), (20,), (size,), (-1,))
    (entry, time), cause = np.sort(rng.uniform(2, 12, (2, 200)), axis=0), rng.integers(-1, 2, 200)
    rows, middles = ticks.rows(entry, time, cause), 2.25 + np.arange(20) / 2
    for k in range(200):
        own = rows.subject == k
        survived = middles[(entry[k] < middles) & (middles + 0.25 * (cause[k] >= 0) < time[k])]
        free = own & (rows.cause < 0)
        assert rows.repeats[free].sum() == len(survived)
        assert rows.repeats[free] @ rows.t[free] == pytest.approx(survived.sum())
        assert rows.cause[own & ~free].tolist() == [cause[k]][: int(cause[k] >= 0)]
        assert (abs(rows.t[own & ~free] - time[k]) <= 0.25).all()


@pytest.mark.slow
def test_groups_dates_archives_and_checkpoints_carry_the_event(tmp_path):
    table = Cohort.draw(40, 2).table.assign(clinic=lambda x: x["id"] % 5)
    for name in ("t", "end"):
        table[name] = pd.Timestamp("2020-01-01") + pd.to_timedelta((table[name] * 100).round(), "D")
    options = {"event": EVENT, "groups": "clinic", "basis": LINE, "keep_alpha": False}
    data, path = dataset(table), tmp_path / "fit.nc"
    fit = quick_fit(data, **options, checkpoint=tmp_path / "fit.db")
    fit.to_netcdf(path)
    opened, longer = fdmix.open_fit(path), quick_fit(data, **options, draws=30)
    xr.testing.assert_identical(opened.extend(10, progress=False).posterior, longer.posterior)
    resumed = quick_fit(data, **options, checkpoint=tmp_path / "fit.db")
    xr.testing.assert_identical(resumed.extend(10, progress=False).posterior, longer.posterior)
    new = data.isel(subject=slice(4)).assign(clinic=("subject", [0, 1, 8, 8]))
    risks = [own.risk(new, "2021-01-01", after="2020-03-01") for own in (fit, opened)]
    xr.testing.assert_identical(*risks)
    xr.testing.assert_identical(opened.hazard_ratios(), fit.hazard_ratios())
    assert repr(opened) == repr(fit)


def test_check_points_to_the_event_and_then_rests():
    fit = cohort_fit()
    plain = quick_fit(fit.data, basis=LINE, draws=100).check().set_index("check")
    assert "event=fdmix.Event(" in plain["advice"]["dropout"]
    assert set(fit.check()["check"]) <= {"convergence"}


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (
            lambda x: {"end": x["end"].clip(None, 3.5)},
            {},
            "A visit comes after the end.*at [45], where",
        ),
        (lambda x: {"end": x["end"] / 12}, {}, "other units"),
        (lambda x: {"end": x["end"] * 12}, {}, "other units than 't': it runs 12 times"),
        (lambda x: {"joined": 3.0}, {"entry": "joined"}, "'end' comes before 'joined'"),
        (lambda x: {"end": x["t"] + 1}, {}, "'end' varies within"),
        (lambda x: {"end": x["end"].where(x["id"] > 0)}, {}, "'end' is missing for 1 subject"),
        (lambda x: {"death": x["death"] + 1}, {}, "holds 1, 2.*censored=1"),
        (lambda x: {"death": 0}, {}, "No subject has an event"),
        (lambda x: {}, {"censored": "alive"}, "'alive' is not a value of 'death'"),
        (lambda x: {}, {"mean": "end"}, "'end' is the outcome"),
        (lambda x: {"end": "2020-01-01"}, {}, "must be like those of the visits"),
    ],
)
def test_a_wrong_outcome_is_refused(change, options, message):
    table = Cohort.draw(30, 0).table
    with pytest.raises((ValueError, TypeError), match=message):
        quick_fit(
            dataset(table.assign(**change(table))), event=fdmix.Event("end", "death", **options)
        )


def test_what_has_no_meaning_is_refused():
    data = Cohort.draw(30, 0).dataset()
    with pytest.raises(ValueError, match="between the visits"):
        quick_fit(data, "C(t)", event=EVENT)
    with pytest.raises(ValueError, match="has no event"):
        quick_fit(data).mean(survivors=True)
    with pytest.raises(ValueError, match="In after, t = 9 is outside"):
        cohort_fit().risk(after=9)
