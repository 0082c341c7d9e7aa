"""The sweep, and the compiled loops around it."""

import math

import numpy as np

from fdmix.sampler.gibbs.coefficients import draw_beta, draw_smoothness, integrate_alpha
from fdmix.sampler.gibbs.covariance import (
    confirm_sigma,
    draw_hyper,
    draw_sigma,
    remember_sigma,
    sum_squares,
)
from fdmix.sampler.gibbs.latent import draw_latent
from fdmix.sampler.gibbs.noise import draw_noise
from fdmix.sampler.gibbs.subjects import draw_alpha, factorise_layouts, project_subjects
from fdmix.sampler.machinery.compilation import by_pointer, entry, kernel
from fdmix.sampler.machinery.lanes import WIDTH
from fdmix.sampler.packing.panels import Panels
from fdmix.sampler.packing.state import Chain, Draws, Tuning
from fdmix.sampler.packing.structure import Structure
from fdmix.sampler.packing.tiles import Tiles
from fdmix.sampler.packing.workspace import Scratch, Trajectory
from fdmix.sampler.trajectory.integrator import move_jointly
from fdmix.sampler.tuning.pace import TARGET_ACCEPTANCE


@kernel
def sweep(
    tiles: Tiles,
    panels: Panels,
    structure: Structure,
    chain: Chain,
    tuning: Tuning,
    scratch: Scratch,
    path: Trajectory,
    gain: float,
) -> tuple[float, int]:
    """Update everything once. The numbers are the paper's steps."""
    outcome = move_jointly(tiles, panels, structure, chain, tuning, path)
    draw_latent(tiles, chain, scratch, tuning.information)  # 2
    integrate_alpha(tiles, chain, scratch)
    for _ in range(3 if len(chain.smooth_sd) else 1):  # cheap, now that alpha is integrated out
        draw_beta(structure, chain, scratch)  # 3
        draw_smoothness(structure, chain, scratch)
    project_subjects(tiles, chain, scratch)
    draw_alpha(tiles, chain, scratch, 1.0)  # 4
    sum_squares(structure, chain, scratch)
    remember_sigma(structure, chain, scratch)
    draw_hyper(structure, chain, tuning, scratch, gain)
    draw_sigma(structure, chain, scratch)  # 5
    confirm_sigma(structure, chain, scratch)
    draw_noise(tiles, structure, chain, scratch)  # 6
    return outcome


@kernel
def _store(source: np.ndarray, out: np.ndarray, draw: int) -> float:
    """Copy a vector into a row, and return its sum."""
    result = 0.0
    for k in range(min(len(source), out.shape[1])):
        out[draw, k] = source[k]
        result += source[k]
    return result


@kernel
def _store_subjects(source: np.ndarray, position: np.ndarray, out: np.ndarray) -> None:
    for subject in range(len(out)):
        tile, lane = position[subject] // WIDTH, position[subject] % WIDTH
        for k in range(out.shape[1]):
            out[subject, k] = source[tile, k, lane]


@entry
def run(
    tiles: Tiles,
    panels: Panels,
    structure: Structure,
    chain: Chain,
    tuning: Tuning,
    scratch: Scratch,
    trajectory: Trajectory,
    n_sweeps: np.ndarray,
    position: np.ndarray,
    out: Draws,
) -> int:
    """Fill `out` with draws, each after its `n_sweeps`; return how many came before any failure."""
    data, single, priors = by_pointer(tiles), by_pointer(panels), by_pointer(structure)
    state, tuned, space = by_pointer(chain), by_pointer(tuning), by_pointer(scratch)
    path = by_pointer(trajectory)
    for draw in range(len(out.beta)):
        for _ in range(n_sweeps[draw]):
            gain = 0.0
            if len(tuning.information):
                tuning.n_adapted[0] += 1
                gain = 1.5 * (tuning.n_adapted[0] + 2.0) ** -0.75
            acceptance, n_gradients = sweep(data, single, priors, state, tuned, space, path, gain)
            step_size = tuning.step_size[0] * math.exp(gain * (acceptance - TARGET_ACCEPTANCE))
            tuning.step_size[0] = min(max(step_size, 1e-3), 3.0)
            out.acceptance_rate[draw] += acceptance / n_sweeps[draw]
            out.gradients[draw] += n_gradients
        out.sweeps[draw], out.step_size[draw] = n_sweeps[draw], tuning.step_size[0]
        check = _store(chain.beta, out.beta, draw)
        check += _store(chain.noise_variance, out.noise_variance, draw)
        check += _store(chain.cutpoints, out.cutpoints, draw)
        check += _store(chain.smooth_sd, out.smooth_sd, draw)
        check += _store(chain.prior_df, out.prior_df, draw)
        check += _store(chain.cross_weight, out.cross_weight, draw)
        check += _store(chain.hyper, out.hyper, draw)
        for k in range(len(chain.root)):
            check += _store(chain.root[k], out.root[draw], k)
        _store_subjects(chain.alpha, position, out.alpha[draw])
        if not math.isfinite(check):
            return draw
    return len(out.beta)


@entry
def run_conditional(
    tiles: Tiles,
    chain: Chain,
    scratch: Scratch,
    n_sweeps: np.ndarray,
    position: np.ndarray,
    draws: Draws,
    alpha_mean: np.ndarray,
) -> None:
    """Fill `draws.alpha`: for each draw of the rest, alternate between W and alpha."""
    data, state, space = by_pointer(tiles), by_pointer(chain), by_pointer(scratch)
    for draw in range(len(draws.beta)):
        for j in range(len(chain.beta)):
            chain.beta[j] = draws.beta[draw, j]
        for p in range(len(chain.noise_variance)):
            chain.noise_variance[p] = draws.noise_variance[draw, p]
        for k in range(len(chain.cutpoints)):
            chain.cutpoints[k] = draws.cutpoints[draw, k]
        for k in range(len(chain.root)):
            _store(draws.root[draw, k], chain.root, k)
        factorise_layouts(data, state, space)
        for remaining in range(n_sweeps[draw], 0, -1):
            draw_latent(data, state, space, scratch.latent[:0])
            project_subjects(data, state, space)
            if remaining == 1:
                draw_alpha(data, state, space, 0.0)
                _store_subjects(chain.alpha, position, alpha_mean[draw])
            draw_alpha(data, state, space, 1.0)
        _store_subjects(chain.alpha, position, draws.alpha[draw])
