"""One Hamiltonian move of everything at once, in the coordinates of `posterior`.

The Gibbs steps are slow wherever W or alpha tells much more about a parameter than the data do:
rare events, sparse curves, cutpoints, the smallest variances of Sigma. Here W is integrated out
and alpha moves along with Sigma, so these are the fast directions.
"""

import math

import numpy as np

from fdmix.sampler.hierarchy import write_prior_root
from fdmix.sampler.jit import kernel
from fdmix.sampler.lanes import WIDTH, lanes, spread, total
from fdmix.sampler.likelihood import add_likelihood
from fdmix.sampler.linalg import add_multiple, clear, dot, invert, multiply, packed
from fdmix.sampler.posterior import (
    BRAKES,
    CUTPOINTS,
    GRADIENT,
    MOMENTUM,
    POSITION,
    PRIOR_ROOT,
    RELATIVE,
    ROOT,
    SDS,
    finish_coefficients,
    finish_covariance,
    offsets,
    unpack,
)
from fdmix.sampler.random import accepts, fill_normal, uniform
from fdmix.sampler.rows import load_beta
from fdmix.sampler.state import Chain, Scratch, Tuning
from fdmix.sampler.structure import Structure
from fdmix.sampler.tiles import Tiles

# The three-stage integrator of Blanes, Casas and Sanz-Serna (2014), whose energy error for a
# normal target is far below the leapfrog's at equal cost.
_DRIFT, _KICK = 0.29619504261126, 0.11888010966548
_DRIFTS = (_DRIFT, 1 - 2 * _DRIFT, _DRIFT)
_KICKS = (0.5 - _KICK, 0.5 - _KICK, 2 * _KICK)


@kernel
def _transform(
    structure: Structure, matrix: np.ndarray, source: np.ndarray, out: np.ndarray
) -> None:
    """Write matrix @ source for every subject, for a block lower triangular matrix."""
    n_basis = len(matrix)
    for tile in range(len(source)):
        for k in range(n_basis):
            value = spread(0.0)
            for j in range(structure.block_start[k], k + 1):
                value += matrix[k, j] * lanes(source)[tile * n_basis + j]
            lanes(out)[tile * n_basis + k] = value


@kernel
def _enter(tiles: Tiles, structure: Structure, chain: Chain, scratch: Scratch) -> None:
    """Write the chain's place in the non-centred coordinates."""
    sds, gaps, hyper, relative = offsets(chain)
    x, matrices = scratch.vectors[POSITION], scratch.matrices
    for j in range(sds):
        x[j] = chain.beta[j]
    for p in range(len(tiles.kind)):
        x[sds + p] = math.log(chain.noise_variance[p]) / 2
        for k in range(tiles.first_cutpoint[p] + 1, tiles.first_cutpoint[p + 1]):
            x[gaps + k] = math.log(chain.cutpoints[k] - chain.cutpoints[k - 1])
    for h in range(len(chain.hyper)):
        x[hyper + h] = chain.hyper[h]
    write_prior_root(structure, chain.hyper, matrices[PRIOR_ROOT])
    for block in range(len(chain.prior_df)):
        start, stop = structure.first_basis[block], structure.first_basis[block + 1]
        invert(matrices[PRIOR_ROOT], matrices[3], start, stop)
        multiply(matrices[3], chain.root, matrices[RELATIVE], start, stop)
        invert(chain.root, matrices[3], start, stop)
        for k in range(start, stop):
            for j in range(start, k + 1):
                x[relative + packed(k) + j] = matrices[RELATIVE, k, j]
    _transform(structure, matrices[3], chain.alpha, scratch.z)


@kernel
def _leave(structure: Structure, chain: Chain, scratch: Scratch) -> None:
    """Move the chain to the position last unpacked."""
    sds, _, hyper, _ = offsets(chain)
    for j in range(sds):
        chain.beta[j] = scratch.vectors[POSITION, j]
    for p in range(len(chain.noise_variance)):
        chain.noise_variance[p] = scratch.vectors[SDS, p] * scratch.vectors[SDS, p]
    for k in range(len(chain.cutpoints)):
        chain.cutpoints[k] = scratch.vectors[CUTPOINTS, k]
    for h in range(len(chain.hyper)):
        chain.hyper[h] = scratch.vectors[POSITION, hyper + h]
    for k in range(len(chain.root)):
        for j in range(structure.block_start[k], k + 1):
            chain.root[k, j] = scratch.matrices[ROOT, k, j]
    _transform(structure, chain.root, scratch.z, chain.alpha)


@kernel
def _draw_momentum(tiles: Tiles, chain: Chain, tuning: Tuning, scratch: Scratch) -> None:
    """Draw the momenta, and slow the directions whose prior is stiffer than it was in tuning."""
    n_basis, n_smooth = len(chain.root), len(chain.smooth_sd)
    fill_normal(chain.rng, lanes(scratch.vectors[MOMENTUM]), scratch.vectors.shape[1] // WIDTH)
    for tile in range(len(scratch.momentum)):
        momentum = lanes(scratch.momentum) + tile * n_basis
        fill_normal(chain.rng, momentum, n_basis)
        for k in range(n_basis):
            momentum[k] *= lanes(tiles.present)[tile]
    for direction in range(len(tuning.metric_brake)):
        prior, brake = tuning.metric_brake[direction], 1.0
        if prior >= n_smooth:
            brake = math.sqrt(tuning.stiffness[prior] / chain.prior_df[prior - n_smooth])
        elif prior >= 0:
            brake = math.sqrt(tuning.stiffness[prior]) * chain.smooth_sd[prior]
        scratch.vectors[BRAKES, direction] = min(brake, 1.0)


@kernel
def _kinetic_energy(tuning: Tuning, scratch: Scratch) -> float:
    momentum = lanes(scratch.momentum)
    energy = total(dot(momentum, momentum, scratch.momentum.size // WIDTH))
    for direction in range(len(tuning.metric_brake)):
        energy += scratch.vectors[MOMENTUM, direction] * scratch.vectors[MOMENTUM, direction]
    return energy / 2


@kernel
def _advance_subjects(
    tiles: Tiles,
    structure: Structure,
    chain: Chain,
    tuning: Tuning,
    scratch: Scratch,
    drift: float,
    kick: float,
    exact: bool,
) -> float:
    """Drift each z, then kick it; sum the shared gradients in `scratch.sums`, as in the position."""
    n_beta, _, _, relative = offsets(chain)
    n_basis, root, vectors = len(chain.root), scratch.matrices[ROOT], scratch.vectors
    x, by_x, sums = lanes(scratch.coefficients), lanes(scratch.projection), lanes(scratch.sums)
    by_z = x + n_beta  # alpha's place, once the likelihood is done with it
    clear(sums, relative + packed(n_basis))
    result = spread(0.0)
    for layout in range(len(tiles.first_row)):
        for tile in range(tiles.first_tile[layout], tiles.first_tile[layout + 1]):
            z = lanes(scratch.z) + tile * n_basis
            momentum = lanes(scratch.momentum) + tile * n_basis
            metric = lanes(tuning.subject_metric) + tile * packed(n_basis)
            for k in range(n_basis):
                add_multiple(z, drift * momentum[k], metric + packed(k), k + 1)
            load_beta(tiles, tile, vectors[POSITION], x)
            for k in range(n_basis):
                alpha = spread(0.0)
                for j in range(np.uint64(structure.block_start[k]), np.uint64(k + 1)):
                    alpha += root[k, j] * z[j]
                x[n_beta + k] = alpha
            clear(by_x, n_beta + n_basis)
            result += add_likelihood(
                tiles,
                layout,
                tile,
                x,
                vectors[SDS],
                vectors[CUTPOINTS],
                exact,
                lanes(scratch.row),
                by_x,
                sums + n_beta,
            )
            result -= 0.5 * dot(z, z, n_basis)
            for j in range(n_beta):
                sums[j] += by_x[j] * lanes(tiles.factor)[tile * n_beta + j]
            for k in range(n_basis):
                by_alpha, by_row = by_x[n_beta + k], sums + relative + packed(k)
                by_z[k] = -z[k]
                for j in range(np.uint64(structure.block_start[k]), np.uint64(k + 1)):
                    by_z[j] += root[k, j] * by_alpha
                    by_row[j] += by_alpha * z[j]
            for k in range(n_basis):
                momentum[k] += kick * dot(metric + packed(k), by_z, k + 1)
    return total(result)


@kernel
def _advance(
    tiles: Tiles,
    structure: Structure,
    chain: Chain,
    tuning: Tuning,
    scratch: Scratch,
    drift: float,
    kick: float,
    exact: bool,
) -> float:
    """Drift, then kick. With `exact`, return the log posterior at the new position."""
    x, gradient = scratch.vectors[POSITION], scratch.vectors[GRADIENT]
    momentum, brakes = scratch.vectors[MOMENTUM], scratch.vectors[BRAKES]
    start, index, value = tuning.metric_start, tuning.metric_index, tuning.metric_value
    for direction in range(len(tuning.metric_brake)):
        distance = drift * brakes[direction] * momentum[direction]
        for entry in range(np.uint64(start[direction]), np.uint64(start[direction + 1])):
            x[np.uint64(index[entry])] += distance * value[entry]
    result = unpack(tiles, structure, chain, scratch)
    result += _advance_subjects(tiles, structure, chain, tuning, scratch, drift, kick, exact)
    result += finish_coefficients(tiles, structure, chain, scratch)
    result += finish_covariance(structure, chain, scratch)
    for direction in range(len(tuning.metric_brake)):
        force = 0.0
        for entry in range(np.uint64(start[direction]), np.uint64(start[direction + 1])):
            force += gradient[np.uint64(index[entry])] * value[entry]
        momentum[direction] += kick * brakes[direction] * force
    return result


@kernel
def move_jointly(
    tiles: Tiles, structure: Structure, chain: Chain, tuning: Tuning, scratch: Scratch
) -> tuple[float, int]:
    """Follow one trajectory; return its acceptance probability and the gradients it took."""
    step = tuning.step_size[0] * (1.2 - 0.4 * uniform(chain.rng))
    n_gradients = 3 * tuning.n_steps[0] + 1
    _enter(tiles, structure, chain, scratch)
    _draw_momentum(tiles, chain, tuning, scratch)
    gain = _kinetic_energy(tuning, scratch)
    for stage in range(n_gradients):
        is_first, is_last = stage == 0, stage == n_gradients - 1
        drift = 0.0 if is_first else step * _DRIFTS[(stage - 1) % 3]
        kick = step * (_KICK if is_first or is_last else _KICKS[(stage - 1) % 3])
        at_end = is_first or is_last
        log_posterior = _advance(tiles, structure, chain, tuning, scratch, drift, kick, at_end)
        if not math.isfinite(log_posterior):
            return 0.0, stage + 1
        gain += (is_last - is_first) * log_posterior
    gain -= _kinetic_energy(tuning, scratch)
    if accepts(chain.rng, gain):
        _leave(structure, chain, scratch)
    return math.exp(min(gain, 0.0)) if math.isfinite(gain) else 0.0, n_gradients
