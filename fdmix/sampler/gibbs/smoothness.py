"""The scales of the smooth terms, and the imaginary subjects of `priors.ties`."""

import math

import numpy as np

from fdmix.sampler.machinery.compilation import kernel
from fdmix.sampler.machinery.lanes import total
from fdmix.sampler.machinery.linalg import add_multiple, clear, dot
from fdmix.sampler.machinery.matrices import n_lanes, row
from fdmix.sampler.machinery.random import normal, uniform
from fdmix.sampler.packing.structure import Structure
from fdmix.sampler.packing.ties import Ties
from fdmix.sampler.priors.ties import (
    curves_of,
    factorise,
    factorise_prior,
    load_curve,
    log_density,
    solve_curve,
    write_covariance,
    write_precision,
)
from fdmix.sampler.state.chain import Chain
from fdmix.sampler.state.workspace import Scratch

_WIDTH, _MOST_TRIES = 1.5, 30  # of a slice of log `shape_sd`, before it shrinks


@kernel
def _of_shapes(ties: Ties, chain: Chain, tied: int) -> float:
    """Return the log density of a term's shapes, or 0 if `tied` is -1."""
    if tied < 0:
        return 0.0
    factorise_prior(ties, chain, tied)
    return log_density(ties, tied, chain.beta)


@kernel
def _mirror_scale(structure: Structure, chain: Chain, term: int, tied: int) -> None:
    """Move a term's half-normal scale across a slice, as `draw_hyper` moves df."""
    ties, count, squares = structure.ties, 0, 0.0
    for j in range(len(chain.beta)):
        if structure.smooth_term[j] == term and ties.term_of[j] < 0:
            count, squares = count + 1, squares + chain.beta[j] * chain.beta[j]
    sd, prior = chain.smooth_sd[term], structure.smooth_sd**-2.0
    ratio = math.exp((0.4 + 0.6 * uniform(chain.rng)) / math.sqrt(count + (tied >= 0)))
    depth, mirrored = math.log(uniform(chain.rng)) + _of_shapes(ties, chain, tied), sd
    for factor in (ratio, 1 / ratio):
        new = sd * factor
        while True:
            chain.smooth_sd[term] = new
            gain = (squares / (sd * new * sd * new) - prior) * (new * new - sd * sd) / 2
            gain += (1 - count) * math.log(new / sd) + _of_shapes(ties, chain, tied)
            if not gain > depth:
                break
            new, mirrored = new * factor, mirrored * factor
    chain.smooth_sd[term] = mirrored


@kernel
def _draw_shape_sd(ties: Ties, chain: Chain, tied: int) -> None:
    """Update a term's `shape_sd` by Neal's (2003) slice sampling of its log."""
    sd, level = chain.shape_sd[tied], math.log(uniform(chain.rng)) + _of_shapes(ties, chain, tied)
    low = -_WIDTH * uniform(chain.rng)
    low, high = max(low, math.log(ties.least_sd / sd)), low + _WIDTH
    for _ in range(_MOST_TRIES):
        shift = low + (high - low) * uniform(chain.rng)
        chain.shape_sd[tied] = sd * math.exp(shift)
        if _of_shapes(ties, chain, tied) - shift > level:
            return
        low, high = (shift, high) if shift < 0 else (low, shift)
    chain.shape_sd[tied] = sd


@kernel
def _solve_perturbed(ties: Ties, rng: np.ndarray, tied: int) -> None:
    """Do as `solve_curve`, after taking off a normal vector whose root is `ties.factor`."""
    size = ties.n_shapes[tied]
    for k in range(size):
        add_multiple(row(ties.vectors, 0), -normal(rng), row(ties.factor, k), n_lanes(size))
    solve_curve(ties, tied)


@kernel
def _draw_smooth_parts(ties: Ties, chain: Chain, tied: int, out: np.ndarray) -> None:
    """Draw the smooth part of a term's shapes given their sum, by correcting a prior draw."""
    weight, sd = chain.shape_sd[tied] ** 2, chain.smooth_sd[ties.penalty_of[tied]]
    write_precision(ties, chain, tied)
    factorise(ties, tied, weight, weight, 0.0)
    for curve in curves_of(ties, tied):
        load_curve(ties, tied, curve, chain.beta)
        for k in range(ties.n_shapes[tied]):
            out[ties.columns[curve, k]] = sd * normal(chain.rng)
            ties.vectors[0, k] -= out[ties.columns[curve, k]]
        _solve_perturbed(ties, chain.rng, tied)
        for k in range(ties.n_shapes[tied]):
            out[ties.columns[curve, k]] += sd * sd * ties.vectors[1, k]


@kernel
def _rescale(structure: Structure, chain: Chain, scratch: Scratch, term: int) -> None:
    """Draw a term's scale given the ratios of `scratch.smooth_part` to it."""
    beta, part, likelihood = chain.beta, scratch.smooth_part, scratch.beta_likelihood
    precision, linear = (chain.smooth_sd[term] / structure.smooth_sd) ** 2, 0.0
    for j in range(len(beta)):
        if structure.smooth_term[j] == term:
            linear += part[j] * likelihood[j, len(beta)]
            for k in range(len(beta)):
                precision += part[j] * likelihood[j, k] * part[k]
                linear -= part[j] * likelihood[j, k] * (beta[k] - part[k])
    ratio = (linear + normal(chain.rng) * math.sqrt(precision)) / precision
    chain.smooth_sd[term] *= abs(ratio)
    for j in range(len(beta)):
        beta[j] = beta[j] - part[j] + ratio * part[j]


@kernel
def draw_smoothness(structure: Structure, chain: Chain, scratch: Scratch) -> None:
    """Update each smooth term's scales given its coefficients, then given their ratios to it.

    The first mixes well where the data determine the curve, and the second where they do not.
    It reads `scratch.beta_likelihood`, and what `write_covariance` left.
    """
    for term in range(len(chain.smooth_sd)):
        tied = -1
        for j in range(len(chain.beta)):
            scratch.smooth_part[j] = chain.beta[j] * (structure.smooth_term[j] == term)
            if structure.smooth_term[j] == term:
                tied = max(tied, structure.ties.term_of[j])
        _mirror_scale(structure, chain, term, tied)
        if tied >= 0:
            _draw_shape_sd(structure.ties, chain, tied)
            _draw_smooth_parts(structure.ties, chain, tied, scratch.smooth_part)
        _rescale(structure, chain, scratch, term)


@kernel
def add_imaginary_subjects(ties: Ties, chain: Chain, owner: Chain, squares: np.ndarray) -> None:
    """Draw each curve's imaginary subject or group, and add it to the sum of alpha alpha'.

    Given those, Sigma has its conjugate update. `owner` is the subjects' chain.
    """
    root, z, width = chain.root, row(ties.scores, 0), n_lanes(ties.scores.shape[1])
    write_covariance(ties, root)
    for tied in range(len(ties.smooth_of)):
        scale, spread = owner.shape_sd[tied], ties.spread[ties.smooth_of[tied]]
        write_precision(ties, owner, tied)
        sd = owner.smooth_sd[ties.penalty_of[tied]]
        factorise(ties, tied, 0.0, scale * scale, sd * sd)
        for curve in curves_of(ties, tied):
            clear(z, width)
            for m in range(len(root)):
                ties.scores[0, m] = normal(chain.rng)
            load_curve(ties, tied, curve, owner.beta)
            for k in range(ties.n_shapes[tied]):
                ties.vectors[0, k] -= scale * total(dot(row(spread, k), z, width))
            _solve_perturbed(ties, chain.rng, tied)
            for k in range(ties.n_shapes[tied]):
                add_multiple(z, scale * ties.vectors[1, k], row(spread, k), width)
            for m in range(len(root)):
                ties.scores[1, m] = total(dot(row(root, m), z, width))
            for m in range(len(root)):
                for j in range(m + 1):
                    squares[j, m] += ties.scores[1, j] * ties.scores[1, m]
