"""Tuning the trajectories that draw the curves where a response is direct."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fdmix.sampler.conditional.rounds import LOOSER, follow_curves
from fdmix.sampler.likelihoods.observed import DIRECT, KNOWN
from fdmix.sampler.machinery.lanes import aligned_zeros
from fdmix.sampler.machinery.matrices import padded
from fdmix.sampler.machinery.records import ABSENT
from fdmix.sampler.packing.groups import Strata
from fdmix.sampler.packing.tiles import Places
from fdmix.sampler.state.chain import Anchor, Chain, Metric, Trace, Tuning
from fdmix.sampler.state.run import run_for
from fdmix.sampler.tuning.groups import summed_information
from fdmix.sampler.tuning.information import Information, Measurement, held, measurements_of
from fdmix.sampler.tuning.schedule import SEEKING_SWEEPS
from fdmix.sampler.tuning.subjects import subject_metric

_TURNS = {False: 2, True: 4}  # trajectories for each draw: of the subjects alone, and with groups
_WARM_UP = (2, 0), (12, 1), (60, 1)  # draws, and whether they have trajectories


def follow(strata: Strata, chains: Sequence[Chain], outs: Sequence[Trace], n_drawn: int) -> None:
    """Fill the first strata's `out.alpha`, after a warm-up on some draws that sets the metric."""
    subjects, count, none = strata.places[0], len(outs[0].sweeps), np.zeros(0)
    typical = dict.fromkeys(Anchor._fields, none) | {"family": outs[0].family.mean(axis=0)}
    anchor = Anchor(**typical)._replace(information=np.full(len(subjects.slots), 1e9))
    step_size, metrics = np.array([0.8]), [*map(at_rest, strata.places)]

    def run(draws: Any, turns: int, *, adapting: bool, seeking: bool = False) -> Tuning:
        own = [Trace(*(values[draws] for values in out)) for out in outs]
        own[0].sweeps[:] = turns * _TURNS[n_drawn > 1]
        own[0].family[:] = held(subjects, anchor, own[0].family)
        own[0].family[:, subjects.tiles.parameters.first[:-1][subjects.tiles.kind == DIRECT]] *= (
            LOOSER
        )
        measured = aligned_zeros(subjects.n_slots * adapting)
        tuning = Tuning(step_size, np.array([0]), none, none, none, measured, adapting, seeking)
        learned = [(ABSENT, tuning._replace(metric=x, joint=x)) for x in metrics]
        follow_curves(run_for(strata, chains, own, learned), n_drawn)
        return tuning

    run(np.zeros(SEEKING_SWEEPS, int), 0, adapting=False, seeking=True)
    for length, turns in _WARM_UP:
        draws = np.arange(length) * count // length * turns
        measured = subjects.by_observation(run(draws, turns, adapting=True).information)
        n_measured = length * (1 + turns * _TURNS[True] * (n_drawn > 1))
        anchor = anchor._replace(information=measured / n_measured)
        metrics = _metrics(strata, measurements_of(subjects, anchor)[0], outs[:n_drawn])
    run(slice(None), 1, adapting=False)


def _metrics(strata: Strata, measurement: Measurement, outs: Sequence[Trace]) -> list[Metric]:
    """Return each stratum's metric. Those after the `outs` do not move."""
    subjects, *levels = strata.places
    given = measurement.given & (subjects.tiles.kind == KNOWN)
    of_subjects = list(Information(subjects, measurement._replace(given=given)).of_everyone())
    each = [of_subjects]
    for number, places in enumerate(levels[: len(outs) - 1], 1):
        first, size = places.tiles.first_own, places.problem.n_basis
        group = subjects.by_subject(strata.routes[0, number].group[:, None])[:, 0]
        sums = summed_information(group, places.problem.n_subjects, of_subjects)
        each.append([(np.arange(len(sums)), sums[:, first:, first:][:, :size, :size])])
    metrics = [*map(at_rest, strata.places)]
    for k, (places, everyone, out) in enumerate(zip(strata.places, each, outs, strict=False)):
        size = places.problem.n_basis
        root = np.linalg.cholesky(np.mean(out.root @ out.root.mT, axis=0))
        total = sum(own[:, :size, :size].sum(axis=0) for _, own in everyone)
        root = root @ np.linalg.eigh(root.T @ total @ root)[1][:, ::-1]
        metrics[k] = metrics[k]._replace(
            axes=padded(np.linalg.inv(root)),
            subjects=subject_metric(places, root, everyone),
            given=given,
        )
    return metrics


def at_rest(places: Places) -> Metric:
    """Return a metric along which nothing moves."""
    size = places.problem.n_basis
    indices, numbers, flags = np.zeros(0, np.int64), np.zeros(0), np.zeros(0, bool)
    return Metric(
        padded(np.eye(size)),
        subject_metric(places, np.eye(size), []),
        *(indices, indices, indices, aligned_zeros(0, dtype=np.float32), flags, flags, False),
        *(indices, np.zeros((0, 2)), np.zeros((0, 2)), numbers, numbers),
    )
