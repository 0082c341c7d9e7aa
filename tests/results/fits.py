"""Small data sets and fits that the tests of the model and the results share."""

import functools
import warnings

import numpy as np
import pandas as pd
from scipy.interpolate import BSpline

import fdmix

LEVELS = ["none", "mild", "severe"]
FAMILIES = {
    "mg/dL": "gaussian",
    "größe": "binary",
    "grade": fdmix.Ordinal(levels=LEVELS),
    "visits": fdmix.Count(exposure="weeks"),
    "alk.phos": fdmix.Censored(upper=1.0),
}


def quick_fit(data, mean="t", **options):
    """Fit with short chains, whose ConvergenceWarning is expected."""
    options = {"draws": 20, "tune": 20, "chains": 2, "seed": 1, "progress": False} | options
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fdmix.ConvergenceWarning)
        return fdmix.fit(data, mean, **options)


def table(n_subjects=40, n_locations=6, seed=0):
    """Return responses of every family, from a random intercept and slope that they share."""
    rng = np.random.default_rng(seed)
    subject = np.repeat(np.arange(n_subjects), n_locations)
    t = np.tile(np.linspace(0, 1, n_locations), n_subjects)
    age, weeks = rng.uniform(20, 70, n_subjects)[subject], rng.integers(1, 4, len(t))
    level, slope = rng.normal(size=(2, n_subjects))[:, subject]
    signal = 0.02 * (age - 45) + t * (subject % 2) + level + 0.7 * slope * (2 * t - 1)
    latent = signal + rng.normal(size=(6, len(t))) * np.c_[[0.5, 1, 1, 0.5, 0.5, 0.5]]
    return pd.DataFrame(
        {
            "id": [f"s{k:03d}" for k in subject],
            "time": t,
            "age": age,
            "smoker": subject % 2,
            "site": np.array(["a", "b", "c"])[subject % 3],
            "weeks": weeks,
            "unused": np.where(subject % 5, 1.0, np.nan),
            "mg/dL": 100 + 20 * latent[0],
            "größe": (latent[1] > 0).astype(int),
            "grade": np.array(LEVELS)[np.digitize(latent[2], [-0.5, 1])],
            "visits": np.floor(weeks * np.exp(0.5 * latent[3])),
            "alk.phos": np.minimum(latent[4], 1.0),
            "second": -0.01 * latent[5],
        }
    )


def dataset(rows, responses=("mg/dL", "größe"), **options):
    if not isinstance(responses, dict):
        responses = {name: FAMILIES.get(name, "gaussian") for name in responses}
    rows = rows.drop(columns=[name for name in FAMILIES if name not in responses], errors="ignore")
    return fdmix.from_dataframe(rows, subject="id", t="time", responses=responses, **options)


def with_gaps(rows):
    rows = rows.astype({"größe": float})
    rng = np.random.default_rng(5)
    for name in [*FAMILIES, "second"]:
        rows.loc[rng.random(len(rows)) < 0.15, name] = np.nan
    return rows


@functools.cache
def mixed_fit():
    """Every family, with gaps, covariates, a smooth term and subject intercepts."""
    data = dataset(with_gaps(table()), FAMILIES)
    mean = dict.fromkeys(FAMILIES, "age + t") | {"mg/dL": "age + site + smoker + smoker:t + s(t)"}
    basis = fdmix.Polynomial(1)
    return quick_fit(data, mean, basis=basis, subject_intercept=True, draws=150, tune=150)


@functools.cache
def gaussian_fit(keep_alpha=True):
    data = dataset(with_gaps(table()), ["mg/dL", "second"])
    options = {"draws": 300, "tune": 100, "keep_alpha": keep_alpha}
    return quick_fit(data, "age + t", basis=fdmix.BSpline(4), **options)


def splines(t):
    """Return the functions (response, t, basis) of `gaussian_fit`."""
    own = BSpline([0, 0, 0, 0, 1, 1, 1, 1], np.eye(4), 3)(t)
    return np.stack([np.hstack([own, 0 * own]), np.hstack([0 * own, own])])


def flat(draws):
    return draws.values.reshape(-1, *draws.shape[2:])


def fixed_part(fit, data):
    """Return the mean "age + t" (draw, subject, response, t)."""
    beta = flat(fit.coefficients().sel(term=["Intercept", "age", "t"]))[:, None, :, None]
    age, t = data["age"].values[:, None, None], data["t"].values
    return beta[..., 0] + beta[..., 1] * age + beta[..., 2] * t
