"""Sigma and its prior: IW(df, c Sigma0), with further shrinkage between responses.

Write Sigma0 = L0 L0' and Sigma = L0 T T' L0'. The inverse Wishart makes the entries of T^-1
independent: N(0, 1 / c) below the diagonal, and roots of chi-squares over c on it. Here those
between two parts have their variance multiplied by a *cross weight* w, and the chi-squares are
adjusted so that the mean stays. At w = 1 this is the inverse Wishart, and at 0 each part has its
own. Every row of T^-1 stays conjugate.

Under the hierarchical prior c = df - size - 1, and Sigma0 follows from the hyperparameters.
Under a plain inverse Wishart, c is its scale, Sigma0 is the identity and w is 1.
"""

import math

import numpy as np

from fdmix.sampler.jit import entry, inline, kernel
from fdmix.sampler.lanes import lanes, total
from fdmix.sampler.linalg import add_multiple, clear, factorise, invert, packed, span
from fdmix.sampler.random import accepts, gamma, normal, uniform
from fdmix.sampler.reference import by_reference
from fdmix.sampler.state import Chain, Scratch, Tuning
from fdmix.sampler.structure import Structure

# A priori, log(c - 1) is normal around the log of this multiple of the block's size.
DF_MULTIPLE, DF_LOG_SD = 4.0, 1.5
LEAST_CROSS_WEIGHT = 0.01  # a priori it is log-uniform from here to 1
_STRENGTH_REPEATS = 2
_LONGEST_STEP = 5.0


@inline
def prior_multiplier(structure: Structure, block: int, df: float) -> float:
    """Return c."""
    size = structure.first_basis[block + 1] - structure.first_basis[block]
    return df - size - 1 if structure.hierarchical else structure.scale


@inline
def row_df(structure: Structure, chain: Chain, block: int, k: int) -> float:
    """Return the degrees of freedom of the chi-square in row k of T^-1."""
    start, stop = structure.first_basis[block], structure.first_basis[block + 1]
    n_earlier = structure.part_start[k] - start
    return chain.prior_df[block] - (stop - 1 - k) - (1 - chain.cross_weight[block]) * n_earlier


@inline
def _grid_position(logit: float, n_points: int) -> tuple[int, float, float]:
    """Return the cell of a grid, the position within it, and the log density of the logit."""
    share = 1 / (1 + math.exp(-min(max(-700.0, logit), 700.0)))
    cell = min(int(share * (n_points - 1)), n_points - 2)
    return cell, share * (n_points - 1) - cell, math.log(share * (1 - share))


@inline
def _interpolate(factors: np.ndarray, r: int, s: int, u: float, v: float, entry: int) -> float:
    value = (1 - u) * ((1 - v) * factors[r, s, entry] + v * factors[r, s + 1, entry])
    return value + u * ((1 - v) * factors[r + 1, s, entry] + v * factors[r + 1, s + 1, entry])


@kernel
def _write_partner(
    structure: Structure, hyper: np.ndarray, part: int, partner: int, slope: float, out: np.ndarray
) -> None:
    """Write a part's rows under its partner: its own factor, times the slope and their link."""
    start, size = structure.parts[part, 0], structure.parts[part, 1]
    other, n_other = structure.parts[partner, 0], structure.parts[partner, 1]
    link, factors = structure.links[part, partner], structure.factors
    if link < 0:
        for k in range(size):
            for j in range(k + 1):
                out[start + k, other + j] = out[start + k, start + j] * slope
        return
    r, s, u, v, first = 0, 0, 0.0, 0.0, structure.first_hyper[partner]
    if structure.parts[partner, 2] >= 0:
        r, u, _ = _grid_position(hyper[first + 1], factors.shape[0])
        s, v, _ = _grid_position(hyper[first + 2], factors.shape[1])
    for j in range(size):
        for m in range(n_other):
            weight = slope * _interpolate(factors, r, s, u, v, link + j * n_other + m)
            for k in span(start + j, start + size):
                out[k, other + m] += out[k, start + j] * weight


@kernel
def write_part(structure: Structure, hyper: np.ndarray, part: int, out: np.ndarray) -> float:
    """Write one part's rows of Sigma0's Cholesky factor; return its hyperparameters' log prior."""
    start, size = structure.parts[part, 0], structure.parts[part, 1]
    table, n_partners = structure.parts[part, 2], structure.parts[part, 3]
    first, stop = structure.first_hyper[part], structure.first_hyper[part + 1]
    # The row of the correlation's Cholesky factor is (y, 1) over its length.
    length = 1.0
    for k in range(stop - n_partners, stop):
        length += hyper[k] * hyper[k]
    sd = math.exp(hyper[first])
    log_prior = hyper[first] - 2 * math.log(3 + sd * sd / (structure.scale * structure.scale))
    log_prior -= (structure.concentration + (structure.parts[part, 4] - 1) / 2) * math.log(length)
    r, s, u, v, factors = 0, 0, 0.0, 0.0, structure.factors
    if table >= 0:
        r, u, log_range = _grid_position(hyper[first + 1], factors.shape[0])
        s, v, log_level = _grid_position(hyper[first + 2], factors.shape[1])
        log_prior += log_range + log_level
    scale = sd / math.sqrt(length)
    for k in range(size):
        for j in range(structure.block_start[start], start):
            out[start + k, j] = 0.0
        for j in range(k + 1):
            value = 1.0 if j == k else 0.0
            if table >= 0:
                value = _interpolate(factors, r, s, u, v, table + k * size + j)
            out[start + k, start + j] = scale * value
    for q in range(n_partners):
        slope = hyper[stop - n_partners + q]
        _write_partner(structure, hyper, part, structure.partners[part, q], slope, out)
    return log_prior


@kernel
def write_prior_root(structure: Structure, hyper: np.ndarray, out: np.ndarray) -> float:
    """Write the blocks of Sigma0's Cholesky factor; return the hyperparameters' log prior."""
    for k in range(len(out)):
        for j in range(k + 1):
            out[k, j] = 1.0 if j == k else 0.0
    log_prior = 0.0
    for part in range(len(structure.parts)):
        log_prior += write_part(structure, hyper, part, out)
    return log_prior


@entry
def prior_root(structure: Structure, hyper: np.ndarray, out: np.ndarray) -> None:
    """Call `write_prior_root` from Python."""
    write_prior_root(by_reference(structure), hyper, out)


@kernel
def sum_squares(structure: Structure, chain: Chain, scratch: Scratch) -> None:
    """Leave the blocks of the sum of alpha alpha' in `scratch.matrices[0]`."""
    n_basis, sums = len(chain.root), lanes(scratch.sums)
    clear(sums, packed(n_basis))
    for tile in range(len(chain.alpha)):
        alpha = lanes(chain.alpha) + tile * n_basis
        for k in range(n_basis):
            start = structure.block_start[k]
            add_multiple(sums + packed(k) + start, alpha[k], alpha + start, k + 1 - start)
    for k in range(n_basis):
        for j in range(k + 1):
            scratch.matrices[0, k, j] = total(sums[packed(k) + j])


@kernel
def _factorise_scale(
    structure: Structure, chain: Chain, matrices: np.ndarray, block: int, stop: int
) -> None:
    """Factorise, in `matrices[2]`, the posterior scale of the part that ends at `stop`.

    It spans the earlier parts too, on which this one is regressed. L0 is in `matrices[1]`.
    """
    start, own = structure.first_basis[block], structure.part_start[stop - 1]
    squares, root, scale = matrices[0], matrices[1], matrices[2]
    c = prior_multiplier(structure, block, chain.prior_df[block])
    across = c / chain.cross_weight[block]
    for k in range(start, stop):
        for j in range(start, k + 1):
            earlier, within = 0.0, 0.0
            for m in span(start, min(own, j + 1)):
                earlier += root[k, m] * root[j, m]
            for m in span(own, j + 1):
                within += root[k, m] * root[j, m]
            scale[k, j] = across * earlier + c * within + squares[k, j]
    factorise(scale, start, stop)


@kernel
def _log_marginal(structure: Structure, chain: Chain, matrices: np.ndarray, block: int) -> float:
    """Return the log posterior of a block's hyperparameters given alpha, without Sigma."""
    start, stop = structure.first_basis[block], structure.first_basis[block + 1]
    root, scale, n = matrices[1], matrices[2], structure.n_subjects
    c = prior_multiplier(structure, block, chain.prior_df[block])
    result = -((math.log((c - 1) / (DF_MULTIPLE * (stop - start))) / DF_LOG_SD) ** 2) / 2
    for part in range(structure.first_part[block], structure.first_part[block + 1]):
        result += write_part(structure, chain.hyper, part, root)
        own, size = structure.parts[part, 0], structure.parts[part, 1]
        _factorise_scale(structure, chain, matrices, block, own + size)
        result -= size * (own - start) * math.log(chain.cross_weight[block]) / 2
        for k in range(start, own + size):
            n_later = min(own + size - 1 - k, size)  # the part's rows that are regressed on k
            log_ratio = math.log(math.sqrt(c) * root[k, k] / scale[k, k])
            result += n_later * log_ratio
            if k >= own:
                df = row_df(structure, chain, block, k)
                result += df * log_ratio - n * math.log(scale[k, k])
                result += math.lgamma((df + n) / 2) - math.lgamma(df / 2)
    return result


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
    start, size = structure.parts[part, 0], structure.parts[part, 1]
    scale, growth = structure.first_hyper[part], 0.0
    for sign in (-1.0, 1.0):
        hyper[k] += step if sign > 0 else 0.0
        write_part(structure, hyper, part, root)
        for j in range(start, start + size):
            growth += sign * math.log(root[j, j]) / size
    if k != scale:
        hyper[scale] -= growth


@kernel
def _rescale(structure: Structure, chain: Chain, block: int, sign: float) -> None:
    """Divide Sigma0, or with a `sign` of 1 multiply it, by the mean diagonal of (T T')^-1."""
    size = structure.first_basis[block + 1] - structure.first_basis[block]
    df, weight = chain.prior_df[block], chain.cross_weight[block]
    for part in range(structure.first_part[block], structure.first_part[block + 1]):
        own_df = df - (1 - weight) * (size - structure.parts[part, 1])
        shift = math.log(own_df / prior_multiplier(structure, block, df)) / 2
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
    """Update each hyperparameter, then df and w, by Metropolis steps with Sigma integrated out."""
    if not structure.hierarchical:
        return
    saved = scratch.vectors[0]
    # Going either way with equal chances makes the whole reversible, as `confirm_sigma` needs.
    backwards = len(structure.probit_span) > 0 and uniform(chain.rng) < 0.5
    for block in range(len(chain.prior_df)):
        first_part, last_part = structure.first_part[block], structure.first_part[block + 1] - 1
        first, stop = structure.first_hyper[first_part], structure.first_hyper[last_part + 1]
        n_strengths = 1 + (last_part > first_part)
        current = _log_marginal(structure, chain, scratch.matrices, block)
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
                _shift_shape(structure, chain.hyper, k, step, scratch.matrices[1])
            else:
                _shift_strength(structure, chain, block, which, step)
            proposed = _log_marginal(structure, chain, scratch.matrices, block)
            accepted = accepts(chain.rng, proposed - current)
            if accepted:
                current = proposed
            else:
                chain.prior_df[block], chain.cross_weight[block] = df, weight
                for j in range(first, stop):
                    chain.hyper[j] = saved[j]
            step = tuning.hyper_step[k] * math.exp(gain * (accepted - 0.44))
            tuning.hyper_step[k] = min(step, _LONGEST_STEP)


@kernel
def draw_sigma(structure: Structure, chain: Chain, scratch: Scratch) -> None:
    """Draw the inverse of Sigma's Cholesky factor by rows, as Bartlett did: the paper's step 5."""
    scale, inverse = scratch.matrices[2], scratch.matrices[3]
    write_prior_root(structure, chain.hyper, scratch.matrices[1])
    for block in range(len(chain.prior_df)):
        start, stop = structure.first_basis[block], structure.first_basis[block + 1]
        for k in range(stop - 1, start - 1, -1):
            if k == stop - 1 or structure.part_start[k + 1] > k:
                _factorise_scale(structure, chain, scratch.matrices, block, k + 1)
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
