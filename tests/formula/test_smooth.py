import numpy as np
import pandas as pd
import pytest

from fdmix.formula import MeanFormula
from fdmix.formula.smooth import periodic_columns, smooth_columns, uniform_splines

FINE = (np.arange(5000) + 0.5) / 5000


def learn(formula, t):
    return MeanFormula.learn(formula, pd.DataFrame({"t": t}), (np.min(t), np.max(t)))


def test_a_ridge_on_the_columns_is_a_second_difference_penalty():
    rng = np.random.default_rng(0)
    x, y = rng.random(50), rng.normal(size=50)
    splines, differences = uniform_splines(x, 11), np.diff(np.eye(11), 2, axis=0)
    mixed = np.c_[np.ones(50), smooth_columns(x, 10)]
    unit = np.linalg.norm(differences @ np.linalg.lstsq(splines, mixed[:, 2])[0])

    def fitted(design, penalty):
        return design @ np.linalg.solve(design.T @ design + penalty, design.T @ y)

    np.testing.assert_allclose(
        fitted(mixed, np.diag([0, 0] + [unit**2] * 9)),
        fitted(splines, differences.T @ differences),
        atol=1e-8,
    )


@pytest.mark.parametrize("df", [2, 3, 10, 31])
def test_unit_coefficients_give_mean_square_one(df):
    for columns in (smooth_columns(FINE, df)[:, 1:], periodic_columns(FINE, df)):
        np.testing.assert_allclose(columns.mean(axis=0), 0, atol=1e-5)
        assert np.square(columns).mean(axis=0).sum() == pytest.approx(1, abs=1e-4)


def test_every_column_ends_above_zero():
    assert (smooth_columns(np.ones(1), 30) > 0).all()


@pytest.mark.parametrize(("n_locations", "df"), [(1, 0), (2, 1), (3, 2), (30, 18), (365, 30)])
def test_default_size_follows_the_locations(n_locations, df):
    t = np.tile(np.arange(float(n_locations)), 10)
    mean = learn("s(t)", t)
    assert len(mean.columns) == np.linalg.matrix_rank(mean.matrix(pd.DataFrame({"t": t}))) == df + 1


def test_scattered_locations_get_the_small_default():
    assert len(learn("s(t)", np.random.default_rng(0).random(2000)).columns) == 11


@pytest.mark.parametrize(("option", "period"), [("periodic=True", 24), ("period=30", 30)])
def test_a_periodic_smooth_repeats_and_is_all_penalised(option, period):
    mean = learn(f"0 + s(t, {option})", np.arange(24.0))
    first, repeated, last = mean.matrix(pd.DataFrame({"t": [0, period, 23]}))
    np.testing.assert_allclose(first, repeated, atol=1e-12)
    assert np.abs(first - last).max() > 0.1
    assert (mean.penalty == 0).all()
