"""Latent curves with a known covariance, seen through any family."""

import numpy as np
import xarray as xr

import fdmix
from fdmix.families import Context

T = np.linspace(0, 1, 20)
FUNCTIONS = np.array([1 + 0.5 * T, np.sin(2 * np.pi * T)])
COVARIANCE = FUNCTIONS.T @ FUNCTIONS
MEAN = 0.5 + np.cos(3 * T)


def make(families, n=300, *, seed=0, mean=MEAN, effect=0.0):
    """Return data whose responses share their curves and have noise variance 1, and the curves."""
    rng = np.random.default_rng(seed)
    curves, x, hours = rng.normal(size=(n, 2)) @ FUNCTIONS, rng.normal(size=n), rng.uniform(1, 9, n)
    variables = {"x": ("id", x), "hours": ("id", hours)}
    for p, family in enumerate(families):
        latent = mean + effect * x[:, None] + curves + rng.normal(size=curves.shape)
        own = Context(
            np.array([0, 1, 2.5])[: family.n_cutpoints], hours[:, None] if family.exposure else 1
        )
        variables[f"y{p}"] = (("id", "time"), family.observe(latent, own))
    dataset = xr.Dataset(variables, {"id": np.arange(n), "time": T})
    responses = {f"y{p}": family for p, family in enumerate(families)}
    return fdmix.from_xarray(dataset, subject="id", t="time", responses=responses), curves


def relative_error(estimate, truth):
    return np.linalg.norm(np.asarray(estimate) - truth) / np.linalg.norm(truth)
