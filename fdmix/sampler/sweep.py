"""The sweep, and the compiled loops around it."""

import math
from typing import NamedTuple

import numpy as np

from fdmix.sampler.gibbs.coefficients import integrate_alpha, update_mean
from fdmix.sampler.gibbs.covariance import update_sigma
from fdmix.sampler.gibbs.latent import draw_latent
from fdmix.sampler.gibbs.noise import draw_noise
from fdmix.sampler.gibbs.stretch import choose_stretch, stretch
from fdmix.sampler.gibbs.subjects import draw_alpha, factorise_layouts, project_subjects
from fdmix.sampler.machinery.compilation import entry, kernel
from fdmix.sampler.machinery.lanes import WIDTH
from fdmix.sampler.machinery.pointers import Several, by_pointer
from fdmix.sampler.packing.panels import Panels
from fdmix.sampler.packing.state import Chain, Draws, Tuning
from fdmix.sampler.packing.structure import Structure
from fdmix.sampler.packing.tiles import Tiles
from fdmix.sampler.packing.workspace import Scratch, Trajectory
from fdmix.sampler.trajectory.integrator import move_jointly
from fdmix.sampler.tuning.pace import TARGET_ACCEPTANCE


class Subjects(NamedTuple):
    """All that a run of the subjects reads and writes."""

    tiles: Tiles
    panels: Panels
    structure: Structure
    chain: Chain
    tuning: Tuning
    scratch: Scratch
    path: Trajectory
    position: np.ndarray  # (subject,): among the tiles' lanes
    out: Draws  # with the `sweeps` that each is to take


@kernel
def sweep(subjects: Subjects) -> tuple[float, int]:
    """Update everything once. The numbers are the paper's steps."""
    tiles, panels, structure = subjects.tiles, subjects.panels, subjects.structure
    chain, tuning, scratch, path = subjects.chain, subjects.tuning, subjects.scratch, subjects.path
    gain = next_gain(tuning)
    outcome = move_jointly(tiles, panels, structure, chain, tuning, path)
    adapt_step(tuning, gain, outcome[0])
    for probit in range(len(tuning.stretched)):
        if tuning.stretched[probit]:
            shift = choose_stretch(tiles, structure, chain, scratch, probit)
            stretch(tiles, structure, chain, probit, shift)
    draw_latent(tiles, chain, scratch, tuning.information)  # 2
    integrate_alpha(tiles, chain, scratch)
    update_mean(structure, chain, scratch)  # 3
    project_subjects(tiles, chain, scratch)
    draw_alpha(tiles, chain, scratch, 1.0)  # 4
    update_sigma(structure, chain, tuning, scratch, chain, gain)  # 5
    draw_noise(tiles, structure, chain, scratch)  # 6
    return outcome


@kernel
def next_gain(tuning: Tuning) -> float:
    """Count a sweep, and return how strongly it adapts the steps: not at all after tuning."""
    if not len(tuning.information):
        return 0.0
    tuning.n_adapted[0] += 1
    return 1.5 * (tuning.n_adapted[0] + 2.0) ** -0.75


@kernel
def adapt_step(tuning: Tuning, gain: float, acceptance: float) -> None:
    """Move the step size towards the one with the acceptance that is aimed at."""
    step_size = tuning.step_size[0] * math.exp(gain * (acceptance - TARGET_ACCEPTANCE))
    tuning.step_size[0] = min(max(step_size, 1e-3), 3.0)


@kernel
def count_sweep(out: Draws, draw: int, outcome: tuple[float, int]) -> None:
    """Add a sweep's acceptance and number of gradients to a draw's."""
    out.acceptance_rate[draw] += outcome[0] / out.sweeps[draw]
    out.gradients[draw] += outcome[1]


@kernel
def _store(source: np.ndarray, out: np.ndarray, draw: int) -> float:
    """Copy a vector into a row, and return its sum."""
    result = 0.0
    for k in range(min(len(source), out.shape[1])):
        out[draw, k] = source[k]
        result += source[k]
    return result


@kernel
def store_subjects(source: np.ndarray, position: np.ndarray, out: np.ndarray) -> None:
    """Copy from (tile, basis, lane) to (subject, basis)."""
    for subject in range(len(out)):
        tile, lane = position[subject] // WIDTH, position[subject] % WIDTH
        for k in range(out.shape[1]):
            out[subject, k] = source[tile, k, lane]


@kernel
def load_subjects(source: np.ndarray, position: np.ndarray, out: np.ndarray) -> None:
    """Copy from (subject, basis) to (tile, basis, lane)."""
    for subject in range(len(source)):
        tile, lane = position[subject] // WIDTH, position[subject] % WIDTH
        for k in range(source.shape[1]):
            out[tile, k, lane] = source[subject, k]


@kernel
def store_draw(chain: Chain, tuning: Tuning, position: np.ndarray, out: Draws, draw: int) -> bool:
    """Copy the chain's state into one of the draws; return whether it is finite."""
    out.step_size[draw] = tuning.step_size[0]
    check = _store(chain.beta, out.beta, draw)
    check += _store(chain.noise_variance, out.noise_variance, draw)
    check += _store(chain.cutpoints, out.cutpoints, draw)
    check += _store(chain.smooth_sd, out.smooth_sd, draw)
    check += _store(chain.shape_sd, out.shape_sd, draw)
    check += _store(chain.prior_df, out.prior_df, draw)
    check += _store(chain.cross_weight, out.cross_weight, draw)
    check += _store(chain.hyper, out.hyper, draw)
    for k in range(len(chain.root)):
        check += _store(chain.root[k], out.root[draw], k)
    store_subjects(chain.alpha, position, out.alpha[draw])
    return math.isfinite(check)


@kernel
def load_draw(draws: Draws, draw: int, chain: Chain) -> None:
    """Give the chain one draw's beta, noise, cutpoints and Sigma."""
    for j in range(len(chain.beta)):
        chain.beta[j] = draws.beta[draw, j]
    for p in range(len(chain.noise_variance)):
        chain.noise_variance[p] = draws.noise_variance[draw, p]
    for k in range(len(chain.cutpoints)):
        chain.cutpoints[k] = draws.cutpoints[draw, k]
    for k in range(len(chain.root)):
        _store(draws.root[draw, k], chain.root, k)


@entry
def run(one: Several) -> int:
    """Fill the draws of the one `Subjects`; return how many came before any failure."""
    subjects = one[0]
    out = subjects.out
    for draw in range(len(out.sweeps)):
        for _ in range(int(out.sweeps[draw])):
            count_sweep(out, draw, sweep(subjects))
        if not store_draw(subjects.chain, subjects.tuning, subjects.position, out, draw):
            return draw
    return len(out.sweeps)


@entry
def run_conditional(
    tiles: Tiles,
    chain: Chain,
    scratch: Scratch,
    position: np.ndarray,
    draws: Draws,
    inherited: np.ndarray,
    alpha_mean: np.ndarray,
) -> None:
    """Fill `draws.alpha`: for each draw of the rest, alternate between W and alpha."""
    data, state, space = by_pointer(tiles), by_pointer(chain), by_pointer(scratch)
    given = by_pointer(draws)
    for draw in range(len(draws.sweeps)):
        load_draw(given, draw, state)
        factorise_layouts(data, state, space)
        for remaining in range(int(draws.sweeps[draw]), 0, -1):
            draw_latent(data, state, space, scratch.latent[:0])
            # Only now, since the last draw's alpha fits the data along with the last draw's gamma.
            load_subjects(inherited[draw], position, scratch.inherited)
            project_subjects(data, state, space)
            if remaining == 1:
                draw_alpha(data, state, space, 0.0)
                store_subjects(chain.alpha, position, alpha_mean[draw])
            draw_alpha(data, state, space, 1.0)
        store_subjects(chain.alpha, position, draws.alpha[draw])
