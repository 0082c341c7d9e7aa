"""Sigma0, the centre of the hierarchical prior, as a function of its hyperparameters.

In its Cholesky factor L0, a part has its standard deviation times the factor of its Matern shape,
mixed with the earlier parts by a row of the correlation matrix's factor. The standard deviation
is half-t, the shape uniform over its grid, and the correlation matrix LKJ.
"""

import math

import numpy as np

from fdmix.sampler.machinery.compilation import by_pointer, entry, inline, kernel
from fdmix.sampler.machinery.linalg import span
from fdmix.sampler.packing.structure import Structure


@inline
def extent(structure: Structure, part: int) -> tuple[int, int]:
    """Return where a part starts in alpha, and its size."""
    return structure.part_edges[part], structure.part_edges[part + 1] - structure.part_edges[part]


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
    start, size = extent(structure, part)
    other, n_other = extent(structure, partner)
    link, factors = structure.links[part, partner], structure.factors
    if link < 0:
        for k in range(size):
            for j in range(k + 1):
                out[start + k, other + j] = out[start + k, start + j] * slope
        return
    r, s, u, v, first = 0, 0, 0.0, 0.0, structure.first_hyper[partner]
    if structure.shape_table[partner] >= 0:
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
    start, size = extent(structure, part)
    table, n_partners = structure.shape_table[part], structure.n_partners[part]
    first, stop = structure.first_hyper[part], structure.first_hyper[part + 1]
    # The row of the correlation's Cholesky factor is (y, 1) over its length.
    length = 1.0
    for k in range(stop - n_partners, stop):
        length += hyper[k] * hyper[k]
    sd = math.exp(hyper[first])
    log_prior = hyper[first] - 2 * math.log(3 + sd * sd / (structure.scale * structure.scale))
    log_prior -= (structure.concentration + (structure.n_kin[part] - 1) / 2) * math.log(length)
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
    for part in range(len(structure.shape_table)):
        log_prior += write_part(structure, hyper, part, out)
    return log_prior


@entry
def prior_root(structure: Structure, hyper: np.ndarray, out: np.ndarray) -> None:
    """Call `write_prior_root` from Python."""
    write_prior_root(by_pointer(structure), hyper, out)


@kernel
def differentiate_hyper(
    structure: Structure,
    hyper: np.ndarray,
    root: np.ndarray,
    by_root: np.ndarray,
    nudged: np.ndarray,
    out: np.ndarray,
) -> None:
    """Write the gradient by the hyperparameters, their prior included, by finite differences.

    `root` is L0 and `by_root` the gradient by it. `nudged` is working memory of the same shape.
    """
    step = 1e-6
    for part in range(len(structure.shape_table)):
        first, log_prior = structure.first_hyper[part], write_part(structure, hyper, part, nudged)
        for h in range(first, structure.first_hyper[part + 1]):
            value = hyper[h]
            hyper[h] = value + step
            change = write_part(structure, hyper, part, nudged) - log_prior
            moves_links = structure.shape_table[part] >= 0 and first < h <= first + 2
            for moved in range(part, len(structure.shape_table) if moves_links else part + 1):
                if moved > part:
                    if structure.links[moved, part] < 0:
                        continue
                    write_part(structure, hyper, moved, nudged)
                start, size = extent(structure, moved)
                for k in range(start, start + size):
                    for j in range(structure.block_start[start], k + 1):
                        change += by_root[k, j] * (nudged[k, j] - root[k, j])
            hyper[h] = value
            out[h] = change / step
