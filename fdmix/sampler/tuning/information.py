"""What each subject's observations tell about the coefficients, as weighted least squares."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from fdmix.families.base import normal_density
from fdmix.geometry.spacing import evenly
from fdmix.sampler.likelihoods.observed import DIRECT, KNOWN
from fdmix.sampler.likelihoods.parameters import GAP, OTHERS, PLAIN
from fdmix.sampler.machinery.lanes import WIDTH
from fdmix.sampler.packing.grams import (
    chunks,
    fills_locations,
    products_by_location,
    products_by_subject,
)
from fdmix.sampler.packing.tiles import Places, Tiles
from fdmix.sampler.state.chain import Anchor

# Calls a function with each slab's `Places` and its own arguments, wherever the slab is.
Each = Callable[[Callable[..., Any], Sequence[tuple[Any, ...]]], Iterable[Any]]

_ENTRIES_AT_ONCE = 2**19
_MOST_SUBJECTS, _FEWEST_SUBJECTS = 1024, 256  # of a sample for the shared Hessian
# A response whose observations have this share of a known value's precision can hold its W.
_NEARLY_KNOWN = 0.9
# What holds a direct response has this many times the precision of its best observation, within
# limits. Far beyond them rounding would lose the priors, and the likelihood is as good as normal.
_HOLD, _PRECISIONS, _LEAST_HOLD = 1e4, (1e5, 1e8), 1.5


class Sample(NamedTuple):
    """Some subjects' information, scaled up to all, on alpha and the *fixed* parameters that move.

    Those are coefficients, the log gaps between cutpoints, and associations.
    """

    subjects: np.ndarray  # (subject,)
    positions: np.ndarray  # (fixed,): among the shared parameters
    fixed: np.ndarray  # (fixed, fixed): summed, with the priors of all but the coefficients
    between: np.ndarray  # (subject, basis, fixed)
    within: np.ndarray  # (subject, basis, basis)


def sampled(n_subjects: int, n_entries: int) -> np.ndarray:
    """Return evenly spread subjects, given the size of each one's matrices."""
    most = np.clip(8 * _ENTRIES_AT_ONCE // n_entries, _FEWEST_SUBJECTS, _MOST_SUBJECTS)
    return evenly(n_subjects, most)


class Measurement(NamedTuple):
    """What tuning has measured in one slab, with the study's typical point."""

    information: np.ndarray  # (entry,)
    given: np.ndarray  # (response,): as in `Metric`
    family: np.ndarray
    beta: np.ndarray


def _entries(places: Places, anchor: Anchor, p: int) -> list[np.ndarray]:
    return [anchor.information[start:stop] for start, stop in places.measured.edges[:, p : p + 2]]


def held(places: Places, anchor: Anchor, family: np.ndarray | None = None) -> np.ndarray:
    """Return the anchor's or other vectors (..., entry), with each direct response's hold."""
    tiles, family = places.tiles, np.array(anchor.family if family is None else family)
    for p in np.flatnonzero(tiles.kind == DIRECT).tolist():
        best = max(float(own.max(initial=0)) for own in _entries(places, anchor, p))
        family[..., tiles.parameters.first[p]] = 1 / max(
            np.clip(_HOLD * best, *_PRECISIONS), _LEAST_HOLD * best
        )
    return family


def measurements_of(places: Places, anchor: Anchor) -> list[Measurement]:
    """Return each slab's."""
    tiles, measured, given = places.tiles, places.measured, []
    for p, response in enumerate(places.problem.responses):
        sums = [own.clip(0, 1).sum(dtype=float) for own in _entries(places, anchor, p)]
        is_known = sums @ measured.sizes[:, p] >= _NEARLY_KNOWN * tiles.counts[p]
        is_plain = np.diff(tiles.parameters.first)[p] == 1
        is_dense = response.is_dense(places.problem.n_subjects)
        given.append(is_plain and is_dense and (is_known or tiles.kind[p] == KNOWN))
    point = np.array(given), held(places, anchor), anchor.beta
    return [Measurement(anchor.information[own[0] : own[-1]], *point) for own in measured.edges]


def _moves(tiles: Tiles, given: np.ndarray) -> np.ndarray:
    """Return which coefficients and entries of the families' vector are a `Sample`'s fixed ones."""
    return np.r_[~given[tiles.owner], np.isin(tiles.parameters.link, [GAP, PLAIN])]


def sample_of(
    places: Places, anchor: Anchor, measurements: list[Measurement], curves: np.ndarray, each: Each
) -> Sample:
    """Return a sample's information, given all typical curves (subject, curve)."""
    problem, tiles, parameters = places.problem, places.tiles, places.tiles.parameters
    positions, size = np.flatnonzero(_moves(tiles, measurements[0].given)), problem.n_basis
    subjects = sampled(problem.n_subjects, size * (size + len(positions)))
    chosen = np.split(subjects, np.searchsorted(subjects, places.starts[1:-1]))
    slabs = zip(measurements, chosen, places.starts, strict=False)
    fixed, scale = np.zeros((len(positions),) * 2), problem.n_subjects / len(subjects)
    between, within = np.zeros((len(subjects), size, len(positions))), list[np.ndarray]()
    for own in each(_of_sample, [(x, who - first, curves[who]) for x, who, first in slabs]):
        fixed += scale * own[0]
        between[sum(map(len, within)) :][: len(own[1])] = scale * own[1]
        within.append(scale * own[2])
    entries = positions[positions >= tiles.n_beta] - tiles.n_beta
    prior = parameters.scale[entries] ** -2 + (parameters.link[entries] == GAP)
    prior += anchor.information[places.measured.edges[-1, -1] :][entries] if tiles.holds else 0
    last = np.arange(len(positions) - len(entries), len(positions))
    fixed[last, last] += prior
    return Sample(subjects, positions, fixed, between, np.concatenate(within))


def _of_sample(
    places: Places, measurement: Measurement, subjects: np.ndarray, curves: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    return Information(places, measurement).of_sample(subjects, curves)


class Information:
    """The linear model that stands for one slab's data at a typical point.

    Parameters
    ----------
    places : Places
    measurement : Measurement
    """

    def __init__(self, places: Places, measurement: Measurement) -> None:
        self._places, self._measurement = places, measurement
        self._families = np.split(measurement.family, places.tiles.parameters.first[1:-1])
        self._shares: dict[int, np.ndarray] = {}

    def _weights(self, p: int, index: np.ndarray) -> np.ndarray:
        """Return the precision of some of a response's observations."""
        response, noise = self._places.problem.responses[p], self._families[p][0]
        if self._places.tiles.kind[p] == KNOWN:
            return np.full(len(index), 1 / noise)
        measured, n_subjects = self._places.measured, self._places.problem.n_subjects
        start, stop = measured.edges[0, p : p + 2]

        def entry(at: Any) -> np.ndarray:
            if not measured.pool:
                return at
            first = response.subject[at].astype(np.int64) * ((stop - start) // n_subjects)
            return first + measured.pool[p][at]

        if p not in self._shares:
            shares = self._measurement.information[start:stop].astype(float)
            if measured.pool:  # whose gaps were counted as zeros
                shares *= measured.sizes[0, p] / np.bincount(entry(...), None, len(shares)).clip(1)
            self._shares[p] = shares if response.direct else shares.clip(0, 1) / noise
        weights = self._shares[p][entry(index)]
        return weights if response.repeats is None else weights * response.repeats[index]

    def _multipliers(self, p: int, source: np.ndarray) -> np.ndarray:
        if p < self._places.tiles.first_hazard or self._places.tiles.kind[p] == DIRECT:
            return np.ones(len(source))
        return np.append(self._families[p][1:], 1)[np.minimum(source, len(self._families[p]) - 1)]

    def _rows(
        self, p: int, subjects: np.ndarray, n_columns: int
    ) -> Iterator[tuple[slice, np.ndarray, np.ndarray, np.ndarray, np.ndarray]]:
        """Yield `chunks`, with their rows of the basis and their weights."""
        response, tiles = self._places.problem.responses[p], self._places.tiles
        factors = self._multipliers(p, tiles.source[tiles.n_profiles + response.basis_columns])
        for own, index, who in chunks(response, subjects, n_columns):
            rows = response.basis_row
            if response.direct and response.direct.features:
                index, who = index[:: response.stride], who[:: response.stride]
                basis = self._features(p, response.basis, rows, index) @ self._families[p][OTHERS:]
            else:
                basis = response.basis[rows[index]] * factors
            yield own, index, who, basis, self._weights(p, index)[:, None]

    def _features(
        self, p: int, table: np.ndarray, row: np.ndarray, index: np.ndarray
    ) -> np.ndarray:
        """Return a table's rows (observation, column, feature) after some of a hazard's own."""
        stride = self._places.problem.responses[p].stride
        return table[row[index[:, None] + np.arange(1, stride)]].mT

    def on_curves(self, subjects: np.ndarray, *, with_latent: bool = False) -> np.ndarray:
        """Return the information (subject, curve, curve), or that which W would give."""
        places, grams = self._places, self._places.tiles.grams
        tiles, (tile, lane) = places.tiles, np.divmod(places.position[subjects], WIDTH)
        result = np.zeros((len(subjects), tiles.width, tiles.width))
        lines = np.repeat(grams.line_column, np.diff(grams.curve.first))
        for p, response in enumerate(places.problem.responses):
            if with_latent or self._measurement.given[p] or tiles.kind[p] == KNOWN:
                own = slice(*grams.curve.first[grams.first_line[p : p + 2]])
                pairs = np.array([lines[own], grams.curve.column[own]])
                factors = np.prod([self._multipliers(p, tiles.source[x]) for x in pairs], axis=0)
                values = grams.curve.value[tiles.layouts.of_tile[tile], own, lane]
                result[:, *(pairs - tiles.n_profiles)] += values * factors / self._families[p][0]
                continue
            columns = response.basis_columns
            if response.repeats is None and fills_locations(response, places.problem.n_subjects):
                weigh, basis = partial(self._weights, p), response.basis
                gram = products_by_location(response, subjects, weigh, basis, basis)
                result[:, columns[:, None], columns] += gram
                continue
            for own, _, who, basis, weights in self._rows(p, subjects, len(columns)):
                gram = products_by_subject(who, own.stop - own.start, basis * weights, basis)
                result[own, columns[:, None], columns] += gram
        return result

    def of_everyone(self, *, with_latent: bool = False) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield a few subjects at a time, and their `on_curves`."""
        count, width = self._places.problem.n_subjects, self._places.tiles.width
        for subjects in np.array_split(np.arange(count), -(-count * width**2 // _ENTRIES_AT_ONCE)):
            yield subjects, self.on_curves(subjects, with_latent=with_latent)

    def of_sample(
        self, subjects: np.ndarray, curves: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the last three fields of a `Sample` of some subjects, given their curves."""
        problem, tiles, given = self._places.problem, self._places.tiles, self._measurement.given
        parameters, size, moves = tiles.parameters, problem.n_basis, _moves(tiles, given)
        positions, place = np.flatnonzero(moves), np.cumsum(moves) - 1
        fixed = np.zeros((len(positions),) * 2)
        between = np.zeros((len(subjects), tiles.width, len(positions)))
        for p in np.flatnonzero(~given).tolist():
            columns, own_entries = (
                problem.responses[p].basis_columns,
                np.arange(*parameters.first[p : p + 2]),
            )
            borrowed = (tiles.owner < tiles.first_hazard) & (p >= tiles.first_hazard)
            used = np.r_[np.flatnonzero((tiles.owner == p) | borrowed), tiles.n_beta + own_entries]
            at = place[used[moves[used]]]
            for own, index, who, basis, weights in self._rows(
                p, subjects, len(used) + len(columns)
            ):
                rows, more = self._fixed_rows(p, index, curves[own][who])
                rows, more = rows[:, moves[used]], more[moves[used]]
                fixed[np.ix_(at, at)] += rows.T @ (rows * weights) + np.diag(more)
                products = products_by_subject(who, own.stop - own.start, basis * weights, rows)
                between[own, columns[:, None], at] += products
        return fixed, between[:, :size], self.on_curves(subjects)[:, :size, :size]

    def _fixed_rows(
        self, p: int, index: np.ndarray, curves: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return how a response's coefficients and own parameters move some observations' means.

        A gap moves the intervals above it, as a coefficient moves the means. It also widens its
        own category's interval, which gives the further curvature that is returned.
        """
        response, tiles = self._places.problem.responses[p], self._places.tiles
        family, beta, rows = self._families[p], self._measurement.beta, response.design_row[index]
        design, own = response.design_at(index), np.zeros((len(index), len(family)))
        terms = response.basis[response.basis_row[index]] * curves[:, response.basis_columns]
        more = np.zeros(len(family))
        if response.borrowed is not None and response.direct:
            borrowed = self._features(p, response.borrowed, response.design_row, index)
            functions = self._features(p, response.basis, response.basis_row, index)
            own[:, OTHERS:] = beta[: borrowed.shape[1]] @ borrowed
            own[:, OTHERS:] += (curves[:, None, response.basis_columns] @ functions)[:, 0]
            design = np.hstack([borrowed @ family[OTHERS:], design])
        elif response.borrowed is not None:
            borrowed, owner = response.borrowed[rows], tiles.owner[: response.borrowed.shape[1]]
            sources = np.r_[owner, tiles.source[tiles.n_profiles + response.basis_columns]]
            terms = np.hstack([borrowed * beta[: len(owner)], terms])
            own[:, 1:] = terms @ (sources[:, None] == np.arange(len(family) - 1))
            design = np.hstack([borrowed * self._multipliers(p, owner), design])
        elif response.category is not None and response.n_cutpoints > 1:
            first = OTHERS if response.direct else 1  # a logit is scaled to be nearly a probit
            mean, category = (
                design @ beta[tiles.owner == p] + terms.sum(axis=1),
                response.category[index].astype(np.int64),
            )
            sizes, gap = np.diff(family[first:]), (category - 1).clip(0, response.n_cutpoints - 2)
            share, by_width = _split_information(family[first + gap] - mean, sizes[gap])
            above = category[:, None] - np.arange(1, len(sizes) + 1)
            own[:, first + 1 :] = -np.heaviside(above, share[:, None]) * sizes
            more[first + 1 :] = sizes**2 * (by_width @ (above == 0))
        return np.hstack([design, own]), np.r_[np.zeros(design.shape[1]), more]


def _split_information(low: np.ndarray, width: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the upper end's share of the information on the mean, and that on the width."""
    width = width.clip(1e-2)
    low = low.clip(-4 - width, 4)
    high = low + width
    mass = ndtr(high) - ndtr(low)
    at_low, at_high = normal_density(low) / mass, normal_density(high) / mass
    by_low, by_high, both = at_low * (at_low - low), at_high * (at_high + high), -at_low * at_high
    by_mean = (by_low + by_high + 2 * both).clip(1e-6)
    return ((by_high + both) / by_mean).clip(0, 1), ((by_low * by_high - both**2) / by_mean).clip(0)
