"""Stretching a probit's whole latent curve against its noise, with W integrated out.

Where curves are nearly always far from a cutpoint, as when a device is worn all day and never at
night, only the few observations near one tell how large the curves are. Every other update would
take hundreds of sweeps to find that size. This one multiplies beta, the curves, the cutpoints and
all of their scales by one factor, whose log is the `shift`.
"""

import math

import numpy as np

from fdmix.sampler.machinery.compilation import kernel
from fdmix.sampler.machinery.lanes import lanes, spread, total
from fdmix.sampler.machinery.random import uniform
from fdmix.sampler.machinery.truncated import log_mass, masses, reflect
from fdmix.sampler.packing.layouts import HALF_LINES
from fdmix.sampler.packing.rows import interval, load_coefficients, n_rows, predict, write_offsets
from fdmix.sampler.packing.state import Chain
from fdmix.sampler.packing.structure import Structure
from fdmix.sampler.packing.tiles import Tiles
from fdmix.sampler.packing.workspace import Scratch
from fdmix.sampler.priors.centre import sd_log_prior
from fdmix.sampler.priors.coefficients import latent_variance, probit_log_density
from fdmix.sampler.priors.noise import gap_log_prior

_WIDTH, _MOST_TRIES = 0.4, 30  # of a slice before it shrinks


@kernel
def sd_gain(structure: Structure, chain: Chain, probit: int, shift: float) -> float:
    """Return the change in the log prior of the standard deviations of a probit's parts."""
    result = 0.0
    for part in range(len(structure.shape_table)):
        if structure.probit_columns[probit, structure.part_edges[part]]:
            log_sd = chain.hyper[structure.first_hyper[part]]
            result += sd_log_prior(structure, log_sd + shift) - sd_log_prior(structure, log_sd)
    return result


@kernel
def _starts_smooth(structure: Structure, j: int) -> bool:
    """Return whether a coefficient is the first penalised one of its term."""
    for k in range(j):
        if structure.smooth_term[k] == structure.smooth_term[j]:
            return False
    return structure.smooth_term[j] >= 0


@kernel
def _log_density(
    tiles: Tiles, structure: Structure, chain: Chain, scratch: Scratch, probit: int, shift: float
) -> float:
    """Return that of a shift, with its Jacobian, given the latent means in `scratch.latent`."""
    p, factor, beta = structure.probit_response[probit], math.exp(shift), scratch.stretched_beta
    result = sd_gain(structure, chain, probit, shift)
    for j in range(structure.probit_start[probit], structure.probit_stop[probit]):
        beta[j] = factor * chain.beta[j]
        if structure.smooth_term[j] < 0:
            result += shift - (beta[j] / structure.beta_sd) ** 2 / 2
        elif _starts_smooth(structure, j):
            sd = factor * chain.smooth_sd[structure.smooth_term[j]]
            result += shift - (sd / structure.smooth_sd) ** 2 / 2
    curves = latent_variance(structure, probit, chain.root, scratch.work) - 1
    result += probit_log_density(structure, probit, beta, 1 + factor * factor * curves)[0]
    for k in range(tiles.first_cutpoint[p] + 1, tiles.first_cutpoint[p + 1]):
        result += gap_log_prior(math.log(chain.cutpoints[k] - chain.cutpoints[k - 1]) + shift)[0]
    likelihood, bounded = spread(0.0), tiles.kind[p] != HALF_LINES
    for tile in range(len(chain.alpha)):
        first = tiles.first_slot[tile, p]
        for slot in range(first, first + n_rows(tiles, tile, p)):
            (low, high), mean = (
                interval(tiles, p, slot, chain.cutpoints),
                lanes(scratch.latent)[slot],
            )
            _, near, far = reflect((low - mean) * factor, (high - mean) * factor)
            likelihood += log_mass(near, masses(near, far, bounded)[1])
    return result + total(likelihood)


@kernel
def choose_stretch(
    tiles: Tiles, structure: Structure, chain: Chain, scratch: Scratch, probit: int
) -> float:
    """Return a shift, by Neal's (2003) slice sampling. It overwrites `scratch.latent`."""
    p, x = structure.probit_response[probit], lanes(scratch.coefficients)
    write_offsets(tiles, chain.beta, scratch.offsets)
    for tile in range(len(chain.alpha)):
        load_coefficients(tiles, tile, chain.beta, chain.alpha, scratch.inherited, x)
        predict(
            tiles, tile, p, x, scratch.offsets, lanes(scratch.latent) + tiles.first_slot[tile, p]
        )
    level = _log_density(tiles, structure, chain, scratch, probit, np.float64(0))
    level, low = level + math.log(uniform(chain.rng)), -_WIDTH * uniform(chain.rng)
    high = low + _WIDTH
    for _ in range(_MOST_TRIES):
        shift = low + (high - low) * uniform(chain.rng)
        if _log_density(tiles, structure, chain, scratch, probit, shift) > level:
            return shift
        low, high = (shift, high) if shift < 0 else (low, shift)
    return 0.0


@kernel
def stretch_curves(structure: Structure, chain: Chain, probit: int, shift: float) -> None:
    """Stretch a probit's alpha, Sigma and Sigma0, of the subjects or of one level."""
    factor, n_basis = math.exp(shift), len(chain.root)
    for k in range(n_basis):
        if structure.probit_columns[probit, k]:
            for j in range(k + 1):
                chain.root[k, j] *= factor
            for tile in range(len(chain.alpha)):
                lanes(chain.alpha)[tile * n_basis + k] *= factor
    for part in range(len(structure.shape_table)):
        if structure.probit_columns[probit, structure.part_edges[part]]:
            chain.hyper[structure.first_hyper[part]] += shift


@kernel
def stretch(tiles: Tiles, structure: Structure, chain: Chain, probit: int, shift: float) -> None:
    """Stretch all that the subjects' chain holds of a probit."""
    p, factor = structure.probit_response[probit], math.exp(shift)
    stretch_curves(structure, chain, probit, shift)
    for j in range(structure.probit_start[probit], structure.probit_stop[probit]):
        chain.beta[j] *= factor
        if _starts_smooth(structure, j):
            chain.smooth_sd[structure.smooth_term[j]] *= factor
    for k in range(tiles.first_cutpoint[p], tiles.first_cutpoint[p + 1]):
        chain.cutpoints[k] *= factor
