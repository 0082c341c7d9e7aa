"""Holding out subjects, and scoring what a fit to the others predicts for them."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np
import xarray as xr

from fdmix.data import axis_of, groupings, observed
from fdmix.data.ranges import with_domains_of
from fdmix.results.fit import draws_of
from fdmix.results.posterior.intervals import check_prob
from fdmix.results.subjects.prediction import score_held_out
from fdmix.selection.jobs import Job, fit_in_task
from fdmix.selection.landmarks import Landmarks, without_outcomes
from fdmix.selection.scores import SCORES, sum_scores
from fdmix.specs import choice, whole


@dataclass(frozen=True)
class Folds:
    """Which subjects each fold holds out, and what they reveal when they are predicted."""

    held_out: tuple[np.ndarray, ...]
    given: str
    prob: float
    seed: int
    cluster: np.ndarray  # (subject,): scores count as independent between these
    landmarks: Landmarks | None = None  # where an event's risks are scored too

    @classmethod
    def draw(
        cls,
        data: xr.Dataset,
        folds: int,
        given: str,
        prob: float,
        seed: int,
        by: str | None = None,
        models: Collection[Mapping[str, Any]] = (),
    ) -> Self:
        """Deal the groups of `by` that have an observation into equal folds, at random.

        By default they are the first factor in the `groups` of `models`, and else the subjects.
        """
        levels = [level for own in models for level in groupings(data, own.get("groups"))]
        if by is not None and not isinstance(by, str):
            raise TypeError(f"by must be 'subject' or the name of one column, not {by!r}.")
        if by not in (None, "subject"):
            named = [level for level in levels if level.name == by]
            levels = named or list(groupings(data, by))[-1:]
        single = np.arange(data.sizes["subject"])
        cluster = levels[0].members(data).group if levels else single
        unit, what = (
            (cluster, f"group(s) of {levels[0].name!r}")
            if levels and by != "subject"
            else (single, "subject(s)")
        )
        has_event = any(own.get("event") for own in models)
        seen = ~np.isnan(data["y"].values).all(axis=(1, 2)) | has_event
        units = np.unique(unit[seen])
        if whole("folds", folds, 2) > len(units):
            raise ValueError(
                f"folds is {folds}, but only {len(units)} {what} have observations. Use at "
                f"most one fold per {what.partition('(')[0]}."
            )
        given = choice("given", given, ("half", "other_responses", "nothing"))
        if given == "other_responses" and data.sizes["response"] == 1:
            raise ValueError("given='other_responses' needs two responses. Use given='half'.")
        parts = np.array_split(np.random.default_rng(seed).permutation(units), folds)
        held_out = tuple(np.flatnonzero(np.isin(unit, part) & seen) for part in parts)
        return cls(held_out, given, check_prob(prob), seed, cluster)

    def totals(self, jobs: list[Job]) -> np.ndarray:
        """Return the sums (score, cluster, response) from the jobs of all folds."""
        sums = np.concatenate([job.value[0] for job in jobs], axis=1)
        cluster = self.cluster[np.concatenate(self.held_out)]
        totals = np.zeros((cluster.max() + 1, len(sums), sums.shape[2]))
        np.add.at(totals, cluster, sums.swapaxes(0, 1))
        return totals.swapaxes(0, 1)

    def risks(self, jobs: list[Job]) -> np.ndarray:
        """Return every subject's held-out risks (subject, window, cause)."""
        return np.concatenate([job.value[1] for job in jobs])[
            np.argsort(np.concatenate(self.held_out))
        ]

    def jobs(self, arguments: Mapping[str, Any]) -> list[Job]:
        """Return one job per fold, for a model with these arguments of `fit`."""
        return [Job(partial(self._score, fold, arguments)) for fold in range(len(self.held_out))]

    def _score(
        self, fold: int, arguments: Mapping[str, Any], data: xr.Dataset
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """Return the held-out subjects' sums (score, subject, response), and their risks if any."""
        # The held-out subjects stay, emptied, so that splines span their times and covariates.
        training = ~np.isin(np.arange(data.sizes["subject"]), self.held_out[fold])
        known, event = (
            with_domains_of(_only(data, training[:, None, None]), data),
            arguments.get("event"),
        )
        fit = fit_in_task(without_outcomes(known, event, training) if event else known, arguments)
        test = data.isel(subject=self.held_out[fold])
        sums = np.zeros((len(SCORES), *test["y"].shape[:2]))
        for hidden in self._hidden_cells(test, fold):
            target = _only(test, hidden)
            predicted = score_held_out(draws_of(fit), _only(test, ~hidden), target, self.prob)
            sums += sum_scores(predicted)
        if self.landmarks is None:
            return sums, None
        return sums, self.landmarks.risks(fit, data, self.held_out[fold])

    def _hidden_cells(self, test: xr.Dataset, fold: int) -> Iterator[np.ndarray]:
        """Yield masks over `y` that between them hide every observation once."""
        shape = test["y"].shape
        if self.given == "half":
            half = _random_half(test, np.random.default_rng([self.seed, fold, 1]))
            yield from (half, ~half)
        elif self.given == "other_responses":
            yield from (
                np.broadcast_to(row[:, None], shape) for row in np.eye(shape[1], dtype=bool)
            )
        else:
            yield np.ones(shape, dtype=bool)


def _only(data: xr.Dataset, cells: np.ndarray) -> xr.Dataset:
    return data.assign(y=data["y"].copy(data=np.where(cells, data["y"].values, np.nan)))


def _random_half(data: xr.Dataset, rng: np.random.Generator) -> np.ndarray:
    """Return a mask of half of each subject's observations of each response, in any layout."""
    half = np.zeros(data["y"].shape, dtype=bool)
    axis = axis_of(data)
    for position, response in enumerate(data["response"].values):
        cells = observed(data, response, axis)
        shuffled = np.lexsort((rng.random(len(cells.y)), cells.subject))
        coin = rng.integers(2, size=len(half))[cells.subject]  # settles where an odd one goes
        half[cells.subject, position, cells.cell[shuffled]] = (np.arange(len(coin)) + coin) % 2
    return half
