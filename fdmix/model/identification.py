"""How large a basis the locations of a response can tell from its noise.

A subject's latent values have the covariance Psi Sigma Psi' + tau^2 I. If some Sigma makes the
first term look like I for every subject, the data cannot split the two. A binary or ordinal
response then has no scale either, since only its noise variance of 1 sets that.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fdmix.bases import FixedBasis, Tensor, of_size
from fdmix.families import Family
from fdmix.geometry.domains import Domain, is_plane
from fdmix.model.cells import Cells

_MOST_SUBJECTS = 500
_LARGEST_JUDGED = 40  # the exact share takes the sixth power of the size
# The least share of the noise that a basis must leave: with a learned noise variance, and without.
_IDENTIFIED = {True: 0.04, False: 0.15}
_COMFORTABLE = {True: 0.24, False: 0.41}
_RESOLVED = 0.09
_MOST_ALONG = 14  # splines along an axis of a surface
_LEAST_WANTED = {True: 8, False: 5}  # functions, if scattered visits identify them


@dataclass(frozen=True)
class Visits:
    """Where a response was observed.

    Attributes
    ----------
    cells : Cells
    family : Family
    domain : Domain
    points : array, optional
        Those that decide which products a surface's basis keeps; by default the response's own.
    """

    cells: Cells
    family: Family
    domain: Domain
    points: np.ndarray | None = None

    @cached_property
    def counts(self) -> np.ndarray:
        """The numbers of observations of the subjects who have any."""
        counts = np.bincount(self.cells.subject)
        return counts[counts > 0]

    @cached_property
    def is_graded(self) -> bool:
        """Whether the values show the size of the curves, unlike categories or single trials."""
        single = self.family.law.per_trial and np.median(self.cells.exposure) <= 1
        return self.family.free_noise and not single

    @property
    def has_known_noise(self) -> bool:
        """Whether the mean settles the noise, as for a Poisson count."""
        return self.is_graded and self.family.law.scale_name is None

    def leaves(self, basis: FixedBasis, least: float) -> bool:
        """Return whether `noise_share` is at least `least`, which is often plain from counting."""
        counts = self.counts[self.counts > 1]
        if np.sum((counts - basis.size).clip(0)) >= max(least * counts.sum(), 1):
            return True
        if basis.size > _LARGEST_JUDGED:
            return len(np.unique(self.cells.t)) * (1 - least) >= basis.size
        return self.noise_share(basis) >= least

    def noise_share(self, basis: FixedBasis) -> float:
        """Return the share of the noise's covariance I that no Psi Sigma Psi' can imitate.

        With k functions and the same m locations for all it is 1 - k / m. Jitter changes that
        little; scattered visits leave more, since close ones reveal the noise.
        """
        starts = (np.cumsum(self.counts) - self.counts)[self.counts > 1]
        if not len(starts):
            return 0.0
        # Subjects are sampled by their visits, not by their place in the table.
        counts, t = self.counts[self.counts > 1], self.cells.t
        ranked = np.lexsort([t[starts], t[starts + counts - 1], counts])
        chosen = ranked[np.unique(np.linspace(0, len(ranked) - 1, _MOST_SUBJECTS).astype(int))]
        rows = basis.evaluate(
            np.concatenate([t[starts[i] : starts[i] + counts[i]] for i in chosen]), self.domain
        )
        grams = np.array([own.T @ own for own in np.split(rows, np.cumsum(counts[chosen])[:-1])])
        # The normal equations for Sigma's lower triangle, from sum G Sigma G = sum G.
        k, j = np.tril_indices(basis.size)
        products = np.tensordot(grams, grams, (0, 0))
        k2, j2 = k[:, None], j[:, None]
        normal = products[k2, k, j2, j] + products[k2, j, j2, k]
        target = grams.sum(axis=0)[k, j]
        ridge = 1e-9 * normal.diagonal().max() * np.eye(len(k))
        return float(1 - 2 * target @ np.linalg.solve(normal + ridge, target) / len(rows))

    def identifies(self, basis: FixedBasis) -> bool:
        """Return whether the data can tell the curves of this basis from the noise."""
        return self.has_known_noise or self.leaves(basis, _IDENTIFIED[self.is_graded])

    def suits(self, basis: FixedBasis) -> bool:
        """Return whether a basis is well identified."""
        free = self.is_graded
        # Categories hide the variances, so only half of what the visits resolve is used.
        return self.leaves(basis, _COMFORTABLE[free]) and (
            free or self.leaves(self.at_most(2 * basis.size - 1), _RESOLVED)
        )

    def at_most(self, size: int) -> FixedBasis:
        """Return the largest B-splines or polynomial with no more functions than `size`."""
        if not is_plane(self.domain):
            return of_size(size)
        return next(own for own in reversed(self._tensors) if own.size <= size)

    def descending(self, most: int) -> Iterator[FixedBasis]:
        """Yield those with at most so many functions, from the largest down to a constant."""
        most = min(most, len(np.unique(self.cells.t)))
        while most:
            yield (basis := self.at_most(most))
            most = basis.size - 1

    @cached_property
    def _tensors(self) -> list[Tensor]:
        points = np.unique(self.cells.t) if self.points is None else self.points
        return [Tensor.of(of_size(n + 1), points, self.domain) for n in range(_MOST_ALONG)]

    def default_basis(self, n_responses: int) -> FixedBasis:
        """Return the largest basis that is worth its cost and is well identified."""
        free, per_subject = self.is_graded, self.counts.mean()
        # Two for every three observations of a short curve; for longer ones it grows slowly.
        short = max(2 + per_subject / 1.5, _LEAST_WANTED[free])
        wanted = min(short, max(14, 1.4 * np.sqrt(per_subject)), 24, max(48 / n_responses, 5))
        if is_plane(self.domain):
            short = max(short, 25 if free else 16)
            wanted = min(short, max(64, 2.5 * np.sqrt(per_subject)), max(100 / n_responses, 16))
        return next(x for x in self.descending(round(wanted)) if x.size == 1 or self.suits(x))


def basis_argument(responses: Sequence[str], bases: Mapping[str, FixedBasis]) -> str:
    """Return the argument of `fdmix.fit` that gives some of the `responses` these bases."""
    if len(responses) == 1:
        return f"basis=fdmix.{bases[responses[0]]!r}"
    return f"basis={{{', '.join(f'{name!r}: fdmix.{basis!r}' for name, basis in bases.items())}}}"
