"""A chain as a row of pure steps over plain arrays."""

import dataclasses
import hashlib
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from fdmix.errors import SamplingError
from fdmix.sampler import grouped_sweep, stored, sweep
from fdmix.sampler.conditional import draw_alpha
from fdmix.sampler.event import Event
from fdmix.sampler.levels import Levels
from fdmix.sampler.machinery import compilation
from fdmix.sampler.machinery.pointers import Several
from fdmix.sampler.packing.panels import panels_of
from fdmix.sampler.packing.places import Places
from fdmix.sampler.packing.state import (
    Draws,
    State,
    empty_draws,
    joined,
    resting_chain,
    strata,
    working_chain,
    working_tuning,
)
from fdmix.sampler.packing.structure import structure_of, working_structure
from fdmix.sampler.packing.tiles import pack
from fdmix.sampler.packing.workspace import scratch_for, trajectory_for
from fdmix.sampler.problem import Problem
from fdmix.sampler.stored import Stored
from fdmix.sampler.tuning import pace
from fdmix.sampler.tuning.groups import typical_curves
from fdmix.sampler.tuning.metric import build_metric
from fdmix.sampler.tuning.schedule import first_state, milestones, retune
from fdmix.sampler.tuning.start import disperse

Arrays = dict[str, np.ndarray]

_OF_LEVELS = {"sigma": "sigma", "gamma": "alpha", "prior_df": "prior_df"}
_LEVEL_EFFORT = 0.25  # of the subjects', since a level's trajectory has W to go by
# A problem that does not use these fields has the fingerprint that fdmix 0.1 gave its checkpoints.
_OPTIONAL = (
    "probit_sd",
    "linked",
    "guided",
    "centred",
    "links",
    "shown",
    "levels",
    "repeats",
    "borrowed",
    "association_sd",
    "regression",
    "noise_scale",
    "ties",
    "shape_sd",
)
_GIVEN = ("beta", "noise_variance", "cutpoints")  # with Sigma, all that alpha depends on
_FORMER_STEPS = 16  # of fdmix 0.1, which got about as far as an effort of 1
_RETUNING = 100  # iterations, for a state that is in the posterior already


class Sampler:
    """A problem packed for the kernels. It never changes, so all chains can share it.

    Parameters
    ----------
    problem : Problem
    tune : int
        The number of first iterations, which adapt the sampler and yield no draws.
    thin : int
        Multiplies the sweeps in every iteration after those.
    keep_alpha : bool
        Whether the draws include alpha.
    """

    def __init__(
        self, problem: Problem, *, tune: int, thin: int = 1, keep_alpha: bool = True
    ) -> None:
        self.problem, self.tune, self.thin, self.keep_alpha = problem, tune, thin, keep_alpha
        self.tiles, position = pack(problem)
        self.places = Places(problem, self.tiles, position)
        self.panels = panels_of(self.tiles, problem.n_basis)
        self.structure = structure_of(problem.alone())
        self.levels = Levels(self.places)
        self.event = Event(self.places) if problem.n_causes else None
        self.meetings = pace.meetings(tune, thin)

    @property
    def draw_bytes(self) -> int:
        """The size of one draw."""
        n_basis, n_subjects = self.problem.n_basis, self.problem.n_subjects * self.keep_alpha
        levels = [places.problem for places in self.levels.places]
        of_levels = sum(own.n_basis * (own.n_basis + own.n_subjects) for own in levels)
        return 8 * (n_basis * (n_basis + n_subjects) + len(self.tiles.owner) + of_levels)

    def is_compiled(self) -> bool:
        """Return whether sampling can start without compiling."""
        return compilation.is_compiled((grouped_sweep if self.problem.levels else sweep).run)

    def fingerprint(self) -> str:
        """Return a hash of all that the draws depend on, but the seed."""
        digest = hashlib.sha256(repr((self.tune, self.thin, self.keep_alpha)).encode())
        _digest(self.problem, digest)
        return digest.hexdigest()

    def start(self, seed: np.random.SeedSequence) -> State:
        """Return the state of a new chain."""
        rng = np.random.default_rng(seed)
        chain = disperse(self.problem.alone(), self.structure, len(self.tiles.present), rng)
        state = first_state(self.places, chain, adapt=self.tune > 0)
        return self._with_metrics(state._replace(levels=self.levels.start(rng)))

    def store(self, state: State) -> Stored:
        """Return a state in the model's terms, for a file."""
        return stored.store(state, self.places) | self.levels.store(state)

    def is_tuned(self, saved: Stored) -> bool:
        """Return whether `restore` can do without tuning again."""
        return "step_size" in saved

    def restore(self, saved: Stored) -> State:
        """Return the state that `store` was given, or a later one if it has to tune again."""
        iteration = int(saved["iteration"])
        if self.is_tuned(saved):
            state = stored.restore(saved, self.places, adapt=iteration < self.tune)
            return self._with_metrics(state._replace(levels=self.levels.restore(saved)))
        last = {name: saved.get(name, np.zeros(0))[None] for name in _GIVEN}
        last["sigma"] = (saved["root"] @ saved["root"].T)[None]
        alpha = draw_alpha(self.problem, last, np.random.SeedSequence(int(saved["rng"])))[0][0]
        chain = stored.restore_chain(saved | {"alpha": alpha}, self.places)
        state = self._with_metrics(first_state(self.places, chain, adapt=True))
        if iteration < self.tune:
            return state
        state = self._tuned(state, _RETUNING, _RETUNING)
        effort = float(saved["n_sweeps"] * saved["n_steps"]) / _FORMER_STEPS
        return state._replace(iteration=iteration, tuning=pace.paced(state.tuning, effort))

    def advance(self, state: State, n: int) -> tuple[State, Arrays]:
        """Run `n` more iterations; return the new state, and the draws of those past tuning."""
        stop = state.iteration + n
        state = self._tuned(state, stop, self.tune)
        state, draws = self._run(state, stop, keep=True)
        return state, self._shown(draws, with_alpha=self.keep_alpha)

    def paced(
        self, states: Sequence[State], draws: Arrays, slowness: Callable[[Arrays], float]
    ) -> tuple[State, ...]:
        """Return the states of all chains at one of the `meetings`, with their new pace.

        `draws` (chain, draw, ...) are all so far, and `slowness` returns the autocorrelation time
        of such draws. Pacing the result again changes nothing.
        """
        kept = states[0].iteration > self.tune
        tunings = [state.tuning for state in states]
        if kept:
            tunings = [*map(pace.corrected, tunings, draws["step_size"], draws["acceptance_rate"])]
        else:
            histories = [[own.history for own in strata(state)] for state in states]
            recent = [self._shown(own, with_alpha=False) for own in histories]
            draws = {name: np.stack([own[name] for own in recent]) for name in recent[0]}
        effort = pace.needed_effort(draws, slowness(draws), kept=kept)
        pairs = zip(states, tunings, strict=True)
        return tuple(_paced(state._replace(tuning=own), effort) for state, own in pairs)

    def _shown(self, draws: list[Draws], *, with_alpha: bool) -> Arrays:
        """Return the draws of the subjects and of each level, in the model's terms."""
        kept = _in_terms_of(self.problem, draws[0])
        for level, places, own in zip(
            self.problem.levels, self.levels.places, draws[1:], strict=True
        ):
            shown = _in_terms_of(places.problem, own)
            kept |= {f"{name}_{level.name}": shown[source] for name, source in _OF_LEVELS.items()}
        if not with_alpha:
            del kept["alpha"]
        return kept

    def _with_metrics(self, state: State) -> State:
        curves = typical_curves(self.problem, [own.anchor for own in strata(state)])
        places = self.event.at(state.anchor.association) if self.event else self.places
        metric = build_metric(
            places, self.levels.seen_by(self.structure, state), state.anchor, curves
        )
        state = state._replace(tuning=state.tuning._replace(**metric))
        return state._replace(levels=self.levels.with_metrics(state, places))

    def _tuned(self, state: State, stop: int, tune: int) -> State:
        """Return the state after those iterations before `stop` that are among the first `tune`."""
        for milestone in milestones(tune):
            if state.iteration >= min(milestone, stop):
                continue
            state, draws = self._run(state, min(milestone, stop), keep=False)
            states = [
                own._replace(
                    history=Draws(*map(np.concatenate, zip(own.history, new, strict=True)))
                )
                for own, new in zip(strata(state), draws, strict=True)
            ]
            state = joined(states)
            if state.iteration == milestone:
                try:
                    pairs = zip([self.places, *self.levels.places], states, strict=True)
                    state = joined([retune(places, own, tune) for places, own in pairs])
                    state = state if milestone == tune else self._with_metrics(state)
                except np.linalg.LinAlgError as error:
                    raise _failure(milestone, "a covariance matrix became singular") from error
        return state

    def _run(self, state: State, stop: int, *, keep: bool) -> tuple[State, list[Draws]]:
        """Sweep a copy of the state up to iteration `stop`; `keep` is for alpha and gamma."""
        problem, n = self.problem, stop - state.iteration
        sizes = [
            problem.n_subjects * self.keep_alpha,
            *(level.n_groups for level in problem.levels),
        ]
        pairs = zip(strata(state), sizes, strict=True)
        draws = [empty_draws(own.chain, n, size * keep) for own, size in pairs]
        if not n:
            return state, draws
        chain, tuning = working_chain(state.chain), working_tuning(state.tuning)
        thin = 1 if len(tuning.information) else self.thin
        draws[0].sweeps[:] = thin * pace.sweeps_between(tuning, state.iteration, stop)
        structure = working_structure(self.structure)
        memory = scratch_for(self.tiles, chain), trajectory_for(self.tiles, chain)
        given = self.tiles, self.panels, structure, chain, tuning
        subjects = sweep.Subjects(*given, *memory, self.places.position, draws[0])
        loop = self.event.run if self.event else _loop
        if problem.levels:
            done, levels = self.levels.run(subjects, state, draws[1:], loop)
        else:
            done, levels = loop(sweep.run, subjects), []
        if done < n:
            raise _failure(state.iteration + done + 1, "a parameter became infinite or undefined")
        states = [state._replace(chain=resting_chain(chain), tuning=tuning), *levels]
        return joined([own._replace(iteration=stop) for own in states]), draws


def _loop(entry: Any, subjects: sweep.Subjects, *others: Any) -> int:
    return entry(Several([subjects]), *others)


def _paced(state: State, effort: float) -> State:
    efforts = [effort] + [_LEVEL_EFFORT * effort] * len(state.levels)
    pairs = zip(strata(state), efforts, strict=True)
    return joined([own._replace(tuning=pace.paced(own.tuning, effort)) for own, effort in pairs])


def _in_terms_of(problem: Problem, draws: Draws) -> Arrays:
    kept = draws._asdict()
    root = kept.pop("root")
    if (shown := problem.shown) is not None:
        root, kept["alpha"] = root[:, shown], kept["alpha"].take(shown, axis=2)
    kept["sigma"] = np.einsum("dkm,djm->dkj", root, root)
    kept["noise_variance"] = kept["noise_variance"][:, : problem.n_measured]
    del kept["hyper"], kept["cross_weight"], kept["shape_sd"]
    if not problem.n_causes:
        del kept["association"]
    return kept


def _digest(value: Any, digest: Any) -> None:
    if isinstance(value, np.ndarray):
        digest.update(repr(value.shape).encode())
        digest.update(np.ascontiguousarray(value, dtype=float).reshape(-1))
    elif isinstance(value, tuple):
        for item in (len(value), *value):
            _digest(item, digest)
    elif dataclasses.is_dataclass(value):
        names = [field.name for field in dataclasses.fields(value) if field.compare]
        fields = {name: getattr(value, name) for name in names}
        fields["levels"] = fields.get("levels") or None
        unused = [name for name in _OPTIONAL if fields.get(name) is None or fields[name] is False]
        _digest(tuple(item for name, item in fields.items() if name not in unused), digest)
    else:
        digest.update(str(value).encode())


def _failure(sweep_number: int, what: str) -> SamplingError:
    return SamplingError(
        f"Sampling failed in sweep {sweep_number}: {what}. The likely cause is a response or "
        "covariate on an extreme scale with standardize=False, or a prior too vague for the data. "
        "Use standardize=True, the default priors or a smaller basis."
    )
