"""The arrays that a sweep changes: the chain's own, its tuning, and its draws."""

from typing import NamedTuple

import numpy as np

from fdmix.sampler.machinery.lanes import aligned_zeros
from fdmix.sampler.machinery.matrices import padded

_NONE, _NO_FLAGS = np.zeros(0), np.zeros(0, bool)
# The tuning arrays that a sweep writes to; the others are shared between a chain's states.
_ADAPTED = ("step_size", "n_adapted", "hyper_step", "information")


class Chain(NamedTuple):
    """Where a chain stands. The latent values are redrawn before each use, so they are not kept."""

    rng: np.ndarray  # (1,) uint64
    beta: np.ndarray  # (coefficient,)
    noise_variance: np.ndarray  # (response,)
    cutpoints: np.ndarray  # (cutpoint,)
    smooth_sd: np.ndarray  # (smooth term,)
    shape_sd: np.ndarray  # (tied smooth term,)
    association: np.ndarray  # (cause * measured response,)
    prior_df: np.ndarray  # (block,)
    cross_weight: np.ndarray  # (block,)
    hyper: np.ndarray  # (hyperparameter,)
    root: np.ndarray  # (basis, basis): the Cholesky factor of Sigma; padded for the kernels
    alpha: np.ndarray  # (tile, basis, lane)


class Tuning(NamedTuple):
    """What tuning learns. Any values give the right posterior; good ones give it sooner."""

    step_size: np.ndarray  # (1,)
    n_adapted: np.ndarray  # (1,): sweeps since the metric changed
    n_steps: np.ndarray  # (1,): per trajectory, on average
    n_sweeps: np.ndarray  # (1,): per draw, on average
    hyper_step: np.ndarray  # (hyperparameter + 2 block,)
    information: np.ndarray  # (slot, lane): summed over the sweeps; empty once tuning is over
    # The metric, which `tuning.metric` builds from an `Anchor`:
    axes: np.ndarray = _NONE  # (basis, basis): combinations of alpha, the best observed first
    subject_metric: np.ndarray = _NONE  # (tile, triangle of panels, lane): its transpose moves z
    metric_order: np.ndarray = _NONE  # (direction,): the shared parameters that move, in its order
    metric_first_entry: np.ndarray = _NONE  # (panel + 1,): the directions are these panels' rows
    metric_column: np.ndarray = _NONE  # (entry,): a lane of parameters, in that order
    metric_value: np.ndarray = _NONE  # (entry, HEIGHT, lane)
    stretched: np.ndarray = (
        _NO_FLAGS  # (probit,): which to stretch; empty unless one has large curves
    )
    # How it follows the learned priors:
    metric_block: np.ndarray = _NONE  # (direction,): of Sigma
    metric_shares: np.ndarray = _NONE  # (direction, 2): of its curvature, from the two `strengths`
    typical_strengths: np.ndarray = _NONE  # (block, 2)
    typical_variance: np.ndarray = _NONE  # (coefficient,): a priori, given the others
    shape_variance: np.ndarray = _NONE  # (coefficient,): the part of it that `shape_sd` scales


class Draws(NamedTuple):
    """A run of a chain's states and statistics; the first axis of each is the draw."""

    beta: np.ndarray
    noise_variance: np.ndarray
    cutpoints: np.ndarray
    smooth_sd: np.ndarray
    shape_sd: np.ndarray
    association: np.ndarray
    prior_df: np.ndarray
    cross_weight: np.ndarray
    hyper: np.ndarray
    root: np.ndarray
    alpha: np.ndarray  # (draw, subject, basis)
    sweeps: np.ndarray
    gradients: np.ndarray
    step_size: np.ndarray
    acceptance_rate: np.ndarray


class Anchor(NamedTuple):
    """What the metric is built from: a typical point, as in `Chain`, and what the data tell."""

    beta: np.ndarray
    noise_variance: np.ndarray
    cutpoints: np.ndarray
    smooth_sd: np.ndarray
    shape_sd: np.ndarray
    association: np.ndarray
    prior_df: np.ndarray
    cross_weight: np.ndarray
    hyper: np.ndarray
    root: np.ndarray
    alpha: np.ndarray  # (subject, basis)
    information: np.ndarray  # (observation,): its share of the precision of a known value


class State(NamedTuple):
    """All that a chain's next draw depends on.

    A level has a state like the subjects', with its groups in their place: its `alpha` is gamma.
    It has no beta, noise or cutpoints, and uses the subjects' random numbers.
    """

    iteration: int  # how many it has done, tuning included
    chain: Chain
    tuning: Tuning
    anchor: Anchor
    history: Draws  # since the last change of the tuning; empty once tuning is over
    levels: tuple["State", ...] = ()
    joint: Tuning | None = None  # a level's, with its metric in `move_together` if that is used


def strata(state: State) -> list[State]:
    """Return the subjects' own state, and then each level's."""
    return [state._replace(levels=()), *state.levels]


def joined(states: list[State]) -> State:
    """Undo `strata`."""
    return states[0]._replace(levels=tuple(states[1:]))


def working_chain(chain: Chain) -> Chain:
    """Return a copy for the kernels to change."""
    return Chain(*map(_copy, chain))._replace(root=padded(chain.root))


def resting_chain(chain: Chain) -> Chain:
    """Return a working chain without the padding."""
    return chain._replace(root=chain.root[:, : len(chain.root)].copy())


def working_tuning(tuning: Tuning) -> Tuning:
    """Return a tuning for the kernels, with a copy of what they change."""
    return Tuning(
        *(
            _copy(values) if name in _ADAPTED else np.require(values, None, ["C", "W"])
            for name, values in tuning._asdict().items()
        )
    )


def _copy(values: np.ndarray) -> np.ndarray:
    copy = (
        aligned_zeros(*values.shape[:-1]) if values.ndim == 3 else np.empty_like(values, order="C")
    )
    copy[...] = values
    return copy


def empty_draws(chain: Chain, n_draws: int, n_subjects: int) -> Draws:
    """Allocate a run of draws, with alpha for the first `n_subjects`."""
    shapes = {name: values.shape for name, values in chain._asdict().items()}
    shapes["alpha"] = (n_subjects, len(chain.root))
    return Draws(*(np.zeros((n_draws, *shapes.get(name, ()))) for name in Draws._fields))


def some_draws(draws: Draws, part: slice) -> Draws:
    """Return a view of consecutive draws."""
    return Draws(*(values[part] for values in draws))
