"""One Hamiltonian move of everything at once, in non-centred coordinates.

The Gibbs steps are slow wherever W or alpha tells much more about a parameter than the data do:
rare events, sparse curves, cutpoints, the smallest variances of Sigma. Here W is integrated out
and alpha moves along with Sigma, so these are the fast directions.

The trajectory is only a proposal, so the subjects follow it in single precision, twice as fast.
The energies that accept or reject it are in double precision.
"""

import math

import numpy as np

from fdmix.sampler.machinery.compilation import inline, kernel, merged
from fdmix.sampler.machinery.lanes import WIDTH, lanes, spread, total
from fdmix.sampler.machinery.linalg import add_multiple, clear, dot, transform
from fdmix.sampler.machinery.products import HEIGHT, add_outer, add_transposed_times, times
from fdmix.sampler.machinery.random import accepts, fill_normal, uniform
from fdmix.sampler.packing.panels import Panels
from fdmix.sampler.packing.state import Chain, Tuning
from fdmix.sampler.packing.structure import Structure
from fdmix.sampler.packing.tiles import Tiles
from fdmix.sampler.packing.workspace import Trajectory
from fdmix.sampler.trajectory.coordinates import enter, leave, offsets, unpack
from fdmix.sampler.trajectory.gradient import finish_coefficients, finish_covariance
from fdmix.sampler.trajectory.likelihood import add_gradient, log_likelihood

# The three-stage integrator of Blanes, Casas and Sanz-Serna (2014), whose energy error for a
# normal target is far below the leapfrog's at equal cost.
_DRIFT, _KICK = 0.29619504261126, 0.11888010966548
_DRIFTS = (_DRIFT, 1 - 2 * _DRIFT, _DRIFT)
_KICKS = (0.5 - _KICK, 0.5 - _KICK, 2 * _KICK)
_SLACK = 2.0  # how much stiffer than in tuning a prior may get before its parameters slow down


@kernel
def _set_off(
    tiles: Tiles, structure: Structure, chain: Chain, tuning: Tuning, path: Trajectory
) -> None:
    """Draw the momenta, and set the brakes of parameters whose prior has stiffened."""
    n_basis, n_smooth = len(chain.root), len(chain.smooth_sd)
    fill_normal(chain.rng, lanes(path.momentum), len(path.momentum) // WIDTH)
    noise, momentum = lanes(path.coefficients), lanes(path.z_momentum)
    for tile in range(len(path.z_momentum)):
        fill_normal(chain.rng, noise, n_basis)
        for k in range(n_basis):
            momentum[tile * path.z.shape[1] + k] = noise[k] * lanes(tiles.present)[tile]
    for k in range(len(tuning.metric_prior)):
        prior, slack = tuning.metric_prior[k], 1.0
        if prior >= n_smooth:
            block, across = (prior - n_smooth) // 2, (prior - n_smooth) % 2
            slack = _SLACK * tuning.stiffness[prior] / chain.prior_df[block]
            slack *= chain.cross_weight[block] if across else 1.0
        elif prior >= 0:
            slack = (
                _SLACK * tuning.stiffness[prior] * chain.smooth_sd[prior] * chain.smooth_sd[prior]
            )
        path.brakes[k] = math.sqrt(min(slack, 1.0))


@kernel
def _drift_shared(tuning: Tuning, path: Trajectory, time: float) -> None:
    """Move `path.position` along the metric's directions, at the speeds in `path.momentum`."""
    momentum, brakes = path.momentum, path.brakes
    velocity, value, edges = lanes(path.ordered), lanes(tuning.metric_value), tuning.metric_edges
    clear(velocity, len(path.ordered) // WIDTH)
    for k in range(len(edges) - 1):
        first, count = tuning.metric_first[k], edges[k + 1] - edges[k]
        add_multiple(velocity + first, momentum[k], value + edges[k], count)
    for k in range(len(edges) - 1):
        path.position[tuning.metric_order[k]] += time * brakes[k] * path.ordered[k]


@kernel
def _kick_shared(tuning: Tuning, path: Trajectory, time: float) -> None:
    """Push `path.momentum` by the part of `path.gradient` along each direction."""
    momentum, brakes = path.momentum, path.brakes
    force, value, edges = lanes(path.ordered), lanes(tuning.metric_value), tuning.metric_edges
    for k in range(len(edges) - 1):
        path.ordered[k] = brakes[k] * path.gradient[tuning.metric_order[k]]
    for k in range(len(edges) - 1):
        first, count = tuning.metric_first[k], edges[k + 1] - edges[k]
        momentum[k] += time * total(dot(force + first, value + edges[k], count))


@inline
def _advance_tile(
    tiles: Tiles,
    panels: Panels,
    chain: Chain,
    tuning: Tuning,
    path: Trajectory,
    tile: int,
    drift: float,
    kick: float,
) -> None:
    """Drift each z, then kick it; add the shared parameters' gradient to `path.gradient_sums`."""
    n_beta, _, _, relative = offsets(chain)
    size, root = path.z.shape[1], path.root_panels
    first, column = panels.triangle_first_entry, panels.triangle_column
    x, by_x, by_z = lanes(path.x), lanes(path.by_x), lanes(path.by_z)
    change, sums = lanes(path.change), lanes(path.gradient_sums)
    z, momentum = lanes(path.z) + tile * size, lanes(path.z_momentum) + tile * size
    metric = lanes(tuning.subject_metric) + tile * len(root)
    factor = lanes(panels.factor) + tile * n_beta
    for k in range(size):
        change[k] = drift * momentum[k]
    add_transposed_times(metric, first, column, change, z)
    for j in range(n_beta):
        x[j] = factor[j] * path.position[j]
    times(root, first, column, z, x + n_beta)
    clear(by_x, n_beta + size)
    add_gradient(tiles, panels, tile, path, sums + n_beta)
    for j in range(n_beta):
        sums[j] += by_x[j] * factor[j]
    add_outer(by_x + n_beta, z, first, sums + relative)
    for k in range(size):
        by_z[k] = -z[k]
    add_transposed_times(root, first, column, by_x + n_beta, by_z)
    times(metric, first, column, by_z, change)
    add_multiple(momentum, kick, change, size)


@kernel
def _advance_subjects(
    tiles: Tiles,
    panels: Panels,
    structure: Structure,
    chain: Chain,
    tuning: Tuning,
    path: Trajectory,
    drift: float,
    kick: float,
    backwards: bool,
) -> None:
    """Advance every tile; leave the gradients in `path.gradient_sums` and `path.by_root`.

    Passes alternate in direction, so that each starts with the tiles that are still in the cache.
    """
    n_beta, _, _, relative = offsets(chain)
    sums, value, position = lanes(path.gradient_sums), lanes(panels.value), panels.triangle_position
    beta, common, by_common = lanes(path.beta), lanes(path.common), lanes(path.by_common)
    for j in range(n_beta):
        beta[j] = path.position[j]
    for k in range(len(chain.root)):
        for j in range(structure.block_start[k], k + 1):
            path.root_panels[position[k, j]] = path.root[k, j]
    clear(sums, len(path.gradient_sums))
    n_layouts = len(tiles.first_tile) - 1
    for turn in range(n_layouts):
        layout = n_layouts - 1 - turn if backwards else turn
        own = panels.first_panel[tiles.first_tile[layout]]
        entries = panels.first_common[own[0] : own[-1] + 1]
        times(value, entries, panels.column, beta, common)
        clear(by_common, HEIGHT * (len(entries) - 1))
        first, stop = tiles.first_tile[layout], tiles.first_tile[layout + 1]
        for k in range(stop - first):
            tile = stop - 1 - k if backwards else first + k
            _advance_tile(tiles, panels, chain, tuning, path, tile, drift, kick)
        add_transposed_times(value, entries, panels.column, by_common, sums)
    for k in range(len(chain.root)):
        for j in range(structure.block_start[k], k + 1):
            path.by_root[k, j] = total(sums[relative + position[k, j]])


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


@merged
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
    enter(tiles, structure, chain, path)
    _set_off(tiles, structure, chain, tuning, path)
    gain = _kinetic_energy(tuning, path)
    for stage in range(last + 1):
        end = (stage == last) - (stage == 0)
        drift = 0.0 if stage == 0 else step * _DRIFTS[(stage - 1) % 3]
        kick = step * (_KICK if end else _KICKS[(stage - 1) % 3])
        _drift_shared(tuning, path, drift)
        log_prior = unpack(tiles, structure, chain, path)
        backwards = stage % 2 == 1
        _advance_subjects(tiles, panels, structure, chain, tuning, path, drift, kick, backwards)
        log_prior += finish_coefficients(tiles, structure, chain, path)
        log_prior += finish_covariance(structure, chain, path)
        _kick_shared(tuning, path, kick)
        if not math.isfinite(log_prior):
            return 0.0, stage + 1
        if end:
            transform(path.root, structure.block_start, path.z, path.alpha)
            gain += end * log_likelihood(tiles, path)
            gain += end * (log_prior - _half_squares(path.z))
    gain -= _kinetic_energy(tuning, path)
    if not math.isfinite(gain):
        return 0.0, last + 1
    if accepts(chain.rng, gain):
        leave(structure, chain, path)
    return math.exp(min(gain, 0.0)), last + 1
