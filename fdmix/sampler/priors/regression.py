"""A `Regression`'s row of N in `centre`: its weights times the earlier rows of L0, over its own F.

It reads the earlier entries themselves and not their whitened form, so that their hyperparameters
can move without changing what it leaves.
"""

import numpy as np

from fdmix.sampler.machinery.compilation import kernel
from fdmix.sampler.machinery.parts import part as compiled_apart
from fdmix.sampler.machinery.views import Matrix, Vector
from fdmix.sampler.packing.structure import Structure
from fdmix.sampler.state.workspace import Centre

_CAUTION = 0.3  # the share of its slopes' squares that a chain may fall to


@kernel
def _weight(structure: Structure, hyper: np.ndarray, part: int, entry: int) -> float:
    result = 0.0
    for h in range(structure.first_hyper[part] + 1, structure.first_hyper[part + 1]):
        result += hyper[h] * structure.features[h, entry]
    return result


@compiled_apart
def write_regression(structure: Structure, hyper: Vector, part: int, centre: Centre) -> None:
    """Write a part's row of N, given its own F and the earlier rows of L0."""
    own = structure.part_edges[part]
    start = structure.block_start[own]
    for i in range(start, own):
        weight = _weight(structure, hyper, part, i) / centre.shapes[own, own]
        centre.mixing[own, i] = 0.0
        for j in range(start, i + 1):
            centre.mixing[own, j] += weight * centre.root[i, j]


@compiled_apart
def differentiate_regression(
    structure: Structure,
    hyper: Vector,
    part: int,
    centre: Centre,
    by_shapes: Matrix,
    by_mixing: Matrix,
    out: Vector,
) -> None:
    """Undo `write_regression`: write the derivatives by the slopes, and add to the earlier ones."""
    own, first = structure.part_edges[part], structure.first_hyper[part] + 1
    start, gain = structure.block_start[own], 1 / centre.shapes[own, own]
    for h in range(first, structure.first_hyper[part + 1]):
        out[h] = 0.0
    for i in range(start, own):
        weight, by_weight, earlier = (
            gain * _weight(structure, hyper, part, i),
            0.0,
            structure.part_start[i],
        )
        for m in range(earlier, i + 1):
            through, pull = by_mixing[own, m], weight * centre.shapes[i, m]
            for j in range(start, earlier):
                through += centre.mixing[m, j] * by_mixing[own, j]
                by_mixing[m, j] += pull * by_mixing[own, j]
            by_shapes[i, m] += weight * through
            by_weight += centre.shapes[i, m] * through
        for h in range(first, structure.first_hyper[part + 1]):
            out[h] += gain * by_weight * structure.features[h, i]


def slope_curvature(structure: Structure, hyper: np.ndarray) -> np.ndarray:
    """Return a cautious guess at the prior's curvature in regressions' slopes; else NaN."""
    result = np.full(len(hyper), np.nan)
    for part in np.flatnonzero(structure.unit):
        slopes = slice(structure.first_hyper[part] + 1, structure.first_hyper[part + 1])
        length = structure.length[part]
        result[slopes] = length / (length + _CAUTION * hyper[slopes] @ hyper[slopes])
    return result
