"""The scales of the smooth terms, and the imaginary subjects of `priors.ties`."""

import math

import numpy as np

from fdmix.sampler.machinery.compilation import kernel
from fdmix.sampler.machinery.lanes import total
from fdmix.sampler.machinery.linalg import add_multiple, assign, clear, dot
from fdmix.sampler.machinery.matrices import factorise_block, n_lanes, row
from fdmix.sampler.machinery.parts import part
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

_WIDTH, _WIDE = 1.5, 3.0  # of a slice of a log scale, given its coefficients and without them
_MOST_TRIES = 30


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
def tied_number(structure: Structure, term: int) -> int:
    """Return a smooth term's number among the tied ones, or -1."""
    for tied in range(len(structure.ties.penalty_of)):
        if structure.ties.penalty_of[tied] == term:
            return tied
    return -1


@kernel
def log_prior_of_term(structure: Structure, chain: Chain, term: int) -> float:
    """Return that of its coefficients and the logs of its scales, after `write_covariance`."""
    tied, sd = tied_number(structure, term), chain.smooth_sd[term]
    result = math.log(sd) - (sd / structure.smooth_sd) ** 2 / 2
    for j in range(len(chain.beta)):
        if structure.smooth_term[j] == term and structure.ties.term_of[j] < 0:
            result -= math.log(sd) + (chain.beta[j] / sd) ** 2 / 2
    if tied >= 0:
        result += _of_shapes(structure.ties, chain, tied) - math.log(chain.shape_sd[tied])
    return result


@part
def draw_scales(structure: Structure, chain: Chain) -> None:
    """Update each smooth term's scales given its coefficients, in a sweep that holds beta."""
    write_covariance(structure.ties, chain.root)
    for term in range(len(chain.smooth_sd)):
        tied = tied_number(structure, term)
        _mirror_scale(structure, chain, term, tied)
        if tied >= 0:
            _draw_shape_sd(structure.ties, chain, tied)


@kernel
def log_marginal(
    structure: Structure, chain: Chain, scratch: Scratch, term: int, count: int
) -> float:
    """Return the log density of the logs of a term's scales, without its `count` coefficients.

    It leaves the factor of those coefficients' precision, and their whitened mean as a last column.
    """
    ties, tied, sd = structure.ties, tied_number(structure, term), chain.smooth_sd[term]
    factor, places = scratch.beta_factor, scratch.term_place
    result = math.log(sd) - (sd / structure.smooth_sd) ** 2 / 2
    for k in range(count + 1):
        assign(row(factor, k), row(scratch.term_likelihood, k), n_lanes(count + 1))
    for j in range(len(chain.beta)):
        if structure.smooth_term[j] == term and ties.term_of[j] < 0:
            factor[places[j], places[j]] += 1 / (sd * sd)
            result -= math.log(sd)
    if tied >= 0:
        write_precision(ties, chain, tied)
        result -= math.log(chain.shape_sd[tied])
        for curve in curves_of(ties, tied):
            columns = ties.columns[curve]
            for k in range(ties.n_shapes[tied]):
                result -= math.log(ties.factor[k, k])
                for j in range(ties.n_shapes[tied]):
                    factor[places[columns[k]], places[columns[j]]] += ties.precision[k, j]
    factorise_block(factor, 0, count + 1)
    for k in range(count):
        result += factor[k, count] * factor[k, count] / 2 - math.log(factor[k, k])
    return result


@kernel
def _slice_scale(
    structure: Structure,
    chain: Chain,
    scratch: Scratch,
    term: int,
    count: int,
    scale: np.ndarray,
    least: float,
    now: float,
) -> float:
    """Update `scale[0]` by slice sampling of its log; return the `log_marginal` that it leaves."""
    before, level = scale[0], now + math.log(uniform(chain.rng))
    low = -_WIDE * uniform(chain.rng)
    low, high = max(low, math.log(least / before)), low + _WIDE
    for _ in range(_MOST_TRIES):
        shift = low + (high - low) * uniform(chain.rng)
        scale[0] = before * math.exp(shift)
        now = log_marginal(structure, chain, scratch, term, count)
        if now > level:
            return now
        low, high = (shift, high) if shift < 0 else (low, shift)
    scale[0] = before
    return log_marginal(structure, chain, scratch, term, count)


@kernel
def isolate(structure: Structure, chain: Chain, scratch: Scratch, term: int) -> int:
    """Write the likelihood of a term's coefficients given the others, and return their number."""
    whole, own, places = scratch.beta_likelihood, scratch.term_likelihood, scratch.term_place
    n_beta, count = len(chain.beta), 0
    for j in range(n_beta):
        places[j] = count if structure.smooth_term[j] == term else -1
        count += places[j] >= 0
    for j in range(n_beta):
        if places[j] >= 0:
            linear = whole[j, n_beta]
            for k in range(n_beta):
                if places[k] >= 0:
                    own[places[j], places[k]] = whole[j, k]
                else:
                    linear -= whole[j, k] * chain.beta[k]
            own[places[j], count] = linear
    return count


@kernel
def draw_normal(rng: np.ndarray, factor: np.ndarray, count: int, out: np.ndarray) -> None:
    """Draw a normal vector, given its precision's factor and its whitened mean as a last column."""
    for j in range(count - 1, -1, -1):
        value = factor[j, count] + normal(rng)
        for k in range(j + 1, count):
            value -= factor[j, k] * out[k]
        out[j] = value / factor[j, j]


@part
def draw_terms(structure: Structure, chain: Chain, scratch: Scratch) -> None:
    """Update each smooth term's scales with its coefficients integrated out, and then those.

    Given the coefficients, a scale hardly moves where many of them are too fine for the data. It
    reads `scratch.beta_likelihood`, and what `write_covariance` left.
    """
    for term in range(len(chain.smooth_sd)):
        count, tied = isolate(structure, chain, scratch, term), tied_number(structure, term)
        now = log_marginal(structure, chain, scratch, term, count)
        now = _slice_scale(structure, chain, scratch, term, count, chain.smooth_sd[term:], 0.0, now)
        if tied >= 0:
            scale, least = chain.shape_sd[tied:], structure.ties.least_sd
            _slice_scale(structure, chain, scratch, term, count, scale, least, now)
        draw_normal(chain.rng, scratch.beta_factor, count, scratch.other_beta)
        for j in range(len(chain.beta)):
            if scratch.term_place[j] >= 0:
                chain.beta[j] = scratch.other_beta[scratch.term_place[j]]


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
