"""The curvature in the fixed parameters and U, which are coefficients on (1, U^-1 z)."""

import numpy as np
from scipy.linalg import block_diag

from fdmix.sampler.packing.structure import Structure
from fdmix.sampler.priors.coefficients import beta_curvature
from fdmix.sampler.priors.wishart import across_curvature, strengths
from fdmix.sampler.state.chain import Chain
from fdmix.sampler.tuning.axes import Linearised
from fdmix.sampler.tuning.information import Sample


class Curvature:
    """Gives diagonal blocks, each for a slice of the *fixed* coefficients and then U's entries.

    Parameters
    ----------
    structure : Structure
    typical : Chain
    point : Linearised
    sample : Sample
    alpha : ndarray (subject, basis)
        The sample's.
    shrink : float
        Of z z' towards the identity, since z is a single draw.

    Attributes
    ----------
    k, j : int ndarray (entry,)
        The rows and columns of U's entries.
    blocks : int ndarray (fixed + entry,)
        Their blocks of Sigma.
    units : ndarray (fixed + entry,)
        The derivative of each by its coordinate, which for U's diagonal is a log.
    """

    def __init__(
        self,
        structure: Structure,
        typical: Chain,
        point: Linearised,
        sample: Sample,
        alpha: np.ndarray,
        shrink: float,
    ) -> None:
        self._shrink = shrink
        n_fixed = self.n_fixed = len(sample.positions)
        functions = np.arange(len(typical.root))
        k, j = self.k, self.j = np.nonzero(np.tril(structure.block_start[:, None] <= functions))
        block = np.searchsorted(structure.first_basis, functions, side="right") - 1
        inverse = np.linalg.inv(point.sorted_root)
        self.blocks = np.r_[np.zeros(n_fixed, int), block[k]]
        self.units = np.r_[np.ones(n_fixed), np.where(k == j, inverse[k, j], 1)]

        self._fixed, self._between = sample.fixed, -point.root.T @ sample.between
        self._grams = point.root.T @ sample.within @ point.root
        scores = np.linalg.solve(point.root @ inverse, alpha.T).T
        self._regressors = np.c_[np.ones(len(scores)), scores]
        self._expected = block_diag(1, point.spread)

        c = np.array([strengths.py_func(structure, typical, b)[0] for b in block])
        moving = sample.positions[sample.positions < len(typical.beta)]
        self._on_beta = beta_curvature(structure, typical)[np.ix_(moving, moving)]
        self._within = np.r_[np.zeros(n_fixed), c[k] * (1 + (k == j))]
        self._others = np.r_[np.zeros(n_fixed), (k == j) * self.units[n_fixed:] ** -2]
        self._pairs, self._root = (
            across_curvature(structure, typical, point.relative),
            point.sorted_root,
        )

    def of_changes(self, changes: np.ndarray) -> np.ndarray:
        """Return the data's curvature along several X, where B becomes B (I + X)."""
        information = self._grams.sum(axis=0)
        return np.tensordot(changes, information @ changes, ([1, 2], [1, 2]))

    def of_data(self, own: slice) -> np.ndarray:
        """Return the sum over the subjects of their information times two regressors."""
        fixed, k, j = self._split(own)
        grams, n = self._grams, fixed.stop - fixed.start
        result = np.empty((n + len(k),) * 2)
        result[:n, :n] = self._fixed[fixed, fixed]
        if not len(k):
            return result
        rows, k, j = slice(k[0], k[-1] + 1), k - k[0], j + 1
        used = self._regressors[:, : j.max() + 1]
        between = np.tensordot(self._between[:, rows, fixed], (1 - self._shrink) * used, (0, 0))[
            k, :, j
        ]
        result[n:, :n], result[:n, n:] = between, between.T
        moments = (1 - self._shrink) * used[:, :, None] * used[:, None]
        moments += self._shrink * self._expected[: j.max() + 1, : j.max() + 1]
        sums = np.tensordot(grams[:, rows, rows], moments, (0, 0))
        result[n:, n:] = sums[k[:, None], k, j[:, None], j]
        return result

    def of_priors(self, own: slice) -> tuple[np.ndarray, np.ndarray]:
        """Return the priors' whole curvature, and the two terms that follow Sigma's `strengths`."""
        fixed, k, j = self._split(own)
        across = np.pad(self._across(k, j), (fixed.stop - fixed.start, 0))
        whole, n = np.diag(self._within[own] + self._others[own]), len(self._on_beta[own])
        whole[:n, :n] += self._on_beta[own, own]
        return whole + across, np.array([np.diag(self._within[own]), across])

    def _split(self, own: slice) -> tuple[slice, np.ndarray, np.ndarray]:
        """Return the fixed coefficients in a slice, then the rows and columns of its entries."""
        entries = slice(max(own.start - self.n_fixed, 0), max(own.stop - self.n_fixed, 0))
        fixed = slice(min(own.start, self.n_fixed), min(own.stop, self.n_fixed))
        return fixed, self.k[entries], self.j[entries]

    def _across(self, k: np.ndarray, j: np.ndarray) -> np.ndarray:
        """Return `across_curvature` by entries of U, whose change dU gives X = -dU U^-1."""
        result, root = np.zeros((len(k), len(k))), self._root
        if not self._pairs:
            return result
        left = np.concatenate(np.swapaxes(np.array(self._pairs), 0, 1))
        right = np.roll(left, len(self._pairs), axis=0)
        outer, inner = root @ right @ root.T, (left @ root.T, root @ right)
        for row in np.unique(k):
            columns = j[k == row]
            straight = left[:, row, k][:, None] * outer[:, columns][:, :, j]
            crossed = inner[0][:, row, j][:, None] * inner[1][:, columns][:, :, k]
            result[k == row] = (straight + crossed).sum(axis=0)
        return result
