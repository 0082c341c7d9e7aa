import numpy as np
import pytest

import fdmix
from fdmix.selection.folds import Folds
from tests.results.test_groups import dataset, table

QUICK = {"draws": 40, "tune": 20, "chains": 1, "seed": 1, "progress": False}
MODEL = {"mean": "t", "basis": fdmix.Polynomial(0), "folds": 2, "given": "nothing"} | QUICK


@pytest.fixture
def data():
    return dataset(table(), responses={"score": "gaussian"})


def test_folds_hold_out_whole_groups_of_the_first_factor(data):
    for by, size in {None: 9, "class": 3, "subject": 1}.items():
        plan = Folds.draw(data, 4, "half", 0.95, 1, by, [{}, {"groups": "school/class"}])
        assert sorted(np.concatenate(plan.held_out)) == list(range(72))
        assert all(set(np.bincount(own // size)) <= {0, size} for own in plan.held_out)
        assert any(set(np.bincount(own // (3 * size))) - {0, 3 * size} for own in plan.held_out)
    with pytest.raises(ValueError, match=r"only 8 group\(s\) of 'school'"):
        Folds.draw(data, 9, "half", 0.95, 1, "school")


def test_a_known_group_predicts_better_than_an_unseen_one_or_none(data):
    known, unseen, none = (
        fdmix.cross_validate(data, groups=groups, by=by, **MODEL)["error"].item()
        for groups, by in (("school/class", "subject"), ("school/class", None), (None, "subject"))
    )
    assert known < 0.8 * min(unseen, none)


def test_a_search_gives_all_models_the_folds_of_the_groups(data):
    ranking = fdmix.search(data, {"groups": [None, "school"]}, rank_by="cv", **MODEL)
    alone = fdmix.cross_validate(data, by="school", **MODEL)
    assert ranking.loc[0, ["log_score", "log_score_se"]].tolist() == pytest.approx(
        alone[["log_score", "log_score_se"]].values[0]
    )
    assert sorted(fdmix.compare(ranking.fits)["groups"]) == ["", "school"]
