"""Sigma and its hyperparameters, given alpha."""

import math

import numpy as np

from fdmix.sampler.machinery.compilation import kernel
from fdmix.sampler.machinery.lanes import lanes, total
from fdmix.sampler.machinery.linalg import add_multiple, clear, invert, packed, span
from fdmix.sampler.machinery.random import accepts, gamma, normal, uniform
from fdmix.sampler.packing.state import Chain, Tuning
from fdmix.sampler.packing.structure import Structure
from fdmix.sampler.packing.workspace import Scratch
from fdmix.sampler.priors.centre import extent, write_part, write_prior_root
from fdmix.sampler.priors.coefficients import latent_variance, probit_log_density
from fdmix.sampler.priors.wishart import (
    LEAST_CROSS_WEIGHT,
    factorise_scale,
    log_marginal,
    mean_precision,
    prior_multiplier,
    row_df,
)

_STRENGTH_REPEATS = 2
_LONGEST_STEP = 5.0


@kernel
def sum_squares(structure: Structure, chain: Chain, scratch: Scratch) -> None:
    """Leave the blocks of the sum of alpha alpha' in `scratch.squares`."""
    n_basis, sums = len(chain.root), lanes(scratch.square_sums)
    clear(sums, packed(n_basis))
    for tile in range(len(chain.alpha)):
        alpha = lanes(chain.alpha) + tile * n_basis
        for k in range(n_basis):
            start = structure.block_start[k]
            add_multiple(sums + packed(k) + start, alpha[k], alpha + start, k + 1 - start)
    for k in range(n_basis):
        for j in range(k + 1):
            scratch.squares[k, j] = total(sums[packed(k) + j])


@kernel
def _mean_log_diagonal(
    structure: Structure, hyper: np.ndarray, part: int, root: np.ndarray
) -> float:
    """Write a part's rows of L0 to `root`, and return their log determinant per row."""
    write_part(structure, hyper, part, root)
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
        c = prior_multiplier(structure, block, chain.prior_df[block])
        chain.prior_df[block] += (c - 1) * math.expm1(step)
    else:
        width = -math.log(LEAST_CROSS_WEIGHT)
        unfolded = (math.log(chain.cross_weight[block]) + step) % (2 * width)
        chain.cross_weight[block] = math.exp(abs(unfolded - width) - width)  # reflected at the ends
    _rescale(structure, chain, block, 1.0)


@kernel
def draw_hyper(
    structure: Structure, chain: Chain, tuning: Tuning, scratch: Scratch, gain: float
) -> None:
    """Update each hyperparameter, then df and w, by Metropolis steps with Sigma integrated out.

    It reads `scratch.squares`, and leaves `scratch.prior_root`. A `gain` above 0 adapts the steps.
    """
    saved = scratch.saved_hyper
    # Going either way with equal chances makes the whole reversible, as `confirm_sigma` needs.
    backwards = len(structure.probit_start) > 0 and uniform(chain.rng) < 0.5
    for block in range(len(chain.prior_df) if structure.hierarchical else 0):
        first_part, last_part = structure.first_part[block], structure.first_part[block + 1] - 1
        first, stop = structure.first_hyper[first_part], structure.first_hyper[last_part + 1]
        n_strengths = 1 + (last_part > first_part)
        current = log_marginal(structure, chain, scratch, block)
        end = stop + _STRENGTH_REPEATS * n_strengths
        for count in range(end - first):
            turn = end - 1 - count if backwards else first + count
            which = (turn - stop) % n_strengths
            k = turn if turn < stop else len(chain.hyper) + 2 * block + which
            step = tuning.hyper_step[k] * normal(chain.rng)
            df, weight = chain.prior_df[block], chain.cross_weight[block]
            for j in range(first, stop):
                saved[j] = chain.hyper[j]
            if turn < stop:
                _shift_shape(structure, chain.hyper, k, step, scratch.prior_root)
            else:
                _shift_strength(structure, chain, block, which, step)
            proposed = log_marginal(structure, chain, scratch, block)
            accepted = accepts(chain.rng, proposed - current)
            if accepted:
                current = proposed
            else:
                chain.prior_df[block], chain.cross_weight[block] = df, weight
                for j in range(first, stop):
                    chain.hyper[j] = saved[j]
            step = tuning.hyper_step[k] * math.exp(gain * (accepted - 0.44))
            tuning.hyper_step[k] = min(step, _LONGEST_STEP)
    write_prior_root(structure, chain.hyper, scratch.prior_root)


@kernel
def draw_sigma(structure: Structure, chain: Chain, scratch: Scratch) -> None:
    """Draw the inverse of Sigma's Cholesky factor by rows, as Bartlett did: the paper's step 5.

    It reads `scratch.squares` and `scratch.prior_root`.
    """
    scale, inverse = scratch.scale_root, scratch.inverse_root
    for block in range(len(chain.prior_df)):
        start, stop = structure.first_basis[block], structure.first_basis[block + 1]
        for k in range(stop - 1, start - 1, -1):
            if k == stop - 1 or structure.part_start[k + 1] > k:
                factorise_scale(structure, chain, scratch, block, k + 1)
            df = row_df(structure, chain, block, k) + structure.n_subjects
            row = inverse[k]
            for j in range(start, k):
                row[j] = normal(chain.rng)
            row[k] = math.sqrt(2 * gamma(chain.rng, df / 2))
            for j in range(k, start - 1, -1):
                row[j] /= scale[j, j]
                for m in span(start, j):
                    row[m] -= row[j] * scale[j, m]
        invert(inverse, chain.root, start, stop)


@kernel
def _copy(source: np.ndarray, out: np.ndarray) -> None:
    for k in range(len(source)):
        out[k] = source[k]


@kernel
def remember_sigma(structure: Structure, chain: Chain, scratch: Scratch) -> None:
    """Keep Sigma and its hyperparameters in `scratch.earlier_...`, for `confirm_sigma`."""
    if len(structure.probit_start):
        _copy(chain.hyper, scratch.earlier_hyper)
        _copy(chain.prior_df, scratch.earlier_df)
        _copy(chain.cross_weight, scratch.earlier_weight)
        for k in range(len(chain.root)):
            _copy(chain.root[k], scratch.earlier_root[k])


@kernel
def confirm_sigma(structure: Structure, chain: Chain, scratch: Scratch) -> None:
    """Treat the reversible updates since `remember_sigma` as a proposal, judged by beta's prior."""
    gain = 0.0
    for probit in range(len(structure.probit_start)):
        earlier = latent_variance(structure, probit, scratch.earlier_root)
        proposed = latent_variance(structure, probit, chain.root)
        gain += probit_log_density(structure, probit, chain.beta, proposed)[0]
        gain -= probit_log_density(structure, probit, chain.beta, earlier)[0]
    if len(structure.probit_start) and not accepts(chain.rng, gain):
        _copy(scratch.earlier_hyper, chain.hyper)
        _copy(scratch.earlier_df, chain.prior_df)
        _copy(scratch.earlier_weight, chain.cross_weight)
        for k in range(len(chain.root)):
            _copy(scratch.earlier_root[k], chain.root[k])
