"""Sigma0, the centre of the hierarchical prior, as a function of its hyperparameters.

Its Cholesky factor is L0 = F N. In F, a part has its standard deviation times the factor of its
Matern shape; N mixes it with the earlier parts, by a row of the correlation matrix's factor. The
standard deviation is half-t, the shape uniform over its grid, and the correlation matrix LKJ.
A `Regression` has its rows of N from `regression`.
"""

import math

import numpy as np

from fdmix.sampler.machinery.compilation import inline, kernel
from fdmix.sampler.machinery.matrices import multiply_rows
from fdmix.sampler.machinery.parts import part as compiled_apart
from fdmix.sampler.machinery.views import Vector, flat
from fdmix.sampler.packing.structure import Structure
from fdmix.sampler.priors.regression import differentiate_regression, write_regression
from fdmix.sampler.state.workspace import Centre, centre_for


@inline
def extent(structure: Structure, part: int) -> tuple[int, int]:
    """Return where a part starts in alpha, and its size."""
    return structure.part_edges[part], structure.part_edges[part + 1] - structure.part_edges[part]


@kernel
def _grid_position(logit: float, n_points: int) -> tuple[int, float, float]:
    """Return the cell of a grid, the position within it, and its share of the whole grid."""
    share = 1 / (1 + math.exp(-min(max(-700.0, logit), 700.0)))
    cell = min(int(share * (n_points - 1)), n_points - 2)
    return cell, share * (n_points - 1) - cell, share


@kernel
def _position(
    structure: Structure, hyper: np.ndarray, part: int, axis: int
) -> tuple[int, float, float]:
    """Return a part's `_grid_position` along an axis of `factors`; 0 if it has no such logit."""
    if axis >= structure.n_logits[part]:
        return 0, 0.0, 0.0
    return _grid_position(hyper[structure.first_hyper[part] + 1 + axis], structure.grid[axis])


@kernel
def _cell(structure: Structure, hyper: np.ndarray, part: int) -> tuple[int, float, float, float]:
    """Return where a part's cell starts in `factors`, and its position within it on each axis."""
    r, u, _ = _position(structure, hyper, part, 0)
    s, v, _ = _position(structure, hyper, part, 1)
    g, w, _ = _position(structure, hyper, part, 2)
    _, n_ranges, n_levels, n_entries = structure.factors.shape
    return ((g * n_ranges + r) * n_levels + s) * n_entries, u, v, w


@inline
def _table(structure: Structure, part: int, other: int) -> int:
    """Return the position in `factors` of a part's shape or of its link, or -1 for the identity."""
    return structure.shape_table[part] if part == other else structure.links[part, other]


@kernel
def _write_table(
    structure: Structure, hyper: np.ndarray, part: int, other: int, factor: float, out: np.ndarray
) -> None:
    """Write a multiple of a part's shape, or of its link to another part, at the latter's cell."""
    (start, size), (first, n_columns) = extent(structure, part), extent(structure, other)
    table = _table(structure, part, other)
    if table < 0:
        for k in range(size):
            out[start + k, first + k] = factor
        return
    cell, u, v, w = _cell(structure, hyper, other)
    values, (_, n_ranges, n_levels, level) = flat(structure.factors), structure.factors.shape
    above = level * n_levels
    for layer in range(1 + (structure.n_logits[other] > 2)):
        weight = factor * (w if layer else 1 - w)
        a, b = weight * (1 - u) * (1 - v), weight * (1 - u) * v
        c, d = weight * u * (1 - v), weight * u * v
        for k in range(size):
            for j in range(k + 1 if part == other else n_columns):
                at, to = cell + table + k * n_columns + j, (start + k) * out.shape[1] + first + j
                value = a * values[at] + b * values[at + level] + c * values[at + above]
                value += d * values[at + above + level]
                flat(out)[to] = value + flat(out)[to] if layer else value
        cell += above * n_ranges


@kernel
def _differentiate_table(
    structure: Structure,
    hyper: np.ndarray,
    part: int,
    other: int,
    factor: float,
    by_table: np.ndarray,
    out: np.ndarray,
) -> float:
    """Undo `_write_table`: add the derivatives by the cell's logits, return that by `factor`."""
    (start, size), (first, n_columns) = extent(structure, part), extent(structure, other)
    table, result = _table(structure, part, other), 0.0
    if table < 0:
        for k in range(size):
            result += by_table[start + k, first + k]
        return result
    cell, u, v, w = _cell(structure, hyper, other)
    values, (_, n_ranges, n_levels, level) = flat(structure.factors), structure.factors.shape
    above, by_u, by_v, by_w = level * n_levels, 0.0, 0.0, 0.0
    for layer in range(1 + (structure.n_logits[other] > 2)):
        a = b = c = d = 0.0
        for k in range(size):
            for j in range(k + 1 if part == other else n_columns):
                at = cell + table + k * n_columns + j
                by = flat(by_table)[(start + k) * by_table.shape[1] + first + j]
                a, b = a + by * values[at], b + by * values[at + level]
                c, d = c + by * values[at + above], d + by * values[at + above + level]
        low, high, weight = (1 - v) * a + v * b, (1 - v) * c + v * d, w if layer else 1 - w
        result += weight * ((1 - u) * low + u * high)
        by_u += weight * (high - low)
        by_v += weight * ((1 - u) * (b - a) + u * (d - c))
        by_w += (2 * layer - 1) * ((1 - u) * low + u * high)
        cell += above * n_ranges
    for axis in range(structure.n_logits[other]):
        share = _position(structure, hyper, other, axis)[2]
        slope = factor * (structure.grid[axis] - 1) * share * (1 - share)
        out[structure.first_hyper[other] + 1 + axis] += slope * (by_u, by_v, by_w)[axis]
    return result


@kernel
def _scales(structure: Structure, hyper: np.ndarray, part: int) -> tuple[float, float, float]:
    """Return a part's sd, what multiplies its shape in F, and its `length` plus b'b."""
    length, stop = structure.length[part], structure.first_hyper[part + 1]
    for h in range(stop - structure.n_slopes[part], stop):
        length += hyper[h] * hyper[h]
    sd, unit = math.exp(hyper[structure.first_hyper[part]]), structure.unit[part]
    return sd, sd * unit if unit > 0 else sd / math.sqrt(length), length


@inline
def sd_log_prior(structure: Structure, log_sd: float) -> float:
    """Return the log density of the log of a part's standard deviation."""
    return log_sd - 2 * math.log(3 + math.exp(2 * log_sd) / (structure.scale * structure.scale))


@kernel
def write_shape(structure: Structure, hyper: np.ndarray, part: int, shapes: np.ndarray) -> float:
    """Write one part's block of F; return its hyperparameters' log prior."""
    _, scale, length = _scales(structure, hyper, part)
    _write_table(structure, hyper, part, part, scale, shapes)
    log_prior = sd_log_prior(structure, hyper[structure.first_hyper[part]])
    for axis in range(structure.n_logits[part]):
        share = _position(structure, hyper, part, axis)[2]
        log_prior += math.log(share * (1 - share))
    return log_prior - structure.power[part] * math.log(length)


@kernel
def write_part(structure: Structure, hyper: np.ndarray, part: int, centre: Centre) -> float:
    """Write one part's rows of F, N and L0; return its hyperparameters' log prior."""
    log_prior = write_shape(structure, hyper, part, centre.shapes)
    slopes = structure.first_hyper[part + 1] - structure.n_slopes[part]
    if structure.unit[part] > 0:
        write_regression(structure, hyper, part, centre)
    else:
        for q in range(structure.n_slopes[part]):
            partner = structure.partners[part, q]
            _write_table(structure, hyper, part, partner, hyper[slopes + q], centre.mixing)
    start, size = extent(structure, part)
    multiply_rows(centre.shapes, centre.mixing, centre.root, start, start + size)
    return log_prior


@compiled_apart
def write_centre(structure: Structure, hyper: Vector, centre: Centre) -> float:
    """Write all parts; return the hyperparameters' log prior."""
    log_prior = 0.0
    for part in range(len(structure.shape_table)):
        log_prior += write_part(structure, hyper, part, centre)
    return log_prior


def centre_at(structure: Structure, hyper: np.ndarray) -> Centre:
    """Return F, N and L0 without padding, in Python."""
    size = len(structure.block_start)
    centre = centre_for(size)
    write_centre(structure, hyper, centre)
    return Centre(*(matrix[:, :size] for matrix in centre))


@kernel
def differentiate_hyper(
    structure: Structure,
    hyper: np.ndarray,
    centre: Centre,
    by_shapes: np.ndarray,
    by_mixing: np.ndarray,
    out: np.ndarray,
) -> None:
    """Write the gradient by the hyperparameters, with their prior, from those by F and N."""
    for part in range(len(structure.unit) - 1, -1, -1):
        if structure.unit[part] > 0:
            differentiate_regression(structure, hyper, part, centre, by_shapes, by_mixing, out)
    for part in range(len(structure.shape_table)):
        first, (sd, scale, length) = structure.first_hyper[part], _scales(structure, hyper, part)
        for axis in range(structure.n_logits[part]):
            out[first + 1 + axis] = 1 - 2 * _position(structure, hyper, part, axis)[2]
        by_scale = scale * _differentiate_table(structure, hyper, part, part, scale, by_shapes, out)
        out[first] = by_scale + 1 - 4 * sd * sd / (3 * structure.scale * structure.scale + sd * sd)
        slopes = structure.first_hyper[part + 1] - structure.n_slopes[part]
        for q in range(structure.n_slopes[part]):
            slope, pull = hyper[slopes + q], 2 * structure.power[part]
            if structure.unit[part] > 0:
                by_slope = out[slopes + q]
                out[first] -= by_slope * slope  # N is over the sd
            else:
                other, pull = structure.partners[part, q], by_scale + pull
                by_slope = _differentiate_table(
                    structure, hyper, part, other, slope, by_mixing, out
                )
            out[slopes + q] = by_slope - pull * slope / length
