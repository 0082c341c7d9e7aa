"""Two arms of curves with a known truth: a peak whose height differs by subject, or a smooth mean.

A latent curve is mean(t) + arm * effect(t) + loadings(t) @ z, with standard normal z.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtr

from benchmarks import tables

GRID = np.linspace(0, 1, 50)
PEAK = 0.45
_CUT, _RATE, _PER_UNIT = 1.0, 1.0, 0.4  # a probit's zero; a count's log rate at 0, and its slope
_LOG_NOISE = 0.3


@dataclass(frozen=True)
class Truth:
    mean: Callable
    effect: Callable
    loadings: Callable  # t -> (component, *t.shape)
    noise: float

    def expected(self, family, t):
        """Return the population's mean (arm, t)."""
        mean = self.mean(t) + np.c_[[0, 1]] * self.effect(t)
        variance = np.square(self.loadings(t)).sum(axis=0)
        if family == "binary":
            return ndtr((mean - _CUT) / np.sqrt(1 + variance))
        if family == "count":
            sd, logs = np.sqrt(_LOG_NOISE**2 + _PER_UNIT**2 * variance), np.log(np.arange(1, 2000))
            return ndtr((_RATE + _PER_UNIT * mean - logs[:, None, None]) / sd).sum(axis=0)
        if family == "poisson":
            return np.exp(_RATE + _PER_UNIT * mean + _PER_UNIT**2 * variance / 2)
        return mean

    def table(self, family, n_subjects, n_visits, rng):
        """Return curves on the grid, or at so many scattered visits.

        A "count" is rounded down from a log-normal value, as fdmix assumes; "poisson" is not.
        """
        t = rng.random((n_subjects, n_visits)) if n_visits else np.tile(GRID, (n_subjects, 1))
        t[0, 0], t[-1, -1] = 0, 1
        subject, loadings = np.indices(t.shape)[0], self.loadings(t)
        latent = self.mean(t) + subject % 2 * self.effect(t)
        latent += np.sum(loadings * rng.standard_normal((len(loadings), n_subjects, 1)), axis=0)
        if family == "count":
            y = np.floor(rng.lognormal(_RATE + _PER_UNIT * latent, _LOG_NOISE))
        elif family == "poisson":
            y = rng.poisson(np.exp(_RATE + _PER_UNIT * latent))
        elif family == "binary":
            y = (latent + rng.standard_normal(t.shape) > _CUT).astype(int)
        else:
            y = latent + self.noise * rng.standard_normal(t.shape)
        columns = {"subject": subject, "t": t, "arm": subject % 2, "y": y}
        return pd.DataFrame({name: values.ravel() for name, values in columns.items()})

    def draw(self, family, n_subjects, n_visits, rng):
        table = self.table(family, n_subjects, n_visits, rng)
        return tables.dataset(table, {"y": family.replace("poisson", "count")})


def bump(t, width):
    return np.exp(-0.5 * ((t - PEAK) / width) ** 2)


def _peaked_subjects(width):
    return lambda t: np.stack([1.5 * bump(t, width), 0.3 + 0 * t, 0.2 * np.cos(np.pi * t)])


def peak(width, height=2.0):
    """Return a peak of this height, which the second arm raises by 1.5: the subjects' sd."""
    return Truth(
        lambda t: height * bump(t, width),
        lambda t: 1.5 * bump(t, width),
        _peaked_subjects(width),
        0.15,
    )


def _brownian(t):
    frequencies = (np.arange(24) + 0.5) * np.pi
    return np.stack([0.5 + 0 * t, *(np.sqrt(2) * np.sin(x * t) / x for x in frequencies)])


def _lines(t):
    return np.stack([0.8 + 0 * t, t - 0.3])


def _waves(t):
    return np.stack(
        [0.8 + 0 * t, *(0.7 / k * np.cos(k * np.pi * t + k) for k in (1, 2, 3, 4))],
    )


def _wave(t):
    return 1 + 0.8 * np.sin(2 * np.pi * t)


def _arch(t):
    return 0.6 * np.sin(np.pi * t)


SMOOTH = {
    "A wave and an arch; lines": Truth(_wave, _arch, _lines, 0.5),
    "A wave and an arch; five waves": Truth(_wave, _arch, _waves, 0.5),
    "A wave and an arch; Brownian": Truth(_wave, _arch, _brownian, 0.5),
    "A wave and an arch; a peak": Truth(_wave, _arch, _peaked_subjects(0.07), 0.15),
    "A line and no effect; lines": Truth(lambda t: 0.5 + t, np.zeros_like, _lines, 0.5),
    "A line and no effect; Brownian": Truth(lambda t: 0.5 + t, np.zeros_like, _brownian, 0.5),
}
