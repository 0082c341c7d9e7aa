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

from fdmix.sampler.machinery.compilation import inline, kernel
from fdmix.sampler.machinery.lanes import WIDTH
from fdmix.sampler.machinery.matrices import (
    column_times,
    factorise_block,
    invert,
    multiply,
    multiply_transposed,
    n_lanes,
    row,
    transpose,
)
from fdmix.sampler.machinery.views import flat
from fdmix.sampler.packing.structure import Structure
from fdmix.sampler.priors.centre import extent, write_part
from fdmix.sampler.state.chain import Chain
from fdmix.sampler.state.workspace import Scratch, Trajectory

# A priori, log(c - 1) is normal around the log of this multiple of the block's size. It ends at
# 8 standard deviations: far beyond, rounding swamps `log_marginal` and a chain would never return.
DF_MULTIPLE, DF_LOG_SD, _DF_REACH = 4.0, 1.5, 8.0
LEAST_CROSS_WEIGHT = 0.01  # a priori it is log-uniform from here to 1


@inline
def strengths(structure: Structure, chain: Chain, block: int) -> tuple[float, float]:
    """Return c, which is the precision of T^-1's entries, and what those between parts add."""
    size = structure.first_basis[block + 1] - structure.first_basis[block]
    c = chain.prior_df[block] - size - 1 if structure.hierarchical else structure.scale
    return c, c * (1 / chain.cross_weight[block] - 1)


@inline
def sample_size(structure: Structure) -> int:
    """Return how many subjects `scratch.squares` holds, with the imaginary ones of `ties`."""
    return structure.n_subjects + len(structure.ties.columns)


@inline
def row_df(structure: Structure, chain: Chain, block: int, k: int) -> float:
    """Return the degrees of freedom of the chi-square in row k of T^-1."""
    start, stop = structure.first_basis[block], structure.first_basis[block + 1]
    n_earlier = structure.part_start[k] - start
    return chain.prior_df[block] - (stop - 1 - k) - (1 - chain.cross_weight[block]) * n_earlier


@inline
def mean_precision(structure: Structure, chain: Chain, block: int, part: int) -> float:
    """Return the prior mean of a part's diagonal in (T T')^-1."""
    size = structure.first_basis[block + 1] - structure.first_basis[block]
    df = chain.prior_df[block]
    own_df = df - (1 - chain.cross_weight[block]) * (size - extent(structure, part)[1])
    return own_df / strengths(structure, chain, block)[0]


@kernel
def relative_log_prior(structure: Structure, chain: Chain, path: Trajectory) -> float:
    """Return the log density of T T', given `path.bartlett`; write its `path.by_relative`.

    With V = T^-1 that density is sum power log V[k, k] - c/2 sum V[k, j]^2 / weight[k, j].
    """
    inverse, weighted, pull, result = path.inverse, path.work, path.by_relative, 0.0
    invert(path.bartlett, inverse)
    for block in range(len(chain.prior_df)):
        c = strengths(structure, chain, block)[0]
        for k in range(structure.first_basis[block], structure.first_basis[block + 1]):
            for lane in range(n_lanes(len(inverse))):
                row(weighted, k)[lane] = c * row(inverse, k)[lane]
            across = 1 / chain.cross_weight[block]
            for j in range(structure.part_start[k]):
                flat(weighted)[k * weighted.shape[1] + j] *= across
    transpose(inverse, path.more_work)
    multiply(weighted, path.more_work, pull)
    for block in range(len(chain.prior_df)):
        start, stop = structure.first_basis[block], structure.first_basis[block + 1]
        for k in range(start, stop):
            power = row_df(structure, chain, block, k) + 2 * stop - start - k
            result += power * math.log(inverse[k, k]) - pull[k, k] / 2
            pull[k, k] -= power
            for j in range(start, k):
                flat(pull)[j * pull.shape[1] + k] = flat(pull)[k * pull.shape[1] + j]
    multiply(pull, path.bartlett, path.work)
    multiply_transposed(inverse, path.work, path.by_relative)
    return result


@kernel
def factorise_scale(
    structure: Structure, chain: Chain, scratch: Scratch, block: int, stop: int
) -> None:
    """Factorise, in `scratch.scale_root`, the posterior scale of the part that ends at `stop`.

    It spans the earlier parts too, on which this one is regressed. It reads `scratch.squares`,
    and the transpose of L0 in `scratch.work`, as far as this part.
    """
    start, own = structure.first_basis[block], structure.part_start[stop - 1]
    root, scale = scratch.work, scratch.scale_root
    c = strengths(structure, chain, block)[0]
    across = c / chain.cross_weight[block]
    for k in range(start, stop):
        for lane in range(k // WIDTH, n_lanes(stop)):
            earlier = column_times(root, k, root, lane, start, min(own, k + 1))
            within = column_times(root, k, root, lane, own, k + 1)
            row(scale, k)[lane] = across * earlier + c * within + row(scratch.squares, k)[lane]
    factorise_block(scale, start, stop)


@kernel
def log_marginal(structure: Structure, chain: Chain, scratch: Scratch, block: int) -> float:
    """Return the log posterior of a block's hyperparameters given alpha, without Sigma.

    It reads `scratch.squares`.
    """
    start, stop = structure.first_basis[block], structure.first_basis[block + 1]
    root, scale, n = scratch.centre.root, scratch.scale_root, sample_size(structure)
    c = strengths(structure, chain, block)[0]
    z = math.log((c - 1) / (DF_MULTIPLE * (stop - start))) / DF_LOG_SD
    result = -(z**2) / 2 if abs(z) < _DF_REACH else -math.inf
    for part in range(structure.first_part[block], structure.first_part[block + 1]):
        result += write_part(structure, chain.hyper, part, scratch.centre)
        own, size = extent(structure, part)
        for k in range(own, own + size):
            for j in range(start, own + size):
                flat(scratch.work)[j * root.shape[1] + k] = flat(root)[k * root.shape[1] + j]
        factorise_scale(structure, chain, scratch, block, own + size)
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


def across_curvature(
    structure: Structure, typical: Chain, relative: np.ndarray
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return what the cross weight adds to the prior's curvature, at a square root of T T'.

    When that root is multiplied by I + X from the right, each pair (P, Q) adds the trace of
    P (X + X') Q (X + X').
    """
    inverse = np.linalg.inv(np.linalg.cholesky(relative @ relative.T))
    turn, pairs = inverse @ relative, []
    for start in np.setdiff1d(structure.part_start, structure.first_basis):
        block = np.searchsorted(structure.first_basis, start) - 1
        before = slice(structure.first_basis[block], start)
        own, earlier = turn[structure.part_start == start], inverse[before].T @ turn[before]
        pairs.append(
            (strengths.py_func(structure, typical, block)[1] * own.T @ own, earlier.T @ earlier)
        )
    return pairs
