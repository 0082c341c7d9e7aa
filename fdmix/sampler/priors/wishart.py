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
from scipy.linalg import solve_triangular

from fdmix.sampler.machinery.compilation import inline, kernel
from fdmix.sampler.machinery.linalg import factorise, inner, invert, outer, span
from fdmix.sampler.packing.state import Chain
from fdmix.sampler.packing.structure import Structure
from fdmix.sampler.packing.workspace import Scratch, Trajectory
from fdmix.sampler.priors.centre import extent, write_part

# A priori, log(c - 1) is normal around the log of this multiple of the block's size.
DF_MULTIPLE, DF_LOG_SD = 4.0, 1.5
LEAST_CROSS_WEIGHT = 0.01  # a priori it is log-uniform from here to 1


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
def mean_precision(structure: Structure, chain: Chain, block: int, part: int) -> float:
    """Return the prior mean of a part's diagonal in (T T')^-1."""
    size, df = (
        structure.first_basis[block + 1] - structure.first_basis[block],
        chain.prior_df[block],
    )
    own_df = df - (1 - chain.cross_weight[block]) * (size - extent(structure, part)[1])
    return own_df / prior_multiplier(structure, block, df)


@kernel
def add_relative_log_prior(
    structure: Structure, chain: Chain, path: Trajectory, block: int, result: float
) -> float:
    """Return `result` plus the log density of a block of T, which is `path.relative`.

    With U = T^-1 that is sum power log U[k, k] - c/2 sum U[k, j]^2 / weight[k, j]. Its gradient by
    T, over c, is left in `path.prior_pull`.
    """
    start, stop = structure.first_basis[block], structure.first_basis[block + 1]
    inverse, product, pull = path.inverse, path.product, path.prior_pull
    c = prior_multiplier(structure, block, chain.prior_df[block])
    invert(path.relative, inverse, start, stop)
    across = 1 / chain.cross_weight[block]
    for k in range(start, stop):
        for j in range(start, k + 1):
            pull[k, j] = inverse[k, j] * (across if j < structure.part_start[k] else 1.0)
    outer(pull, inverse, product, start, stop)
    inner(inverse, product, pull, start, stop)
    for k in range(start, stop):
        power = row_df(structure, chain, block, k) + stop - start
        result += power * math.log(inverse[k, k]) - c * product[k, k] / 2
        pull[k, k] -= power * inverse[k, k] / c
    return result


@kernel
def factorise_scale(
    structure: Structure, chain: Chain, scratch: Scratch, block: int, stop: int
) -> None:
    """Factorise, in `scratch.scale_root`, the posterior scale of the part that ends at `stop`.

    It spans the earlier parts too, on which this one is regressed. It reads
    `scratch.squares`, and `scratch.prior_root` as far as this part.
    """
    start, own = structure.first_basis[block], structure.part_start[stop - 1]
    squares, root, scale = scratch.squares, scratch.prior_root, scratch.scale_root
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
def log_marginal(structure: Structure, chain: Chain, scratch: Scratch, block: int) -> float:
    """Return the log posterior of a block's hyperparameters given alpha, without Sigma.

    It reads `scratch.squares`, and leaves the block's L0 in `scratch.prior_root`.
    """
    start, stop = structure.first_basis[block], structure.first_basis[block + 1]
    root, scale, n = scratch.prior_root, scratch.scale_root, structure.n_subjects
    c = prior_multiplier(structure, block, chain.prior_df[block])
    result = -((math.log((c - 1) / (DF_MULTIPLE * (stop - start))) / DF_LOG_SD) ** 2) / 2
    for part in range(structure.first_part[block], structure.first_part[block + 1]):
        result += write_part(structure, chain.hyper, part, root)
        own, size = extent(structure, part)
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


def relative_curvature(
    structure: Structure, typical: Chain, relative: np.ndarray, block: np.ndarray
) -> tuple[list[tuple[np.ndarray, np.ndarray]], np.ndarray]:
    """Return T's prior curvature as a sum of Kronecker products, and the extra on T's diagonal."""
    inverse = solve_triangular(relative, np.eye(len(relative)), lower=True)
    c = np.array([prior_multiplier.py_func(structure, b, typical.prior_df[b]) for b in block])
    df = np.array([row_df.py_func(structure, typical, b, k) for k, b in enumerate(block)])
    factors = [(inverse.T * c @ inverse, inverse @ inverse.T)]
    for start in np.setdiff1d(structure.part_start, structure.first_basis):
        rows, earlier = inverse[structure.part_start == start], inverse[:, :start]
        extra = c[start] * (1 / typical.cross_weight[block[start]] - 1)
        factors.append((extra * rows.T @ rows, earlier @ earlier.T))
    return factors, (df + np.diff(structure.first_basis)[block]) * np.diag(inverse) ** 2
