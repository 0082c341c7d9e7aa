import numpy as np
import pytest
from arviz_stats.base import array_stats
from scipy.signal import lfilter

from fdmix.results.convergence import mixing


@pytest.mark.parametrize("shape", [(4, 1000), (4, 51), (2, 8), (3, 9), (2, 14), (1, 200)])
def test_they_equal_arvizs(shape):
    rng = np.random.default_rng(0)
    rows = [
        lfilter([1], [1, -memory], rng.normal(size=shape)) + shift * np.arange(shape[0])[:, None]
        for memory in (-0.9, -0.3, 0, 0.5, 0.95, 1)
        for shift in (0, 0, 0.3, 5)
    ]
    values = np.array([*rows, *np.round(rows)])
    np.testing.assert_allclose(mixing.bulk_ess(values), array_stats.ess(values))
    tail = array_stats.ess(values, method="tail", prob=(0.05, 0.95))
    np.testing.assert_allclose(mixing.tail_ess(values), tail)
    if shape[0] > 1:  # ArviZ refuses a lone chain
        np.testing.assert_allclose(mixing.r_hat(values), array_stats.rhat(values))


def test_chains_that_never_moved_have_not_converged():
    assert mixing.r_hat(np.ones((1, 4, 20))) == np.inf
