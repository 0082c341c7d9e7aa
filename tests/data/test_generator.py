import tracemalloc

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import fdmix
from fdmix.data import generator, validate

N = 40_000


def test_truth_matches_the_papers_formulas_term_by_term():
    s, t, w = 0.2, 0.9, 2 * np.pi / 7
    cross = sum(
        0.8 * 0.5 ** abs(j - k) * np.sin(w * j * (s + w * j)) * np.cos(w * k * (t + w * k))
        for j in range(1, 8)
        for k in range(1, 8)
    )
    assert_allclose(generator.true_covariance([s, t], 0.8)[0, 0, 1, 1], cross)
    assert_allclose(generator.true_mean(0.5), [-0.64 + 2 - 1, 0.97 - 3 + 1.5])


@pytest.mark.parametrize("rho", [0, 0.8, -1])
def test_moments_match_the_truth(rho):
    data = fdmix.simulate(N, cross_correlation=rho, n_locations=5, seed=1)
    y, t = data.y.values, data.t.values
    error = y.mean(axis=0) - generator.true_marginal_mean(t)
    assert (np.abs(error) < 4.5 * y.std(axis=0) / np.sqrt(N)).all()

    truth = generator.true_covariance(t, rho)
    sd = np.sqrt(np.diag(truth[1, :, 1]) + 1)
    density = np.exp(-0.5 * (generator.true_mean(t)[1] / sd) ** 2) / np.sqrt(2 * np.pi) / sd
    # Stein's lemma: Cov(X, 1[W > 0]) is Cov(X, W) times the density of W at 0.
    expected = np.stack([truth[0, :, 0] + np.eye(5), truth[0, :, 1] * density], axis=1)
    centred = y - y.mean(axis=0)
    products = centred[:, 0, :, None, None] * centred[:, None]
    assert (np.abs(products.mean(axis=0) - expected) < 4.5 * products.std(axis=0) / N**0.5).all()


def test_random_locations_follow_the_same_means():
    data = validate(fdmix.simulate(N, n_locations=3, random_locations=True, seed=2))
    assert data.t.dims == ("subject", "obs")
    assert np.unique(data.t).size == 3 * N
    residual = data.y.values - generator.true_marginal_mean(data.t).swapaxes(0, 1)
    for weight in (1, (data.t.values[:, None] - 0.5) ** 2):
        score = (residual * weight).sum(axis=2)
        assert (np.abs(score.mean(axis=0)) < 4.5 * score.std(axis=0) / np.sqrt(N)).all()


def test_the_seed_decides_the_data():
    data = fdmix.simulate(seed=1)
    assert data.y.sizes == {"subject": 250, "response": 2, "t": 30}
    assert data.response.values.tolist() == ["continuous", "binary"]
    xr.testing.assert_identical(data, fdmix.simulate(seed=1))
    assert not data.equals(fdmix.simulate(seed=2))


def test_many_subjects_need_little_more_memory_than_the_result():
    tracemalloc.start()
    data = fdmix.simulate(100_000, seed=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.5 * data.y.nbytes


@pytest.mark.parametrize(
    ("name", "value"), [("n_subjects", 0), ("n_locations", 2.5), ("cross_correlation", 1.1)]
)
def test_bad_arguments(name, value):
    with pytest.raises((ValueError, TypeError), match=name):
        fdmix.simulate(**{name: value})
