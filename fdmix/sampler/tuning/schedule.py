"""What a chain learns from its tuning draws, and when."""

import math

import numpy as np

from fdmix.sampler.machinery.lanes import aligned_zeros
from fdmix.sampler.packing.places import Places
from fdmix.sampler.packing.state import Anchor, Chain, Draws, State, Tuning, empty_draws
from fdmix.sampler.packing.structure import Structure
from fdmix.sampler.problem import Problem
from fdmix.sampler.tuning.metric import build_metric

_METRIC_AT = (0.05, 0.15, 0.4)  # shares of tuning
_STEPS_AT = 0.6
_STEPS = 8  # of a trajectory, whatever their size, so that a sweep's cost follows the data's size
_MOST_STRETCH = 4
_MOST_SWEEPS = 8
_TARGET_AUTOCORRELATION_TIME = 2.0  # at which R-hat seldom passes 1.01 in 4 chains of 1,000
_NEAR_MISS = 3.5
_STRETCH_ABOVE = 3.0
_LEAST_HISTORY = 50
_PROBES = 5  # locations per response at which the covariance is watched


def milestones(tune: int) -> list[int]:
    """Return the iterations after which the tuning changes; each looks back to the one before."""
    ends = {round(share * tune) for share in (*_METRIC_AT, _STEPS_AT)}
    return sorted({end for end in ends if end >= 3} | {tune})


def first_state(places: Places, structure: Structure, chain: Chain, *, adapt: bool) -> State:
    """Return a chain that has not run yet, with a cautious tuning."""
    z = np.random.default_rng(0).normal(size=(places.problem.n_subjects, len(chain.root)))
    anchor = _anchor(chain, z, places.by_observation(np.full(places.tiles.lower.shape, 0.7)))
    tuning = Tuning(
        step_size=np.array([0.5]),
        n_adapted=np.array([0]),
        n_steps=np.array([2]),
        n_sweeps=np.array([1]),
        hyper_step=np.full(len(chain.hyper) + 2 * len(chain.prior_df), 0.3),
        information=aligned_zeros(len(places.tiles.lower) * adapt),
        **build_metric(places, structure, anchor),
    )
    return State(0, chain, tuning, anchor, empty_draws(chain, 0, 0))


def retune(places: Places, structure: Structure, state: State, tune: int) -> State:
    """Return the state that follows one of the `milestones`, from the draws since the last."""
    iteration, chain, tuning, anchor, history = state
    recent = slice(len(history.root) // 3, None)
    step_size = np.exp(np.log(history.step_size[recent]).mean(keepdims=True))
    tuning = tuning._replace(step_size=step_size)
    if iteration == tune:
        n_sweeps = _sweeps_per_draw(structure, _autocorrelation_time(history, places.problem))
        tuning = tuning._replace(n_sweeps=np.array([n_sweeps]), information=aligned_zeros(0))
    elif iteration > round(_METRIC_AT[-1] * tune):
        # A slow direction moves as the square of a trajectory's length, so length beats repetition.
        stretch = math.sqrt(_autocorrelation_time(history, places.problem) / _STRETCH_ABOVE)
        stretched = np.round(tuning.n_steps * min(max(stretch, 1), _MOST_STRETCH)).astype(np.int64)
        tuning = tuning._replace(n_steps=stretched)
    else:
        typical = chain._replace(
            noise_variance=history.noise_variance[recent].mean(axis=0),
            cutpoints=history.cutpoints[recent].mean(axis=0),
            smooth_sd=np.median(history.smooth_sd[recent], axis=0),
            prior_df=np.median(history.prior_df[recent], axis=0),
            cross_weight=np.median(history.cross_weight[recent], axis=0),
            hyper=history.hyper[recent].mean(axis=0),
            root=history.root[recent].mean(axis=0),
        )
        z = places.by_subject(chain.alpha) @ np.linalg.inv(chain.root).T
        anchor = _anchor(typical, z, places.by_observation(tuning.information) / tuning.n_adapted)
        tuning = tuning._replace(
            n_adapted=np.array([0]),
            n_steps=np.array([_STEPS]),
            information=aligned_zeros(len(tuning.information)),
            **build_metric(places, structure, anchor),
        )
    return State(iteration, chain, tuning, anchor, empty_draws(chain, 0, 0))


def _anchor(typical: Chain, z: np.ndarray, information: np.ndarray) -> Anchor:
    """Return a copy of a point, with the whitened coefficients z (subject, basis)."""
    shared = {name: np.array(getattr(typical, name)) for name in Anchor._fields[:-2]}
    return Anchor(**shared, alpha=z @ typical.root.T, information=information.astype(np.float32))


def _sweeps_per_draw(structure: Structure, time: float) -> int:
    """Return enough sweeps for the target, given the slowest autocorrelation time in tuning.

    The target leaves a margin for drift that tuning is too short to see, as of learned priors.
    Without those, a near miss is not worth twice the time.
    """
    learned = structure.hierarchical or (structure.smooth_term >= 0).any()
    if not learned and time <= _NEAR_MISS:
        return 1
    return min(max(math.ceil(time / _TARGET_AUTOCORRELATION_TIME), 1), _MOST_SWEEPS)


def _autocorrelation_time(history: Draws, problem: Problem) -> float:
    """Return the draws per effective draw of the slower parameters and covariances."""
    rows = np.zeros((len(problem.responses), _PROBES, problem.n_basis))
    for own, response in zip(rows, problem.responses, strict=True):
        spread = np.linspace(0, len(response.basis) - 1, _PROBES).astype(int)
        own[:, response.basis_columns] = response.basis[spread]
    probes = rows.reshape(-1, problem.n_basis)
    loadings = probes @ history.root
    surface = (loadings @ loadings.transpose(0, 2, 1))[:, *np.tril_indices(len(probes))]
    values = np.hstack([history.beta, history.noise_variance, history.cutpoints, surface])
    n = len(values)
    values = values[:, np.ptp(values, axis=0) > 0]
    if n < _LEAST_HISTORY or not values.size:
        return 1.0
    values = np.hstack([values, np.abs(values - np.median(values, axis=0))])  # R-hat judges both
    power = np.abs(np.fft.rfft(values - values.mean(axis=0), 2 * n, axis=0)) ** 2
    covariance = np.fft.irfft(power, axis=0)[: n - n % 2]
    pairs = (covariance[::2] + covariance[1::2]) / covariance[0]
    # Geyer's initial monotone sequence. The maximum would pick out the noise of the estimates.
    times = 2 * np.minimum.accumulate(pairs.clip(0), axis=0).sum(axis=0) - 1
    return float(np.quantile(times, 0.99))
