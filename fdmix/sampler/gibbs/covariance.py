"""Sigma and its hyperparameters, given alpha."""

import math

import numpy as np

from fdmix.sampler.gibbs.smoothness import add_imaginary_subjects
from fdmix.sampler.machinery.compilation import kernel
from fdmix.sampler.machinery.matrices import copy, copy_vector, invert, transpose
from fdmix.sampler.machinery.random import accepts, gamma, normal, uniform
from fdmix.sampler.packing.structure import Structure
from fdmix.sampler.priors.centre import extent, write_centre, write_shape
from fdmix.sampler.priors.coefficients import latent_variance, probit_log_density
from fdmix.sampler.priors.wishart import (
    LEAST_CROSS_WEIGHT,
    factorise_scale,
    log_marginal,
    mean_precision,
    row_df,
    sample_size,
    strengths,
)
from fdmix.sampler.state.chain import Chain, Tuning
from fdmix.sampler.state.run import Stratum
from fdmix.sampler.state.workspace import Scratch

_LATTICE_POINTS, _MOST_POINTS = 3.0, 24  # in a slice: on average, and before it is given up
_LONGEST_STEP, _LONGEST_TUNING_JUMP = 5.0, 3.0


@kernel
def _mean_log_diagonal(
    structure: Structure, hyper: np.ndarray, part: int, root: np.ndarray
) -> float:
    """Write a part's block of F to `root`, and return its log determinant per row."""
    write_shape(structure, hyper, part, root)
    (start, size), result = extent(structure, part), 0.0
    for j in range(start, start + size):
        result += math.log(root[j, j])
    return result / size


@kernel
def _shift_shape(
    structure: Structure, hyper: np.ndarray, k: int, step: float, root: np.ndarray
) -> None:
    """Add `step` to one hyperparameter. Unless it is the scale, that keeps the determinant.

    The data fix the determinant far better than the scale, which trades off against the range.
    """
    part = 0
    while structure.first_hyper[part + 1] <= k:
        part += 1
    scale = structure.first_hyper[part]
    if k == scale:
        hyper[k] += step
        return
    before = _mean_log_diagonal(structure, hyper, part, root)
    hyper[k] += step
    hyper[scale] -= _mean_log_diagonal(structure, hyper, part, root) - before


@kernel
def _rescale(structure: Structure, chain: Chain, block: int, sign: float) -> None:
    """Divide Sigma0, or with a `sign` of 1 multiply it, by the mean diagonal of (T T')^-1."""
    for part in range(structure.first_part[block], structure.first_part[block + 1]):
        shift = math.log(mean_precision(structure, chain, block, part)) / 2
        chain.hyper[structure.first_hyper[part]] += sign * shift


@kernel
def _shift_strength(
    structure: Structure, chain: Chain, block: int, which: int, step: float
) -> None:
    """Add `step` to log(c - 1), or if `which` is 1 to log w; the mean of Sigma's inverse stays."""
    _rescale(structure, chain, block, -1.0)
    if which == 0:
        c = strengths(structure, chain, block)[0]
        chain.prior_df[block] += (c - 1) * math.expm1(step)
    else:
        chain.cross_weight[block] *= math.exp(step)
    _rescale(structure, chain, block, 1.0)


@kernel
def _step_shape(
    structure: Structure,
    chain: Chain,
    scratch: Scratch,
    block: int,
    k: int,
    step: float,
    now: float,
) -> float:
    """Make one Metropolis step from the log marginal `now`, and return the new one."""
    copy_vector(chain.hyper, scratch.saved_hyper)
    _shift_shape(structure, chain.hyper, k, step * normal(chain.rng), scratch.centre.shapes)
    proposed = log_marginal(structure, chain, scratch, block)
    if accepts(chain.rng, proposed - now):
        return proposed
    copy_vector(scratch.saved_hyper, chain.hyper)
    return now


@kernel
def _mirror_strength(
    structure: Structure,
    chain: Chain,
    scratch: Scratch,
    block: int,
    which: int,
    step: float,
    now: float,
    longest: float,
) -> tuple[float, int]:
    """Move df or w to the other side of its conditional, where a fresh draw would stop halfway.

    This is Neal's (2003) overrelaxed slice, on a lattice through the current value. It returns the
    new log marginal, and how many other points of the lattice lay in the slice. A finite
    `longest` cuts the move short, so that a start deep in one tail is not thrown into the other.
    """
    level, df, weight = (
        now + math.log(uniform(chain.rng)),
        chain.prior_df[block],
        chain.cross_weight[block],
    )
    step *= 0.5 + uniform(chain.rng)
    copy_vector(chain.hyper, scratch.saved_hyper)
    n_inside, balance = 0, 0
    for direction in (1, -1):
        distance, inside = 0, True
        while inside and n_inside < _MOST_POINTS:
            distance += direction
            _shift_strength(structure, chain, block, which, distance * step)
            inside = LEAST_CROSS_WEIGHT <= chain.cross_weight[block] <= 1
            inside = inside and log_marginal(structure, chain, scratch, block) > level
            n_inside, balance = n_inside + inside, balance + direction * inside
            chain.prior_df[block], chain.cross_weight[block] = df, weight
            copy_vector(scratch.saved_hyper, chain.hyper)
    if balance == 0 or n_inside == _MOST_POINTS:
        return now, n_inside
    _shift_strength(structure, chain, block, which, min(max(balance * step, -longest), longest))
    return log_marginal(structure, chain, scratch, block), n_inside


@kernel
def draw_hyper(
    structure: Structure, chain: Chain, tuning: Tuning, scratch: Scratch, gain: float
) -> None:
    """Update each hyperparameter, then df and w, with Sigma integrated out.

    It reads `scratch.squares`, and leaves `scratch.centre`. A `gain` above 0 adapts the steps.
    """
    # Going either way with equal chances makes the whole reversible, as `confirm_sigma` needs.
    backwards = len(structure.probit_start) > 0 and uniform(chain.rng) < 0.5
    longest = _LONGEST_TUNING_JUMP if gain > 0 else math.inf
    for block in range(len(chain.prior_df) if structure.hierarchical else 0):
        first_part, last_part = structure.first_part[block], structure.first_part[block + 1] - 1
        first, stop = structure.first_hyper[first_part], structure.first_hyper[last_part + 1]
        now, end = (
            log_marginal(structure, chain, scratch, block),
            stop + 1 + (last_part > first_part),
        )
        for count in range(end - first):
            turn = end - 1 - count if backwards else first + count
            k = turn if turn < stop else len(chain.hyper) + 2 * block + turn - stop
            step, before = tuning.hyper_step[k], now
            if turn < stop:
                now = _step_shape(structure, chain, scratch, block, k, step, now)
                excess = (now != before) - 0.44
            else:
                now, n = _mirror_strength(
                    structure, chain, scratch, block, turn - stop, step, now, longest
                )
                excess = min(n / _LATTICE_POINTS - 1, 1.0)
            tuning.hyper_step[k] = min(step * math.exp(gain * excess), _LONGEST_STEP)
    write_centre(structure, chain.hyper, scratch.centre)


@kernel
def draw_sigma(structure: Structure, chain: Chain, scratch: Scratch) -> None:
    """Draw the inverse of Sigma's Cholesky factor by rows, as Bartlett did: the paper's step 5.

    It reads `scratch.squares` and `scratch.centre`.
    """
    scale, inverse = scratch.scale_root, scratch.inverse_root
    transpose(scratch.centre.root, scratch.work)
    for block in range(len(chain.prior_df)):
        start, stop = structure.first_basis[block], structure.first_basis[block + 1]
        for k in range(stop - 1, start - 1, -1):
            if k == stop - 1 or structure.part_start[k + 1] > k:
                factorise_scale(structure, chain, scratch, block, k + 1)
            df = row_df(structure, chain, block, k) + sample_size(structure)
            row = inverse[k]
            for j in range(start, k):
                row[j] = normal(chain.rng)
            row[k] = math.sqrt(2 * gamma(chain.rng, df / 2))
            for j in range(k, start - 1, -1):
                for m in range(j + 1, k + 1):
                    row[j] -= scale[j, m] * row[m]
                row[j] /= scale[j, j]
    transpose(inverse, scratch.work)
    invert(scratch.work, chain.root)


@kernel
def remember_sigma(structure: Structure, chain: Chain, scratch: Scratch) -> None:
    """Keep Sigma and its hyperparameters in `scratch.earlier_...`, for `confirm_sigma`."""
    if len(structure.probit_start):
        copy_vector(chain.hyper, scratch.earlier_hyper)
        copy_vector(chain.prior_df, scratch.earlier_df)
        copy_vector(chain.cross_weight, scratch.earlier_weight)
        copy(chain.root, scratch.earlier_root)


@kernel
def confirm_sigma(structure: Structure, chain: Chain, scratch: Scratch, beta: np.ndarray) -> None:
    """Treat the reversible updates since `remember_sigma` as a proposal, judged by beta's prior."""
    gain = 0.0
    for probit in range(len(structure.probit_start)):
        earlier = latent_variance(structure, probit, scratch.earlier_root, scratch.work)
        proposed = latent_variance(structure, probit, chain.root, scratch.work)
        gain += probit_log_density(structure, probit, beta, proposed)[0]
        gain -= probit_log_density(structure, probit, beta, earlier)[0]
    if len(structure.probit_start) and not accepts(chain.rng, gain):
        copy_vector(scratch.earlier_hyper, chain.hyper)
        copy_vector(scratch.earlier_df, chain.prior_df)
        copy_vector(scratch.earlier_weight, chain.cross_weight)
        copy(scratch.earlier_root, chain.root)


@kernel
def update_sigma(stratum: Stratum, owner: Chain, gain: float) -> None:
    """Update Sigma and its hyperparameters, given `scratch.squares` and the subjects' chain."""
    structure, chain, scratch = stratum.structure, stratum.chain, stratum.scratch
    add_imaginary_subjects(structure.ties, chain, owner, scratch.squares)
    remember_sigma(structure, chain, scratch)
    draw_hyper(structure, chain, stratum.tuning, scratch, gain)
    draw_sigma(structure, chain, scratch)
    confirm_sigma(structure, chain, scratch, owner.beta)
