"""Make the archives of format version 2 that every later release must open, with their results.

Run it only before the first release of this format: `python -m tests.archive.format_2.make`.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd

import fdmix

FOLDER = Path(__file__).parent
SAMPLING = {"draws": 20, "tune": 200, "chains": 2, "seed": 1, "progress": False}


def make_table(x, y, n_subjects=24):
    rng = np.random.default_rng(1)
    subject, x, y = (own.ravel() for own in np.broadcast_arrays(np.c_[:n_subjects], x, y))
    level, slope, luck = rng.normal(size=(3, n_subjects))[:, subject]
    curve = level + slope * (x + y - 1) + np.sin(3 * x) + rng.normal(size=6)[subject // 4] / 2
    table = pd.DataFrame({"site": subject // 12, "ward": subject // 4, "bed": subject % 4})
    return table.assign(
        rater=subject % 5,
        arm=np.where(subject % 2, "drug", "placebo"),
        x=x,
        y=y,
        size=rng.normal(curve, 0.4),
        ill=np.where(x < 0.7, rng.normal(curve) > 0.5, np.nan),
        score=level + luck,
        case=slope + np.cos(subject) > 0,
        end=np.clip(1 - level / 3 + luck / 3, 0.3, 1.2),
        status=np.array(["alive", "dead", "moved"])[subject % 3],
        entry=subject % 2 / 10,
    )


def read(table, t, responses, **options):
    table = table if "y" in t else table.drop(columns="y")
    return fdmix.from_dataframe(table, subject=["ward", "bed"], t=t, responses=responses, **options)


def fit_event():
    """Competing risks with late entry, nested groups, own ranges, and a stop at an ESS."""
    table = make_table(np.linspace(0, 1, 7), 0).query("x <= end")
    return fdmix.fit(
        read(table, "x", {"size": "gaussian", "ill": "binary"}, layout="ragged"),
        "arm + s(t)",
        groups={"site/ward": fdmix.Polynomial(0)},
        event=fdmix.Event("end", "status", "arm", "entry", censored="alive", stretches=6),
        domain="own",
        **SAMPLING | {"ess": 100},
    )


def fit_surface():
    """An irregular surface with a basis for each axis, two scalars, and crossed groups."""
    table = make_table(*np.mgrid[0:1:7j, 0:1:6j].reshape(2, -1)).query("x + y < 1.3")
    responses = {"size": "gaussian", "ill": "binary"}
    responses |= {"score": fdmix.Scalar("gaussian"), "case": fdmix.Scalar("binary")}
    return fdmix.fit(
        read(table, ["x", "y"], responses),
        "arm + s(t, df=8)",
        groups={"ward": None, "rater": fdmix.Polynomial(0)},
        basis={"size": fdmix.BSpline(5) * fdmix.BSpline(4), "ill": fdmix.Polynomial(1)},
        domain="own",
        **SAMPLING,
    )


def fit_scattered():
    """An FPCA basis on scattered points, with a scalar and without stored alpha."""
    table = make_table(*np.random.default_rng(2).random((2, 24, 12)).round(3))
    data = read(table, ["x", "y"], {"size": "gaussian", "score": fdmix.Scalar("gaussian")})
    basis = fdmix.FPCA(n_components=2)
    return fdmix.fit(data, "x + y", basis=basis, keep_alpha=False, **SAMPLING)


def results(fit):
    """Return summaries that are functions of the stored draws alone, and so never change."""
    t = {"x": [0.3, 0.9], "y": [0.6, 0.1]} if "y_" in fit.data.coords else [0.3, 0.9]
    t = ["2021-03-20", "2021-05-30"] if fit.data["t"].dtype.kind == "M" else t
    values = {"coefficients": fit.coefficients(), "mean": fit.mean(t), "cov": fit.covariance(t)}
    values["shares"] = fit.variance_shares(t)
    if "alpha" in fit.posterior:
        values |= {"curves": fit.curves(t), "wards": fit.curves(t, group="ward")}
    if "association" in fit.posterior:
        values |= {"associations": fit.associations(), "ratios": np.log(fit.hazard_ratios())}
    return {name: array.mean(("chain", "draw")).values for name, array in values.items()}


if __name__ == "__main__":
    expected = {}
    for name, make in {
        "event": fit_event,
        "surface": fit_surface,
        "scattered": fit_scattered,
    }.items():
        (fit := make()).to_netcdf(FOLDER / f"{name}.nc")
        expected[name] = {key: array.ravel().tolist() for key, array in results(fit).items()}
    (FOLDER / "expected.json").write_text(json.dumps(expected) + "\n")
