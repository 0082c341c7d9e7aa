"""The arrays that outlast a sweep: where a chain stands, its tuning, and its draws."""

from typing import NamedTuple

import numpy as np

from fdmix.sampler.machinery.lanes import aligned_copy
from fdmix.sampler.machinery.matrices import padded
from fdmix.sampler.machinery.records import ABSENT
from fdmix.sampler.machinery.views import (
    Counter,
    Flags,
    Indices,
    LaneMatrix,
    LaneVector,
    Matrices,
    Matrix,
    RoughLaneMatrix,
    RoughLaneVector,
    Vector,
)


class Chain(NamedTuple):
    """Where a chain stands. The latent values are redrawn before each use, so they are not kept."""

    rng: Counter  # (1,)
    beta: Vector  # (coefficient,)
    family: Vector  # (entry,): as in `likelihoods.parameters`
    smooth_sd: Vector  # (smooth term,)
    shape_sd: Vector  # (tied smooth term,)
    prior_df: Vector  # (block,)
    cross_weight: Vector  # (block,)
    hyper: Vector  # (hyperparameter,)
    root: Matrix  # (basis, basis): the Cholesky factor of Sigma; padded for the kernels
    alpha: LaneMatrix  # (tile, basis)


class Rescaling(NamedTuple):
    """What `gibbs.rescaling` moves."""

    terms: Indices
    responses: Indices  # (term,)
    information: Matrix  # of the data on beta, laid out as `Scratch.beta_likelihood`


class Metric(NamedTuple):
    """How a trajectory moves, which `tuning.metric` builds from an `Anchor`."""

    axes: Matrix  # (basis, basis): combinations of alpha, the best observed first
    subjects: RoughLaneMatrix  # (tile, pair): see `tuning.subjects`
    order: Indices  # (direction,): the shared parameters that move, in its order
    first_entry: Indices  # (panel + 1,): the directions are these panels' rows
    column: Indices  # (entry,): a lane of parameters, in that order
    value: RoughLaneVector  # (entry * HEIGHT,)
    given: Flags  # (response,): whether it holds the response's W and beta, and needs no rows
    stretched: Flags  # (probit,): which to stretch; empty unless one has large curves
    together: bool  # whether the levels move with it
    # How it follows the learned priors:
    block: Indices  # (direction,): of Sigma
    shares: Matrix  # (direction, 2): of its curvature, from the two `strengths`
    typical_strengths: Matrix  # (block, 2)
    typical_variance: Vector  # (coefficient,): a priori, given the others
    shape_variance: Vector  # (coefficient,): the part of it that `shape_sd` scales
    rescaling: Rescaling = ABSENT  # the subjects', if a response is direct


class Tuning(NamedTuple):
    """What tuning learns. Any values give the right posterior; good ones give it sooner."""

    step_size: Vector  # (1,)
    n_adapted: Indices  # (1,): sweeps since the metric changed
    n_steps: Vector  # (1,): per trajectory, on average
    n_sweeps: Vector  # (1,): per draw, on average; for a level, its turns in a sweep
    hyper_step: Vector  # (hyperparameter + 2 block,)
    information: LaneVector  # (pool,): summed over the sweeps; empty once tuning is over
    adapting: bool
    seeking: bool = False  # whether direct responses take Newton's steps to their data, to start
    metric: Metric = ABSENT
    joint: Metric = ABSENT  # a level's, where the subjects' trajectory moves it too


class Trace(NamedTuple):
    """A run of a chain's states and statistics; the first axis of each is the draw."""

    beta: Matrix
    family: Matrix
    smooth_sd: Matrix
    shape_sd: Matrix
    prior_df: Matrix
    cross_weight: Matrix
    hyper: Matrix
    root: Matrices
    alpha: Matrices  # (draw, subject, basis)
    sweeps: Vector
    gradients: Vector
    step_size: Vector
    acceptance_rate: Vector


class Anchor(NamedTuple):
    """What the metric is built from: a typical point, as in `Chain`, and what the data tell."""

    beta: np.ndarray
    family: np.ndarray
    smooth_sd: np.ndarray
    shape_sd: np.ndarray
    prior_df: np.ndarray
    cross_weight: np.ndarray
    hyper: np.ndarray
    root: np.ndarray
    alpha: np.ndarray  # (subject, basis)
    information: np.ndarray  # (entry,): an observation's share of the precision of a known value
    roots: np.ndarray  # (draw, basis, basis): some recent ones, of which `root` is the average


class State(NamedTuple):
    """All that a chain's next draw depends on.

    A level has a state like the subjects', with its groups in their place: its `alpha` is gamma.
    It has no beta or family of its own, and uses the subjects' random numbers.
    """

    iteration: int  # how many it has done, tuning included
    chain: Chain
    tuning: Tuning
    anchor: Anchor
    history: Trace  # since the last change of the tuning; empty once tuning is over
    levels: tuple["State", ...] = ()


def by_stratum(state: State) -> list[State]:
    """Return the subjects' own state, and then each level's."""
    return [state._replace(levels=()), *state.levels]


def joined(states: list[State]) -> State:
    """Undo `by_stratum`."""
    return states[0]._replace(levels=tuple(states[1:]))


def working_chain(chain: Chain) -> Chain:
    """Return a copy for the kernels to change."""
    own = Chain(*(np.array(values, order="C") for values in chain))
    return own._replace(root=padded(chain.root), alpha=aligned_copy(chain.alpha))


def resting_chain(chain: Chain) -> Chain:
    """Return a working chain without the padding."""
    return chain._replace(root=chain.root[:, : len(chain.root)].copy())


def working_tuning(tuning: Tuning) -> Tuning:
    """Return a tuning for the kernels, with a copy of what they change."""
    return tuning._replace(
        step_size=tuning.step_size.copy(),
        n_adapted=tuning.n_adapted.copy(),
        hyper_step=tuning.hyper_step.copy(),
        information=aligned_copy(tuning.information),
    )


def empty_draws(chain: Chain, n_draws: int, n_subjects: int) -> Trace:
    """Allocate a run of draws, with alpha for the first `n_subjects`."""
    shapes = {name: values.shape for name, values in chain._asdict().items()}
    shapes |= {"alpha": (n_subjects, len(chain.root)), "root": (len(chain.root),) * 2}
    return Trace(*(np.zeros((n_draws, *shapes.get(name, ()))) for name in Trace._fields))
