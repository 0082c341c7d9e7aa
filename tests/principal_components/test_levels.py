import itertools

import numpy as np
import pandas as pd
import pytest

import fdmix
from fdmix.data import Members
from fdmix.principal_components.levels import _Pairs

T = np.linspace(0, 1, 12)
SHAPES = {"a": 1 + 0 * T, "b": np.sqrt(2) * np.sin(2 * np.pi * T), "subject": 2 * T - 0.5}
SDS = {"a": 0.8, "b": 0.6, "subject": 0.7}


def simulated(groups, family, keep=1.0):
    """Return curves with one component at each level, and the variance of its scores."""
    rng, n = np.random.default_rng(0), len(groups["a"])
    latent, variances = rng.normal(size=(n, len(T))), {}
    for name, group in (groups | {"subject": np.arange(n)}).items():
        scores = SDS[name] * rng.normal(size=group.max() + 1)
        latent, variances[name] = latent + np.outer(scores[group], SHAPES[name]), scores.var(ddof=1)
    y = {"gaussian": latent, "binary": latent > 0.3, "ordinal": np.digitize(latent, [-0.5, 1])}
    table = pd.DataFrame(groups).reset_index(names="id").loc[np.repeat(np.arange(n), len(T))]
    table = table.assign(t=np.tile(T, n), v=y[family].ravel() * 1)
    table = table[rng.random(len(table)) < keep]
    return fdmix.from_dataframe(table, subject="id", t="t", responses={"v": family}), variances


NESTED = {"a": np.arange(6000) // 12, "b": np.arange(6000) // 3}
CROSSED = {"a": np.arange(6000) // 75, "b": np.arange(6000) % 75}


@pytest.mark.parametrize(
    ("groups", "family", "keep"),
    [
        (NESTED, "gaussian", 1),
        (CROSSED, "gaussian", 0.4),
        (NESTED, "binary", 1),
        (CROSSED, "ordinal", 1),
    ],
)
def test_each_levels_covariance_is_found(groups, family, keep):
    data, variances = simulated(groups, family, keep)
    pcs = fdmix.fpca(data, groups=["a", "b"])
    assert pcs["source"].values.tolist() == ["a", "b", "subject"]
    for name, shape in SHAPES.items():
        truth = variances[name] * np.outer(shape, shape)
        own = pcs.sel(source=name).squeeze(["response", "response2"])
        assert np.linalg.norm(own["level_covariance"] - truth) < 0.25 * np.linalg.norm(truth)
        first = own["level_eigenfunctions"][0].values
        assert abs(first @ shape) / np.linalg.norm(first) / np.linalg.norm(shape) > 0.98
    np.testing.assert_allclose(pcs["level_covariance"].sum("source"), pcs["covariance"], atol=1e-6)


def test_few_groups_lose_no_variance_to_the_mean():
    data, variances = simulated({"a": np.arange(2000) // 400}, "gaussian")
    own = fdmix.fpca(data, groups="a")["level_covariance"].sel(source="a")
    assert own.mean() == pytest.approx(variances["a"], rel=0.08)


def test_sums_by_group_equal_those_over_the_pairs():
    rng = np.random.default_rng(1)
    own, *others = (Members(rng.integers(k, size=40), np.arange(k)) for k in (6, 3, 9))
    left, right = rng.normal(size=(2, 40, 4))
    expected, sizes = np.zeros((4, 4)), np.bincount(own.group)
    for i, j in itertools.product(range(40), repeat=2):
        if own.group[i] == own.group[j] and all(x.group[i] != x.group[j] for x in others):
            expected += np.outer(left[i], right[j]) / (sizes[own.group[i]] - 1)
    np.testing.assert_allclose(_Pairs(own, others).products(left, right), expected, atol=1e-12)
