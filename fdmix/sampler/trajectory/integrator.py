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
from fdmix.sampler.priors.coefficients import add_gradients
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
def _draw_momenta(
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
            variance, tied = chain.smooth_sd[term] ** 2, structure.ties.term_of[j]
            if tied >= 0:
                variance += chain.shape_sd[tied] ** 2 * tuning.shape_variance[j]
            path.brakes[k] = min(math.sqrt(_SLACK * variance / tuning.typical_variance[j]), 1.0)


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
def kinetic_energy(tuning: Tuning, path: Trajectory) -> float:
    """Return half the sum of all squared momenta."""
    energy = _half_squares(path.z_momentum)
    for k in range(len(tuning.metric_order)):
        energy += path.momentum[k] * path.momentum[k] / 2
    return energy


@kernel
def plan(rng: np.ndarray, tuning: Tuning) -> tuple[float, int]:
    """Return a trajectory's step, and the number of its last stage."""
    step = tuning.step_size[0] * (1.2 - 0.4 * uniform(rng))
    # A fixed length would carry some directions to their mirror image, and never change their size.
    return step, 3 * int(tuning.n_steps[0] * (0.5 + uniform(rng)) + 0.5)


@kernel
def stage_of(stage: int, last: int, step: float) -> tuple[int, float, float]:
    """Return a stage's `end` (-1 for the first, 1 for the last, else 0), its kick and its drift."""
    end = (stage == last) - (stage == 0)
    kick = step * (_KICK if end else _KICKS[(stage - 1) % 3])
    return end, kick, 0.0 if stage == last else step * _DRIFTS[stage % 3]


@kernel
def set_off(
    tiles: Tiles, structure: Structure, chain: Chain, tuning: Tuning, path: Trajectory
) -> float:
    """Put `path` at the chain's place, with new momenta; return their energy."""
    for padded in (path.z, path.z_momentum):  # a diverged trajectory leaves NaN in the padding
        clear(lanes(padded), padded.size // WIDTH)
    enter(tiles, structure, chain, tuning, path)
    _draw_momenta(tiles, structure, chain, tuning, path)
    return kinetic_energy(tuning, path)


@kernel
def alpha_at(chain: Chain, path: Trajectory, end: int) -> tuple[np.ndarray, float]:
    """Return alpha in double precision at an end of the trajectory, and the log prior of z."""
    if end > 0:
        transform(path.root, path.z, path.alpha)
    return path.alpha if end > 0 else chain.alpha, -_half_squares(path.z)


@kernel
def pass_over_data(
    tiles: Tiles,
    panels: Panels,
    structure: Structure,
    chain: Chain,
    tuning: Tuning,
    path: Trajectory,
    stage: int,
    last: int,
    step: float,
) -> float:
    """Advance the subjects, and prepare for `finish_stage`; at an end, return their log density."""
    (end, kick, drift), result = stage_of(stage, last, step), 0.0
    if end:
        alpha, result = alpha_at(chain, path, end)
        result += log_likelihood(tiles, path, alpha)
    advance_subjects(tiles, panels, tuning, path, kick, drift, stage % 2 == 1)
    result += finish_coefficients(tiles, structure, chain, path)
    return result + add_gradients(
        structure, chain, path.position, path.root, path.work, path.gradient, path.by_root
    )


@kernel
def finish_stage(
    structure: Structure, chain: Chain, tuning: Tuning, path: Trajectory, kick: float, drift: float
) -> float:
    """Advance the shared parameters; return the log prior that U had."""
    result = finish_covariance(structure, chain, path)
    _advance_shared(tuning, path, kick, drift)
    return result


@kernel
def decide(rng: np.ndarray, gain: float) -> tuple[bool, float]:
    """Return whether a trajectory is accepted, and the probability of that."""
    if not math.isfinite(gain):
        return False, 0.0
    return accepts(rng, gain), math.exp(min(gain, 0.0))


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
    step, last = plan(chain.rng, tuning)
    if last == 0:
        return 1.0, 0
    gain = set_off(tiles, structure, chain, tuning, path)
    for stage in range(last + 1):
        end, kick, drift = stage_of(stage, last, step)
        density = unpack(tiles, structure, chain, tuning, path)
        density += pass_over_data(tiles, panels, structure, chain, tuning, path, stage, last, step)
        density += finish_stage(structure, chain, tuning, path, kick, drift)
        if not math.isfinite(density):
            return 0.0, stage + 1
        gain += end * density
    accepted, probability = decide(chain.rng, gain - kinetic_energy(tuning, path))
    if accepted:
        leave(chain, path)
    return probability, last + 1
