"""Each observation's own distribution, W ~ N(covariates + a smooth in t, sd(t)^2).

This is least squares for an exact response, and a probit, cumulative probit or interval
regression for the others. It ignores the dependence within subjects, which is left in the
residuals.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import linalg, optimize
from scipy.special import ndtri
from statsmodels.regression.linear_model import WLS

from fdmix.covariance.normal import truncate
from fdmix.covariance.observations import Observations
from fdmix.covariance.smoothing import N_FOLDS, choose_penalty
from fdmix.errors import warn
from fdmix.families.base import normal_density
from fdmix.formula import MeanFormula
from fdmix.formula.smooth import smooth_columns

_GRID = np.linspace(0, 1, 2001)
_RIDGE = 1e-2  # a prior of 10 standard deviations, which keeps separated fits finite
_SPREAD_DF = 10


@dataclass(frozen=True)
class Marginal:
    """A fitted marginal model, in latent units. `trend` and `spread` are tabulated over [0, 1].

    Where the noise is fixed, W has no units to estimate, and `spread` is near 1.
    """

    formula: MeanFormula
    coefficients: np.ndarray
    trend: np.ndarray
    spread: np.ndarray
    cutpoints: np.ndarray

    def mean(self, table: pd.DataFrame, position: np.ndarray) -> np.ndarray:
        """Return E[W] for rows of covariates at positions in [0, 1]."""
        result = np.interp(position, _GRID, self.trend)
        if self.formula.variables:
            design, row = self.formula.distinct(table)
            result += (design @ self.coefficients)[row]
        return result

    def sd(self, position: np.ndarray) -> np.ndarray:
        """Return the standard deviation of W, noise included."""
        return np.interp(position, _GRID, self.spread)


def fit_marginal(source: Observations, df: int) -> Marginal:
    """Fit the marginal model, with `df` columns for the smooth in t."""
    family, sample, axis = source.family, source.sample, source.axis
    formula = MeanFormula.learn(source.formula, sample.table, (axis.start, axis.stop), axis.name)
    covariates, covariate_row = formula.distinct(sample.table)
    formula.require_independent(covariates)
    shift, scale = covariates.mean(axis=0), _column_scales(covariates, formula.penalty)

    location, positions = pd.factorize(sample.position)
    row, pairs = pd.factorize(covariate_row * len(positions) + location)
    smooth = smooth_columns(positions, df)[pairs % len(positions)]
    standardised = ((covariates - shift) * scale)[pairs // len(positions)]
    design = np.column_stack([np.ones(len(pairs)), smooth, standardised])
    penalised = np.concatenate([np.arange(df + 1) > 1, formula.penalty >= 0])

    model = _Regression(source, design, row, penalised)
    model.fit_mean()
    if not family.exact:
        _warn_of_separation(model, formula)
        if family.free_noise or family.n_cutpoints > 1 or source.covariates:
            model.fit_shape(min(df, _SPREAD_DF))

    beta = model.unit * model.beta
    coefficients = beta[df + 1 :] * scale
    intercept = model.origin + beta[0] - shift @ coefficients
    trend = intercept + smooth_columns(_GRID, df) @ beta[1 : df + 1]
    return Marginal(formula, coefficients, trend, model.unit * model.spread, model.cutpoints)


def _column_scales(columns: np.ndarray, penalty: np.ndarray) -> np.ndarray:
    """Return factors that standardise each column, or each smooth term as a whole; 0 if constant."""
    variance = columns.var(axis=0) * (np.ptp(columns, axis=0) > 0)
    for term in np.unique(penalty[penalty >= 0]):
        variance[penalty == term] = variance[penalty == term].sum()
    return 1 / np.sqrt(np.where(variance > 0, variance, np.inf))


def _warn_of_separation(model: "_Regression", formula: MeanFormula) -> None:
    """Warn if only the ridge holds a covariate's coefficient back from infinity."""
    n_columns = len(formula.columns)
    if not formula.variables:
        return
    diagonal = model.diagonal
    diagonal[len(diagonal) - n_columns :][formula.penalty < 0] = 1e-8
    step = model.newton(diagonal) - model.beta
    if np.abs(model.design @ step).max() > 0.1:
        name = formula.columns[np.argmax(np.abs(step[len(step) - n_columns :]))]
        warn(
            f"{name!r} separates the values of response {model.source.response!r}: it predicts "
            "some of them perfectly. Its effect is held finite, and those observations say little "
            "about the covariance. Consider removing it, or merging rare levels."
        )


class _Regression:
    """A penalised regression on intervals of (W - origin) / unit, with distinct `design` rows."""

    def __init__(
        self, source: Observations, design: np.ndarray, row: np.ndarray, penalised: np.ndarray
    ) -> None:
        self.source, self.design, self.row, self.penalised = source, design, row, penalised
        family, y = source.family, source.sample.y
        self.beta, self.spread, self.cutpoints = (
            np.zeros(design.shape[1]),
            np.ones(len(_GRID)),
            np.zeros(1),
        )
        self.origin, self.unit, self.penalty = 0.0, 1.0, 1e-4 * len(y)
        if family.n_cutpoints:
            counts = np.bincount(family.codes(y), minlength=family.n_cutpoints + 1) + 0.5
            quantiles = ndtri(np.cumsum(counts)[:-1] / counts.sum())
            self.origin, self.cutpoints = -quantiles[0], quantiles - quantiles[0]
        if family.free_noise:
            ends = np.concatenate(self._bounds(self.cutpoints))
            ends = ends[np.isfinite(ends)]
            self.origin, self.unit = ends.mean(), (ends.std() if np.ptp(ends) else 1.0)
        self.lower, self.upper = self._bounds(self.cutpoints)

    @property
    def diagonal(self) -> np.ndarray:
        """The penalty on each coefficient."""
        return np.where(self.penalised, self.penalty, 1e-8 if self.source.family.exact else _RIDGE)

    def fit_mean(self) -> None:
        """Fit beta with a standard deviation of 1, choosing the penalty on the way."""
        exact = self.source.family.exact
        if not exact:
            self._converge(0.05)
        fold = self.source.sample.subject % N_FOLDS
        weights, sums = (x.reshape(N_FOLDS, -1) for x in self._working(fold, N_FOLDS))
        gram = np.array([self.design[w > 0].T * w[w > 0] @ self.design[w > 0] for w in weights])
        self.penalty = choose_penalty(gram, sums @ self.design, self.penalised, self.diagonal[0])
        self._converge(np.inf if exact else 1e-3)
        if exact:
            residual = self.lower - (self.design @ self.beta)[self.row]
            self.spread *= max(np.sqrt(np.mean(residual**2)), 1e-12)

    def newton(self, diagonal: np.ndarray) -> np.ndarray:
        """Return beta after a Newton step: weighted least squares, the penalty as extra rows."""
        weights, sums = self._working(0, 1)
        zeros, identity = np.zeros(len(diagonal)), np.eye(len(diagonal))
        response, design = np.append(sums / weights, zeros), np.vstack([self.design, identity])
        return WLS(response, design, np.append(weights, diagonal), hasconst=False).fit().params

    def fit_shape(self, df: int) -> None:
        """Fit beta together with a smooth log standard deviation and the cutpoints."""
        family, sample = self.source.family, self.source.sample
        node = np.rint(sample.position * (len(_GRID) - 1)).astype(int)
        splines = smooth_columns(_GRID, df)
        if family.free_noise:
            splines = np.column_stack([np.ones(len(_GRID)), splines])
        gaps = np.diff(self.cutpoints)
        weights = self._working(0, 1)[0]
        # Rough curvatures, so that the optimiser works on a nearly round problem.
        curvature = linalg.block_diag(
            self.design.T * weights @ self.design + np.diag(self.diagonal),
            splines.T
            * np.bincount(node, minlength=len(_GRID))
            @ splines
            * weights.sum()
            / len(node)
            + np.eye(splines.shape[1]),
            np.diag(1 + len(node) * np.minimum(gaps, 1) / (len(gaps) + 1)),
        )
        root = np.linalg.inv(np.linalg.cholesky(curvature)).T
        start = np.concatenate([self.beta, np.zeros(splines.shape[1]), np.log(gaps)])
        prior = np.concatenate(
            [self.diagonal, np.ones(splines.shape[1]), np.full(len(gaps), _RIDGE)]
        )

        def place(step: np.ndarray) -> np.ndarray:
            values = start + root @ step
            self.beta, shape, log_gaps = np.split(
                values, np.cumsum([len(self.beta), splines.shape[1]])
            )
            self.spread = np.exp(np.clip(splines @ shape, -12, 12))
            if len(gaps):
                self.cutpoints = np.append(0, np.cumsum(np.exp(np.clip(log_gaps, -12, 12))))
                self.lower, self.upper = self._bounds(self.cutpoints)
            return values

        def objective(step: np.ndarray) -> tuple[float, np.ndarray]:
            values = place(step)
            value, by_beta, by_log_sd, by_log_gap = self._likelihood(self.spread[node])
            by_shape = np.bincount(node, by_log_sd, len(_GRID)) @ splines
            gradient = prior * values - np.concatenate([by_beta, by_shape, by_log_gap])
            return prior @ values**2 / 2 - value, gradient @ root

        options = {"gtol": 1e-2, "ftol": 0, "maxiter": 100, "maxcor": 30}
        zero = np.zeros(len(start))
        place(optimize.minimize(objective, zero, jac=True, method="L-BFGS-B", options=options).x)

    def _likelihood(self, sd: np.ndarray) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
        """Return the log likelihood and its gradients in beta, each log sd and each log gap."""
        mean = (self.design @ self.beta)[self.row]
        low, high = (self.lower - mean) / sd, (self.upper - mean) / sd
        normal = truncate(low, high)
        value = normal.log_mass.sum() - np.log(sd[self.lower == self.upper]).sum()
        by_beta = np.bincount(self.row, normal.mean / sd) @ self.design
        by_log_gap = np.zeros(0)
        if (n := len(self.cutpoints)) > 1:
            code, mass = self.source.family.codes(self.source.sample.y), np.exp(normal.log_mass)
            below, above = (
                np.bincount(code, normal_density(end) / (mass * sd + 1e-300), n + 1)
                for end in (low, high)
            )
            by_cutpoint = above[1:-1] - below[2:]
            by_log_gap = np.cumsum(by_cutpoint[::-1])[::-1] * np.diff(self.cutpoints)
        return value, by_beta, normal.square - 1, by_log_gap

    def _bounds(self, cutpoints: np.ndarray) -> list[np.ndarray]:
        sample = self.source.sample
        bounds = self.source.family.bounds(sample.y, self.source.context(sample.table, cutpoints))
        return [(bound - self.origin) / self.unit for bound in bounds]

    def _working(self, group: np.ndarray | int, n_groups: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the weights, and weighted working responses, summed by group and design row."""
        cell, size = group * len(self.design) + self.row, n_groups * len(self.design)
        if self.source.family.exact:
            return np.bincount(cell, minlength=size), np.bincount(cell, self.lower, size)
        mean = (self.design @ self.beta)[self.row]
        normal = truncate(self.lower - mean, self.upper - mean)
        weight = normal.information
        return np.bincount(cell, weight, size), np.bincount(cell, weight * mean + normal.mean, size)

    def _converge(self, tolerance: float) -> None:
        for _ in range(50):
            previous, self.beta = self.beta, self.newton(self.diagonal)
            if np.abs(self.design @ (self.beta - previous)).max() < tolerance:
                return
