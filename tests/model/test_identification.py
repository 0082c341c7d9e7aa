import numpy as np
import pandas as pd
import pytest

import fdmix
from fdmix.bases import of_size
from fdmix.model import Settings, build_model
from fdmix.model.identification import Visits

pytestmark = pytest.mark.filterwarnings("error")
RESPONSES = {"level": "gaussian", "ill": "binary"}


def trial(t, responses=RESPONSES):
    """Return noise at the locations t (subject, visit)."""
    level = np.random.default_rng(0).normal(size=t.size)
    rows = {"id": np.arange(t.size) // t.shape[1], "t": t.ravel(), "level": level}
    rows = pd.DataFrame(rows | {"ill": level > 0})
    return fdmix.from_dataframe(rows, subject="id", t="t", responses=responses)


def planned(n_visits, n_subjects=40, jitter=0.0):
    shifts = np.random.default_rng(1).uniform(-1, 1, (n_subjects, n_visits))
    return 30 * (np.arange(n_visits) + jitter * shifts)


def sizes(data, **settings):
    model = build_model(data, Settings(mean="1", **settings))[0]
    return [response.functions.size for response in model.responses]


def visits(t):
    data = trial(t)
    model = build_model(data, Settings(mean="1"))[0]
    return Visits(model.observed(data)[0], fdmix.Gaussian(), (t.min(), t.max()))


@pytest.mark.parametrize("size", [1, 2, 4, 6])
def test_on_a_grid_the_share_counts_degrees_of_freedom(size):
    assert visits(planned(6)).noise_share(of_size(size)) == pytest.approx(1 - size / 6, abs=1e-6)


def test_the_share_is_the_residual_of_a_regression_over_pairs():
    t, basis = np.sort(np.random.default_rng(2).random((30, 4))), fdmix.BSpline(5)
    rows = [basis.evaluate(own, (t.min(), t.max())) for own in t]
    design, target = np.vstack([np.kron(own, own) for own in rows]), np.tile(np.eye(4).ravel(), 30)
    residual = target - design @ np.linalg.lstsq(design, target)[0]
    assert visits(t).noise_share(basis) == pytest.approx(residual @ residual / 120, abs=1e-4)


@pytest.mark.parametrize("n_subjects", [30, 2000])
@pytest.mark.parametrize("jitter", [0, 0.07])
@pytest.mark.parametrize(
    ("n_visits", "expected"),
    [(2, [1, 1]), (3, [2, 1]), (4, [3, 2]), (6, [4, 3]), (10, [7, 5]), (30, [14, 14])],
)
def test_the_default_follows_the_visits_and_not_their_jitter(
    n_visits, expected, jitter, n_subjects
):
    assert sizes(trial(planned(n_visits, n_subjects, jitter))) == expected


def test_scattered_visits_support_more_functions_than_a_subject_has():
    assert sizes(trial(np.sort(np.random.default_rng(3).random((300, 4))))) == [8, 5]


def test_each_response_is_judged_by_its_own_visits():
    data = trial(planned(30))
    data["y"][:, 1, np.arange(30) % 9 > 0] = np.nan
    assert sizes(data) == [14, 2]


@pytest.mark.parametrize("jitter", [0, 0.07])
@pytest.mark.parametrize(("name", "works"), [("level", 2), ("ill", 1)])
def test_a_basis_that_imitates_the_noise_is_fitted_with_a_warning(name, works, jitter):
    data = trial(planned(4, 200, jitter), {name: RESPONSES[name]})
    advice = rf"BSpline.*'{name}'.* 4 observations.*basis=fdmix.Polynomial\(degree={works}\)"
    with pytest.warns(fdmix.FdmixWarning, match=advice):
        assert sizes(data, basis=fdmix.BSpline(4)) == [4]
    assert sizes(data, basis=fdmix.Polynomial(works)) == [works + 1]


@pytest.mark.parametrize("t", [np.zeros((20, 1)), np.arange(20.0)[:, None]])
def test_one_value_per_subject_identifies_no_basis(t):
    with pytest.warns(fdmix.FdmixWarning, match="No subject has more than one value of 'ill'"):
        assert sizes(trial(t, {"ill": "binary"})) == [1]
