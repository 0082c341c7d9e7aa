"""Simulated two-arm trials: right models of a random design, and one study for each fault."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

import fdmix

FAMILIES = {
    "gaussian": ("gaussian", lambda w: w),
    "binary": ("binary", lambda w: (w > 0.3).astype(int)),
    "ordinal": ("ordinal", lambda w: np.digitize(w, [-0.8, 0.3, 1.2])),
    "count": ("count", lambda w: np.floor(np.exp(1 + 0.6 * w))),
    "censored": (fdmix.Censored(lower=-0.7), lambda w: np.maximum(w, -0.7)),
}
MEAN = "age + arm*s(t)"


@dataclass(frozen=True)
class Trial:
    """A design. The columns `sex`, `site` and `pair` are in the table and have no effect."""

    families: tuple[str, ...] = ("gaussian",)
    n_subjects: int = 100
    n_visits: int = 10
    scattered: bool = False
    clinics: bool = False  # ten, in the model
    dropout: float = 0.0  # the share who leave at a random visit
    effect: float = 0.0  # of the drug, at its peak
    fault: str = ""

    @classmethod
    def random(cls, seed):
        rng = np.random.default_rng([seed, 1])
        families = rng.choice(list(FAMILIES), rng.integers(1, 3), replace=False)
        sizes = rng.choice([30, 60, 150]), rng.choice([4, 7, 12, 25])
        switches = rng.random(3) < [0.4, 0.25, 0.5]
        return cls(tuple(families.tolist()), *map(int, sizes), *switches[:2], 0.4 * switches[2])

    def table(self, seed):
        rng, n, m = np.random.default_rng([seed, 2]), self.n_subjects, self.n_visits
        subject, t = np.arange(n)[:, None], np.tile(np.linspace(0, 1, m), (n, 1))
        if self.scattered:
            t = np.sort(rng.random((n, m)))
        age, arm = rng.normal(50, 10, (n, 1)), subject % 2
        mean = 0.02 * (age - 50) + 0.6 * np.sin(3 * t) + self.effect * arm * np.sin(np.pi * t) ** 2
        columns = {"id": subject, "t": t, "age": age, "arm": np.array(["placebo", "drug"])[arm]}
        columns |= {"sex": rng.integers(2, size=(n, 1)), "site": rng.integers(8, size=(n, 1))}
        columns |= {"pair": subject // 2, "clinic": rng.permutation(n)[:, None] % 10}
        shapes = np.array([t**0, 0.5 * (2 * t - 1), 0.5 * np.cos(5 * t) * (m > 7)])
        common, stays = rng.normal(size=(3, n, 1)), np.ones((n, m), bool)
        for name in self.families:
            scores = 0.6 * common + 0.8 * rng.normal(size=(3, n, 1))
            noise = rng.normal(size=(n, m)) * (1 if name in ("binary", "ordinal") else 0.6)
            match self.fault:
                case "heavy tails":
                    noise = 0.45 * rng.standard_t(3, (n, m))
                case "changing noise":
                    noise *= 0.6 + 0.8 * t
                case "outliers":
                    scores[0, :2] = [[6], [-6]]
            latent = mean + (scores * shapes).sum(axis=0) + noise
            if self.clinics or self.fault == "ignored groups":
                latent += 0.7 * rng.normal(size=10)[columns["clinic"]]
            columns[name] = FAMILIES[name][1](latent)
            if self.fault == "too many zeros":
                columns[name] = columns[name] * (rng.random((n, m)) > 0.25)
            if self.fault == "dropout":
                leaves = rng.random((n, m)) < 1 / (1 + np.exp(3.5 - latent))
                stays &= np.cumsum(leaves, axis=1) - leaves == 0
        last = np.where(rng.random((n, 1)) < self.dropout, rng.integers(m, size=(n, 1)), m)
        stays &= np.arange(m) <= last
        return pd.DataFrame({key: np.broadcast_to(x, (n, m))[stays] for key, x in columns.items()})

    def dataset(self, seed):
        responses = {name: FAMILIES[name][0] for name in self.families}
        return fdmix.from_dataframe(self.table(seed), subject="id", t="t", responses=responses)

    @property
    def model(self):
        """The arguments of `fdmix.fit`."""
        wrong = {
            "basis too small": {"basis": fdmix.Polynomial(0)},
            "basis not identified": {"basis": fdmix.BSpline(self.n_visits + 3)},
            "mean too stiff": {"mean": "age + arm + s(t)"},
            "convergence": {"draws": 30, "ess": None},
        }
        return {"mean": MEAN, "groups": "clinic" if self.clinics else None} | wrong.get(
            self.fault, {}
        )


def _faulty(fault, *families, **design):
    return {f"{fault}, {x}": replace(Trial((x,), fault=fault), **design) for x in families}


FAULTY = (
    _faulty("convergence", "gaussian")
    | _faulty("basis not identified", "gaussian", n_visits=4)
    | _faulty("mean too stiff", "gaussian", effect=1.0)
    | _faulty("mean too stiff", "binary", effect=1.0, n_subjects=300)
    | _faulty("ignored groups", "gaussian", "binary")
    | _faulty("basis too small", "gaussian")
    | _faulty("basis too small", "binary", n_visits=25, n_subjects=200)
    | _faulty("too many zeros", "count", "gaussian")
    | _faulty("heavy tails", "gaussian", "count")
    | _faulty("changing noise", "gaussian", "censored")
    | _faulty("outliers", "gaussian", "count")
    | _faulty("dropout", "gaussian", "ordinal")
)
