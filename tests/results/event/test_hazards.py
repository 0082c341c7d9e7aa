"""Hazards of many shapes, and outcomes as people record them. statsmodels has the peers."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.duration.hazard_regression import PHReg

import fdmix
from benchmarks import hazards
from fdmix.results.posterior.tables import rounded
from tests.results.fits import quick_fit

pytestmark = pytest.mark.filterwarnings("error::fdmix.FdmixWarning")
PLAIN = {"basis": fdmix.Polynomial(0), "chains": 1, "tune": 60, "draws": 150}


def rows(n=150, seed=0, visits=(0.0, 1, 2, 3, 4)):
    rng = np.random.default_rng(seed)
    time = rng.exponential(8, n)
    table = pd.DataFrame({"id": np.arange(n), "end": time.clip(0, 5), "dead": (time < 5) * 1})
    table = table.assign(level=rng.normal(size=n)).merge(pd.DataFrame({"t": visits}), "cross")
    return table.assign(g=table.pop("level") + rng.normal(size=len(table)))


def fit(table, event=None, *, alive=True, **options):
    table = table.query("t <= end") if alive else table
    data = fdmix.from_dataframe(table, subject="id", t="t", responses={"g": "gaussian"})
    return quick_fit(data, "1", event=event or fdmix.Event("end", "dead"), **PLAIN | options)


def survival(fitted, t):
    return fitted.survival(t).mean(("chain", "draw")).values


@pytest.mark.parametrize("case", hazards.CASES)
@pytest.mark.slow
def test_survival_is_kaplan_and_meiers_and_a_ratio_is_coxs(case):
    found = hazards.compared(case, seed=100)
    assert found["gap"] < 0.03
    assert abs(found["z"]) < 0.5
    assert 0.7 < found["width"] < 1.3
    assert not found["flagged"]


def test_a_baseline_that_cannot_follow_the_events_is_found():
    with pytest.warns(fdmix.FdmixWarning, match="Kaplan and Meier's estimate is 0.7"):
        stiff = hazards.fitted(hazards.cohort("early", 0), 0, "t")
    assert "free its baseline" in stiff.check().set_index("check")["advice"].iloc[-1:].item()


def test_the_origin_of_t_does_not_matter_when_an_event_precedes_every_visit():
    table = rows(120).query("t <= end")
    table.loc[table["id"] == 0, ["t", "end", "dead", "g"]] = np.nan, -0.01, 1, np.nan
    table = table.fillna({"t": 0}).drop_duplicates(["id", "t"])
    later = table.assign(t=table["t"] + 2000, end=table["end"] + 2000)
    blank = [own.assign(t=own["t"].mask(own["id"] == 0, own["end"])) for own in (table, later)]
    first, second = (fit(own, alive=False) for own in blank)
    share = (table.groupby("id")["end"].first() > 4).mean()
    assert survival(second, [2004]) == pytest.approx(share, abs=0.03)
    assert_allclose(survival(first, [1, 4]), survival(second, [2001, 2004]), atol=0.01)


def test_a_hazard_sees_no_later_record():
    """A useless treatment starts on a random day, for those who live to it."""
    table = rows(500, visits=[0.0]).assign(tx=0)
    day = np.random.default_rng(1).uniform(0, 4, len(table))
    treated = table.assign(t=day, tx=1, g=table["g"] + np.sin(9 * day)).query("t < end")
    found = fit(pd.concat([table, treated]), fdmix.Event("end", "dead", "tx"))
    before = table.assign(
        end=np.minimum(table["end"], day), dead=table["dead"] * (table["end"] < day)
    )
    spells = pd.concat([before, treated])
    peer = PHReg(spells["end"], spells[["tx"]], spells["dead"], spells["t"]).fit()
    estimate = np.log(found.hazard_ratios().sel(term="tx")).mean()
    assert estimate == pytest.approx(peer.params[0], abs=0.3 * peer.bse[0])


def test_a_strong_risk_factor_has_coxs_ratio():
    """The average derivative of the log hazard is two standard errors lower."""
    rng, table = np.random.default_rng(2), rows(1500, visits=[0.0, 1])
    x = 2.0 * (rng.random(1500) < 0.4)
    time = rng.exponential(20 * np.exp(-1.5 * x))
    each = pd.DataFrame({"x": x, "end": time.clip(0, 5), "dead": (time < 5) * 1})
    peer = PHReg(each["end"], each[["x"]], each["dead"]).fit()
    table = table[["id", "t", "g"]].join(each, "id")
    ratios = fit(table, fdmix.Event("end", "dead", "x")).hazard_ratios()
    estimate = np.log(ratios.sel(term="x")).mean()
    assert estimate == pytest.approx(peer.params[0], abs=0.7 * peer.bse[0])


def test_cdiscs_flag_is_asked_about_and_the_answer_is_printed():
    table = rows().assign(CNSR=lambda x: 1 - x["dead"])
    with pytest.raises(ValueError, match=r"'CNSR' is 1 for the censored. Pass censored=1"):
        fit(table, fdmix.Event("end", "CNSR"))
    found = fit(table, fdmix.Event("end", "CNSR", censored=1))
    assert f"{table.groupby('id')['dead'].first().sum()} events, where CNSR is 0" in repr(found)
    with pytest.warns(fdmix.FdmixWarning, match="its name suggests none|separated") as said:
        fit(table.rename(columns={"CNSR": "alive"}), fdmix.Event("end", "alive"), draws=5)
    assert "its name suggests none" in str(said[0].message)


def test_advice_picks_no_label_by_its_order():
    table = rows().assign(os=lambda x: np.where(x["dead"], "DECEASED", "LIVING"))
    with pytest.raises(ValueError, match="holds DECEASED, LIVING") as error:
        fit(table, fdmix.Event("end", "os"))
    assert "censored='" not in str(error.value)
    with pytest.raises(ValueError, match=r"event='DECEASED'\) or fdmix.Binary\(event='LIVING'\)"):
        fdmix.from_dataframe(table, subject="id", t="t", responses={"os": "binary"})


def test_several_labels_can_mean_censored(tmp_path):
    table = rows()
    table["status"] = np.where(table["dead"], "dead", np.where(table["id"] % 2, "lost", "alive"))
    found = fit(table, fdmix.Event("end", "status", censored=["lost", "alive"]))
    found.to_netcdf(tmp_path / "fit.nc")
    assert_allclose(survival(fdmix.open_fit(tmp_path / "fit.nc"), 3), survival(fit(table), 3))
    with pytest.warns(fdmix.FdmixWarning, match="never holds|separated") as said:
        fit(table, fdmix.Event("end", "status", censored=["lots", "alive"]))
    assert "'lots', which 'status' never holds" in str(said[0].message)


def test_deaths_may_go_on_long_after_the_visits():
    table = rows(300, visits=[0, 0.25, 0.5, 0.75, 1])
    share = (table["end"] > 4).mean()
    assert survival(fit(table), 4) == pytest.approx(share, abs=0.03)
    with pytest.raises(ValueError, match=r"other units.*attrs\['units'\]"):
        fit(rows(300).query("t <= end").assign(end=lambda x: 365 * x["end"]))


def test_visits_after_an_event_can_be_left_out():
    with pytest.raises(ValueError, match="later_visits='drop'"):
        fit(rows(), alive=False)
    dropped = fit(rows(), fdmix.Event("end", "dead", later_visits="drop"), alive=False)
    assert_allclose(dropped.associations(), fit(rows()).associations())


def test_an_events_dates_are_read_as_those_of_the_visits_are(tmp_path):
    table = rows().query("t <= end").assign(end=lambda x: np.ceil(x["end"] * 365) / 365)
    for name in ("t", "end"):
        table[name] = pd.Timestamp("2001-01-13") + pd.to_timedelta((365 * table[name]).round(), "D")
    table.to_csv(tmp_path / "a.csv", date_format="%d/%m/%Y", index=False)
    data = fdmix.read_table(tmp_path / "a.csv", subject="id", t="t", responses={"g": "gaussian"})
    read = quick_fit(data, "1", event=fdmix.Event("end", "dead"), **PLAIN)
    assert_allclose(read.associations(), fit(table).associations())


def test_landmarks_are_matched_by_label():
    found = fit(rows(40))
    after = pd.Series(np.linspace(0, 3, 40), index=found.data["subject"].values)
    expected = found.risk(t=[4], after=after.to_numpy())
    for given in (after[::-1], after.to_dict()):
        assert_allclose(found.risk(t=[4], after=given)["estimate"], expected["estimate"])
    with pytest.raises(ValueError, match="lacks '39'"):
        found.risk(after=after[:-1].rename_axis("id"))


def test_a_ratio_is_its_median_for_a_usable_step():
    table = rows()
    usual, tiny = (fit(table.assign(g=table["g"] * unit)).hazard_ratios() for unit in (1, 1e-4))
    assert tiny["per"].sel(term="g") == 1e-4
    assert_allclose(tiny.sel(term="g"), usual.sel(term="g"), rtol=1e-6)
    assert usual["term"][usual["is_ratio"]].values.tolist() == ["g"]
    assert_allclose(fdmix.interval(usual)["estimate"], usual.median(("chain", "draw")))


@pytest.mark.parametrize(("value", "text"), [(0.898, "0.90"), (1.004, "1.004"), (9.2, "9.2")])
def test_a_ratio_is_rounded_so_that_1_stays_on_its_side(value, text):
    assert rounded(value, 100, null=1) == text


def test_survival_at_too_many_times_is_refused_at_once():
    with pytest.raises(ValueError, match="10,000,000 times"):
        fit(rows(40), draws=5).survival(np.broadcast_to(1.0, 10**7))
