"""Make the other kinds of archive that fdmix 0.2 writes, with their results.

It needs that release: `python -m tests.archive.format_2.make_more`, in a checkout of `27e9840`.
"""

import json

import numpy as np
import pandas as pd

import fdmix
from tests.archive.format_2.make import FOLDER, SAMPLING, make_table, read, results

START, DAY = pd.Timestamp("2021-03-01"), pd.Timedelta(1, "D")


def fit_dated_groups():
    """Crossed groups that are dates and durations."""
    table = make_table(np.linspace(0, 1, 7), 0).drop(columns="y")
    table = table.assign(id=4 * table["ward"] + table["bed"], rater=table["rater"] * DAY / 2)
    table["ward"] = START + table["ward"] * DAY
    data = fdmix.from_dataframe(table, subject="id", t="x", responses={"size": "gaussian"})
    return fdmix.fit(data, "arm + s(t)", groups=["ward", "rater"], **SAMPLING)


def fit_dated_event():
    """An event on the calendar, whose hazard has a covariate that changes."""
    table = make_table(np.linspace(0, 1, 6), 0).query("x <= end")
    table["treated"] = (table["x"] > table["bed"] / 4) * 1
    for name in ("x", "end"):
        table[name] = START + (100 * table[name]).round() * DAY
    event = fdmix.Event("end", "case", "treated", stretches=6)
    data = read(table, "x", {"size": "gaussian"})
    return fdmix.fit(data, "t", groups="ward", event=event, **SAMPLING)


def fit_families():
    """Every family with groups, under the paper's priors, and with the groups that ArviZ reads."""
    table = make_table(np.linspace(0, 1, 7), 0)
    noisy = table["size"].to_numpy() + np.random.default_rng(3).normal(size=(3, len(table)))
    table = table.assign(grade=np.digitize(noisy[0], [0, 1.5]), level=noisy[1].clip(0))
    responses = {"size": "gaussian", "ill": "binary", "grade": "ordinal"}
    responses |= {"level": fdmix.Censored(0), "count": "count"}
    data = read(table.assign(count=np.floor(np.exp(noisy[2] / 2))), "x", responses)
    model = {"basis": fdmix.Polynomial(1), "priors": fdmix.Priors.paper(), "standardize": False}
    return fdmix.fit(data, "arm + s(t)", groups={"ward": fdmix.Polynomial(0)}, **model, **SAMPLING)


if __name__ == "__main__":
    assert fdmix.__version__.startswith("0.2")
    expected = {}
    for make in (fit_dated_groups, fit_dated_event, fit_families):
        name, fit = make.__name__.removeprefix("fit_"), make()
        extra = dict.fromkeys(["log_likelihood", "posterior_predictive"], make is fit_families)
        fit.to_netcdf(FOLDER / f"{name}.nc", **extra)
        expected[name] = {key: array.ravel().tolist() for key, array in results(fit).items()}
    (FOLDER / "more.json").write_text(json.dumps(expected) + "\n")
