"""Hamiltonian moves of a level's gamma along with its Sigma, in the subjects' coordinates.

`move_level` is for a level with little variance beside the levels within it, which it integrates
out. `move_together` is for data that tell much less than W does, which it integrates out instead.
A level's `path.by_alpha` has room for all of its tiles, and holds gamma until it holds the
derivatives by it.
"""

import math

import numpy as np

from fdmix.sampler.machinery.compilation import inline, kernel
from fdmix.sampler.machinery.lanes import WIDTH, LaneArray, flat, lanes, spread, total
from fdmix.sampler.machinery.linalg import clear, dot
from fdmix.sampler.machinery.matrices import transpose
from fdmix.sampler.machinery.pointers import Several
from fdmix.sampler.machinery.products import add_outer, times
from fdmix.sampler.packing.groups import Groups, add_up, hand_down
from fdmix.sampler.packing.panels import Panels
from fdmix.sampler.packing.state import Chain, Tuning
from fdmix.sampler.packing.structure import Structure
from fdmix.sampler.packing.tiles import Tiles
from fdmix.sampler.packing.workspace import Trajectory
from fdmix.sampler.priors.coefficients import add_gradients, share_variance
from fdmix.sampler.trajectory.coordinates import leave, unpack
from fdmix.sampler.trajectory.integrator import (
    alpha_at,
    decide,
    finish_stage,
    kinetic_energy,
    pass_over_data,
    plan,
    set_off,
    stage_of,
)
from fdmix.sampler.trajectory.subjects import push, write_root_panels


@kernel
def _unpack_gamma(level: Groups, tuning: Tuning) -> float:
    """Do as `unpack`, and write gamma to `path.by_alpha`."""
    path, first, column = level.path, level.panels.square_first_entry, level.panels.square_column
    result, size = unpack(level.tiles, level.structure, level.chain, tuning, path), path.z.shape[1]
    write_root_panels(path)
    for tile in range(len(path.z)):
        z, gamma = lanes(path.z) + tile * size, lanes(path.by_alpha) + tile * size
        times(flat(path.root_panels), first, column, z, gamma)
    return result


@kernel
def _advance_groups(
    level: Groups, tuning: Tuning, owner: Chain, beta: np.ndarray, kick: float, drift: float
) -> float:
    """Kick and drift each z by `path.by_alpha`, and prepare for `finish_stage`.

    Return the terms of beta's log prior that involve Sigma.
    """
    path, (n_tiles, size, _) = level.path, level.path.z.shape
    clear(lanes(path.work), path.work.size // WIDTH)
    add_outer(lanes(path.by_alpha), lanes(path.z), size, n_tiles, path.work)
    transpose(path.work, path.by_root)
    for tile in range(n_tiles):
        push(level.panels, tuning, path, tile, tile, kick, drift)
    return add_gradients(level.structure, owner, beta, path.root, path.work, beta[:0], path.by_root)


@inline
def _precision(level: Groups, tile: int, k: int) -> LaneArray:
    """Return a row of the precision that a tile's messages give gamma."""
    _, n_rows, width, _ = level.received.shape
    row = (tile + 1) * n_rows - 1 - width + level.first_column + k
    return lanes(level.received) + (row * width + level.first_column)


@kernel
def _log_likelihood(level: Groups, gamma: np.ndarray) -> float:
    n_tiles, n_basis, _ = gamma.shape
    result = spread(0.0)
    for tile in range(n_tiles):
        own, linear = lanes(gamma) + tile * n_basis, lanes(level.scratch.evidence) + tile * n_basis
        for k in range(n_basis):
            result += own[k] * (linear[k] - 0.5 * dot(_precision(level, tile, k), own, n_basis))
    return total(result)


@kernel
def _differentiate(level: Groups) -> None:
    """Replace gamma in `path.by_alpha` by the derivatives of `_log_likelihood`."""
    path, n_basis = level.path, len(level.chain.root)
    for tile in range(len(path.z)):
        own, gamma = lanes(path.by_alpha) + tile * path.z.shape[1], lanes(path.coefficients)
        for k in range(n_basis):
            gamma[k] = own[k]
        for k in range(n_basis):
            linear = lanes(level.scratch.evidence)[tile * n_basis + k]
            own[k] = linear - dot(_precision(level, tile, k), gamma, n_basis)


@kernel
def move_level(level: Groups, owner: Chain) -> float:
    """Follow a trajectory under the likelihood of `draw_gamma`; return its acceptance."""
    structure, chain, tuning, path = level.structure, level.chain, level.tuning, level.path
    step, last = plan(chain.rng, tuning)
    if last == 0:
        return 1.0
    gain = set_off(level.tiles, structure, chain, tuning, path)
    for stage in range(last + 1):
        end, kick, drift = stage_of(stage, last, step)
        density = _unpack_gamma(level, tuning)
        if end:
            gamma, log_prior = alpha_at(chain, path, end)
            density += log_prior + _log_likelihood(level, gamma)
        _differentiate(level)
        density += _advance_groups(level, tuning, owner, owner.beta, kick, drift)
        density += finish_stage(structure, chain, tuning, path, kick, drift)
        if not math.isfinite(density):
            return 0.0
        gain += end * density
    accepted, probability = decide(chain.rng, gain - kinetic_energy(tuning, path))
    if accepted:
        leave(chain, path)
    return probability


@kernel
def _unpack_levels(levels: Several, seats: np.ndarray, subjects: Trajectory, end: int) -> float:
    """Write what the subjects inherit at this stage; return the levels' log priors but U's."""
    result = 0.0
    clear(lanes(subjects.rough_inherited), subjects.inherited.size // WIDTH)
    clear(lanes(subjects.inherited), subjects.inherited.size // WIDTH if end else 0)
    for k in range(len(levels)):
        level = levels[k]
        result += _unpack_gamma(level, level.joint)
        hand_down(level, level.path.by_alpha, seats, subjects.rough_inherited)
        if end:
            gamma, log_prior = alpha_at(level.chain, level.path, end)
            hand_down(level, gamma, seats, subjects.inherited)
            result += log_prior
    return result


@kernel
def _advance_levels(
    levels: Several,
    seats: np.ndarray,
    owner: Chain,
    subjects: Trajectory,
    kick: float,
    drift: float,
) -> float:
    """Advance every level by the subjects' `by_inherited`; return the log priors that U had."""
    result, by_curve = 0.0, subjects.by_inherited
    for k in range(len(levels)):
        level, path = levels[k], levels[k].path
        clear(lanes(path.by_alpha), path.by_alpha.size // WIDTH)
        for tile in range(len(by_curve)):
            first = tile * by_curve.shape[1] + level.first_column
            add_up(level, by_curve, first, len(path.root), seats[tile], path.by_alpha)
        _advance_groups(level, level.joint, owner, subjects.position, kick, drift)
        result += finish_stage(level.structure, level.chain, level.joint, path, kick, drift)
    return result


@kernel
def move_together(
    tiles: Tiles,
    panels: Panels,
    structure: Structure,
    chain: Chain,
    tuning: Tuning,
    path: Trajectory,
    levels: Several,
    seats: np.ndarray,
) -> tuple[float, int]:
    """Do as `move_jointly`, with every level moving too, along its `joint` metric."""
    step, last = plan(chain.rng, tuning)
    if last == 0:
        return 1.0, 0
    gain = set_off(tiles, structure, chain, tuning, path)
    for k in range(len(levels)):
        level = levels[k]
        gain += set_off(level.tiles, level.structure, level.chain, level.joint, level.path)
    for stage in range(last + 1):
        end, kick, drift = stage_of(stage, last, step)
        density = unpack(tiles, structure, chain, tuning, path)
        density += _unpack_levels(levels, seats, path, end)
        share_variance(structure, path.root, path.work, levels, np.bool_(True))
        density += pass_over_data(tiles, panels, structure, chain, tuning, path, stage, last, step)
        density += _advance_levels(levels, seats, chain, path, kick, drift)
        density += finish_stage(structure, chain, tuning, path, kick, drift)
        if not math.isfinite(density):
            return 0.0, stage + 1
        gain += end * density
    for k in range(len(levels)):
        gain -= kinetic_energy(levels[k].joint, levels[k].path)
    accepted, probability = decide(chain.rng, gain - kinetic_energy(tuning, path))
    if accepted:
        leave(chain, path)
        for k in range(len(levels)):
            leave(levels[k].chain, levels[k].path)
    return probability, last + 1
