"""Each observation's own distribution, W ~ N(covariates + a smooth in t, sd(t)^2).

The fit ignores the dependence within subjects, which is left in the residuals.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from fdmix.errors import warn
from fdmix.formula import MeanFormula, separating_terms
from fdmix.formula.smooth import smooth_columns, surface_columns
from fdmix.geometry import domains
from fdmix.geometry.interpolation import linear
from fdmix.principal_components.observations import Observations
from fdmix.principal_components.regression import IntervalRegression

_STEPS = {False: 2000, True: 100}  # of the grid along each axis, on a line and on a surface
_SPREAD_DF = 10


@dataclass(frozen=True)
class Marginal:
    """A fitted marginal model, in latent units. `trend` and `spread` are tabulated on `grid`.

    Where the noise is fixed, W has no units to estimate, and `spread` is near 1.
    """

    formula: MeanFormula
    coefficients: np.ndarray
    grid: np.ndarray
    trend: np.ndarray
    spread: np.ndarray
    cutpoints: np.ndarray

    def mean(self, table: pd.DataFrame, position: np.ndarray) -> np.ndarray:
        """Return E[W] for rows of covariates at positions in [0, 1]."""
        result = linear(self.grid, self.trend, position)
        if self.formula.variables:
            design, row = self.formula.distinct(table)
            result += (design @ self.coefficients)[row]
        return result

    def sd(self, position: np.ndarray) -> np.ndarray:
        """Return the standard deviation of W, noise included."""
        return linear(self.grid, self.spread, position)


def fit_marginal(source: Observations, df: int) -> Marginal:
    """Fit the marginal model, with `df` columns for the smooth in t."""
    sample, axis = source.sample, source.axis
    span, dates, steps = axis.domain, axis.kind == "dates", _STEPS[domains.is_plane(axis.domain)]
    grid = domains.lattice(domains.unit(span), np.linspace(0, 1, steps + 1))
    formula = MeanFormula.learn(source.formula, sample.table, span, axis.part_names, dates=dates)
    covariates, covariate_row = formula.distinct(sample.table)
    formula.require_independent(covariates, but_for_cells=True)
    shift, scale = covariates.mean(axis=0), _column_scales(covariates, formula.penalty)

    location, positions = pd.factorize(sample.position)
    row, pairs = pd.factorize(covariate_row * len(positions) + location)
    smooth = _smooth(positions, df)[pairs % len(positions)]
    standardised = ((covariates - shift) * scale)[pairs // len(positions)]
    design = np.column_stack([np.ones(len(pairs)), smooth, standardised])
    penalised = np.concatenate([np.arange(df + 1) > len(axis.sides), formula.penalty >= 0])

    model = IntervalRegression(source, design, row, penalised)
    if terms := separating_terms(formula, covariates, covariate_row, model.lower, model.upper):
        warn(
            f"The response {source.response!r} is separated by {', '.join(terms)}: for some of "
            "the values it is always at its lowest, or always at its highest. Those observations "
            "say little about the covariance. Remove the term or merge its levels."
        )
    model.fit_mean()
    spread = model.unit * _fit_spread(model, grid, min(df, _SPREAD_DF))

    beta = model.unit * model.beta
    coefficients = beta[df + 1 :] * scale
    intercept = model.origin + beta[0] - shift @ coefficients
    trend = intercept + _smooth(grid, df) @ beta[1 : df + 1]
    return Marginal(formula, coefficients, grid, trend, spread, model.cutpoints)


def _smooth(positions: np.ndarray, df: int) -> np.ndarray:
    if not domains.is_plane(positions):
        return smooth_columns(positions, df)
    side = int(np.ceil(np.sqrt(df + 1)))
    return surface_columns(positions, df, (side, side))


def _column_scales(columns: np.ndarray, penalty: np.ndarray) -> np.ndarray:
    """Return factors that standardise each column, or each smooth as a whole; 0 if constant."""
    variance = columns.var(axis=0) * (np.ptp(columns, axis=0) > 0)
    for term in np.unique(penalty[penalty >= 0]):
        variance[penalty == term] = variance[penalty == term].sum()
    return 1 / np.sqrt(np.where(variance > 0, variance, np.inf))


def _fit_spread(model: IntervalRegression, grid: np.ndarray, df: int) -> np.ndarray:
    """Return the standard deviation over the grid, letting it vary wherever that matters."""
    family, source = model.family, model.source
    if family.exact:  # its residuals are linear in W, so one scale serves every t
        variance = np.average((model.lower - model.fitted) ** 2, weights=source.multiplicity)
        variance += source.pooled_squares / model.unit**2 / source.counts.sum()
        return np.full(len(grid), max(np.sqrt(variance), 1e-12))
    splines = _smooth(grid, df)
    if family.free_noise:
        splines = np.column_stack([np.ones(len(grid)), splines])
    elif family.n_cutpoints == 1 and not source.covariates:  # the trend absorbs it
        return np.ones(len(grid))
    steps = _STEPS[domains.is_plane(grid)]
    place = [np.rint(x * steps).astype(int) for x in domains.parts(source.sample.position)]
    return model.fit_spread(splines, np.ravel_multi_index(place, [steps + 1] * len(place)))
