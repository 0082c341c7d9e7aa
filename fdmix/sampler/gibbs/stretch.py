"""Stretching a probit's whole latent curve against its noise, with W integrated out.

Where curves are nearly always far from a cutpoint, as when a device is worn all day and never at
night, only the few observations near one tell how large the curves are. Every other update would
take hundreds of sweeps to find that size. This one multiplies beta, the curves, the cutpoints and
all of their scales by one factor, whose log is the `shift`.
"""

import math

from fdmix.sampler.likelihoods.observed import LOG_DENSITY
from fdmix.sampler.likelihoods.parameters import GAP
from fdmix.sampler.machinery.compilation import kernel
from fdmix.sampler.machinery.lanes import total
from fdmix.sampler.machinery.linalg import add_multiple
from fdmix.sampler.machinery.parts import part as compiled_apart
from fdmix.sampler.machinery.random import accepts, uniform
from fdmix.sampler.packing.structure import Structure
from fdmix.sampler.predictor import inherit_from_all, load, publish, through_rows
from fdmix.sampler.priors.centre import sd_log_prior
from fdmix.sampler.priors.coefficients import latent_variance, probit_log_density
from fdmix.sampler.state.blocks import add_blocks, each_block, tiles_in
from fdmix.sampler.state.chain import Chain
from fdmix.sampler.state.desk import Desk
from fdmix.sampler.state.run import Run, Stratum

_WIDTH, _MOST_TRIES = 0.4, 30  # of a slice before it shrinks


@kernel
def _sd_gain(structure: Structure, chain: Chain, probit: int, shift: float) -> float:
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


@compiled_apart
def _weigh_block(run: Run, subjects: Stratum, desk: Desk, block: int) -> None:
    p, alpha, result = run.orders.response[0], subjects.chain.alpha, 0.0
    for tile in tiles_in(subjects, block):
        curve = load(run, subjects, desk, tile)
        add_multiple(curve, 1.0, alpha[tile], alpha.shape[1])
        add_multiple(curve, run.orders.factor[0] - 1, curve, subjects.tiles.width)
        result += total(through_rows(LOG_DENSITY, subjects, desk, desk.exact, tile, p, curve))
    subjects.sums.density[block, 0] = result


@kernel
def log_likelihood(run: Run, p: int, factor: float) -> float:
    """Return one response's at the subjects' point, with all curves times a factor."""
    run.orders.response[0], run.orders.factor[0] = p, factor
    each_block(run, run.strata[0], _weigh_block)
    return add_blocks(run.strata[0].sums.density)[0]


@kernel
def _log_density(run: Run, probit: int, shift: float) -> float:
    """Return that of a shift, with its Jacobian. It leaves the stretched beta and family."""
    subjects = run.strata[0]
    structure, chain, scratch = subjects.structure, subjects.chain, subjects.scratch
    p, factor = structure.probit_response[probit], math.exp(shift)
    beta, family, parameters = scratch.other_beta, scratch.other_family, subjects.tiles.parameters
    result = _sd_gain(structure, chain, probit, shift)
    for j in range(len(beta)):
        beta[j] = chain.beta[j]
    for j in range(structure.probit_start[probit], structure.probit_stop[probit]):
        beta[j] *= factor
        if structure.smooth_term[j] < 0:
            result += shift - (beta[j] / structure.beta_sd) ** 2 / 2
        elif _starts_smooth(structure, j):
            sd = factor * chain.smooth_sd[structure.smooth_term[j]]
            result += shift - (sd / structure.smooth_sd) ** 2 / 2
    curves = latent_variance(structure, probit, chain.root, scratch.work) - 1
    result += probit_log_density(structure, probit, beta, 1 + factor * factor * curves)[0]
    for k in range(len(family)):
        family[k] = chain.family[k]
        if parameters.link[k] == GAP and parameters.first[p] < k < parameters.first[p + 1]:
            family[k] *= factor
            result -= (math.log(family[k] - family[k - 1]) / parameters.scale[k]) ** 2 / 2
    publish(run, beta, family)
    return result + log_likelihood(run, p, factor)


@kernel
def _choose(run: Run, probit: int) -> float:
    """Return a shift by Neal's (2003) slice sampling, as if the levels' priors had no say."""
    rng = run.strata[0].chain.rng
    level, low = _log_density(run, probit, 0.0) + math.log(uniform(rng)), -_WIDTH * uniform(rng)
    high = low + _WIDTH
    for _ in range(_MOST_TRIES):
        shift = low + (high - low) * uniform(rng)
        if _log_density(run, probit, shift) > level:
            return shift
        low, high = (shift, high) if shift < 0 else (low, shift)
    return 0.0


@kernel
def _stretch_stratum(stratum: Stratum, probit: int, shift: float) -> None:
    """Stretch a probit's Sigma and Sigma0 in one stratum, and a level's gamma."""
    structure, chain, factor = stratum.structure, stratum.chain, math.exp(shift)
    for k in range(len(chain.root)):
        if structure.probit_columns[probit, k]:
            for j in range(k + 1):
                chain.root[k, j] *= factor
            for tile in range(len(chain.alpha) if stratum.number else 0):
                chain.alpha[tile, k] *= factor
    for part in range(len(structure.shape_table)):
        if structure.probit_columns[probit, structure.part_edges[part]]:
            chain.hyper[structure.first_hyper[part]] += shift


@compiled_apart
def _stretch_block(run: Run, subjects: Stratum, desk: Desk, block: int) -> None:
    tiles, alpha = subjects.tiles, subjects.chain.alpha
    for tile in tiles_in(subjects, block):
        for k in range(alpha.shape[1]):
            if tiles.source[tiles.n_profiles + k] == run.orders.response[0]:
                alpha[tile, k] *= run.orders.factor[0]


@compiled_apart
def stretch(run: Run, probit: int) -> None:
    """Stretch a probit in every stratum, if the levels' priors accept the subjects' choice."""
    subjects = run.strata[0]
    structure, chain = subjects.structure, subjects.chain
    inherit_from_all(run)
    shift, gain = _choose(run, probit), 0.0
    for k in range(1, len(run.strata)):
        gain += _sd_gain(run.strata[k].structure, run.strata[k].chain, probit, shift)
    if shift == 0 or not accepts(chain.rng, gain):
        return
    for k in range(len(run.strata)):
        _stretch_stratum(run.strata[k], probit, shift)
    run.orders.factor[0] = math.exp(shift)
    each_block(run, subjects, _stretch_block)
    for j in range(structure.probit_start[probit], structure.probit_stop[probit]):
        chain.beta[j] = subjects.scratch.other_beta[j]
        if _starts_smooth(structure, j):
            chain.smooth_sd[structure.smooth_term[j]] *= math.exp(shift)
    for k in range(len(chain.family)):
        chain.family[k] = subjects.scratch.other_family[k]
