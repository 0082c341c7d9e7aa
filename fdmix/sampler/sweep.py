"""The sweep, and the compiled loop around it."""

import math

import numpy as np

from fdmix.sampler.gibbs.coefficients import update_mean
from fdmix.sampler.gibbs.covariance import update_sigma
from fdmix.sampler.gibbs.curves import draw_curves, factorise_again, integrate_nest
from fdmix.sampler.gibbs.latent import draw_latent, draw_noise
from fdmix.sampler.gibbs.rescaling import rescale
from fdmix.sampler.gibbs.smoothness import draw_scales
from fdmix.sampler.gibbs.stretch import stretch
from fdmix.sampler.machinery.compilation import kernel
from fdmix.sampler.machinery.lanes import WIDTH
from fdmix.sampler.machinery.matrices import copy_vector
from fdmix.sampler.machinery.parts import address_of, part
from fdmix.sampler.machinery.views import flat
from fdmix.sampler.predictor import inherit_from_all, publish
from fdmix.sampler.priors.coefficients import share_variance
from fdmix.sampler.state.blocks import map_blocks
from fdmix.sampler.state.chain import Tuning
from fdmix.sampler.state.desk import Desk
from fdmix.sampler.state.run import Run, Stratum
from fdmix.sampler.trajectory.integrator import move
from fdmix.sampler.tuning.pace import TARGET_ACCEPTANCE

# Integrating the curves out of beta is the dearest step, and its draw needs no repeating,
# unless a direct response is held, and lets it go only a part of the way.
_SWEEPS_PER_BETA = 4


@kernel
def sweep(run: Run, with_beta: bool) -> tuple[float, int]:
    """Update everything once, perhaps but for beta; return the outcome of the last trajectory."""
    subjects = run.strata[0]
    gain, stretched = _next_gain(subjects.tuning), subjects.tuning.metric.stretched
    draw_latent(run)
    draw_noise(subjects)
    publish(run, subjects.chain.beta, subjects.chain.family)
    _share(run)
    if len(subjects.chain.smooth_sd) and not with_beta:
        draw_scales(subjects.structure, subjects.chain)
    for nest in range(len(run.nests)):
        integrate_nest(run, nest, with_beta)
        if with_beta:
            update_mean(run, nest)
        for place in range(run.depths[nest] - 1, 0, -1):
            level = run.strata[run.nests[nest, place]]
            for turn in range(int(level.tuning.n_sweeps[0])):
                if turn:
                    factorise_again(run, level)
                _update_stratum(run, level, gain, False)
            run.orders.inherits[level.number] = True
    inherit_from_all(run)
    outcome = _update_stratum(run, subjects, gain, subjects.tuning.metric.together)
    for probit in range(len(stretched)):
        if stretched[probit]:
            stretch(run, probit)
    if subjects.tiles.holds and subjects.tuning.n_steps[0]:
        rescale(run)
    return outcome


@kernel
def _update_stratum(run: Run, stratum: Stratum, gain: float, together: bool) -> tuple[float, int]:
    """Draw its curves, then its Sigma given those, and then move both along a trajectory."""
    draw_curves(run, stratum, 1.0)
    update_sigma(stratum, run.strata[0].chain, gain)
    outcome, step_size = move(run, stratum, together), stratum.tuning.step_size
    step_size[0] *= math.exp(gain * (outcome[0] - TARGET_ACCEPTANCE))
    step_size[0] = min(max(step_size[0], 1e-3), 3.0)
    _share(run)
    return outcome


@kernel
def _share(run: Run) -> None:
    if len(run.strata) > 1:
        share_variance(run, False)


@kernel
def _next_gain(tuning: Tuning) -> float:
    """Count a sweep, and return how strongly it adapts the steps: not at all after tuning."""
    if not tuning.adapting:
        return 0.0
    tuning.n_adapted[0] += 1
    return 1.5 * (tuning.n_adapted[0] + 2.0) ** -0.75


@kernel
def store_curves(stratum: Stratum, out: np.ndarray) -> None:
    """Copy alpha to (subject, basis)."""
    for subject in range(min(len(out), len(stratum.position))):
        seat = stratum.position[subject]
        own = flat(stratum.chain.alpha[seat // WIDTH])
        for k in range(out.shape[1]):
            out[subject, k] = own[k * WIDTH + seat % WIDTH]


@part
def _store_block(run: Run, stratum: Stratum, desk: Desk, block: int) -> None:
    if block == 0:
        store_curves(stratum, stratum.out.alpha[run.orders.draw[0]][stratum.first_subject :])


@kernel
def _store_draw(run: Run, stratum: Stratum, draw: int) -> bool:
    """Copy a stratum's state into one of its draws; return whether it is finite."""
    chain, out = stratum.chain, stratum.out
    out.step_size[draw] = stratum.tuning.step_size[0]
    check = copy_vector(chain.beta, out.beta[draw]) + copy_vector(chain.family, out.family[draw])
    check += copy_vector(chain.smooth_sd, out.smooth_sd[draw])
    check += copy_vector(chain.shape_sd, out.shape_sd[draw])
    check += copy_vector(chain.prior_df, out.prior_df[draw])
    check += copy_vector(chain.cross_weight, out.cross_weight[draw])
    check += copy_vector(chain.hyper, out.hyper[draw])
    for k in range(len(chain.root)):
        check += copy_vector(chain.root[k], out.root[draw][k])
    if out.alpha.size:
        run.orders.draw[0] = draw
        map_blocks(run, stratum, address_of(_store_block))
    return math.isfinite(check)


@part
def fill_draws(run: Run) -> int:
    """Fill each stratum's `out`; return how many draws came before any failure."""
    out, every = run.strata[0].out, 1 if run.strata[0].tiles.holds else _SWEEPS_PER_BETA
    for draw in range(len(out.sweeps)):
        for turn in range(int(out.sweeps[draw])):
            acceptance, n_gradients = sweep(run, turn % every == 0)
            out.acceptance_rate[draw] += acceptance / out.sweeps[draw]
            out.gradients[draw] += n_gradients
        for k in range(len(run.strata)):
            if not _store_draw(run, run.strata[k], draw):
                return draw
    return len(out.sweeps)
