"""One Hamiltonian move of everything at once, in non-centred coordinates.

The Gibbs steps are slow wherever W or alpha tells much more about a parameter than the data do:
rare events, sparse curves, cutpoints, the smallest variances of Sigma. Here W is integrated out
and alpha moves along with Sigma, so these are the fast directions.

The trajectory is only a proposal, so the subjects follow it in single precision, twice as fast.
The energies that accept or reject it are in double precision.
"""

import math

import numpy as np

from fdmix.sampler.machinery.compilation import kernel
from fdmix.sampler.machinery.lanes import WIDTH, lanes, spread, total
from fdmix.sampler.machinery.linalg import clear, transform
from fdmix.sampler.machinery.products import HEIGHT, add_panel_transposed, panel_times
from fdmix.sampler.machinery.random import accepts, fill_normal, uniform
from fdmix.sampler.packing.panels import Panels
from fdmix.sampler.packing.state import Chain, Tuning
from fdmix.sampler.packing.structure import Structure
from fdmix.sampler.packing.tiles import Tiles
from fdmix.sampler.packing.workspace import Trajectory
from fdmix.sampler.priors.wishart import strengths
from fdmix.sampler.trajectory.coordinates import enter, leave, unpack
from fdmix.sampler.trajectory.gradient import finish_coefficients, finish_covariance
from fdmix.sampler.trajectory.likelihood import log_likelihood
from fdmix.sampler.trajectory.subjects import advance_subjects

# The three-stage integrator of Blanes, Casas and Sanz-Serna (2014), whose energy error for a
# normal target is far below the leapfrog's at equal cost.
_DRIFT, _KICK = 0.29619504261126, 0.11888010966548
_DRIFTS = (_DRIFT, 1 - 2 * _DRIFT, _DRIFT)
_KICKS = (0.5 - _KICK, 0.5 - _KICK, 2 * _KICK)
_SLACK = 2.0  # how much stiffer than in tuning a smooth term's prior may get before it brakes


@kernel
def _set_off(
    tiles: Tiles, structure: Structure, chain: Chain, tuning: Tuning, path: Trajectory
) -> None:
    """Draw the momenta, and suit the speeds to the learned priors, which stay as they are."""
    n_basis = len(chain.root)
    fill_normal(chain.rng, lanes(path.momentum), len(path.momentum) // WIDTH)
    noise, momentum = lanes(path.coefficients), lanes(path.z_momentum)
    for tile in range(len(path.z_momentum)):
        fill_normal(chain.rng, noise, n_basis)
        for k in range(n_basis):
            momentum[tile * path.z.shape[1] + k] = noise[k] * lanes(tiles.present)[tile]
    for k in range(len(tuning.metric_order)):
        block, j, change = tuning.metric_block[k], tuning.metric_order[k], 0.0
        if structure.hierarchical:
            within, across = strengths(structure, chain, block)
            change = tuning.metric_shares[k, 0] * (within / tuning.typical_strengths[block, 0] - 1)
            change += tuning.metric_shares[k, 1] * (across / tuning.typical_strengths[block, 1] - 1)
        # Directions stiffen together, so a rise counts twice.
        path.speeds[k], path.brakes[k] = 1 / math.sqrt(1 + max(2 * change, change / 2)), 1.0
        term = structure.smooth_term[j] if j < len(chain.beta) else -1
        if term >= 0:
            ratio = chain.smooth_sd[term] / tuning.typical_smooth_sd[term]
            path.brakes[k] = min(math.sqrt(_SLACK) * ratio, 1.0)


@kernel
def _advance_shared(tuning: Tuning, path: Trajectory, kick: float, drift: float) -> None:
    """Kick `path.momentum` by `path.gradient`, then drift `path.position`, along the metric."""
    order, first, column = tuning.metric_order, tuning.metric_first_entry, tuning.metric_column
    value, velocity, p = lanes(tuning.metric_value), lanes(path.velocity), path.momentum
    for k in range(len(order)):
        path.force[k] = path.brakes[k] * path.gradient[order[k]]
    clear(velocity, len(path.velocity) // WIDTH)
    for panel in range(len(first) - 1):
        a, b, c, d = panel_times(value, first, column, panel, lanes(path.force))
        k, speed = HEIGHT * panel, path.speeds
        p[k] += kick * speed[k] * total(a)
        p[k + 1] += kick * speed[k + 1] * total(b)
        p[k + 2] += kick * speed[k + 2] * total(c)
        p[k + 3] += kick * speed[k + 3] * total(d)
        speeds = (
            p[k] * speed[k],
            p[k + 1] * speed[k + 1],
            p[k + 2] * speed[k + 2],
            p[k + 3] * speed[k + 3],
        )
        add_panel_transposed(value, first, column, panel, speeds, velocity)
    for k in range(len(order)):
        path.position[order[k]] += drift * path.brakes[k] * path.velocity[k]


@kernel
def _half_squares(values: np.ndarray) -> float:
    result = spread(0.0)
    for k in range(values.size // WIDTH):
        value = lanes(values)[k] + spread(0.0)
        result += value * value
    return total(result) / 2


@kernel
def _kinetic_energy(tuning: Tuning, path: Trajectory) -> float:
    energy = _half_squares(path.z_momentum)
    for k in range(len(tuning.metric_order)):
        energy += path.momentum[k] * path.momentum[k] / 2
    return energy


@kernel
def move_jointly(
    tiles: Tiles,
    panels: Panels,
    structure: Structure,
    chain: Chain,
    tuning: Tuning,
    path: Trajectory,
) -> tuple[float, int]:
    """Follow one trajectory; return its acceptance probability and the gradients it took."""
    step = tuning.step_size[0] * (1.2 - 0.4 * uniform(chain.rng))
    # A fixed length would carry some directions to their mirror image, and never change their size.
    last = 3 * int(tuning.n_steps[0] * (0.5 + uniform(chain.rng)) + 0.5)
    if last == 0:
        return 1.0, 0
    for padded in (path.z, path.z_momentum):  # a diverged trajectory leaves NaN in the padding
        clear(lanes(padded), padded.size // WIDTH)
    enter(tiles, structure, chain, tuning, path)
    _set_off(tiles, structure, chain, tuning, path)
    gain = _kinetic_energy(tuning, path)
    for stage in range(last + 1):
        end = (stage == last) - (stage == 0)
        kick = step * (_KICK if end else _KICKS[(stage - 1) % 3])
        drift = 0.0 if stage == last else step * _DRIFTS[stage % 3]
        log_prior = unpack(tiles, structure, chain, tuning, path)
        if stage == last:
            transform(path.root, path.z, path.alpha)
        if end:
            alpha = chain.alpha if stage == 0 else path.alpha
            gain += end * (log_likelihood(tiles, path, alpha) - _half_squares(path.z))
        advance_subjects(tiles, panels, tuning, path, kick, drift, stage % 2 == 1)
        log_prior += finish_coefficients(tiles, structure, chain, path)
        log_prior += finish_covariance(structure, chain, path)
        if not math.isfinite(log_prior):
            return 0.0, stage + 1
        gain += end * log_prior
        _advance_shared(tuning, path, kick, drift)
    gain -= _kinetic_energy(tuning, path)
    if not math.isfinite(gain):
        return 0.0, last + 1
    if accepts(chain.rng, gain):
        leave(chain, path)
    return math.exp(min(gain, 0.0)), last + 1
