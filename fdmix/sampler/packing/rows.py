"""The rows of the responses whose means a sweep must work out: all but dense, known values.

A row multiplies x, which is a subject's multiples of the profiles and then its curve. Rows are
sparse panels, so B-splines cost only their band. If a response is on a grid that most subjects
nearly fill, all tiles have the grid's rows, and gaps are padding. Otherwise each layout has its
own.

Profiles that are the same for all subjects, such as those of a smooth mean, are no part of the
rows. Their sum is worked out once for each location, as its *offset*.

A large study is packed *compactly*. An observation is then one byte, if it has few possible values,
and tuning measures the information in *pools* of consecutive rows.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fdmix.sampler.likelihoods.observed import KNOWN, Bounds, ends_of, kind_of
from fdmix.sampler.machinery.lanes import WIDTH, aligned_copy, aligned_zeros
from fdmix.sampler.machinery.matrices import padded
from fdmix.sampler.machinery.products import HEIGHT
from fdmix.sampler.machinery.truncated import OPEN
from fdmix.sampler.machinery.views import (
    ByteTable,
    Flags,
    Indices,
    LaneVector,
    RoughLaneVector,
    RoughVector,
    ShortTable,
    Table,
    Vector,
)
from fdmix.sampler.packing.profiles import Designs, Products, offsets_of
from fdmix.sampler.problem import Problem, Response

_LEAST_FILL = 0.4  # of a grid; below it the padding costs more than rows of one's own
_LEAST_LOOKUP = 8  # profiles, and observations for each location; fewer are as quick to multiply
_POOLS_PER_FUNCTION, _FEWEST_POOLS = 2, 16
_MOST_CODES = 256
AT_A_TIME = 64  # rows


class Offsets(NamedTuple):
    """A response's offsets are the sum of some *tables*, each times a coefficient."""

    first: Indices  # (response + 1,): in whole lanes of offsets
    on_grid: Flags  # (response,): whether they are in the order of its rows
    lookup: ShortTable  # (slot, lane): otherwise, each observation's offset
    column: Indices  # (table,): in beta
    response: Indices  # (table,)
    first_value: Indices  # (table + 1,)
    value: LaneVector


class Coded(NamedTuple):
    """The observations as positions in short lists of their `Bounds`."""

    codes: ByteTable  # (slot, lane): empty if they are not coded
    lower: Vector  # (code,)
    upper: Vector
    rough_lower: RoughVector
    rough_upper: RoughVector


class Pools(NamedTuple):
    """Where tuning adds up the information in the rows. The rows of sides have their own."""

    first: Table  # (tile, response)
    size: Indices  # (response,): how many observations make one
    stride: Indices  # (response,)


class Measured(NamedTuple):
    """The way from those pools to an `Anchor`'s entries of information.

    Attributes
    ----------
    slots : int array (entry,)
        Its place among the lanes of all pools.
    edges : int array (slab, response + 1)
        Where each response's entries start. One of known values has none.
    sizes : int array (slab, response)
        As in `Pools`.
    pool : tuple of int array (observation,)
        For each response, which of its subject's entries has it; if empty, each has its own.
    """

    slots: np.ndarray
    edges: np.ndarray
    sizes: np.ndarray
    pool: tuple[np.ndarray, ...] = ()


class Rows(NamedTuple):
    """All of them, in the form that `machinery.products` multiplies."""

    first_slot: Table  # (tile, response + 1)
    first_panel: Table  # (tile, response)
    first_entry: Indices  # (panel + 1,)
    column: Indices  # (entry,): in x
    step: Indices  # (response,): how many are taken at a time
    shift: Indices  # (response,): from its entries to their places among the values
    value: LaneVector  # (entry * HEIGHT,): for the responses that have no grid
    rough_value: RoughLaneVector
    grid_value: Vector  # (entry * HEIGHT,): for the others, whose lanes all have the same
    rough_grid_value: RoughVector
    products: Products  # those whose profile is in a row
    offsets: Offsets
    observed: Bounds  # empty if they are coded
    coded: Coded
    pools: Pools


@dataclass(frozen=True)
class Plan:
    """How one response's observations become rows.

    Attributes
    ----------
    row : int array (obs,)
        Among its subject's. It is empty for a response that needs no rows.
    counts : int array (subject,)
    grid : int array (row,), optional
        An observation in each row of the grid, if there is one.
    by_location : bool array (used profile,)
        Whether the location settles it.
    example : int array (location,)
        An observation there.
    """

    row: np.ndarray
    counts: np.ndarray
    grid: np.ndarray | None
    by_location: np.ndarray
    example: np.ndarray


def plan_of(response: Response, profiles: np.ndarray, n_subjects: int) -> Plan:
    """Return the plan for a response, given its `Designs.values`."""
    subject, location, none = response.subject, response.basis_row, np.zeros(0, np.int64)
    if not len(subject) or (kind_of(response) == KNOWN and response.is_dense(n_subjects)):
        return Plan(
            none, np.zeros(n_subjects, np.int64), None, np.zeros(profiles.shape[1], bool), none
        )
    index, example = np.arange(len(subject)), np.zeros(len(response.basis), np.int64)
    example[location] = index
    usual = response.design_row[example][location]
    rows = np.unique((response.design_row * len(profiles) + usual)[response.design_row != usual])
    by_location = (profiles[rows // len(profiles)] == profiles[rows % len(profiles)]).all(axis=0)
    visit = subject * len(example) + location
    if (visit[1:] > visit[:-1]).all():
        seen = np.bincount(location, minlength=len(example)) > 0
        grid, row = example[seen], (np.cumsum(seen) - 1)[location]
    else:
        order, replicate = np.argsort(visit, kind="stable"), np.empty_like(index)
        replicate[order] = index - np.searchsorted(visit[order], visit[order])
        place, side = np.divmod(location, response.stride)
        key = (place * (replicate.max() + 1) + replicate) * response.stride + side
        _, grid, row = np.unique(key, return_index=True, return_inverse=True)
    if by_location.all() and len(subject) >= _LEAST_FILL * len(grid) * n_subjects:
        return Plan(row, np.full(n_subjects, len(grid)), grid, by_location, example)
    counts = np.bincount(subject, minlength=n_subjects)
    return Plan(index - offsets_of(counts)[subject], counts, None, by_location, example)


def rows_of(
    problem: Problem,
    designs: Designs,
    plans: list[Plan],
    n_rows: np.ndarray,
    position: np.ndarray,
    examples: np.ndarray,
    layout: np.ndarray,
    compact: bool,
) -> tuple[Rows, Measured, int]:
    """Return the rows, where their information is measured, and the number of pools.

    Parameters
    ----------
    n_rows : int array (tile, response)
    position : int array (subject,)
    examples : int array (layout, lane)
        The subjects whose rows a layout has, or -1.
    layout : int array (tile,)
    compact : bool
    """
    starts = offsets_of(n_rows)
    first_slot = np.c_[
        starts[:-1].reshape(n_rows.shape), starts[n_rows.shape[1] :: n_rows.shape[1]]
    ]
    first_panel, counts, columns, values = (
        np.zeros_like(n_rows),
        list[np.ndarray](),
        [],
        [aligned_zeros(0)],
    )
    slots, tables, shifts, on_grid = [], [], [], [np.zeros((0, 1))]
    for p, (response, plan) in enumerate(zip(problem.responses, plans, strict=True)):
        tile, lane = np.divmod(position[response.subject[: len(plan.row)]], WIDTH)
        slots.append((first_slot[tile, p] + plan.row) * WIDTH + lane)
        common = common_profiles(response, plan, designs, p)
        tables.append(_tables(response, plan, designs, p, common))
        index, starts = _observations(response, plan, examples)
        first_panel[:, p] = sum(map(len, counts)) + starts[layout * (plan.grid is None)]
        n_entries, used, value = panels_of(response, designs, p, common, index)
        counts.append(n_entries)
        columns.append(used)
        own = on_grid if plan.grid is not None else values
        shifts.append(sum(map(len, own)) // HEIGHT - sum(map(len, columns[:-1])))
        own.append(value)
    column, value, grid_value = np.concatenate(columns), _joined(values), np.vstack(on_grid).ravel()
    listed = np.isin(designs.products.profile, column)
    pools, measured, count = (
        _pooled(problem, plans, n_rows, position)
        if compact
        else _unpooled(problem, slots, first_slot)
    )
    rows = Rows(
        *(
            first_slot,
            first_panel,
            offsets_of(np.concatenate(counts)),
            column,
            np.array(
                [HEIGHT * x.stride * -(-AT_A_TIME // HEIGHT // x.stride) for x in problem.responses]
            ),
            np.array(shifts),
            value,
            aligned_copy(value, np.float32),
            grid_value,
            grid_value.astype(np.float32),
        ),
        Products(*(own[listed] for own in designs.products)),
        _offsets(problem, plans, tables, slots, n_rows.sum()),
        *_observed(problem, slots, n_rows.sum(), compact),
        pools,
    )
    return rows, measured, count


def _unpooled(
    problem: Problem, slots: list[np.ndarray], first_slot: np.ndarray
) -> tuple[Pools, Measured, int]:
    """Return a pool for each slot, and an entry for each latent value."""
    ones, pairs = np.ones(len(slots), np.int64), zip(problem.responses, slots, strict=True)
    latent = [own[: len(own) * (kind_of(response) != KNOWN)] for response, own in pairs]
    measured = Measured(np.concatenate(latent), offsets_of([*map(len, latent)])[None], ones[None])
    return Pools(first_slot[:, :-1].copy(), ones, ones), measured, int(first_slot[-1, -1])


def _pooled(
    problem: Problem, plans: list[Plan], n_rows: np.ndarray, position: np.ndarray
) -> tuple[Pools, Measured, int]:
    """Return the same few pools for every tile, and an entry for each of them and each subject."""
    each, pool = [], []
    for response, plan, most in zip(problem.responses, plans, n_rows.max(axis=0), strict=True):
        stride, wanted = response.stride, _POOLS_PER_FUNCTION * len(response.basis_columns)
        size = max(-(-most // stride // max(wanted, _FEWEST_POOLS)), 1)
        count = -(-most // stride // size) * stride * (kind_of(response) != KNOWN)
        each.append((size, stride, count))
        place, side = np.divmod(plan.row if count else plan.row[:0], stride)
        pool.append((place // size * stride + side).astype(np.min_scalar_type(count)))
    sizes, strides, counts = np.array(each, np.int64).T.copy()
    first = np.add.outer(counts.sum() * np.arange(len(n_rows)), offsets_of(counts)[:-1])
    tile, lane = np.divmod(position[:, None], WIDTH)
    slots = [((first[tile, p] + np.arange(n)) * WIDTH + lane).ravel() for p, n in enumerate(counts)]
    edges = offsets_of(counts * len(position))
    measured = Measured(np.concatenate(slots).astype(np.int32), edges[None], sizes[None], (*pool,))
    return Pools(first, sizes, strides), measured, int(counts.sum()) * len(n_rows)


def _joined(pieces: list[np.ndarray]) -> np.ndarray:
    return np.concatenate(pieces, out=aligned_zeros(sum(map(len, pieces))))


def common_profiles(response: Response, plan: Plan, designs: Designs, p: int) -> np.ndarray:
    """Return which of a response's profiles go into its offsets."""
    personal = designs.products.profile[designs.products.covariate > 0]
    common = plan.by_location & ~np.isin(designs.used[p], personal)
    recurring = len(response.subject) >= _LEAST_LOOKUP * len(response.basis)
    return common & (plan.grid is not None or (recurring and common.sum() >= _LEAST_LOOKUP))


def _tables(
    response: Response, plan: Plan, designs: Designs, p: int, common: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the columns of beta that make a response's offsets, and their padded tables."""
    products, examples = designs.products, plan.example if plan.grid is None else plan.grid
    own = np.isin(products.profile, designs.used[p][common])
    places = np.searchsorted(designs.used[p], products.profile[own])
    rows = response.design_row[examples if own.any() else examples[:0]]
    values = designs.values[p][np.ix_(rows, places)]
    return products.column[own], padded((values * products.scale[own]).T)


def _offsets(
    problem: Problem,
    plans: list[Plan],
    tables: list[tuple[np.ndarray, np.ndarray]],
    slots: list[np.ndarray],
    n_slots: int,
) -> Offsets:
    counts, widths = np.array([table.shape for _, table in tables]).T // [[1], [WIDTH]]
    first, on_grid = offsets_of(widths), np.array([plan.grid is not None for plan in plans])
    looked_up = np.flatnonzero(counts * ~on_grid)
    lookup = np.zeros((n_slots * bool(len(looked_up)), WIDTH), np.int32)
    for p in looked_up:
        lookup.reshape(-1)[slots[p]] = WIDTH * first[p] + problem.responses[p].basis_row
    return Offsets(
        *(first, on_grid, lookup, np.concatenate([columns for columns, _ in tables])),
        np.repeat(np.arange(len(tables)), counts),
        offsets_of(np.repeat(widths, counts)),
        _joined([table.reshape(-1, WIDTH) for _, table in tables]),
    )


def _observed(
    problem: Problem, slots: list[np.ndarray], n_slots: int, compact: bool
) -> tuple[Bounds, Coded]:
    lower, upper = aligned_zeros(n_slots), aligned_zeros(n_slots)
    lower[:], upper[:] = -OPEN, OPEN
    for response, own in zip(problem.responses, slots, strict=True):
        if len(own):
            lower.reshape(-1)[own], upper.reshape(-1)[own] = ends_of(response)
    codes, ends = np.zeros((0, WIDTH), np.uint8), np.zeros((2, 0))
    if compact and (found := _coded(lower, upper)):
        (codes, ends), lower, upper = found, aligned_zeros(0), aligned_zeros(0)
    rough = (aligned_copy(own, np.float32) for own in (lower, upper))
    return Bounds(lower, upper, *rough), Coded(codes, *ends, *ends.astype(np.float32))


def _coded(lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the codes and their ends (2, code), if there are few enough."""
    codes, left = np.zeros(lower.shape, np.uint8), np.arange(lower.size)
    low, high, ends = lower.ravel(), upper.ravel(), list[tuple[float, float]]()
    if len(np.unique(low[:: len(low) // (4 * _MOST_CODES) + 1])) > _MOST_CODES:
        return None
    while len(left):  # the common values tend to come first, so the rest soon grows short
        if len(ends) == _MOST_CODES:
            return None
        other = np.flatnonzero((low != low[0]) | (high != high[0]))
        ends.append((low[0], high[0]))
        left, low, high = left[other], low[other], high[other]
        codes.reshape(-1)[left] = len(ends) % _MOST_CODES
    return (codes, np.array((ends * 3)[: max(len(ends), 3)]).T.copy()) if ends else None


def _observations(
    response: Response, plan: Plan, examples: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the observation in each (panel, HEIGHT, lane) or -1, and each layout's first panel."""
    if plan.grid is not None:
        return grid_order(plan.grid), np.zeros(1, np.int64)
    counts = plan.counts[examples] * (examples >= 0)
    n_panels = -(-counts.max(axis=1) // HEIGHT)
    starts, layout = offsets_of(n_panels), np.repeat(np.arange(len(examples)), HEIGHT * n_panels)
    row = (np.arange(len(layout)) - HEIGHT * starts[layout])[:, None]
    index = np.where(row < counts[layout], offsets_of(plan.counts)[examples][layout] + row, -1)
    return index.reshape(-1, HEIGHT, WIDTH), starts


def grid_order(observations: np.ndarray) -> np.ndarray:
    """Return the observation in each (panel, HEIGHT, 1) of a grid's rows, or -1."""
    return np.r_[observations, np.full(-len(observations) % HEIGHT, -1)].reshape(-1, HEIGHT, 1)


def panels_of(
    response: Response, designs: Designs, p: int, common: np.ndarray, index: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each panel's number of entries, and their columns in x and their values."""
    sources = [(x, response.design_row) for x in designs.values[p].T[~common]]
    sources += [(x, response.basis_row) for x in response.basis.T]
    in_x = np.r_[designs.used[p][~common], len(designs.owner) + response.basis_columns]
    used, pieces = np.zeros((len(index), len(sources)), bool), []
    for k, (values, row) in enumerate(sources if len(index) else ()):
        column = np.where(index >= 0, values[row[index]], 0.0)
        used[:, k] = column.any(axis=(1, 2))
        pieces.append(column[used[:, k]])
    entry, value = np.cumsum(used).reshape(used.shape) - 1, np.empty((used.sum(), *index.shape[1:]))
    for k, piece in enumerate(pieces):
        value[entry[used[:, k], k]] = piece
    return used.sum(axis=1), in_x[np.nonzero(used)[1]], value.reshape(-1, index.shape[2])
