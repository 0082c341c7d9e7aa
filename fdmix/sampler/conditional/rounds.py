"""The rounds that take the curves from one draw of the parameters to the next.

The first `n_drawn` strata are sampled. The others have their curves in `out` already.
"""

import math

import numpy as np

from fdmix.sampler.gibbs.curves import draw_curves, integrate_nest
from fdmix.sampler.gibbs.latent import draw_latent
from fdmix.sampler.likelihoods.observed import DIRECT
from fdmix.sampler.machinery.compilation import kernel
from fdmix.sampler.machinery.lanes import WIDTH
from fdmix.sampler.machinery.linalg import assign
from fdmix.sampler.machinery.matrices import (
    copy,
    copy_vector,
    factorise_product,
    identity,
    multiply,
    n_lanes,
    solve,
    transpose,
)
from fdmix.sampler.machinery.parts import part
from fdmix.sampler.machinery.random import uniform
from fdmix.sampler.machinery.views import Matrices, flat, lanes
from fdmix.sampler.predictor import inherit_from_all, publish
from fdmix.sampler.state.run import Run, Stratum
from fdmix.sampler.sweep import store_curves
from fdmix.sampler.trajectory.integrator import move_curves

# The curves follow a change of the parameters under a hold that is this much looser, or they would
# bend far to undo the last of it.
LOOSER = 1e3
_ACCEPTANCE, _LENGTH, _MOST_STEPS = 0.85, 1.6, 12


@kernel
def _load_parameters(run: Run, n_drawn: int, draw: int) -> None:
    subjects = run.strata[0]
    copy_vector(subjects.out.beta[draw], subjects.chain.beta)
    copy_vector(subjects.out.family[draw], subjects.chain.family)
    for k in range(n_drawn):
        for j in range(len(run.strata[k].chain.root)):
            copy_vector(run.strata[k].out.root[draw][j], run.strata[k].chain.root[j])
    publish(run, subjects.chain.beta, subjects.chain.family)


@kernel
def _load_gamma(run: Run, n_drawn: int, draw: int) -> None:
    for level in range(n_drawn, len(run.strata)):
        gamma: np.ndarray = run.strata[level].out.alpha[draw]
        for group in range(len(gamma)):
            own = flat(run.strata[level].chain.alpha[group // WIDTH])
            for k in range(gamma.shape[1]):
                own[k * WIDTH + group % WIDTH] = gamma[group, k]


@kernel
def _draw_groups(run: Run) -> None:
    """Draw those of each nest given W, and factorise the subjects."""
    for nest in range(len(run.nests)):
        integrate_nest(run, nest, False)
        for place in range(run.depths[nest] - 1, 0, -1):
            draw_curves(run, run.strata[run.nests[nest, place]], 1.0)
            run.orders.inherits[run.nests[nest, place]] = True
    inherit_from_all(run)


@kernel
def _store(run: Run, n_drawn: int, draw: int) -> None:
    for k in range(n_drawn):
        store_curves(run.strata[k], run.strata[k].out.alpha[draw])


@part
def fill_curves(run: Run, n_drawn: int, mean: Matrices) -> None:
    """Fill `out.alpha`, by turns with W. `mean` gets the subjects' mean given the last W."""
    subjects = run.strata[0]
    for draw in range(len(subjects.out.sweeps)):
        _load_parameters(run, n_drawn, draw)
        n_sweeps = int(subjects.out.sweeps[draw])
        for turn in range(n_sweeps):
            if n_sweeps > 1:
                draw_latent(run)
            # Only now, since the last draw's alpha fits the data along with the last draw's gamma.
            if turn == 0:
                _load_gamma(run, n_drawn, draw)
            if turn == 0 or n_drawn > 1:
                _draw_groups(run)
            if turn == n_sweeps - 1 and mean.size:
                draw_curves(run, subjects, 0.0)
                store_curves(subjects, mean[draw])
            draw_curves(run, subjects, 1.0)
        _store(run, n_drawn, draw)


@kernel
def _write_root(stratum: Stratum, is_drawn: bool) -> None:
    """Write a path's root, which is triangular along the metric's axes, and its whitener."""
    path, root, axes = stratum.path, stratum.chain.root, stratum.tuning.metric.axes
    if is_drawn:
        multiply(axes, root, path.turn)
        factorise_product(path.turn, path.work, path.more_work)
        copy(axes, path.whitener)
        solve(path.more_work, path.whitener)
        multiply(path.whitener, root, path.turn)
        transpose(path.turn, path.work)
        multiply(root, path.work, path.root)
    else:
        identity(path.root)
        identity(path.whitener)
    transpose(path.root, path.work)
    assign(lanes(path.rough_root), lanes(path.root), n_lanes(path.root.size))
    assign(lanes(path.rough_transpose), lanes(path.work), n_lanes(path.root.size))


@kernel
def _scale_holds(subjects: Stratum, factor: float) -> None:
    for p in range(len(subjects.tiles.kind)):
        if subjects.tiles.kind[p] == DIRECT:
            subjects.chain.family[subjects.tiles.parameters.first[p]] *= factor


@part
def follow_curves(run: Run, n_drawn: int) -> None:
    """Fill `out.alpha` by trajectories, where a response is direct. Without any, seek the data."""
    subjects = run.strata[0]
    tuning, rng = subjects.tuning, subjects.chain.rng
    if tuning.seeking:
        _load_parameters(run, n_drawn, 0)
        _load_gamma(run, n_drawn, 0)
    for draw in range(len(subjects.out.sweeps)):
        draw_latent(run)
        if not tuning.seeking:
            _load_parameters(run, n_drawn, draw)
            _load_gamma(run, n_drawn, draw)
        publish(run, subjects.chain.beta, subjects.chain.family)
        _draw_groups(run)
        draw_curves(run, subjects, 1.0)
        for k in range(len(run.strata) if subjects.out.sweeps[draw] else 0):
            _write_root(run.strata[k], k < n_drawn)
        for _ in range(int(subjects.out.sweeps[draw])):
            if n_drawn > 1:
                _scale_holds(subjects, 1 / LOOSER)
                draw_latent(run)
                _draw_groups(run)
                draw_curves(run, subjects, 1.0)
                _scale_holds(subjects, LOOSER)
            step = tuning.step_size[0] * (1.2 - 0.4 * uniform(rng))
            n_steps = min(int(_LENGTH / tuning.step_size[0] + uniform(rng)), _MOST_STEPS)
            if uniform(rng) < 0.1:  # for a subject whose likelihood is stiffer than was measured
                step *= 0.05 + 0.4 * uniform(rng)
            rate = move_curves(run, n_drawn > 1, step, n_steps)
            if tuning.adapting:
                tuning.n_adapted[0] += 1
                gain = (rate - _ACCEPTANCE) * (tuning.n_adapted[0] + 2.0) ** -0.6
                tuning.step_size[0] = min(tuning.step_size[0] * math.exp(gain), _LENGTH)
        _store(run, n_drawn, draw)
