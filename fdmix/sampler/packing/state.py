"""The arrays that a sweep changes: the chain's own, its tuning, and its draws."""

from typing import NamedTuple

import numpy as np


class Chain(NamedTuple):
    """Where a chain stands. The latent values are redrawn before each use, so they are not kept."""

    rng: np.ndarray  # (1,) uint64
    beta: np.ndarray  # (coefficient,)
    noise_variance: np.ndarray  # (response,)
    cutpoints: np.ndarray  # (cutpoint,)
    smooth_sd: np.ndarray  # (smooth term,)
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
    axes: np.ndarray  # (basis, basis): combinations of alpha, from the best observed to the worst
    subject_metric: np.ndarray  # (tile, triangle of panels, lane): its transpose moves z
    metric_order: np.ndarray  # (direction,): the shared parameters that move, in the metric's order
    metric_first_entry: np.ndarray  # (panel + 1,): the directions are the rows of these panels
    metric_column: np.ndarray  # (entry,): a lane of parameters, in that order
    metric_value: np.ndarray  # (entry, HEIGHT, lane)
    # How the metric follows the learned priors:
    metric_block: np.ndarray  # (direction,): of Sigma
    metric_shares: np.ndarray  # (direction, 2): of its curvature, from that block's two `strengths`
    typical_strengths: np.ndarray  # (block, 2)
    typical_smooth_sd: np.ndarray  # (smooth term,)


class Draws(NamedTuple):
    """A run of a chain's states and statistics; the first axis of each is the draw."""

    beta: np.ndarray
    noise_variance: np.ndarray
    cutpoints: np.ndarray
    smooth_sd: np.ndarray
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
    prior_df: np.ndarray
    cross_weight: np.ndarray
    hyper: np.ndarray
    root: np.ndarray
    alpha: np.ndarray  # (subject, basis)
    information: np.ndarray  # (observation,): its share of the precision of a known value


class State(NamedTuple):
    """All that a chain's next draw depends on."""

    iteration: int  # how many it has done, tuning included
    chain: Chain
    tuning: Tuning
    anchor: Anchor
    history: Draws  # since the last change of the tuning; empty once tuning is over


def empty_draws(chain: Chain, n_draws: int, n_subjects: int) -> Draws:
    """Allocate a run of draws, with alpha for the first `n_subjects`."""
    shapes = {name: values.shape for name, values in chain._asdict().items()}
    shapes["alpha"] = (n_subjects, len(chain.root))
    return Draws(*(np.zeros((n_draws, *shapes.get(name, ()))) for name in Draws._fields))
