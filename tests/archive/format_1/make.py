"""Make the archives of format version 1 that every later release must open, with their results.

Run it only before the first release of this format: `python tests/archive/format_1/make.py`.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd

import fdmix

FOLDER = Path(__file__).parent
SAMPLING = {"draws": 20, "tune": 200, "chains": 2, "seed": 1, "progress": False}
GRADES = ["low", "middle", "high"]


def make_table(rng, n_subjects=16, n_visits=8):
    subject, visit = np.divmod(np.arange(n_subjects * n_visits), n_visits)
    age = rng.uniform(20, 70, n_subjects).round()[subject]
    curve = rng.normal(size=n_subjects)[subject] + np.sin(visit) + (age - 45) / 50
    latent = curve + rng.normal(scale=0.7, size=(5, len(curve)))
    hours = rng.integers(1, 4, len(curve))
    return pd.DataFrame(
        {
            "id": [f"s{number:02}" for number in subject],
            "visit": visit,
            "date": pd.Timestamp("2020-01-01") + pd.to_timedelta(30 * visit + subject, "D"),
            "age": age,
            "arm": np.where(subject % 2, "drug", "placebo"),
            "hours": hours,
            "mg/dL": np.where(rng.random(len(curve)) < 0.1, np.nan, 100 + 10 * latent[0]),
            "ill": latent[1] > 0,
            "grade": np.array(GRADES)[np.digitize(latent[2], [-0.5, 0.7])],
            "events": np.floor(hours * np.exp(latent[3])),
            "titre": np.maximum(latent[4], -0.5),
        }
    )


def fit_fixed_bases(table):
    """Every family and every fixed basis, on a grid, under the default priors."""
    responses = {
        "mg/dL": "gaussian",
        "ill": "binary",
        "grade": fdmix.Ordinal(levels=GRADES),
        "events": fdmix.Count(exposure="hours"),
        "titre": fdmix.Censored(lower=-0.5),
    }
    bases = [
        fdmix.BSpline(n_basis=4),
        fdmix.Fourier(n_basis=3),
        fdmix.Polynomial(degree=1),
        fdmix.BSpline(n_basis=4, periodic=True),
        fdmix.Polynomial(degree=0),
    ]
    data = fdmix.from_dataframe(table, subject="id", t="visit", responses=responses)
    mean = {"mg/dL": "age + arm + s(t)", "ill": "bs(t, df=3)", "grade": "arm", "events": "1"}
    return fdmix.fit(data, mean, basis=dict(zip(responses, bases, strict=True)), **SAMPLING)


def fit_components(table):
    """An FPCA basis on ragged dates, with subject intercepts and without stored alpha."""
    responses = {"mg/dL": "gaussian", "ill": "binary"}
    data = fdmix.from_dataframe(table, subject="id", t="date", responses=responses, layout="ragged")
    return fdmix.fit(
        data,
        "age + t",
        basis=fdmix.FPCA(n_components=2),
        subject_intercept=True,
        priors=fdmix.Priors(covariance=fdmix.InverseWishart(df=6, scale=1.0)),
        keep_alpha=False,
        **SAMPLING,
    )


def results(fit):
    """Return summaries that are functions of the stored draws alone, and so never change."""
    t = np.unique(fit.data["t"])[[0, 3]]
    values = {"coefficients": fit.coefficients(), "mean": fit.mean(t), "cov": fit.covariance(t)}
    if "alpha" in fit.posterior:
        values["curves"] = fit.curves(t)
    return {name: array.mean(("chain", "draw")).values for name, array in values.items()}


if __name__ == "__main__":
    table, expected = make_table(np.random.default_rng(1)), {}
    for name, make in {"fixed_bases": fit_fixed_bases, "components": fit_components}.items():
        fit = make(table)
        fit.to_netcdf(FOLDER / f"{name}.nc")
        values = results(fit) | {"predict": fit.predict()["estimate"].values}
        expected[name] = {key: array.ravel().tolist() for key, array in values.items()}
    (FOLDER / "expected.json").write_text(json.dumps(expected) + "\n")
