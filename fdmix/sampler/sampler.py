"""A chain as a row of pure steps over plain arrays."""

import dataclasses
import hashlib
from typing import Any

import numpy as np

from fdmix.errors import SamplingError
from fdmix.sampler import sweep
from fdmix.sampler.machinery import compilation
from fdmix.sampler.machinery.lanes import aligned_zeros
from fdmix.sampler.packing.panels import panels_of
from fdmix.sampler.packing.state import Chain, Draws, Tuning, empty_draws
from fdmix.sampler.packing.structure import structure_of
from fdmix.sampler.packing.tiles import POINTS, pack
from fdmix.sampler.packing.workspace import scratch_for, trajectory_for
from fdmix.sampler.problem import Problem
from fdmix.sampler.tuning.schedule import first_tuning, milestones, retune
from fdmix.sampler.tuning.start import disperse

State = dict[str, np.ndarray]

# The tuning arrays that a sweep writes to; the others are shared between a chain's states.
_ADAPTED = ("step_size", "n_adapted", "hyper_step", "information")
# A problem that does not use these fields has the fingerprint that fdmix 0.1 gave its checkpoints.
_OPTIONAL = ("probit_sd", "linked", "links", "shown")
_WARM_UP_SWEEPS, _SWEEPS_PER_DRAW = 200, 6


class Sampler:
    """A problem packed for the kernels. It never changes, so all chains can share it.

    Parameters
    ----------
    problem : Problem
    tune : int
        The number of first iterations, which adapt the sampler and yield no draws.
    thin : int
        Multiplies the sweeps in every iteration.
    keep_alpha : bool
        Whether the draws include alpha.
    """

    def __init__(
        self, problem: Problem, *, tune: int, thin: int = 1, keep_alpha: bool = True
    ) -> None:
        self.problem, self.tune, self.thin, self.keep_alpha = problem, tune, thin, keep_alpha
        self.tiles, self.position = pack(problem)
        self.panels = panels_of(self.tiles, problem.n_basis)
        self.structure = structure_of(problem)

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
        tuning = first_tuning(self.tiles, self.structure, chain, adapt=self.tune > 0)
        return _to_state(0, chain, tuning, empty_draws(chain, 0, 0))

    def advance(self, state: State, n: int) -> tuple[State, dict[str, np.ndarray]]:
        """Run `n` more iterations; return the new state, and the draws of those past tuning."""
        iteration, stop = int(state["iteration"]), int(state["iteration"]) + n
        chain = Chain(*(_copy(state[name]) for name in Chain._fields))
        tuning = Tuning(
            *(
                _copy(state[name])
                if name in _ADAPTED
                else np.require(state[name], None, ["C", "W"])
                for name in Tuning._fields
            )
        )
        history = Draws(*(state[f"history_{name}"] for name in Draws._fields))
        for milestone in milestones(self.tune):
            if iteration >= min(milestone, stop):
                continue
            draws = self._run(chain, tuning, iteration, min(milestone, stop), 0)
            history = Draws(*map(np.concatenate, zip(history, draws, strict=True)))
            iteration = min(milestone, stop)
            if iteration == milestone:
                tuning = self._retune(chain, tuning, history, iteration)
                history = empty_draws(chain, 0, 0)
        draws = self._run(chain, tuning, iteration, stop, self.problem.n_subjects * self.keep_alpha)
        kept = draws._asdict()
        root = kept.pop("root")
        if (shown := self.problem.shown) is not None:
            root, kept["alpha"] = root[:, shown], kept["alpha"].take(shown, axis=2)
        kept["sigma"] = np.einsum("dkm,djm->dkj", root, root)
        del kept["hyper"], kept["cross_weight"]
        if not self.keep_alpha:
            del kept["alpha"]
        return _to_state(stop, chain, tuning, history), kept

    def _run(self, chain: Chain, tuning: Tuning, start: int, stop: int, n_subjects: int) -> Draws:
        draws = empty_draws(chain, stop - start, n_subjects)
        n_sweeps = int(tuning.n_sweeps[0]) * self.thin
        if stop > start:
            done = start + sweep.run(
                self.tiles,
                self.panels,
                self.structure,
                chain,
                tuning,
                scratch_for(self.tiles, chain),
                trajectory_for(self.tiles, chain),
                n_sweeps,
                self.position,
                draws,
            )
            if done < stop:
                raise _failure(done + 1, "a parameter became infinite or undefined")
        return draws

    def _retune(self, chain: Chain, tuning: Tuning, history: Draws, iteration: int) -> Tuning:
        probes = np.zeros((len(self.problem.responses), 5, self.problem.n_basis))
        for rows, response in zip(probes, self.problem.responses, strict=True):
            spread = np.linspace(0, len(response.basis) - 1, len(rows)).astype(int)
            rows[:, response.basis_columns] = response.basis[spread]
        try:
            return retune(
                *(self.tiles, self.structure, chain, tuning, history, np.vstack(list(probes))),
                iteration=iteration,
                tune=self.tune,
            )
        except np.linalg.LinAlgError as error:
            raise _failure(iteration, "a covariance matrix became singular") from error


def draw_alpha(
    problem: Problem, draws: dict[str, np.ndarray], seed: np.random.SeedSequence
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
    shown = np.arange(n_basis) if problem.shown is None else problem.shown
    inside = np.argsort(shown)
    given.cutpoints[:] = draws["cutpoints"]
    given.root[:] = np.linalg.cholesky(draws["sigma"][:, inside[:, None], inside])
    n_sweeps = np.ones(n_draws, dtype=np.int64)
    if (tiles.kind != POINTS).any():
        n_sweeps[:], n_sweeps[:1] = _SWEEPS_PER_DRAW, _WARM_UP_SWEEPS
    mean, scratch = np.empty_like(given.alpha), scratch_for(tiles, chain)
    structure = structure_of(problem)
    sweep.run_conditional(tiles, structure, chain, scratch, n_sweeps, position, given, mean)
    return given.alpha.take(shown, axis=2), mean.take(shown, axis=2)


def _to_state(iteration: int, chain: Chain, tuning: Tuning, history: Draws) -> State:
    past = {f"history_{name}": values for name, values in history._asdict().items()}
    return {"iteration": np.array(iteration)} | chain._asdict() | tuning._asdict() | past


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
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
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
