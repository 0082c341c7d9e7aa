"""What a `Sampler` does for the levels of groups, beside what it does for the subjects."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from fdmix.sampler import grouped_sweep, stored
from fdmix.sampler.machinery.pointers import Several
from fdmix.sampler.packing.groups import groups_for, messages_for, nests_of, places_of
from fdmix.sampler.packing.panels import panels_of
from fdmix.sampler.packing.places import Places
from fdmix.sampler.packing.state import (
    Draws,
    State,
    Tuning,
    resting_chain,
    strata,
    working_chain,
    working_tuning,
)
from fdmix.sampler.packing.structure import Structure, structure_of, working_structure
from fdmix.sampler.packing.workspace import trajectory_for
from fdmix.sampler.priors.ties import covariance_at
from fdmix.sampler.stored import Stored
from fdmix.sampler.sweep import Subjects
from fdmix.sampler.tuning.groups import held_information, integrated_information
from fdmix.sampler.tuning.metric import level_metric
from fdmix.sampler.tuning.schedule import first_state
from fdmix.sampler.tuning.start import disperse

_SHARED = ("iteration", "rng")
_LACKING = dict.fromkeys(
    ["beta", "noise_variance", "cutpoints", "smooth_sd", "shape_sd", "association"], np.zeros(0)
)


class Levels:
    """A problem's levels, of which there may be none, packed for the kernels.

    Parameters
    ----------
    subjects : Places
    """

    def __init__(self, subjects: Places) -> None:
        self._subjects, self._levels = subjects, subjects.problem.levels
        self.places = [places_of(level, subjects) for level in self._levels]
        self.structures = [structure_of(own.problem) for own in self.places]
        self._panels = [panels_of(own.tiles, own.problem.n_basis) for own in self.places]
        self._nests = nests_of(self._levels)

    def start(self, rng: np.random.Generator) -> tuple[State, ...]:
        """Return each level's state in a new chain, without its metric."""
        states = []
        for places, structure in zip(self.places, self.structures, strict=True):
            chain = disperse(places.problem, structure, len(places.tiles.present), rng)
            states.append(first_state(places, chain._replace(**_LACKING), adapt=False))
        return tuple(states)

    def seen_by(self, subjects: Structure, state: State) -> Structure:
        """Return the subjects' structure, which knows the levels' typical covariances."""
        other = subjects.ties.other.copy()
        for structure, own in zip(self.structures, state.levels, strict=True):
            other[..., : other.shape[1]] += covariance_at(structure.ties, own.anchor.root)
        return subjects._replace(ties=subjects.ties._replace(other=other))

    def with_metrics(self, state: State, subjects: Places) -> tuple[State, ...]:
        """Return the levels' states with their metrics, given the subjects' state and rows."""
        if not self._levels:
            return ()
        anchors = [own.anchor for own in strata(state)]

        def tunings(information: list[np.ndarray]) -> Iterator[Tuning]:
            metrics = map(level_metric, self.places, self.structures, anchors[1:], information)
            return (own.tuning._replace(**x) for own, x in zip(state.levels, metrics, strict=True))

        alone = tunings(integrated_information(subjects, anchors))
        joint: Iterable[Tuning | None] = [None] * len(self._levels)
        if len(state.tuning.stretched):
            joint = tunings(held_information(subjects, state.anchor))
        triples = zip(state.levels, alone, joint, strict=True)
        return tuple(own._replace(tuning=one, joint=other) for own, one, other in triples)

    def store(self, state: State) -> Stored:
        """Return the levels' states for a file."""
        return {
            f"{level.name}.{name}": values
            for level, places, own in zip(self._levels, self.places, state.levels, strict=True)
            for name, values in stored.store(own, places).items()
            if name not in _SHARED
        }

    def restore(self, saved: Stored) -> tuple[State, ...]:
        """Return the states that `store` was given, without their metrics."""
        states = []
        for level, places in zip(self._levels, self.places, strict=True):
            keys = (key.rpartition(".") for key in saved)
            own = {name: saved[f"{of}.{name}"] for of, _, name in keys if of == level.name}
            own |= {name: saved[name] for name in _SHARED}
            states.append(stored.restore(own, places, adapt=False))
        return tuple(states)

    def run(
        self, subjects: Subjects, state: State, draws: list[Draws], loop: Callable[..., int]
    ) -> tuple[int, list[State]]:
        """Do as `sweep.run`, through `loop`; also return the levels' states after it."""
        working = Several()
        for k, (own, out) in enumerate(zip(state.levels, draws, strict=True)):
            places, structure = self.places[k], self.structures[k]
            chain = working_chain(own.chain)._replace(rng=subjects.chain.rng)
            working.append(
                groups_for(self._levels[k], self._subjects, places, chain, out)._replace(
                    structure=working_structure(structure),
                    panels=self._panels[k],
                    tuning=working_tuning(own.tuning),
                    joint=working_tuning(own.joint or own.tuning),
                    path=trajectory_for(places.tiles, chain, len(places.tiles.present)),
                )
            )
        messages = messages_for(self._subjects.tiles, self._nests, len(working))
        done = loop(grouped_sweep.run, subjects, working, messages)
        return done, [
            own._replace(chain=resting_chain(level.chain), tuning=level.tuning)
            for own, level in zip(state.levels, working, strict=True)
        ]
