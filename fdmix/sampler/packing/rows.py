"""The rows of the responses whose means a sweep must work out: all but dense, known values.

A row multiplies x, which is a subject's multiples of the profiles and then its curve. Rows are
sparse panels, so B-splines cost only their band. If a response is on a grid that most subjects
nearly fill, all tiles have the grid's rows, and gaps are padding. Otherwise each layout has its
own.

Profiles that are the same for all subjects, such as those of a smooth mean, are no part of the
rows. Their sum is worked out once for each location, as its *offset*.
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
    Flags,
    Indices,
    LaneVector,
    RoughLaneVector,
    ShortTable,
    Table,
)
from fdmix.sampler.packing.profiles import Designs, Products, offsets_of
from fdmix.sampler.problem import Problem, Response

_LEAST_FILL = 0.4  # of a grid; below it the padding costs more than rows of one's own
_LEAST_LOOKUP = 8  # profiles, and observations for each location; fewer are as quick to multiply


class Offsets(NamedTuple):
    """A response's offsets are the sum of some *tables*, each times a coefficient."""

    first: Indices  # (response + 1,): in whole lanes of offsets
    on_grid: Flags  # (response,): whether they are in the order of its rows
    lookup: ShortTable  # (slot, lane): otherwise, each observation's offset
    column: Indices  # (table,): in beta
    response: Indices  # (table,)
    first_value: Indices  # (table + 1,)
    value: LaneVector


class Rows(NamedTuple):
    """All of them, in the form that `machinery.products` multiplies."""

    first_slot: Table  # (tile, response + 1)
    first_panel: Table  # (tile, response)
    first_entry: Indices  # (panel + 1,)
    column: Indices  # (entry,): in x
    value: LaneVector  # (entry * HEIGHT,)
    rough_value: RoughLaneVector
    products: Products  # those whose profile is in a row
    offsets: Offsets
    observed: Bounds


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
    rows = np.unique(response.design_row * len(profiles) + response.design_row[example[location]])
    by_location = (profiles[rows // len(profiles)] == profiles[rows % len(profiles)]).all(axis=0)
    visit = subject * len(example) + location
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
) -> tuple[Rows, np.ndarray]:
    """Return the rows, and each latent value's place among the lanes of the slots.

    Parameters
    ----------
    n_rows : int array (tile, response)
    position : int array (subject,)
    examples : int array (layout, lane)
        The subjects whose rows a layout has, or -1.
    layout : int array (tile,)
    """
    starts = offsets_of(n_rows)
    first_slot = np.c_[
        starts[:-1].reshape(n_rows.shape), starts[n_rows.shape[1] :: n_rows.shape[1]]
    ]
    first_panel, counts, columns, values = np.zeros_like(n_rows), list[np.ndarray](), [], []
    slots, tables = [], []
    for p, (response, plan) in enumerate(zip(problem.responses, plans, strict=True)):
        tile, lane = np.divmod(position[response.subject[: len(plan.row)]], WIDTH)
        slots.append((first_slot[tile, p] + plan.row) * WIDTH + lane)
        common = _common(response, plan, designs, p)
        tables.append(_tables(response, plan, designs, p, common))
        index, starts = _observations(response, plan, examples)
        first_panel[:, p] = sum(map(len, counts)) + starts[layout * (plan.grid is None)]
        sources = [(x, response.design_row) for x in designs.values[p].T[~common]]
        sources += [(x, response.basis_row) for x in response.basis.T]
        used, value = _panels(index, sources)
        counts.append(used.sum(axis=1))
        in_x = np.r_[designs.used[p][~common], len(designs.owner) + response.basis_columns]
        columns.append(in_x[np.nonzero(used)[1]])
        values.append(value)
    column, value = np.concatenate(columns), _joined(values)
    listed = np.isin(designs.products.profile, column)
    rows = Rows(
        *(
            first_slot,
            first_panel,
            offsets_of(np.concatenate(counts)),
            column,
            value,
            aligned_copy(value, np.float32),
        ),
        Products(*(own[listed] for own in designs.products)),
        _offsets(problem, plans, tables, slots, n_rows.sum()),
        _observed(problem, slots, n_rows.sum()),
    )
    latent = [
        x[: len(x) * (kind_of(r) != KNOWN)] for r, x in zip(problem.responses, slots, strict=True)
    ]
    return rows, np.concatenate(latent)


def _joined(pieces: list[np.ndarray]) -> np.ndarray:
    return np.concatenate(pieces, out=aligned_zeros(sum(map(len, pieces))))


def _common(response: Response, plan: Plan, designs: Designs, p: int) -> np.ndarray:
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
    values = designs.values[p][
        np.ix_(response.design_row[examples[: None if own.any() else 0]], places)
    ]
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


def _observed(problem: Problem, slots: list[np.ndarray], n_slots: int) -> Bounds:
    lower, upper = aligned_zeros(n_slots), aligned_zeros(n_slots)
    lower[:], upper[:] = -OPEN, OPEN
    for response, own in zip(problem.responses, slots, strict=True):
        if len(own):
            lower.reshape(-1)[own], upper.reshape(-1)[own] = ends_of(response)
    return Bounds(lower, upper, aligned_copy(lower, np.float32), aligned_copy(upper, np.float32))


def _observations(
    response: Response, plan: Plan, examples: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the observation in each (panel, HEIGHT, lane) or -1, and each layout's first panel."""
    if plan.grid is not None:
        index = np.r_[plan.grid, np.full(-len(plan.grid) % HEIGHT, -1)]
        return np.repeat(index, WIDTH).reshape(-1, HEIGHT, WIDTH), np.zeros(1, np.int64)
    counts = plan.counts[examples] * (examples >= 0)
    n_panels = -(-counts.max(axis=1) // HEIGHT)
    starts, layout = offsets_of(n_panels), np.repeat(np.arange(len(examples)), HEIGHT * n_panels)
    row = (np.arange(len(layout)) - HEIGHT * starts[layout])[:, None]
    index = np.where(row < counts[layout], offsets_of(plan.counts)[examples][layout] + row, -1)
    return index.reshape(-1, HEIGHT, WIDTH), starts


def _panels(
    index: np.ndarray, sources: list[tuple[np.ndarray, np.ndarray]]
) -> tuple[np.ndarray, np.ndarray]:
    """Return which columns each panel has, and their values. A column is (values, row of each)."""
    used, pieces = np.zeros((len(index), len(sources)), bool), []
    for k, (values, row) in enumerate(sources if len(index) else ()):
        column = np.where(index >= 0, values[row[index]], 0.0)
        used[:, k] = column.any(axis=(1, 2))
        pieces.append(column[used[:, k]])
    entry, value = np.cumsum(used).reshape(used.shape) - 1, np.empty((used.sum(), HEIGHT, WIDTH))
    for k, piece in enumerate(pieces):
        value[entry[used[:, k], k]] = piece
    return used, value.reshape(-1, WIDTH)
