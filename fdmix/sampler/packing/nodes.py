"""A few rows of a dense grid, its *nodes*, that stand for all of them in a trajectory.

The log likelihood of one outcome is a smooth function of a row, so its values at the nodes give
all others by interpolation. A subject's sum over the rows is then a weighted sum over the nodes,
with one weight for each of two outcomes. That only steers the trajectory, which is accepted or
rejected on every observation.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from fdmix.sampler.likelihoods.observed import Bounds, ends_of
from fdmix.sampler.machinery.lanes import aligned_copy, aligned_zeros
from fdmix.sampler.machinery.products import HEIGHT
from fdmix.sampler.machinery.records import ABSENT
from fdmix.sampler.machinery.views import Indices, RoughLaneMatrix, RoughVector
from fdmix.sampler.packing.layouts import to_lanes
from fdmix.sampler.packing.profiles import Designs, offsets_of
from fdmix.sampler.packing.rows import AT_A_TIME, Plan, common_profiles, grid_order, panels_of
from fdmix.sampler.problem import Problem, Response

_LEAST_GAIN, _MOST_NODES, _MOST_ENTRIES = 4, 400, 2**23  # rows for a node; nodes; rows times nodes
_LEAST_PER_FUNCTION = 4  # nodes
_RANGE = 1.5  # of the interpolating kernel, in lengths of a typical row
# The variance that it may leave in a row. The errors of all slabs add up, so they share the first.
_LEFT, _LEAST_LEFT = 1e-9, 1e-12
# A subject's energy errs by about the first times the fifth power of its largest step from one node
# to the next. All subjects' together may err by the second.
_ERROR, _TOLERATED, _STEEPEST = 2e-3, 0.5, 2.0


class Nodes(NamedTuple):
    """One response's, in whole panels and in the order of the grid."""

    row: Indices  # (node,)
    first_entry: Indices  # (panel + 1,): as in `Rows`
    column: Indices  # (entry,)
    value: RoughVector  # (entry * HEIGHT,)
    weights: RoughLaneMatrix  # (tile, 2 node): of the two outcomes in turn
    outcomes: Bounds  # (`AT_A_TIME`,): the two in turn
    steepest: float  # the largest step of a latent mean from one to the next that they can follow


def nodes_of(
    problem: Problem, designs: Designs, plan: Plan, p: int, seats: np.ndarray, n_slabs: int
) -> Nodes:
    """Return those of a response without parameters of its own, or `ABSENT` if none would serve."""
    response, grid = problem.responses[p], plan.grid
    if grid is None or response.stride > 1 or response.repeats is not None:
        return ABSENT
    most = min(len(grid) // _LEAST_GAIN, _MOST_NODES, _MOST_ENTRIES // len(grid))
    if most < _LEAST_PER_FUNCTION * response.basis.shape[1] or not (two := _outcomes(response)):
        return ABSENT
    scales = np.zeros(len(designs.owner))
    np.maximum.at(scales, designs.products.profile, abs(designs.products.scale))
    profiles = designs.values[p][response.design_row[grid]] * scales[designs.used[p]]
    left = max(_LEFT / max(n_slabs, 1), _LEAST_LEFT)
    if not (
        found := interpolation([response.basis[response.basis_row[grid]], profiles], left, most)
    ):
        return ABSENT
    (row, through), (is_second, ends) = found, two
    counts = np.zeros((problem.n_subjects, 2, len(grid)), np.float32)
    counts[response.subject, is_second.view(np.uint8), plan.row] = 1
    padding = (0, 0), (0, -len(row) % HEIGHT)
    weights = counts.reshape(-1, len(grid)) @ np.pad(through.T, padding).astype(np.float32)
    weights = weights.reshape(len(counts), 2, -1).mT.reshape(len(counts), -1)
    row = np.pad(row, padding[1], "edge")
    common = common_profiles(response, plan, designs, p)
    n_entries, column, value = panels_of(response, designs, p, common, grid_order(grid[row]))
    bounds = aligned_zeros(2, AT_A_TIME) + np.tile(ends, AT_A_TIME // 2)[..., None]
    return Nodes(
        row,
        offsets_of(n_entries),
        column,
        value.ravel().astype(np.float32),
        aligned_copy(to_lanes(weights, seats), np.float32),
        Bounds(*aligned_zeros(2, 0), *aligned_copy(bounds, np.float32)),
        min(
            (_TOLERATED / _ERROR / (problem.n_subjects * max(n_slabs, 1)) ** 0.5) ** 0.2, _STEEPEST
        ),
    )


def _outcomes(response: Response) -> tuple[np.ndarray, np.ndarray] | None:
    """Return which observations have the second outcome, and the ends (2, outcome), if just two."""
    lower, upper = ends_of(response)
    is_second = (lower != lower[0]) | (upper != upper[0])
    second = is_second.argmax()
    if (is_second & ((lower != lower[second]) | (upper != upper[second]))).any():
        return None
    return is_second, np.array([lower[[0, second]], upper[[0, second]]])


def interpolation(
    tables: list[np.ndarray], tolerance: float, most: int
) -> tuple[np.ndarray, np.ndarray] | None:
    """Return some rows, and what gives a smooth function at all from those (node, row).

    It is kriging with a Gaussian kernel on the rows of some tables (row, column). Each next node is
    the row that the earlier ones explain worst, as in a pivoted Cholesky factorisation.
    """
    sizes = [np.sqrt(np.square(table).sum(axis=1).mean()) or 1 for table in tables]
    rows = np.hstack([table / size for table, size in zip(tables, sizes, strict=True)]) / _RANGE
    halves, left = np.square(rows).sum(axis=1) / 2, np.ones(len(rows))
    factor, chosen = np.zeros((most, len(rows))), list[int]()
    while left.max() > tolerance:
        k, row = len(chosen), int(left.argmax())
        if k == most:
            return None
        covariance = np.exp(rows @ rows[row] - halves - halves[row]) - factor[:k, row] @ factor[:k]
        factor[k] = covariance / np.sqrt(left[row])
        left -= factor[k] ** 2
        left[row] = 0
        chosen.append(row)
    factor, order = factor[: len(chosen)], np.argsort(chosen)
    return np.array(chosen)[order], solve_triangular(factor[:, chosen], factor)[order]
