"""A chain as a row of pure steps over plain arrays."""

import hashlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from typing import Any

import numpy as np

from fdmix.errors import SamplingError
from fdmix.sampler import stored
from fdmix.sampler.conditional import draw_alpha
from fdmix.sampler.gibbs.messages import receive
from fdmix.sampler.machinery.parts import CompiledPart, listening
from fdmix.sampler.machinery.records import Packed
from fdmix.sampler.packing.fingerprint import add_to_digest
from fdmix.sampler.packing.groups import Slab, strata_of
from fdmix.sampler.packing.slabs import study_of
from fdmix.sampler.packing.structure import structure_of
from fdmix.sampler.packing.tiles import Places, pack
from fdmix.sampler.packing.totals import totals_of, with_totals
from fdmix.sampler.problem import Problem
from fdmix.sampler.shards import Fleet, Leader
from fdmix.sampler.state.blocks import staffed
from fdmix.sampler.state.chain import (
    Chain,
    State,
    Trace,
    Tuning,
    by_stratum,
    empty_draws,
    joined,
    resting_chain,
    working_chain,
    working_tuning,
)
from fdmix.sampler.state.run import run_for
from fdmix.sampler.stored import Stored
from fdmix.sampler.sweep import fill_draws
from fdmix.sampler.tuning import pace
from fdmix.sampler.tuning.information import held
from fdmix.sampler.tuning.metric import metrics_of
from fdmix.sampler.tuning.schedule import (
    SEEKING_SWEEPS,
    anchored,
    first_state,
    milestones,
    retune,
    without_trajectory,
)
from fdmix.sampler.tuning.start import disperse

Arrays = dict[str, np.ndarray]

_OF_LEVELS = {"sigma": "sigma", "gamma": "alpha", "prior_df": "prior_df"}
_SHARED = ("iteration", "rng")  # a level has the subjects'
_GIVEN = ("beta", "noise_variance", "cutpoints")  # with Sigma, all that alpha depends on
_FORMER_STEPS = 16  # of fdmix 0.1, which got about as far as an effort of 1
_RETUNING = 100  # iterations, for a state that is in the posterior already
_watcher: ContextVar[Callable[[], None] | None] = ContextVar("watcher", default=None)


@contextmanager
def watched(watcher: Callable[[], None] | None) -> Iterator[None]:
    """Have this thread's chains of a large study call a function before each pass over it."""
    token = _watcher.set(watcher)
    try:
        yield
    finally:
        _watcher.reset(token)


class Sampler:
    """A problem packed for the kernels. It never changes, so all chains can share it.

    Parameters
    ----------
    problem : Problem or list of Slab
    tune : int
        The number of first iterations, which adapt the sampler and yield no draws.
    thin : int
        Multiplies the sweeps in every iteration after those.
    keep_alpha : bool
        Whether the draws include alpha.
    fleet : Fleet, optional
        It holds the slabs, of which `problem` then has the outlines.
    """

    def __init__(
        self,
        problem: Problem | Sequence[Slab],
        *,
        tune: int,
        thin: int = 1,
        keep_alpha: bool = True,
        fleet: Fleet | None = None,
    ) -> None:
        self.tune, self.thin, self.keep_alpha = tune, thin, keep_alpha
        self._digests: tuple[bytes, ...]
        if isinstance(problem, Problem):
            own = pack(problem)
            own = replace(own, problem=with_totals(problem, totals_of(own)))
            self.strata, self._digests, self.leader = strata_of(own, problem.levels), (), None
        else:
            self.strata, self._digests = study_of(problem), tuple(x.digest for x in problem)
            self.leader = Leader(fleet, problem, self.strata) if fleet else None
        self.places, self.problem = self.strata.places, self.strata.places[0].problem
        self.structures = [structure_of(places.problem.alone()) for places in self.places]
        self.meetings = pace.meetings(tune, thin)

    @property
    def is_large(self) -> bool:
        """Whether the study has slabs."""
        return bool(self._digests)

    @property
    def draw_bytes(self) -> int:
        """The size of one draw."""
        pairs = zip((places.problem.n_basis for places in self.places), self._n_kept, strict=True)
        return 8 * (
            sum(size * (size + count) for size, count in pairs) + self.places[0].tiles.n_beta
        )

    @property
    def _n_kept(self) -> list[int]:
        """For how many subjects or groups of each stratum a draw has the curves."""
        of_levels = (level.n_groups for level in self.problem.levels)
        return [self.problem.n_subjects * self.keep_alpha, *of_levels]

    def is_compiled(self) -> bool:
        """Return whether sampling can start without a long wait for the compiler."""
        return (receive if self.problem.levels else fill_draws).is_compiled()

    def fingerprint(self) -> str:
        """Return a hash of all that the draws depend on, but the seed."""
        digest = hashlib.sha256(repr((self.tune, self.thin, self.keep_alpha)).encode())
        add_to_digest(self._digests or self.problem, digest)
        return digest.hexdigest()

    def start(self, seed: np.random.SeedSequence) -> State:
        """Return the state of a new chain."""
        rng = np.random.default_rng(seed)
        states = [
            first_state(places, disperse(places, structure, rng), adapt=self.tune > 0)
            for places, structure in zip(self.places, self.structures, strict=True)
        ]
        state = self._with_metrics(joined(states))
        return self._sought(state) if self.problem.has_direct else state

    def _sought(self, start: State) -> State:
        """Return a start from which direct responses are near their data, with its information."""
        state = start
        for n_sweeps, seeking in (SEEKING_SWEEPS, True), (2, False):
            if not seeking:
                family = held(self.places[0], state.anchor, state.chain.family)
                state = state._replace(chain=state.chain._replace(family=family))
            each = zip(self.places, by_stratum(state), strict=True)
            state = joined([without_trajectory(*own, seeking=seeking) for own in each])
            state, draws = self._run(state._replace(iteration=0), n_sweeps, 1, keep=False)
        each_state = zip(self.places, by_stratum(state), draws, by_stratum(start), strict=True)
        states = [
            first._replace(chain=own.chain, anchor=anchored(places, own, recent).anchor)
            for places, own, recent, first in each_state
        ]
        return self._with_metrics(joined(states))

    def store(self, state: State) -> Stored:
        """Return a state in the model's terms, for a file."""
        result = stored.store(state, self.places[0])
        for level, places, own in zip(
            self.problem.levels, self.places[1:], state.levels, strict=True
        ):
            items = stored.store(own, places).items()
            result |= {f"{level.name}.{name}": x for name, x in items if name not in _SHARED}
        return result

    def is_tuned(self, saved: Stored) -> bool:
        """Return whether `restore` can do without tuning again."""
        return "step_size" in saved

    def restore(self, saved: Stored) -> State:
        """Return the state that `store` was given, or a later one if it has to tune again."""
        iteration = int(saved["iteration"])
        if self.is_tuned(saved):
            states, keys = [], [key.rpartition(".") for key in saved]
            names = ["", *(level.name for level in self.problem.levels)]
            for stratum, places in zip(names, self.places, strict=True):
                own = {name: saved[of + dot + name] for of, dot, name in keys if of == stratum}
                own |= {name: saved[name] for name in _SHARED}
                states.append(stored.restore(own, places, adapt=iteration < self.tune))
            return self._with_metrics(joined(states))
        last = {name: saved.get(name, np.zeros(0))[None] for name in _GIVEN}
        last["sigma"] = (saved["root"] @ saved["root"].T)[None]
        alpha = draw_alpha(self.problem, last, np.random.SeedSequence(int(saved["rng"])))[0][0]
        chain = stored.restore_chain(saved | {"alpha": alpha}, self.places[0])
        state = self._with_metrics(first_state(self.places[0], chain, adapt=True))
        if iteration < self.tune:
            return state
        state = self._tuned(state, _RETUNING, _RETUNING, 1)
        effort = float(saved["n_sweeps"] * saved["n_steps"]) / _FORMER_STEPS
        return state._replace(iteration=iteration, tuning=pace.paced(state.tuning, effort))

    def advance(self, state: State, n: int, threads: int = 1) -> tuple[State, Arrays]:
        """Run `n` more iterations; return the new state, and the draws of those past tuning.

        The number of threads changes neither.
        """
        stop = state.iteration + n
        state = self._tuned(state, stop, self.tune, threads)
        state, draws = self._run(state, stop, threads, keep=True)
        return state, self._shown(draws, with_alpha=self.keep_alpha)

    def paced(
        self, states: Sequence[State], draws: Arrays, slowness: Callable[[Arrays], float]
    ) -> tuple[State, ...]:
        """Return the states of all chains at one of the `meetings`, with their new pace.

        `draws` (chain, draw, ...) are all so far, and `slowness` returns the autocorrelation time
        of such draws. Pacing the result again changes nothing.
        """
        kept = states[0].iteration > self.tune
        if kept:
            pairs = zip(states, draws["step_size"], draws["acceptance_rate"], strict=True)
            states = [x._replace(tuning=pace.corrected(x.tuning, *rates)) for x, *rates in pairs]
        else:
            histories = [[own.history for own in by_stratum(state)] for state in states]
            recent = [self._shown(own, with_alpha=False) for own in histories]
            draws = {name: np.stack([own[name] for own in recent]) for name in recent[0]}
            # One chain's draws are too few to show how far the small variances of Sigma stray.
            pooled = [_joined_draws(own) for own in zip(*histories, strict=True)]
            states = [joined([*map(anchored, self.places, by_stratum(x), pooled)]) for x in states]
        effort = pace.needed_effort(draws, slowness(draws), kept=kept)
        return tuple(_paced(state, effort, pace.turns_of_levels(self.strata)) for state in states)

    def _shown(self, draws: list[Trace], *, with_alpha: bool) -> Arrays:
        """Return the draws of the subjects and of each level, in the model's terms."""
        kept, *levels = map(_in_terms_of, self.places, draws)
        for level, own in zip(self.problem.levels, levels, strict=True):
            kept |= {f"{name}_{level.name}": own[source] for name, source in _OF_LEVELS.items()}
        if not with_alpha:
            del kept["alpha"]
        return kept

    def _with_metrics(self, state: State) -> State:
        family = held(self.places[0], state.anchor, state.chain.family)
        states = by_stratum(state._replace(chain=state.chain._replace(family=family)))
        anchors, each = (
            [own.anchor for own in states],
            self.leader.each if self.leader else self._each,
        )
        metrics = metrics_of(self.places, self.structures, anchors, each)
        tunings = (
            own.tuning._replace(metric=metric, joint=joint)
            for own, (metric, joint) in zip(states, metrics, strict=True)
        )
        return joined([own._replace(tuning=x) for own, x in zip(states, tunings, strict=True)])

    def _each(self, function: Callable[..., Any], arguments: Sequence[Any]) -> Iterable[Any]:
        slabs = [slab.places for slab in self.strata.slabs] or self.places[:1]
        for places, own in zip(slabs, arguments, strict=True):
            if self.is_large and (watcher := _watcher.get()):
                watcher()
            yield function(places, *own)

    def _tuned(self, state: State, stop: int, tune: int, threads: int) -> State:
        """Return the state after those iterations before `stop` that are among the first `tune`."""
        for milestone in milestones(tune):
            if state.iteration >= min(milestone, stop):
                continue
            try:
                state = state if state.tuning.metric else self._with_metrics(state)
                state, draws = self._run(state, min(milestone, stop), threads, keep=False)
                pairs = zip(by_stratum(state), draws, strict=True)
                states = [x._replace(history=_joined_draws([x.history, new])) for x, new in pairs]
                if state.iteration == milestone:
                    states = [retune(*own, tune) for own in zip(self.places, states, strict=True)]
                state = joined(states)
            except np.linalg.LinAlgError as error:
                raise _failure(state.iteration, "a covariance matrix became singular") from error
        return state

    def _run(
        self, state: State, stop: int, threads: int, *, keep: bool
    ) -> tuple[State, list[Trace]]:
        """Sweep a copy of the state up to iteration `stop`; `keep` is for alpha and gamma."""
        states, n = by_stratum(state), stop - state.iteration
        pairs = zip(states, self._n_kept, strict=True)
        draws = [empty_draws(own.chain, n, count * keep) for own, count in pairs]
        if not n:
            return state, draws
        thin = 1 if state.tuning.adapting else self.thin
        draws[0].sweeps[:] = thin * pace.sweeps_between(state.tuning, state.iteration, stop)
        chains = [working_chain(own.chain) for own in states]
        tunings = [working_tuning(own.tuning) for own in states]
        threads = min(threads, len(self.places[0].tiles.layouts.first_tile) - 1)
        done = self._fill(states[0], chains, tunings, draws, 1 if self.leader else threads)
        if done < n:
            raise _failure(state.iteration + done + 1, "a parameter became infinite or undefined")
        states = [
            own._replace(iteration=stop, chain=resting_chain(chain), tuning=tuning)
            for own, chain, tuning in zip(states, chains, tunings, strict=True)
        ]
        return joined(states), draws

    def _fill(
        self,
        start: State,
        chains: list[Chain],
        tunings: list[Tuning],
        draws: list[Trace],
        threads: int,
    ) -> int:
        """Run the kernels on working copies of a state; return how many draws are finite."""
        watcher, leader = _watcher.get() if self.is_large else None, self.leader
        learned = list(zip(self.structures, tunings, strict=True))
        here = [chains[0]._replace(alpha=chains[0].alpha[: 0 if leader else None]), *chains[1:]]
        run = run_for(self.strata, here, draws, learned, threads, tells=bool(watcher or leader))
        relay = leader.open(run, start.chain, start.tuning, draws[0]) if leader else None

        def listener(task: CompiledPart) -> None:
            if watcher:
                watcher()
            if relay:
                relay(task.name)
            run.team.heard[0] = 1

        with listening(listener), staffed(Packed(run)) as packed:
            done = fill_draws(packed)
        if leader and relay:
            leader.close(relay.key, chains[0], tunings[0], draws[0])
        return done


def _joined_draws(runs: Sequence[Trace]) -> Trace:
    return Trace(*map(np.concatenate, zip(*runs, strict=True)))


def _paced(state: State, effort: float, turns: int) -> State:
    levels = (x._replace(tuning=pace.paced_level(x.tuning, effort, turns)) for x in state.levels)
    return state._replace(tuning=pace.paced(state.tuning, effort), levels=tuple(levels))


def _in_terms_of(places: Places, draws: Trace) -> Arrays:
    kept, problem = stored.named(draws._asdict(), places), places.problem
    root = kept.pop("root")
    if (shown := problem.shown) is not None:
        root, kept["alpha"] = root[:, shown], kept["alpha"].take(shown, axis=2)
    kept["sigma"] = np.einsum("dkm,djm->dkj", root, root)
    del kept["hyper"], kept["cross_weight"], kept["shape_sd"]
    if not problem.n_causes:
        del kept["association"]
    if not kept["family_parameters"].shape[-1]:
        del kept["family_parameters"]
    return kept


def _failure(sweep_number: int, what: str) -> SamplingError:
    return SamplingError(
        f"Sampling failed in sweep {sweep_number}: {what}. The likely cause is a response or "
        "covariate on an extreme scale with standardize=False, or a prior too vague for the data. "
        "Use standardize=True, the default priors or a smaller basis."
    )
