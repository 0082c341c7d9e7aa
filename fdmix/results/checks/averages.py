"""A second opinion: the model's means and contrasts beside the plain averages of the data.

Both are taken over the same observations, in windows of t, so the other covariates weigh alike. A
plain average is right without any prior, and its variance follows from the subjects' or groups'
own totals. The gap to an efficient estimate has that variance less the estimate's (Hausman 1978).
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import ndtr, ndtri, stdtr

from fdmix.geometry import domains
from fdmix.model import Cells
from fdmix.results.checks.evidence import LEVEL
from fdmix.results.population.whom import MOST_VALUES, observed_values, own_covariates
from fdmix.results.posterior.draws import Draws, ResponseDraws

_MOST_CELLS, _SIMULATIONS = 20_000, 2000
_FEWEST_DRAWS = 10  # fewer do not show the model's own uncertainty
_LOOKS = (60, 0.1), (300, LEVEL)  # draws and level: a quick look, and a close one if it sees a gap
_MOST_WINDOWS, _PER_WINDOW, _FEWEST = 30, 24, 4  # the last of subjects or groups in an average
_MOST_COVARIATES = 8
# A gap's variance is a difference of two estimates, and at least these shares of them.
_OF_PLAIN, _OF_OWN = 0.15, 0.1
_MOST_RAISED = 2
_NEARLY = 0.8  # the largest gap is shown, of those that are this nearly the clearest
_LEAST_GAP = 0.1  # in standard deviations of the values around the model's mean


class Gap(NamedTuple):
    """Where the two part most clearly.

    Attributes
    ----------
    covariate : str or None
    who : list of str
        Nobody for everyone, one of the covariate's classes, or the two that are compared.
    t : array or None
        The locations in the window, or None for all.
    model, observed : float
    size : float
        Of what dropout does not explain, in standard deviations of the values there.
    p : float
    """

    covariate: str | None
    who: list[str]
    t: np.ndarray | None
    model: float
    observed: float
    size: float
    p: float


class _Classes(NamedTuple):
    covariate: str | None
    labels: list[str]
    of_subject: np.ndarray


def gaps(draws: Draws) -> Iterator[tuple[int, Gap]]:
    """Yield the clearest gap of each response that has one, with the response's position."""
    for p in range(len(draws.responses) if draws.count >= _FEWEST_DRAWS else 0):
        for count, level in _LOOKS:
            if (gap := _clearest(draws.thinned(count), p, level)) is None:
                break
        if gap:
            yield p, gap


def _clearest(draws: Draws, p: int, level: float) -> Gap | None:
    response, cells = draws.responses[p], draws.observed[p]
    if len(cells) > _MOST_CELLS:
        cells = cells[np.random.default_rng(0).random(len(cells)) < _MOST_CELLS / len(cells)]
    compared, splits = _Comparison(draws, response, cells), [*_splits(draws, response)]
    n_tests = len(splits) * len(draws.responses)
    found = [gap for own in splits if (gap := compared.gap(own, level / n_tests))]
    return min((gap._replace(p=gap.p * n_tests) for gap in found), key=lambda x: x.p, default=None)


def _splits(draws: Draws, response: ResponseDraws) -> Iterator[_Classes]:
    """Yield everyone, and then the classes of each covariate that no subject changes."""
    n_subjects = draws.data.sizes["subject"]
    yield _Classes(None, [""], np.zeros(n_subjects, int))
    for name in own_covariates(draws, response.model.formula.variables)[:_MOST_COVARIATES]:
        values = observed_values(draws, name)
        own = values[~values.index.duplicated()]
        if (values.to_numpy() != own.loc[values.index].to_numpy()).any():
            continue
        if own.nunique() <= MOST_VALUES:
            codes, levels = pd.factorize(own, sort=own.dtype.kind != "O")
            labels = [f"{x:g}" if isinstance(x, float) else repr(x) for x in levels.tolist()]
        elif own.dtype.kind == "f":
            codes, labels = (
                own > own.median(),
                [f"{x} {own.median():.3g}" for x in ("up to", "over")],
            )
        else:
            continue
        of_subject = np.full(n_subjects, -1)
        of_subject[own.index] = codes
        yield _Classes(name, labels, of_subject)


@dataclass(frozen=True, eq=False)
class _Comparison:
    """One response's observations, beside some draws of the model."""

    draws: Draws
    response: ResponseDraws
    cells: Cells

    def gap(self, classes: _Classes, level: float) -> Gap | None:
        """Return the clearest gap of a class's mean, or of its difference from the first's."""
        weights, names = self._weights(classes)
        if not names:
            return None
        typical = np.median(self._expected, axis=1)
        drawn, observed = weights @ self._expected, weights @ self._y
        scores, df = self._scores(weights, self._y - typical)
        low, model, high = np.quantile(drawn, [0.16, 0.5, 0.84], axis=1)
        gap = observed - model
        # Values that are all alike by chance have no spread, so that of all windows is the least.
        spread, squares = np.std(self._y - typical), weights.power(2).sum(axis=1)
        plain = np.maximum(np.square(scores).sum(axis=0), spread**2 * squares)
        own = np.square(np.where(gap > 0, high - model, model - low))
        if self.draws.members:  # from the groups' totals alone it may be far too small by chance
            simulated = np.square(weights @ self._simulated_errors).mean(axis=1)
            # A peak that the mean has lost to the covariance would inflate that, and hide itself.
            plain = simulated.clip(plain, _MOST_RAISED * plain)
        sd = np.sqrt(np.maximum(plain - own, np.maximum(_OF_PLAIN * plain, _OF_OWN * own))) + 1e-300

        def clearness(gap: np.ndarray) -> np.ndarray:
            return -ndtri(stdtr(df, -abs(gap) / sd).clip(1e-300)) * (abs(gap) > _LEAST_GAP * spread)

        if 2 * ndtr(-clearness(gap).max()) > level:
            return None
        explained = weights @ self._selection(classes)
        left = np.where(
            gap * explained > 0, np.sign(gap) * (abs(gap) - abs(explained)).clip(0), gap
        )
        z = (each := clearness(left)).max()
        p = 2 * ndtr(-z) * _effective_tests(scores, plain, drawn, own, sd, z)
        k = int(np.argmax(abs(left) * (each >= _NEARLY * z)))
        (who, window), used = names[k], weights[[k]].indices
        t = None if window is None else self.cells.t[used]
        size = abs(left[k]) / max(np.std((self._y - typical)[used]), spread, 1e-300)
        return Gap(classes.covariate, who, t, model[k], observed[k], size, p) if p < level else None

    @cached_property
    def _y(self) -> np.ndarray:
        return self.cells.shown(self.response.model.family)

    @cached_property
    def _latent(self) -> np.ndarray:
        """The latent mean (cell, draw) of the population."""
        return (self.cells.design @ self.response.beta.T)[self.cells.design_row]

    @cached_property
    def _expected(self) -> np.ndarray:
        """The population's mean (cell, draw) at each observation's place and covariates."""
        response, cells = self.response, self.cells
        if response.model.family.exact:
            return self._latent
        keys = np.c_[cells.design_row, np.unique(cells.t, return_inverse=True)[1], cells.exposure]
        _, first, case = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        variance = response.curve.variances(self.draws.sigma(), cells[first])
        with np.errstate(over="ignore", invalid="ignore"):
            values = response.expected(cells[first], self._latent[first], variance)
        return np.fmin(values, 1e100)[case.ravel()]

    @cached_property
    def _simulated_errors(self) -> np.ndarray:
        """The departures (cell, draw) from the mean in a new study of the same design."""
        response, cells, rng = self.response, self.cells, np.random.default_rng(0)
        psi, columns = response.curve.of(cells), response.curve.columns
        latent, noise = self._latent.copy(), rng.standard_normal(self._latent.shape)
        sources = ["subject", *self.draws.sources[:-1]]
        for source, owner in zip(sources, self._clusters, strict=True):
            values, vectors = np.linalg.eigh(self.draws.sigma(source)[:, columns[:, None], columns])
            for draw, root in enumerate(vectors * np.sqrt(values.clip(0))[:, None]):
                curves = rng.standard_normal((owner.max() + 1, len(root))) @ root.T
                latent[:, draw] += np.sum(psi * curves[owner], axis=1)
        with np.errstate(over="ignore", invalid="ignore"):
            y = response.simulated(cells, latent, rng, noise)
        return np.fmin(y, 1e100) - self._expected

    @cached_property
    def _curves(self) -> np.ndarray:
        """The subjects' coefficients (draw, subject, column) of this response."""
        parts = self.draws.subject_chunks(self.draws.data)
        return np.hstack([self.draws.curves(x)[..., self.response.curve.columns] for x in parts])

    def _selection(self, classes: _Classes) -> np.ndarray:
        """Return by how much the subjects who were seen (cell,) exceed all of their class.

        The model knows a subject who left from the visits before, so this is dropout's part.
        """
        rng, order = np.random.default_rng(0), np.argsort(classes.of_subject)
        shuffled = np.empty_like(self._curves)
        for own, curves in zip(shuffled, self._curves, strict=True):
            own[order] = curves[np.lexsort([rng.random(len(order)), classes.of_subject])]
        return self._of_seen - self._given(shuffled)

    @cached_property
    def _of_seen(self) -> np.ndarray:
        return self._given(self._curves)

    @cached_property
    def _functions(self) -> sparse.csr_array:
        """The matrix (cell, subject and column) that turns all subjects' coefficients to values."""
        psi = self.response.curve.of(self.cells)
        cell, column = np.nonzero(psi)
        places = cell, self.cells.subject[cell] * psi.shape[1] + column
        return sparse.csr_array((psi[cell, column], places), (len(psi), self._curves[0].size))

    def _given(self, curves: np.ndarray) -> np.ndarray:
        """Return the mean (cell,) over some draws of the subjects' coefficients."""
        latent = self._latent + self._functions @ curves.reshape(len(curves), -1).T
        with np.errstate(over="ignore", invalid="ignore"):
            return np.fmin(self.response.expected(self.cells, latent), 1e100).mean(axis=1)

    def _weights(
        self, classes: _Classes
    ) -> tuple[sparse.csr_array, list[tuple[list[str], int | None]]]:
        """Return the averages and their differences (test, cell), and who and where each is."""
        cells, rows, names = self.cells, [], []
        code = classes.of_subject[cells.subject]
        window = _windows(cells.t, len(cells) // (_PER_WINDOW * len(classes.labels)))
        for place in [None, *range(window.max() + 1 if window.max() else 0)]:
            inside, first = np.flatnonzero((window == place) | (place is None)), None
            for k, label in enumerate(classes.labels):
                own = inside[code[inside] == k]
                if min(len(np.unique(x[own])) for x in self._clusters) < _FEWEST:
                    continue
                values = np.full(len(own), 1 / len(own))
                rows.append(sparse.csr_array((values, own, [0, len(own)]), (1, len(cells))))
                names.append(([label] * bool(label), place))
                if first is None:
                    first = rows[-1], label
                else:
                    rows.append(rows[-1] - first[0])
                    names.append(([label, first[1]], place))
        return sparse.vstack(rows or [sparse.csr_array((0, len(cells)))], "csr"), names

    @cached_property
    def _clusters(self) -> list[np.ndarray]:
        """Each observation's subject, and its group at each level."""
        return [self.cells.subject, *(x.group[self.cells.subject] for x in self.draws.members)]

    def _scores(
        self, weights: sparse.csr_array, residuals: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the parts (cluster, test) of the averages' errors, and their degrees of freedom.

        Each test takes the subjects or the level that gives it the largest variance.
        """
        terms = sparse.csr_array(weights.shape)
        for side in (weights * (weights > 0), weights * (weights < 0)):
            average = (side @ residuals) / np.where(own := side.sum(axis=1), own, 1)
            terms += side * residuals - side * average[:, None]
        each, df = [], []
        for cluster in self._clusters:
            members = sparse.csr_array((np.ones(len(cluster)), (np.arange(len(cluster)), cluster)))
            scores, n = (terms @ members).toarray(), (abs(weights) @ members > 0).sum(axis=1)
            squares = np.square(scores).sum(axis=1, keepdims=True) + 1e-300
            unevenness = np.square(np.square(scores) / squares).sum(axis=1) - 1 / n
            each.append(scores.T * np.sqrt(n / (n - 1)))
            df.append(np.minimum(n - 1, 2 / unevenness.clip(1e-9)))
        chosen = np.argmax([np.square(own).sum(axis=0) for own in each], axis=0)
        scores = np.vstack([own * (chosen == k) for k, own in enumerate(each)])
        return scores, np.choose(chosen, df)


def _windows(t: np.ndarray, most: int) -> np.ndarray:
    """Return each location's window: its own if they are few, or else stretches of equal counts."""
    most = min(max(most, 1), _MOST_WINDOWS)
    if len(np.unique(t)) > most:
        axes = domains.parts(t)
        shares = np.linspace(0, 1, int(most ** (1 / len(axes))) + 1)[1:-1]
        t = domains.joined([np.searchsorted(np.quantile(x, shares), x) for x in axes])
    return np.unique(t, return_inverse=True)[1]


def _effective_tests(
    scores: np.ndarray,
    plain: np.ndarray,
    drawn: np.ndarray,
    own: np.ndarray,
    sd: np.ndarray,
    z: float,
) -> float:
    """Return how many separate tests have the same chance of some gap of z standard deviations.

    Neighbouring gaps are alike, and where the model follows the data a gap is smaller than its
    `sd`. So gaps are simulated with the covariance of the averages less that of the draws.
    """
    ranks = ndtri((drawn.argsort(axis=1).argsort(axis=1) + 0.5) / drawn.shape[1])
    of_model = ranks * np.sqrt(own / drawn.shape[1])[:, None]
    covariance = scores.T @ scores - of_model @ of_model.T
    np.fill_diagonal(covariance, plain - np.square(of_model).sum(axis=1))
    values, vectors = np.linalg.eigh(covariance / np.outer(sd, sd))
    root = vectors * np.sqrt(values.clip(0))
    root /= np.linalg.norm(root, axis=1, keepdims=True).clip(1)
    # Importance sampling (Naiman and Priebe 2001): each simulation is forced past z in one test.
    rng, sizes = np.random.default_rng(0), np.linalg.norm(root, axis=1).clip(0.5)
    z = min(z, 6.0)
    tails = ndtr(-z / sizes)
    forced = rng.choice(len(root), _SIMULATIONS, p=tails / tails.sum())
    direction = root[forced] / np.linalg.norm(root[forced], axis=1, keepdims=True).clip(1e-12)
    noise = rng.standard_normal(direction.shape)
    beyond = -ndtri(tails[forced] * (1 - rng.random(_SIMULATIONS)))
    noise += direction * (beyond - np.sum(noise * direction, axis=1))[:, None]
    counts = np.sum(abs(noise @ root.T) >= z, axis=1).clip(1)
    return max(float(tails.sum() / ndtr(-z) * np.mean(1 / counts)), 1.0)
