import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal

import fdmix
from fdmix.selection.folds import Folds
from fdmix.selection.scores import mean_over_subjects


def test_standard_errors_equal_those_clustered_by_subject():
    rng = np.random.default_rng(1)
    subject = np.repeat(np.arange(12), rng.integers(1, 9, 12))
    scores = rng.normal(size=12)[subject] + rng.normal(size=len(subject))
    model = sm.OLS(scores, np.ones(len(scores)))
    expected = model.fit(cov_type="cluster", cov_kwds={"groups": subject})
    sums, counts = np.bincount(subject, scores, 15), np.bincount(subject, minlength=15)
    assert_allclose(mean_over_subjects(sums, counts), [expected.params[0], expected.bse[0]])


def test_each_observed_subject_is_held_out_once():
    data = fdmix.simulate(11, seed=1)
    data["y"][4] = np.nan
    parts = Folds.draw(data, 3, "half", 0.95, seed=1).held_out
    assert sorted(np.concatenate(parts)) == [0, 1, 2, 3, 5, 6, 7, 8, 9, 10]
    assert sorted(map(len, parts)) == [3, 3, 4]


@pytest.mark.parametrize("given", ["half", "other_responses", "nothing"])
def test_each_observation_is_hidden_once(given):
    data = fdmix.simulate(6, seed=1)
    masks = list(Folds.draw(data, 2, given, 0.95, seed=1)._hidden_cells(data, 0))
    assert_array_equal(sum(masks), 1)
    expected = {"half": [15, 15], "other_responses": [30, 0], "nothing": [30, 30]}[given]
    assert_array_equal(masks[0].sum(axis=2), [expected] * 6)


def test_both_layouts_hide_the_same_observations():
    rng = np.random.default_rng(2)
    table = pd.DataFrame({"id": np.arange(60) // 6, "t": np.arange(60) % 6, "x": rng.random(60)})
    table, hidden = table.sample(45, random_state=1), []
    for layout in ("grid", "ragged"):
        data = fdmix.from_dataframe(
            table, subject="id", t="t", responses={"x": "gaussian"}, layout=layout
        )
        mask = next(Folds.draw(data, 2, "half", 0.95, seed=1)._hidden_cells(data, 0))
        hidden.append(data["y"].values[mask])
    assert_array_equal(*hidden)
