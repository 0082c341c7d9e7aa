"""Make the archives of format version 3 that every later release must open, with their results.

It leaves those that exist alone: `python -m tests.archive.format_3.make`.
"""

import json
from pathlib import Path

import numpy as np

import fdmix
from tests.archive.format_2.make import SAMPLING, make_table, read, results

FOLDER = Path(__file__).parent


def fit_peak():
    """Two smooth terms whose priors follow the subjects and a level, both of which have guides."""
    table = make_table(np.linspace(0, 1, 20), 0)
    table["size"] += (3 + table["score"]) * np.exp(-np.square((table["x"] - 0.4) / 0.12))
    data = read(table, "x", {"size": "gaussian", "ill": "binary"})
    return fdmix.fit(data, {"size": "arm*s(t)", "ill": "s(t)"}, groups="ward", **SAMPLING)


def fit_pieces():
    """A hazard in pieces with two labels for no event, and a mean with an empty cell."""
    table = make_table(np.linspace(0, 1, 5), 0).query("arm == 'drug' or rater > 0")
    table["status"] = table["status"].mask(table["bed"] < 2, "dead")
    table["end"] = np.where(table["status"] == "dead", 0.5, table["end"])
    event = fdmix.Event("end", "status", censored=["alive", "moved"], later_visits="drop")
    data = read(table, "x", {"size": "gaussian"})
    return fdmix.fit(data, "arm*C(rater) + s(t)", groups="ward", event=event, **SAMPLING)


def fit_slopes():
    """Random slopes, a hazard that follows a slope and an area, two links and both sides."""
    table = make_table(np.linspace(0, 1, 6), 0)
    table["calls"] = np.random.default_rng(0).poisson(np.exp(table["size"].clip(None, 3)))
    families = {"size": "student", "ill": fdmix.Binary(link="logit"), "calls": "negative_binomial"}
    follows = {"size": ["value", "slope"], "ill": "area"}
    event = fdmix.Event("end", "status", censored=["alive", "moved"], follows=follows, stretches=6)
    model = {"groups": "ward", "slopes": {"ward": "arm"}, "basis": fdmix.Polynomial(1)}
    model |= {"noise": {"size": "arm"}, "zeros": {"calls": "1"}, "event": event}
    return fdmix.fit(read(table.query("x <= end"), "x", families), "arm + t", **model, **SAMPLING)


if __name__ == "__main__":
    expected = json.loads((FOLDER / "expected.json").read_text())
    for name, make in {"peak": fit_peak, "pieces": fit_pieces, "slopes": fit_slopes}.items():
        if name not in expected:
            (fit := make()).to_netcdf(FOLDER / f"{name}.nc")
            expected[name] = {key: own.ravel().tolist() for key, own in results(fit).items()}
    (FOLDER / "expected.json").write_text(json.dumps(expected) + "\n")
