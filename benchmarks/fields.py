"""Gaussian scores and surfaces whose best prediction is known. None is in fdmix's own basis."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

import fdmix

T = np.linspace(0, 1, 30)
NOISE = 0.4
SCORES = ("A smooth weight", "A narrow bump", "Two waves", "Four components", "Weak", "Unrelated")
SURFACES = ("Matern, a square", "Four components, a disc", "Anisotropic, scattered")


def matern(distance):
    return (1 + np.sqrt(3) * distance) * np.exp(-np.sqrt(3) * distance)


def normal(covariance, n, rng):
    return rng.multivariate_normal(np.zeros(len(covariance)), covariance, n, method="eigh")


@dataclass(frozen=True)
class Scores:
    """A curve with a covariance, and a score that weights it and has the variance 1."""

    covariance: np.ndarray
    weights: np.ndarray
    explained: float

    @classmethod
    def named(cls, name):
        waves = np.sqrt(2) * np.array([f(k * np.pi * T) for k in (2, 4) for f in (np.sin, np.cos)])
        rough = 0.3 + 0.7 * matern(abs(T[:, None] - T) / 0.2)
        designs = [
            (rough, waves[0], 0.8),
            (rough, np.exp(-(((T - 0.7) / 0.06) ** 2)), 0.7),
            (rough, waves[2], 0.8),
            (waves.T * [1, 0.5, 0.25, 0.12] @ waves, [0.5, -1, 1, 0] @ waves, 0.85),
            (rough, np.ones(len(T)), 0.1),
            (rough, np.ones(len(T)), 0.0),
        ]
        covariance, weights, explained = designs[SCORES.index(name)]
        return cls(
            covariance, weights * np.sqrt(explained / (weights @ covariance @ weights)), explained
        )

    def draw(self, n, seed, hidden=False):
        """Return the data, the scores, and their expectation given the noisy curves."""
        rng = np.random.default_rng(seed)
        curves = normal(self.covariance, n, rng)
        score = curves @ self.weights + rng.normal(0, np.sqrt(1 - self.explained), n)
        seen = rng.normal(curves, NOISE)
        best = np.linalg.solve(
            self.covariance + NOISE**2 * np.eye(len(T)), self.covariance @ self.weights
        )
        arrays = {"curve": (("id", "t"), seen), "score": ("id", score + (np.nan if hidden else 0))}
        responses = {"curve": "gaussian", "score": fdmix.Scalar("gaussian")}
        data = fdmix.from_xarray(
            xr.Dataset(arrays, {"t": T}), subject="id", t="t", responses=responses
        )
        return data, score, seen @ best


@dataclass(frozen=True)
class Surfaces:
    """Two surfaces at the same sorted points, with their joint covariance."""

    x: np.ndarray
    y: np.ndarray
    covariance: np.ndarray

    @classmethod
    def named(cls, name):
        design = SURFACES.index(name)
        x, y = np.mgrid[0:1:12j, 0:1:12j].reshape(2, -1)
        if design == 1:
            x, y = (z[np.hypot(x - 0.5, y - 0.5) < 0.52] for z in (x, y))
            first = np.array([1 + 0 * x, np.cos(np.pi * x), np.cos(np.pi * y), np.sin(5 * x * y)])
            second = np.array([1 - x * y, np.sin(2 * np.pi * y), x + y - 1, np.cos(2 * np.pi * x)])
            both = np.hstack([first, second])
            return cls(x, y, both.T * [1, 0.6, 0.4, 0.3] @ both)
        if design == 2:
            x, y = np.random.default_rng(0).random((2, 100))
            x, y = np.sort(x), y
        ranges = (0.4, 0.4) if design == 0 else (1.0, 0.3)
        kernel = matern(np.hypot((x[:, None] - x) / ranges[0], (y[:, None] - y) / ranges[1]))
        return cls(x, y, np.kron([[1, 0.8], [0.8, 1]], kernel))

    @property
    def means(self):
        bump = np.exp(-12 * ((self.x - 0.6) ** 2 + (self.y - 0.4) ** 2))
        return np.array([np.sin(2 * np.pi * self.x) * np.cos(np.pi * self.y), 2 * bump - self.x])

    def draw(self, n, seed, hidden=False):
        """Return the data, the second surface, and its expectation given the first."""
        rng, m = np.random.default_rng(seed), len(self.x)
        departures = rng.normal(normal(self.covariance, n, rng), NOISE)
        best = np.linalg.solve(
            self.covariance[:m, :m] + NOISE**2 * np.eye(m), self.covariance[:m, m:]
        )
        first, second = np.hsplit(departures + self.means.ravel(), 2)
        arrays = {"first": first, "second": second + (np.nan if hidden else 0)}
        ds = xr.Dataset(
            {k: (("id", "at"), v) for k, v in arrays.items()},
            {"x": ("at", self.x), "y": ("at", self.y)},
        )
        data = fdmix.from_xarray(
            ds, subject="id", t=["x", "y"], responses=dict.fromkeys(arrays, "gaussian")
        )
        return data, second, self.means[1] + departures[:, :m] @ best
