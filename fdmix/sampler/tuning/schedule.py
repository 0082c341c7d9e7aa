"""What a chain learns from its tuning draws, and when."""

import numpy as np

from fdmix.sampler.machinery.lanes import aligned_zeros
from fdmix.sampler.machinery.records import ABSENT
from fdmix.sampler.packing.tiles import Places
from fdmix.sampler.state.chain import Anchor, Chain, State, Trace, Tuning, empty_draws
from fdmix.sampler.tuning.pace import tuning_steps

_METRIC_AT = (0.06, 0.2, 0.5)  # shares of tuning
_KEPT_ROOTS = 16
SEEKING_SWEEPS = 24


def milestones(tune: int) -> list[int]:
    """Return the iterations after which the tuning changes; each looks back to the one before."""
    ends = {round(share * tune) for share in _METRIC_AT}
    return sorted({end for end in ends if end >= 3} | {tune})


def first_state(places: Places, chain: Chain, *, adapt: bool) -> State:
    """Return a chain that has not run yet, with a cautious tuning that lacks its metric."""
    z = np.random.default_rng(0).normal(size=(places.problem.n_subjects, len(chain.root)))
    anchor = _anchor(chain, z, np.full(len(places.slots), 0.7, np.float32), chain.root[None])
    tuning = Tuning(
        step_size=np.array([0.5]),
        n_adapted=np.array([0]),
        n_steps=np.array([2.0]),
        n_sweeps=np.array([1.0]),
        hyper_step=np.full(len(chain.hyper) + 2 * len(chain.prior_df), 0.3),
        information=aligned_zeros(places.n_slots * adapt),
        adapting=adapt,
    )
    return State(0, chain, tuning, anchor, empty_draws(chain, 0, 0))


def without_trajectory(places: Places, state: State, *, seeking: bool) -> State:
    """Return a state that takes only the Gibbs steps, and measures the information afresh."""
    tuning = state.tuning._replace(
        n_adapted=np.array([0]),
        n_steps=np.zeros(1),
        information=aligned_zeros(places.n_slots),
        adapting=True,
        seeking=seeking,
    )
    return state._replace(tuning=tuning)


def retune(places: Places, state: State, tune: int) -> State:
    """Return the state that follows one of the `milestones`, from the draws since the last.

    Before the last one the anchor changes, and the metric has to be built again.
    """
    history, is_over = state.history, state.iteration == tune
    recent = Trace(*(values[len(values) // 3 :] for values in history))
    steps = history.step_size[-(len(history.step_size) // 3 + 1) :] if is_over else recent.step_size
    tuning = state.tuning._replace(step_size=np.exp(np.log(steps).mean(keepdims=True)))
    if is_over:
        tuning = tuning._replace(information=aligned_zeros(0), adapting=False)
    else:
        state = anchored(places, state, recent)
        tuning = tuning._replace(
            n_adapted=np.array([0]),
            n_steps=tuning_steps(places, tuning.step_size),
            information=aligned_zeros(len(tuning.information)),
            metric=ABSENT,
        )
    return state._replace(tuning=tuning, history=empty_draws(state.chain, 0, 0))


def anchored(places: Places, state: State, draws: Trace) -> State:
    """Return a state whose anchor is typical of some draws, and which has no metric yet."""
    chain, tuning = state.chain, state.tuning
    root, z = _typical_root_and_z(places, chain, draws.root)
    skewed = ("smooth_sd", "shape_sd", "prior_df", "cross_weight")
    typical = chain._replace(
        root=root,
        family=draws.family.mean(axis=0),
        hyper=draws.hyper.mean(axis=0),
        **{name: np.median(getattr(draws, name), axis=0) for name in skewed},
    )
    information = places.by_observation(tuning.information) / tuning.n_adapted.clip(1)
    anchor = _anchor(typical, z, information, draws.root[:: -(-len(draws.root) // _KEPT_ROOTS)])
    return state._replace(anchor=anchor, tuning=tuning._replace(metric=ABSENT))


def _typical_root_and_z(
    places: Places, chain: Chain, roots: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the root of some draws' mean Sigma, and the chain's z (subject, basis) for it.

    A `Regression` counts as its slopes and its residual. Averaged as part of Sigma, its changing
    slopes would pass for precise knowledge of the curves.
    """
    parts = [part for block in places.problem.blocks for part in block]
    rows = np.repeat([bool(part.regression) for part in parts], [part.size for part in parts])
    roots, unit = np.concatenate([roots, chain.root[None]]), np.eye(len(rows))
    diagonals = roots * unit
    residual = np.where(rows[:, None], diagonals @ np.linalg.inv(roots), unit)
    roots = np.where(rows[:, None], diagonals, roots)
    typical = np.linalg.cholesky((roots[:-1] @ roots[:-1].mT).mean(axis=0))
    alpha = places.by_subject(chain.alpha) @ residual[-1].T
    root = np.tril(np.linalg.solve(residual[:-1].mean(axis=0), typical))
    return root, alpha @ _whitener(roots[-1], typical).T


def _power(matrix: np.ndarray, power: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * values**power @ vectors.T


def _whitener(root: np.ndarray, typical: np.ndarray) -> np.ndarray:
    """Return what whitens a root's alpha, and moves it least in the units of the typical root."""
    inverse = np.linalg.inv(typical)
    return _power(inverse @ root @ (inverse @ root).T, -0.5) @ inverse


def _anchor(typical: Chain, z: np.ndarray, information: np.ndarray, roots: np.ndarray) -> Anchor:
    """Return a copy of a point, with the whitened coefficients z (subject, basis)."""
    shared = {name: np.array(getattr(typical, name)) for name in Chain._fields[1:-1]}
    return Anchor(
        **shared,
        alpha=z @ typical.root.T,
        information=information.astype(np.float32, copy=False),
        roots=roots.copy(),
    )
