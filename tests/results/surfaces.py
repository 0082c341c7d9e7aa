"""Small surfaces whose mean and covariance are known."""

import functools
import warnings

import numpy as np
import pandas as pd

import fdmix
from tests.results.fits import quick_fit

RESPONSES = {"depth": "gaussian", "wet": "binary"}
VARIANCES = np.array([1.5, 0.45, 0.12])


def mean(x, y):
    return np.sin(np.pi * x) * y / 10


def shapes(x, y):
    """They are orthonormal over the rectangle from (0, 0) to (2, 10), but for its area."""
    return np.array([1 + 0 * x, np.sqrt(3) * (x - 1), np.sqrt(2) * np.cos(np.pi * y / 10)])


def table(n=40, shape="square", seed=0):
    rng, (x, y) = np.random.default_rng(seed), np.mgrid[0:2:9j, 0:10:7j].reshape(2, 1, -1)
    if shape == "corner":
        x, y = (own[(x < 0.6) | (y < 2)][None] for own in (x, y))
    if shape == "scattered":
        x, y = rng.random((2, n, 30)) * np.c_[[2, 10]][..., None]
    scores = rng.normal(size=(3, n, 1)) * np.sqrt(VARIANCES)[:, None, None]
    surface = mean(x, y) + np.sum(scores * shapes(x, y), axis=0)
    columns = {"id": np.c_[:n], "arm": np.c_[:n] % 2, "x": x, "y": y, "east": x > 1}
    columns |= {"depth": rng.normal(surface, 0.3), "wet": rng.normal(surface) > 0}
    return pd.DataFrame({k: np.broadcast_to(v, surface.shape).ravel() for k, v in columns.items()})


def dataset(rows, responses=RESPONSES, **options):
    return fdmix.from_dataframe(rows, subject="id", t=["x", "y"], responses=responses, **options)


@functools.cache
def surface_fit(shape="square"):
    bases = {"depth": fdmix.BSpline(5), "wet": fdmix.Polynomial(1)}
    mean = {"depth": "arm + s(t)", "wet": "arm + east + x*y"}
    with warnings.catch_warnings():  # the second mean is too stiff, which a fit may notice
        warnings.filterwarnings("ignore", "The model's means of 'wet'")
        return quick_fit(dataset(table(shape=shape)), mean, basis=bases, draws=50, tune=50)
