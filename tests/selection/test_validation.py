import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from scipy import stats

import fdmix
from fdmix.selection import jobs

pytestmark = pytest.mark.filterwarnings("ignore::fdmix.ConvergenceWarning")
QUICK = {"draws": 100, "tune": 60, "chains": 1, "seed": 1, "folds": 2, "progress": False}
INTERCEPTS = {"mean": "1", "basis": fdmix.Polynomial(degree=0)} | QUICK


def intercepts(n_subjects, noise=0.5, seed=1):
    """Two responses at 4 irregular times, which share a standard normal subject effect."""
    rng = np.random.default_rng(seed)
    subject = np.repeat(np.arange(n_subjects), 4)
    effect = rng.normal(size=n_subjects)[subject]
    x, z = effect + noise * rng.normal(size=(2, len(subject)))
    table = pd.DataFrame({"id": subject, "t": rng.random(len(x)), "x": x, "ill": z > 0})
    return fdmix.from_dataframe(
        table, subject="id", t="t", responses={"x": "gaussian", "ill": "binary"}
    )


@pytest.mark.parametrize(
    ("given", "variance"), [("nothing", 1 + 0.25), ("half", 1 / (1 + 2 / 0.25) + 0.25)]
)
def test_scores_match_the_closed_form(given, variance):
    data = intercepts(300).sel(response=["x"])
    row = fdmix.cross_validate(data, given=given, prob=0.8, **INTERCEPTS).loc["x"]
    assert (row["n"], row["metric"]) == (1200, "MSE")
    entropy = stats.norm(scale=np.sqrt(variance)).entropy()
    for name, expected in {"error": variance, "log_score": -entropy, "coverage": 0.8}.items():
        assert abs(row[name] - expected) < 3 * row[f"{name}_se"] < 0.25 * abs(expected)


def test_the_other_response_helps_only_a_joint_model():
    joint, separate = (
        fdmix.cross_validate(intercepts(150), given="other_responses", joint=joint, **INTERCEPTS)
        for joint in (True, False)
    )
    assert list(joint["metric"]) == ["MSE", "Brier"]
    assert separate.loc["ill", "error"] == pytest.approx(0.25, abs=0.02)
    assert (joint["error"] < separate["error"] - 3 * separate["error_se"]).all()


def test_no_fold_is_fitted_to_a_subject_that_it_scores(monkeypatch):
    data, fitted, fit = intercepts(12), [], jobs.fit

    def spy(data, **arguments):
        fitted.extend(data["subject"].values[data["y"].notnull().any(("response", "obs"))])
        return fit(data, **arguments)

    monkeypatch.setattr(jobs, "fit", spy)
    table = fdmix.cross_validate(data, **QUICK | {"folds": 3, "draws": 10, "tune": 10})
    assert sorted(fitted) == sorted(2 * list(range(12)))
    assert list(table["n"]) == [48, 48] and table.notna().all(axis=None)


def test_a_spline_reaches_the_oldest_subject_when_it_is_held_out():
    data = intercepts(20).assign(age=("subject", np.arange(20.0, 60.0, 2)))
    table = fdmix.cross_validate(data, **INTERCEPTS | {"mean": "s(age) + bs(t, df=3)"})
    assert list(table["n"]) == [80, 80]


def test_one_seed_gives_one_table_with_progress_and_one_warning(capsys):
    data = intercepts(12)
    with pytest.warns(fdmix.ConvergenceWarning, match=r"fold\(s\) \[1, 2\]") as caught:
        first = fdmix.cross_validate(data, **INTERCEPTS | {"progress": True})
    assert len(caught) == 1
    assert "2/2" in capsys.readouterr().err
    assert_frame_equal(first, fdmix.cross_validate(data, scheduler="synchronous", **INTERCEPTS))


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"folds": 1}, ValueError, "folds must be at least 2"),
        ({"folds": 7}, ValueError, "only 6 subject"),
        ({"given": "all"}, ValueError, "given must be"),
        ({"given": "other_responses"}, ValueError, "needs two responses"),
        ({"prob": 95}, ValueError, "prob"),
        ({"bases": None}, TypeError, "'bases' is not a setting"),
        ({"mean": "height"}, ValueError, r"(?s)height.*fold 1 of 2"),
    ],
)
def test_bad_arguments_are_named(arguments, error, message):
    with pytest.raises(error, match=message):
        fdmix.cross_validate(intercepts(6).sel(response=["x"]), **QUICK | arguments)
