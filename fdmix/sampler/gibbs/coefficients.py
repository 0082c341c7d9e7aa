"""beta given W, with the curves of one nest integrated out."""

import numpy as np

from fdmix.sampler.gibbs.smoothness import draw_normal, draw_terms
from fdmix.sampler.likelihoods.parameters import noise_precision
from fdmix.sampler.machinery.compilation import kernel
from fdmix.sampler.machinery.matrices import copy, factorise_block
from fdmix.sampler.packing.structure import Structure
from fdmix.sampler.predictor import multiplier, publish
from fdmix.sampler.priors.coefficients import add_precision
from fdmix.sampler.priors.ties import write_covariance
from fdmix.sampler.state.blocks import add_blocks, wipe
from fdmix.sampler.state.chain import Chain
from fdmix.sampler.state.run import Run, Stratum
from fdmix.sampler.state.workspace import Scratch


@kernel
def _without_curves(subjects: Stratum, out: np.ndarray) -> None:
    """Write U' P U, and then U' P W as a last column; P is the noise's precision."""
    tiles, n_beta = subjects.tiles, subjects.tiles.n_beta
    wipe(out)
    for p in range(len(tiles.kind)):
        precision = noise_precision(tiles.parameters, subjects.point.family, p)
        gram = tiles.grams.design[max(p + 1 - tiles.first_hazard, 0)]
        for j in range(n_beta):
            if tiles.owner[j] == p or p >= tiles.first_hazard:
                weight = precision * multiplier(subjects, p, tiles.owner[j])
                out[j, n_beta] += weight * subjects.projections.by_beta[p, j]
                for k in range(n_beta):
                    out[j, k] += weight * multiplier(subjects, p, tiles.owner[k]) * gram[j, k]


@kernel
def _write_likelihood(run: Run, nest: int) -> None:
    """Write `scratch.beta_likelihood`: the precision U' V^-1 U, and then U' V^-1 W as a column."""
    subjects = run.strata[0]
    out, beta = subjects.scratch.beta_likelihood, subjects.chain.beta
    _without_curves(subjects, out)
    for place in range(run.depths[nest]):
        sums = run.strata[run.nests[nest, place]].sums
        half, linear = add_blocks(sums.precision), add_blocks(sums.beta)[0]
        for j in range(len(beta)):
            change = linear[j]  # which the passes took at the present beta
            for k in range(len(beta)):
                lost = half[j, k] + half[k, j]
                out[j, k] -= lost
                change -= lost * beta[k]
            out[j, len(beta)] += change


@kernel
def _draw_beta(structure: Structure, chain: Chain, scratch: Scratch) -> None:
    """Draw beta from its prior and `scratch.beta_likelihood`: the paper's step 3."""
    n_beta, factor = len(chain.beta), scratch.beta_factor
    copy(scratch.beta_likelihood, factor)
    add_precision(structure, chain, scratch.work, factor)
    factorise_block(factor, 0, n_beta + 1)  # which also whitens the last column
    draw_normal(chain.rng, factor, n_beta, chain.beta)


@kernel
def update_mean(run: Run, nest: int) -> None:
    """Update beta and the smooth terms' scales after `integrate_nest`, and tell the nest."""
    subjects = run.strata[0]
    structure, chain, scratch = subjects.structure, subjects.chain, subjects.scratch
    _write_likelihood(run, nest)
    write_covariance(structure.ties, chain.root)
    if len(chain.smooth_sd):
        draw_terms(structure, chain, scratch)
    _draw_beta(structure, chain, scratch)
    for place in range(1, run.depths[nest]):
        change = run.strata[run.nests[nest, place]].point.beta
        for j in range(len(change)):
            change[j] = chain.beta[j] - subjects.point.beta[j]
    publish(run, chain.beta, chain.family)
