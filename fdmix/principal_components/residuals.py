"""One response's residuals, summed by subject and bin of t, and their Hermite coefficients."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import pandas as pd

from fdmix.families import Context
from fdmix.geometry import domains
from fdmix.geometry.spacing import evenly
from fdmix.principal_components.dense import residual_sums
from fdmix.principal_components.marginal import Marginal, fit_marginal
from fdmix.principal_components.mesh import Mesh
from fdmix.principal_components.normal import N_TERMS, hermite_coefficients, truncate
from fdmix.principal_components.observations import BLOCK, Block, Observations
from fdmix.principal_components.smoothing import N_FOLDS

_N_TYPICAL = 32


class Residuals:
    """What the covariance needs of one response.

    Attributes
    ----------
    sums, weights : array (subject, bin)
        The sums of the residuals f and of their variances a_1.
    own_sums, own_weights : array (fold, bin)
        The sums of their squares: each observation's product with itself.
    """

    def __init__(self, source: Observations, mesh: Mesh, center_subjects: bool) -> None:
        self.source, self.family, self.mesh = source, source.family, mesh
        self.marginal: Marginal = fit_marginal(source, mesh.size - 1)
        if not source.is_matrix:
            by_subject, by_fold = self._add_up(center_subjects)
        else:
            mean = self.marginal.mean(pd.DataFrame(), source.positions)
            sd, bins = self.marginal.spread[0], mesh.locate(source.positions)
            each, by_fold = [], np.zeros((2, N_FOLDS, len(np.unique(bins))))
            for values, first in source.matrices():
                own, folds = residual_sums(values, mean, sd, bins, center_subjects)
                each.append(own)
                by_fold += np.roll(folds, first, axis=1)
            by_subject = np.concatenate(each, axis=1) if len(each) > 1 else each[0]
        (self.sums, self.weights), (self.own_sums, self.own_weights) = by_subject, by_fold

    def _add_up(self, center_subjects: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return what `residual_sums` does, from single observations."""
        n_bins, counts = len(self.mesh.bins), self.source.counts
        by_subject, by_fold = np.zeros((2, len(counts), n_bins)), np.zeros((2, N_FOLDS, n_bins))
        for block in self.source:
            bin_ = self.mesh.locate(block.position)
            residual, weight = self._residuals(block, bin_)
            first, stop = block.subject[0], block.subject[-1] + 1
            subject = block.subject - first
            if center_subjects and self.family.exact:
                residual -= np.bincount(subject, residual)[subject] / counts[block.subject]
            cell, size = subject * n_bins + bin_, (stop - first) * n_bins
            fold = np.arange(first, stop) % N_FOLDS == np.arange(N_FOLDS)[:, None]
            for values, totals, own in zip((residual, weight), by_subject, by_fold, strict=True):
                totals[first:stop] = np.bincount(cell, values, size).reshape(-1, n_bins)
                own += fold @ np.bincount(cell, values**2, size).reshape(-1, n_bins)
        return by_subject, by_fold

    def standard_bounds(self, block: Block) -> tuple[np.ndarray, np.ndarray]:
        """Return each observation's interval, in standard deviations of W from its mean."""
        mean, sd = self.marginal.mean(block.table, block.position), self.marginal.sd(block.position)
        context = self.source.context(block.table, self.marginal.cutpoints)
        lower, upper = self.family.bounds(block.y, context)
        return (lower - mean) / sd, (upper - mean) / sd

    def average_mean(self, positions: np.ndarray) -> np.ndarray:
        """Return the marginal mean at `positions`, averaged over the subjects."""
        sums = [part.sum(axis=0) for part in self._means(positions, exact=True)]
        return np.sum(sums, axis=0) / len(self._subjects)

    def hermite(self, subjects: np.ndarray) -> np.ndarray:
        """Return the coefficients (term, subject, node). An exact response has only the first."""
        nodes = self.mesh.nodes
        if self.family.exact:
            return np.ones((1, len(subjects), len(nodes)))
        mean, context = self._at(subjects, nodes)
        sd = np.tile(self.marginal.sd(nodes), len(subjects))
        coefficients = hermite_coefficients(self.family, mean.ravel(), sd, context, N_TERMS)
        return coefficients.reshape(N_TERMS, *mean.shape)

    @cached_property
    def typical(self) -> np.ndarray:
        """A few subjects that stand for all: those at quantiles of the fitted mean."""
        subjects = self._subjects
        if self.family.exact:
            return subjects[:1]
        if len(subjects) <= _N_TYPICAL:
            return subjects
        few = domains.lattice(domains.unit(self.mesh.bins), np.array([0.2, 0.5, 0.8]))
        level = np.vstack(list(self._means(few))).sum(axis=1)
        return subjects[
            np.argsort(level.round(9), kind="stable")[evenly(len(subjects), _N_TYPICAL)]
        ]

    @property
    def _subjects(self) -> np.ndarray:
        """The subjects with observations, or just one if no covariate tells them apart."""
        subjects = np.flatnonzero(self.source.counts)
        return subjects if self.source.covariates else subjects[:1]

    def _means(self, positions: np.ndarray, exact: bool = False) -> Iterator[np.ndarray]:
        """Yield the marginal means (subject, position), a block of subjects at a time."""
        subjects = self._subjects
        size = max(BLOCK // max(len(positions), self.source.counts.max()), 1)
        for start in range(0, len(subjects), size):
            yield self._at(subjects[start : start + size], positions, exact)[0]

    def _at(
        self, subjects: np.ndarray, positions: np.ndarray, exact: bool = False
    ) -> tuple[np.ndarray, Context]:
        """Return the means and their context; unless `exact`, at covariates met in the sample."""
        t = domains.from_unit(positions, self.source.axis.domain)
        table = self.source.tables_at(subjects, t, self.marginal.formula if exact else None)
        mean = self.marginal.mean(table, np.tile(positions, len(subjects)))
        return mean.reshape(len(subjects), -1), self.source.context(table, self.marginal.cutpoints)

    def _residuals(self, block: Block, bin_: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean = self.marginal.mean(block.table, block.position)
        if self.family.exact:
            return (block.y - mean) / self.marginal.spread[0], np.ones(len(mean))
        sd = self.marginal.sd(block.position)
        context = self.source.context(block.table, self.marginal.cutpoints)
        exposure = np.broadcast_to(context.exposure, mean.shape)
        # The variance is worked out once for each group of nearly equal distributions.
        group = bin_
        for key in (mean / sd, np.log(exposure)):
            group = pd.factorize(group + 1j * np.round(4 * (key - key[0]) + 1e-4))[0]
        typical = [np.bincount(group, x) / np.bincount(group) for x in (mean, sd, exposure)]
        shared = Context(context.cutpoints, typical[2])
        variance = hermite_coefficients(self.family, typical[0], typical[1], shared, 1)[0]
        return truncate(*self.standard_bounds(block)).mean, variance[group] + 1e-12
