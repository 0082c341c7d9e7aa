"""What a pass over a block works with: the point it is given, a thread's desk, and its sums."""

from typing import Any, NamedTuple

import numpy as np

from fdmix.sampler.likelihoods.observed import Means
from fdmix.sampler.machinery.lanes import WIDTH, aligned_zeros
from fdmix.sampler.machinery.linalg import packed
from fdmix.sampler.machinery.matrices import padded_zeros
from fdmix.sampler.machinery.products import HEIGHT, whole_panels
from fdmix.sampler.machinery.views import (
    LaneMatrix,
    LaneVector,
    Matrices,
    Matrix,
    RoughLaneMatrix,
    RoughLaneVector,
    RoughVector,
    Vector,
)
from fdmix.sampler.packing.tiles import Tiles
from fdmix.sampler.state.chain import Tuning

BATCH = 32  # tiles, whose derivatives stay in the cache until they are summed


class Point(NamedTuple):
    """The parameters as the passes see them, from `predictor.publish`."""

    beta: Vector  # for a level, its change since the members sent their sums
    family: Vector
    offsets: Vector
    rough_offsets: RoughVector


class Sums(NamedTuple):
    """What each block adds up, in padded rows. `add_blocks` leaves the total in the first."""

    density: Matrix  # (block, 1)
    explained: Matrix  # (block, response): what the curves take from the residuals' squares
    squares: Matrix  # (block, response): of W
    family: Matrix  # (block, entry)
    offsets: Matrix  # (block, offset)
    beta: Matrices  # (block, response, coefficient)
    outer: Matrices  # (block, basis, basis)
    precision: Matrices  # (block, coefficient, coefficient): half of what beta's loses


class Exact(NamedTuple):
    """One tile's rows and vectors. `by_x` is the product of x's columns with `values`."""

    covariates: LaneMatrix  # as in `Tiles`
    row_value: LaneVector  # as in `Rows`
    offsets: Vector  # as in `Point`
    x: LaneVector
    by_x: LaneVector
    scaled: LaneVector  # x as a hazard's rows take it
    by_scaled: LaneVector
    values: LaneVector  # (row,): as in `Means`
    beta_sums: LaneMatrix  # (response, coefficient)
    offset_sums: LaneVector  # (offset,)


class Rough(NamedTuple):
    """The same in single precision, so that the same kernels serve a trajectory."""

    covariates: RoughLaneMatrix
    row_value: RoughLaneVector
    offsets: RoughVector
    x: RoughLaneVector
    by_x: RoughLaneVector
    scaled: RoughLaneVector
    by_scaled: RoughLaneVector
    values: RoughLaneVector
    beta_sums: RoughLaneMatrix
    offset_sums: RoughLaneVector


class Desk(NamedTuple):
    """One thread's working memory. P is the noise's precision, and C is alpha's covariance."""

    exact: Exact
    rough: Rough
    means: Means
    # For one tile:
    pull: LaneVector  # (line,): from `write_pull`
    evidence: LaneVector  # (curve,): from `write_evidence`
    vector: LaneVector  # (curve,)
    by_lane: Matrix  # (lane, curve): lanes on their way to or from the groups
    by_z: RoughLaneVector  # (basis,)
    by_alpha: RoughLaneMatrix  # (tile of a batch, basis)
    # For one layout:
    precision: LaneMatrix  # (column of x, curve): (Phi, Psi)' P Psi
    covariance: LaneMatrix  # (basis, basis): C, given W and all else
    regression: LaneMatrix  # (column of x, basis): `precision` times C
    strip: LaneMatrix  # (HEIGHT, profile)
    moments: LaneMatrix  # (covariate, covariate)
    # For one block:
    family_sums: RoughLaneVector  # (entry,)
    square_sums: LaneVector  # (packed triangle,)


def _n_offsets(tiles: Tiles) -> int:
    return WIDTH * tiles.rows.offsets.first[-1] if tiles.rows else 0


def point_for(tiles: Tiles) -> Point:
    """Allocate a stratum's point."""
    offsets = (padded_zeros(_n_offsets(tiles), dtype=dtype) for dtype in (np.float64, np.float32))
    return Point(np.zeros(tiles.n_beta), np.ones(len(tiles.parameters.link)), *offsets)


def sums_for(tiles: Tiles, n_basis: int) -> Sums:
    """Allocate a stratum's sums."""
    n_responses, n_beta = len(tiles.kind), tiles.n_beta
    rows = 1, n_responses, n_responses, len(tiles.parameters.link), _n_offsets(tiles)
    shapes = *zip(rows), (n_responses, n_beta), (n_basis, n_basis), (n_beta, n_beta)
    return Sums(*(padded_zeros(len(tiles.layouts.first_tile) - 1, *shape) for shape in shapes))


def desk_for(tiles: Tiles, n_basis: int, point: Point, tuning: Tuning | None) -> Desk:
    """Allocate one thread's desk for a stratum."""
    rows, width, n_covariates = tiles.rows, tiles.width, tiles.covariates.shape[1]
    n_x, n_rows = tiles.n_profiles + width, np.diff(rows.first_slot).max() if rows else 0
    shapes = (
        *[(n_x,)] * 4,
        (whole_panels(n_rows),),
        (len(tiles.kind), tiles.n_beta),
        (_n_offsets(tiles),),
    )

    def vectors(dtype: Any) -> list[np.ndarray]:
        return [aligned_zeros(*shape, dtype=dtype) for shape in shapes]

    none, rough_none = aligned_zeros(0), aligned_zeros(0, dtype=np.float32)
    exact = Exact(
        tiles.covariates, rows.value if rows else none, point.offsets, *vectors(np.float64)
    )
    value = rows.rough_value if rows else rough_none
    rough = Rough(tiles.rough_covariates, value, point.rough_offsets, *vectors(np.float32))
    information, adapting = (tuning.information, tuning.adapting) if tuning else (none, False)
    seeking = bool(tuning and tuning.seeking)
    rng = np.zeros(2 * WIDTH, np.uint64)[WIDTH:]  # on a cache line that no other thread writes
    return Desk(
        exact=exact,
        rough=rough,
        means=Means(
            exact.values, rough.values, aligned_zeros(1), rng, information, adapting, seeking
        ),
        pull=aligned_zeros(len(tiles.grams.line_column)),
        evidence=aligned_zeros(width),
        vector=aligned_zeros(width),
        by_lane=padded_zeros(WIDTH, width),
        by_z=aligned_zeros(whole_panels(n_basis) + HEIGHT, dtype=np.float32),
        by_alpha=aligned_zeros(BATCH, whole_panels(n_basis), dtype=np.float32),
        precision=aligned_zeros(n_x, width),
        covariance=aligned_zeros(whole_panels(n_basis), n_basis),
        regression=aligned_zeros(n_x + HEIGHT, whole_panels(n_basis)),
        strip=aligned_zeros(HEIGHT, tiles.n_profiles),
        moments=aligned_zeros(n_covariates, n_covariates),
        family_sums=aligned_zeros(len(tiles.parameters.link), dtype=np.float32),
        square_sums=aligned_zeros(packed.py_func(n_basis)),
    )
