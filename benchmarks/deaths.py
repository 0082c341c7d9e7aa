"""Curves that end in a death, from proportional hazards in continuous time: not fdmix's model."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

import fdmix

FINE = np.linspace(0, 5, 501)
VISITS = np.arange(6.0)
LOG_RATIO, DRUG = 1.0, -0.4
EVENT = fdmix.Event("end", "death", "drug")


def mean(t, power=1.5):
    """The true mean of everyone, had nobody died: 1 at the last visit."""
    return (np.asarray(t) / 5) ** power


@dataclass(frozen=True)
class Cohort:
    """Subjects with their true cumulative hazards on `FINE`."""

    table: pd.DataFrame
    cumulative: np.ndarray

    @classmethod
    def draw(cls, n, seed, log_ratio=LOG_RATIO, noise=0.6, power=1.5):
        rng, drug = np.random.default_rng(seed), np.arange(n)[:, None] % 2
        level, slope = rng.multivariate_normal([0, 0], [[0.64, 0.05], [0.05, 0.09]], n).T[..., None]
        curves = mean(FINE, power) + level + slope * FINE
        hazard = 0.09 * (FINE + 0.2) ** 0.3 * np.exp(DRUG * drug + log_ratio * curves)  # Weibull's
        cumulative = np.cumsum(hazard, axis=1) * 0.01 - (hazard + hazard[:, :1]) * 0.005
        luck, lost = rng.exponential(size=n), rng.exponential(15, n).clip(None, 5)
        dies = np.array(
            [np.interp(x, own, FINE, right=np.inf) for x, own in zip(luck, cumulative, strict=True)]
        )
        end, y = np.minimum(dies, lost)[:, None], curves[:, ::100] + rng.normal(0, noise, (n, 6))
        columns = {"id": np.arange(n)[:, None], "t": VISITS, "y": y, "drug": drug, "end": end}
        columns["death"] = (dies <= lost).astype(int)[:, None]
        seen = end >= VISITS
        return cls(
            pd.DataFrame({key: np.broadcast_to(x, (n, 6))[seen] for key, x in columns.items()}),
            cumulative,
        )

    def dataset(self, **options):
        responses = {"y": "gaussian"}
        return fdmix.from_dataframe(self.table, subject="id", t="t", responses=responses, **options)

    def risk(self, after, t):
        """Return each subject's true risk, given its curve."""
        first, last = (self.cumulative[:, round(100 * x)] for x in (after, t))
        return -np.expm1(first - last)
