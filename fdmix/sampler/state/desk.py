"""What a pass over a block works with: the point it is given, a thread's desk, and its sums."""

import math
from typing import Any, NamedTuple

import numpy as np

from fdmix.sampler.likelihoods.observed import Bounds, Means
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
    beta: Matrices  # (block, response, coefficient)
    outer: Matrices  # (block, basis, basis)
    precision: Matrices  # (block, coefficient, coefficient): half of what beta's loses


class Exact(NamedTuple):
    """One tile's rows and vectors. `by_x` is the product of x's columns with `values`."""

    covariates: LaneMatrix  # as in `Tiles`
    row_value: LaneVector  # as in `Rows`
    grid_value: Vector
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
    grid_value: RoughVector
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
    bounds: Bounds  # (row,): one tile's, if they are coded
    # For one tile:
    pull: LaneVector  # (line,): from `write_pull`
    evidence: LaneVector  # (curve,): from `write_evidence`
    vector: LaneVector  # (curve,)
    by_lane: Matrix  # (lane, curve): lanes on their way to or from the groups
    by_z: RoughLaneVector  # (basis,)
    at_nodes: RoughLaneVector  # (node,)
    by_alpha: RoughLaneMatrix  # (tile of a batch, basis)
    # For one layout:
    precision: LaneMatrix  # (column of x, curve): (Phi, Psi)' P Psi
    covariance: LaneMatrix  # (basis, basis): C, given W and all else
    regression: LaneMatrix  # (column of x, basis): `precision` times C
    strip: LaneMatrix  # (HEIGHT, profile)
    moments: LaneMatrix  # (covariate, covariate)
    # For one block:
    by_offset: Vector  # (offset,)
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
    rows = 1, n_responses, n_responses, len(tiles.parameters.link)
    shapes = *zip(rows), (n_responses, n_beta), (n_basis, n_basis), (n_beta, n_beta)
    return Sums(*(padded_zeros(len(tiles.layouts.first_tile) - 1, *shape) for shape in shapes))


def desk_for(
    tiles: Tiles, n_basis: int, point: Point, tuning: Tuning | None, drawers: dict[str, np.ndarray]
) -> Desk:
    """Return one thread's desk for a stratum. All slabs use the same memory, in its `drawers`."""
    rows, width, n_covariates = tiles.rows, tiles.width, tiles.covariates.shape[1]
    n_x, panels = tiles.n_profiles + width, whole_panels(n_basis)
    n_rows = int(rows.step.max()) if rows else 0
    n_decoded = n_rows * bool(rows and len(rows.coded.codes))
    adapting, seeking = bool(tuning and tuning.adapting), bool(tuning and tuning.seeking)

    def room(name: str, *shape: int, dtype: Any = np.float64) -> np.ndarray:
        key, size = f"{name} {dtype}", math.prod(shape)
        if key not in drawers or len(drawers[key]) < size:
            drawers[key] = aligned_zeros(size, dtype=dtype)
        return drawers[key][:size].reshape(*shape, WIDTH)

    def vectors(dtype: Any) -> list[np.ndarray]:
        shapes = *[(n_x,)] * 4, (n_rows,), (len(tiles.kind), tiles.n_beta), (_n_offsets(tiles),)
        return [
            room(x, *own, dtype=dtype) for x, own in zip(Exact._fields[4:], shapes, strict=True)
        ]

    none, rough_none = room("none", 0), room("none", 0, dtype=np.float32)
    values = (rows.value, rows.grid_value) if rows else (none, none.ravel())
    exact = Exact(tiles.covariates, *values, point.offsets, *vectors(np.float64))
    values = (rows.rough_value, rows.rough_grid_value) if rows else (rough_none, rough_none.ravel())
    rough = Rough(tiles.rough_covariates, *values, point.rough_offsets, *vectors(np.float32))
    rng = room("rng", 2, dtype=np.uint64)[1]  # on a cache line that no other thread writes
    information, single = room("information", n_rows * adapting), np.float32
    ends = [room(x, n_decoded, dtype=y) for y in (np.float64, single) for x in ("lower", "upper")]
    return Desk(
        exact=exact,
        rough=rough,
        means=Means(
            exact.values,
            rough.values,
            room("tails", n_rows),
            room("sizes", n_rows),
            room("result", 1),
            rng,
            information,
            adapting,
            seeking,
        ),
        bounds=Bounds(*ends),
        pull=room("pull", len(tiles.grams.line_column)),
        evidence=room("evidence", width),
        vector=room("vector", width),
        by_lane=room("by_lane", WIDTH, -(-width // WIDTH)).reshape(WIDTH, -1),
        by_z=room("by_z", panels + HEIGHT, dtype=single),
        at_nodes=room("at_nodes", int(tiles.n_nodes.max()), dtype=single),
        by_alpha=room("by_alpha", BATCH, panels, dtype=single),
        precision=room("precision", n_x, width),
        covariance=room("covariance", panels, n_basis),
        regression=room("regression", n_x + HEIGHT, panels),
        strip=room("strip", HEIGHT, tiles.n_profiles),
        moments=room("moments", n_covariates, n_covariates),
        by_offset=room("by_offset", _n_offsets(tiles) // WIDTH).reshape(-1),
        family_sums=room("family_sums", len(tiles.parameters.link), dtype=single),
        square_sums=room("square_sums", packed.py_func(n_basis)),
    )
