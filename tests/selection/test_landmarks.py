import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest

import fdmix
from benchmarks.deaths import EVENT, Cohort
from fdmix.selection import folds
from fdmix.selection.landmarks import auc, censoring_weights

matplotlib.use("agg")


def outcomes():
    rng = np.random.default_rng(0)
    score = rng.normal(size=400)
    dies, lost = rng.exponential(np.exp(-score)), rng.exponential(1.5, 400)
    return np.minimum(dies, lost), dies < lost, (1 / (1 + np.exp(-score))).round(2)


def test_the_weights_give_kaplan_and_meiers_risk():
    from statsmodels.duration.survfunc import SurvfuncRight

    time, happened, _ = outcomes()
    peer = SurvfuncRight(time.round(1), happened)
    weights = censoring_weights(time.round(1), happened, 0.85)
    expected = 1 - peer.surv_prob[peer.surv_times < 0.85][-1]
    assert np.mean(weights * (happened & (time < 0.85))) == pytest.approx(expected)


def test_the_scores_are_scikit_survivals():
    metrics = pytest.importorskip("sksurv.metrics", reason="needs scikit-survival")
    time, happened, risk = outcomes()
    y = np.array([*zip(happened, time, strict=True)], "?,f8")
    weights, case = censoring_weights(time, happened, 0.8), happened & (time <= 0.8)
    expected = metrics.brier_score(y, y, 1 - risk, [0.8])[1][0]
    assert np.mean(weights * (case - risk) ** 2) == pytest.approx(expected)
    assert auc(risk, case, weights) == pytest.approx(
        metrics.cumulative_dynamic_auc(y, y, risk, [0.8])[0][0]
    )


def test_held_out_risks_are_scored_without_their_outcomes(monkeypatch):
    data, fit_in_task, seen = Cohort.draw(300, 0).dataset(), folds.fit_in_task, []

    def spy(known, arguments):
        seen.append(
            (int(known["end"].count()), int(known["y"].notnull().any(["t", "response"]).sum()))
        )
        return fit_in_task(known, arguments)

    monkeypatch.setattr(folds, "fit_in_task", spy)
    options = {"draws": 40, "tune": 30, "chains": 1, "seed": 1, "progress": False}
    scores = fdmix.cross_validate(data, event=EVENT, folds=2, landmarks=[(1, 4)], **options)
    assert seen == [(150, 150)] * 2
    row = scores.loc["death, 1 to 4"]
    assert row["n"] == (data["end"] > 1).sum()
    assert row["auc"] > 0.65
    assert row["error"] < 0.23
    (ax,) = fdmix.plots.calibration(scores)
    assert np.mean(ax.lines[1].get_xdata()) == pytest.approx(
        np.mean(ax.lines[1].get_ydata()), abs=0.1
    )
    plt.close("all")
    with pytest.raises(ValueError, match="No subject is followed through the landmark 2 to 9"):
        fdmix.cross_validate(data, event=EVENT, landmarks=[(2, 9)])
