"""A chain as a row of pure steps over plain arrays."""

import dataclasses
import hashlib
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from fdmix.errors import SamplingError
from fdmix.sampler import stored, sweep
from fdmix.sampler.machinery import compilation
from fdmix.sampler.machinery.lanes import aligned_zeros
from fdmix.sampler.machinery.matrices import padded
from fdmix.sampler.packing.panels import panels_of
from fdmix.sampler.packing.places import Places
from fdmix.sampler.packing.state import Chain, Draws, State, Tuning, empty_draws
from fdmix.sampler.packing.structure import structure_of
from fdmix.sampler.packing.tiles import POINTS, pack
from fdmix.sampler.packing.workspace import scratch_for, trajectory_for
from fdmix.sampler.problem import Problem
from fdmix.sampler.stored import Stored
from fdmix.sampler.tuning import pace
from fdmix.sampler.tuning.schedule import first_state, milestones, retune
from fdmix.sampler.tuning.start import disperse

Arrays = dict[str, np.ndarray]

# The tuning arrays that a sweep writes to; the others are shared between a chain's states.
_ADAPTED = ("step_size", "n_adapted", "hyper_step", "information")
# A problem that does not use these fields has the fingerprint that fdmix 0.1 gave its checkpoints.
_OPTIONAL = ("probit_sd", "linked", "links", "shown")
_WARM_UP_SWEEPS, _SWEEPS_PER_DRAW = 200, 6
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
        self.structure = structure_of(problem)
        self.meetings = pace.meetings(tune, thin)

    @property
    def draw_bytes(self) -> int:
        """The size of one draw."""
        n_basis, n_subjects = self.problem.n_basis, self.problem.n_subjects * self.keep_alpha
        return 8 * (n_basis * (n_basis + n_subjects) + len(self.tiles.owner))

    def is_compiled(self) -> bool:
        """Return whether sampling can start without compiling."""
        return compilation.is_compiled(sweep.run)

    def fingerprint(self) -> str:
        """Return a hash of all that the draws depend on, but the seed."""
        digest = hashlib.sha256(repr((self.tune, self.thin, self.keep_alpha)).encode())
        _digest(self.problem, digest)
        return digest.hexdigest()

    def start(self, seed: np.random.SeedSequence) -> State:
        """Return the state of a new chain."""
        chain = disperse(self.problem, self.structure, len(self.tiles.present), seed)
        return first_state(self.places, self.structure, chain, adapt=self.tune > 0)

    def store(self, state: State) -> Stored:
        """Return a state in the model's terms, for a file."""
        return stored.store(state, self.places)

    def is_tuned(self, saved: Stored) -> bool:
        """Return whether `restore` can do without tuning again."""
        return "step_size" in saved

    def restore(self, saved: Stored) -> State:
        """Return the state that `store` was given, or a later one if it has to tune again."""
        iteration = int(saved["iteration"])
        if self.is_tuned(saved):
            return stored.restore(saved, self.places, self.structure, adapt=iteration < self.tune)
        last = {name: saved.get(name, np.zeros(0))[None] for name in _GIVEN}
        last["sigma"] = (saved["root"] @ saved["root"].T)[None]
        alpha = draw_alpha(self.problem, last, np.random.SeedSequence(int(saved["rng"])))[0][0]
        chain = stored.restore_chain(saved | {"alpha": alpha}, self.places)
        state = first_state(self.places, self.structure, chain, adapt=True)
        if iteration < self.tune:
            return state
        state = self._tuned(state, _RETUNING, _RETUNING)
        effort = float(saved["n_sweeps"] * saved["n_steps"]) / _FORMER_STEPS
        return state._replace(iteration=iteration, tuning=pace.paced(state.tuning, effort))

    def advance(self, state: State, n: int) -> tuple[State, Arrays]:
        """Run `n` more iterations; return the new state, and the draws of those past tuning."""
        stop = state.iteration + n
        state = self._tuned(state, stop, self.tune)
        state, draws = self._run(state, stop, self.problem.n_subjects * self.keep_alpha)
        return state, self._shown(draws, self.keep_alpha)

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
            recent = [self._shown(state.history, False) for state in states]
            draws = {name: np.stack([own[name] for own in recent]) for name in recent[0]}
        effort = pace.needed_effort(draws, slowness(draws), kept=kept)
        pairs = zip(states, tunings, strict=True)
        return tuple(state._replace(tuning=pace.paced(own, effort)) for state, own in pairs)

    def _shown(self, draws: Draws, with_alpha: bool) -> Arrays:
        """Return the draws in the model's terms."""
        kept = draws._asdict()
        root = kept.pop("root")
        if (shown := self.problem.shown) is not None:
            root, kept["alpha"] = root[:, shown], kept["alpha"].take(shown, axis=2)
        kept["sigma"] = np.einsum("dkm,djm->dkj", root, root)
        del kept["hyper"], kept["cross_weight"]
        if not with_alpha:
            del kept["alpha"]
        return kept

    def _tuned(self, state: State, stop: int, tune: int) -> State:
        """Return the state after those iterations before `stop` that are among the first `tune`."""
        for milestone in milestones(tune):
            if state.iteration >= min(milestone, stop):
                continue
            state, draws = self._run(state, min(milestone, stop), 0)
            history = Draws(*map(np.concatenate, zip(state.history, draws, strict=True)))
            state = state._replace(history=history)
            if state.iteration == milestone:
                try:
                    state = retune(self.places, self.structure, state, tune)
                except np.linalg.LinAlgError as error:
                    raise _failure(milestone, "a covariance matrix became singular") from error
        return state

    def _run(self, state: State, stop: int, n_subjects: int) -> tuple[State, Draws]:
        """Sweep a copy of the state up to iteration `stop`."""
        draws = empty_draws(state.chain, stop - state.iteration, n_subjects)
        if stop == state.iteration:
            return state, draws
        chain = Chain(*map(_copy, state.chain))._replace(root=padded(state.chain.root))
        tuning = Tuning(
            *(
                _copy(values) if name in _ADAPTED else np.require(values, None, ["C", "W"])
                for name, values in state.tuning._asdict().items()
            )
        )
        memory = scratch_for(self.tiles, chain), trajectory_for(self.tiles, chain)
        n_sweeps = pace.sweeps_between(tuning, state.iteration, stop)
        n_sweeps *= 1 if len(tuning.information) else self.thin
        done = state.iteration + sweep.run(
            *(self.tiles, self.panels, self.structure, chain, tuning, *memory),
            *(n_sweeps, self.places.position, draws),
        )
        if done < stop:
            raise _failure(done + 1, "a parameter became infinite or undefined")
        chain = chain._replace(root=chain.root[:, : len(chain.root)].copy())
        return state._replace(iteration=stop, chain=chain, tuning=tuning), draws


def draw_alpha(
    problem: Problem, draws: Arrays, seed: np.random.SeedSequence
) -> tuple[np.ndarray, np.ndarray]:
    """Sample the subjects of `problem`, given their observations and each draw of the parameters.

    Returns
    -------
    alpha, alpha_mean : ndarray (draw, subject, basis)
        A draw, and its mean given the latent values, which is exact if these are all observed.
    """
    tiles, position = pack(problem)
    n_draws, n_basis = len(draws["beta"]), problem.n_basis
    chain = Chain(
        rng=np.random.default_rng(seed).integers(2**64, size=1, dtype=np.uint64),
        beta=np.zeros(len(tiles.owner)),
        noise_variance=np.zeros(len(tiles.kind)),
        cutpoints=np.zeros(tiles.first_cutpoint[-1]),
        smooth_sd=np.zeros(0),
        prior_df=np.zeros(len(problem.blocks)),
        cross_weight=np.ones(len(problem.blocks)),
        hyper=np.zeros(0),
        root=np.zeros((n_basis, n_basis)),
        alpha=aligned_zeros(len(tiles.present), n_basis),
    )
    given = empty_draws(chain, n_draws, problem.n_subjects)
    given.beta[:], given.noise_variance[:] = draws["beta"], draws["noise_variance"]
    shown = problem.order_shown
    inside = np.argsort(shown)
    given.cutpoints[:] = draws["cutpoints"]
    given.root[:] = np.linalg.cholesky(draws["sigma"][:, inside[:, None], inside])
    n_sweeps = np.ones(n_draws, dtype=np.int64)
    if (tiles.kind != POINTS).any():
        n_sweeps[:], n_sweeps[:1] = _SWEEPS_PER_DRAW, _WARM_UP_SWEEPS
    mean, scratch = np.empty_like(given.alpha), scratch_for(tiles, chain)
    chain = chain._replace(root=padded(chain.root))
    sweep.run_conditional(tiles, chain, scratch, n_sweeps, position, given, mean)
    return given.alpha.take(shown, axis=2), mean.take(shown, axis=2)


def _copy(values: np.ndarray) -> np.ndarray:
    copy = (
        aligned_zeros(*values.shape[:-1]) if values.ndim == 3 else np.empty_like(values, order="C")
    )
    copy[...] = values
    return copy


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
