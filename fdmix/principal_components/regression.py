"""Penalised regression on intervals: least squares, probit, cumulative probit and Tobit in one."""

import numpy as np
from scipy import linalg, optimize
from scipy.special import ndtri
from statsmodels.regression.linear_model import WLS

from fdmix.families.base import normal_density
from fdmix.principal_components.normal import truncate
from fdmix.principal_components.observations import Observations
from fdmix.principal_components.smoothing import N_FOLDS, choose_penalty

_RIDGE = 1e-2  # a prior of 10 standard deviations, which keeps separated fits finite
_LARGEST_LOG = 12


class IntervalRegression:
    """(W - origin) / unit ~ N(design[row] @ beta, sd^2), fitted to a response's sample.

    The first column of `design` is the intercept. `lower` and `upper` are on this scale.
    """

    def __init__(
        self, source: Observations, design: np.ndarray, row: np.ndarray, penalised: np.ndarray
    ) -> None:
        self.source, self.family = source, source.family
        self.design, self.row, self.penalised = design, row, penalised
        self.beta, self.cutpoints = np.zeros(design.shape[1]), np.zeros(1)
        self.origin, self.unit, self.penalty = 0.0, 1.0, 1e-4 * len(row)
        if n_cutpoints := self.family.n_cutpoints:
            counts = np.bincount(self.family.codes(source.sample.y), None, n_cutpoints + 1) + 0.5
            quantiles = ndtri(np.cumsum(counts)[:-1] / counts.sum())
            self.origin, self.cutpoints = -quantiles[0], quantiles - quantiles[0]
        self._set_bounds()
        if self.family.free_noise:
            ends = np.where(np.isfinite(self.lower), self.lower, self.upper)
            self.origin, self.unit = ends.mean(), (ends.std() if np.ptp(ends) else 1.0)
            self._set_bounds()

    @property
    def fitted(self) -> np.ndarray:
        """Each observation's mean."""
        return (self.design @ self.beta)[self.row]

    def fit_mean(self) -> None:
        """Fit beta with a standard deviation of 1, choosing the penalty on the way."""
        if not self.family.exact:
            self._reweight(tolerance=0.1)
        weights, sums = self._working(self.source.sample.subject % N_FOLDS, N_FOLDS)
        gram = np.array([self.design[w > 0].T * w[w > 0] @ self.design[w > 0] for w in weights])
        self.penalty = choose_penalty(gram, sums @ self.design, self.penalised, self._diagonal[0])
        self._reweight(tolerance=np.inf if self.family.exact else 1e-2)

    def fit_spread(self, splines: np.ndarray, node: np.ndarray) -> np.ndarray:
        """Fit beta, the cutpoints and log sd = splines[node] @ gamma together; return sd by node.

        The coefficients gamma have standard normal priors.
        """
        gaps = np.diff(self.cutpoints)
        start = np.concatenate([self.beta, np.zeros(splines.shape[1]), np.log(gaps)])
        prior = np.concatenate(
            [self._diagonal, np.ones(splines.shape[1]), np.full(len(gaps), _RIDGE)]
        )
        splits = np.cumsum([len(self.beta), splines.shape[1]])
        # Rough curvatures, so that the optimiser works on a nearly round problem.
        weights, counts = self._working(0, 1)[0][0], np.bincount(node, minlength=len(splines))
        curvature = np.diag(prior) + linalg.block_diag(
            self.design.T * weights @ self.design,
            splines.T * counts @ splines * weights.sum() / len(node),
            np.diag(len(node) * np.minimum(gaps, 1) / (len(gaps) + 1)),
        )
        root = np.linalg.inv(np.linalg.cholesky(curvature))

        def move(values: np.ndarray) -> np.ndarray:
            self.beta, gamma, log_gaps = np.split(values, splits)
            if len(gaps):
                self.cutpoints = np.append(0, np.cumsum(_bounded_exp(log_gaps)))
                self._set_bounds()
            return _bounded_exp(splines @ gamma)

        def objective(step: np.ndarray) -> tuple[float, np.ndarray]:
            values = start + step @ root
            value, by_beta, by_log_sd, by_log_gap = self._likelihood(move(values)[node])
            by_gamma = np.bincount(node, by_log_sd, len(splines)) @ splines
            gradient = prior * values - np.concatenate([by_beta, by_gamma, by_log_gap])
            return prior @ values**2 / 2 - value, root @ gradient

        options = {"gtol": 3e-2, "ftol": 0, "maxiter": 100, "maxcor": 30}
        best = optimize.minimize(objective, 0 * start, jac=True, method="L-BFGS-B", options=options)
        return move(start + best.x @ root)

    @property
    def _diagonal(self) -> np.ndarray:
        """The penalty on each coefficient."""
        return np.where(self.penalised, self.penalty, 1e-8 if self.family.exact else _RIDGE)

    def _set_bounds(self) -> None:
        sample = self.source.sample
        bounds = self.family.bounds(sample.y, self.source.context(sample.table, self.cutpoints))
        self.lower, self.upper = ((bound - self.origin) / self.unit for bound in bounds)

    def _working(self, group: np.ndarray | int, n_groups: int) -> list[np.ndarray]:
        """Return the sums (group, design row) of weights and of weighted working responses."""
        weight, response = self.source.multiplicity, self.lower
        if weight is not None:
            response = weight * response
        elif not self.family.exact:
            mean = self.fitted
            normal = truncate(self.lower - mean, self.upper - mean)
            weight = normal.information
            response = weight * mean + normal.mean
        cell, size = group * len(self.design) + self.row, n_groups * len(self.design)
        return [np.bincount(cell, x, size).reshape(n_groups, -1) for x in (weight, response)]

    def _reweight(self, tolerance: float) -> None:
        """Run Newton's method as weighted least squares, with the penalty as extra rows."""
        design = np.vstack([self.design, np.eye(len(self.beta))])
        for _ in range(50):
            weights, sums = self._working(0, 1)
            response = np.append(sums / weights, np.zeros(len(self.beta)))
            fit = WLS(response, design, np.append(weights, self._diagonal), hasconst=False).fit()
            change, self.beta = self.design @ (fit.params - self.beta), fit.params
            if np.abs(change).max() < tolerance:
                return

    def _likelihood(self, sd: np.ndarray) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
        """Return the log likelihood and its gradients in beta, each log sd and each log gap."""
        mean = self.fitted
        low, high = (self.lower - mean) / sd, (self.upper - mean) / sd
        normal = truncate(low, high)
        value = normal.log_mass.sum() - np.log(sd[self.lower == self.upper]).sum()
        by_beta = np.bincount(self.row, normal.mean / sd) @ self.design
        by_log_gap = np.zeros(0)
        if len(self.cutpoints) > 1:
            code = self.family.codes(self.source.sample.y)
            mass = np.exp(normal.log_mass) * sd + 1e-300
            below, above = (
                np.bincount(code, normal_density(end) / mass, len(self.cutpoints) + 1)
                for end in (low, high)
            )
            by_cutpoint = above[1:-1] - below[2:]
            by_log_gap = np.cumsum(by_cutpoint[::-1])[::-1] * np.diff(self.cutpoints)
        return value, by_beta, normal.square - 1, by_log_gap


def _bounded_exp(x: np.ndarray) -> np.ndarray:
    return np.exp(np.clip(x, -_LARGEST_LOG, _LARGEST_LOG))
