"""Packing observations into tiles of `WIDTH` subjects, one subject to a lane.

A subject's predictor is `rows @ [factor * beta, curve]`. Subjects observed at the same locations,
whose design columns differ only by a factor each, share one *layout*: its rows and its
factorisation. All other subjects are tiled by size, and each such tile is a layout of its own.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from fdmix.sampler.machinery.lanes import WIDTH, aligned_zeros
from fdmix.sampler.machinery.matrices import padded
from fdmix.sampler.machinery.truncated import OPEN
from fdmix.sampler.problem import Problem, Response

# What a response's intervals look like, which decides how much arithmetic they need.
POINTS, HALF_LINES, INTERVALS, CATEGORIES = range(4)
_LEAST_SHARING = WIDTH
_LEAST_RECURRING = (
    8  # columns, and observations for each combination; fewer are as quick to multiply
)


class Tiles(NamedTuple):
    """The observations. A *slot* is one observation of each subject in a tile.

    A row starts with its *common* entries: the design columns that all subjects of a shared layout
    have alike, such as a smooth mean. Their part of the predictor, the *offset*, is one number.
    Subjects with rows of their own may still meet in a few values of such columns, as on a grid
    with gaps. Each of their observations then looks its offset up.
    """

    present: np.ndarray  # (tile, lane): 1 for a subject, 0 for padding
    factor: np.ndarray  # (tile, coefficient, lane)
    first_slot: np.ndarray  # (tile, response)
    first_tile: np.ndarray  # (layout + 1,)
    first_row: np.ndarray  # (tile, response + 1)
    first_entry: np.ndarray  # (row + 1,): rows are sparse, so B-splines cost only their band
    first_own: np.ndarray  # (row,): its first entry that is not common
    common: np.ndarray  # (coefficient, offset): of the shared layouts' rows, then those looked up
    first_lookup: np.ndarray  # (tile, response): its first row of `lookup`, or -1
    lookup: np.ndarray  # (row, lane): each observation's offset; for padding, one that is 0
    column: np.ndarray  # (entry,): into [beta, curve]; in a row, those of the curve come last
    value: np.ndarray  # (entry, lane)
    lower: np.ndarray  # (slot, lane); for categories, their number
    upper: np.ndarray  # (slot, lane)
    moments: np.ndarray  # (shared layout + 1, coefficient, coefficient): sum of factor factor'
    gram: np.ndarray  # (coefficient, coefficient): U'U
    owner: np.ndarray  # (coefficient,): the response
    functions: np.ndarray  # (coefficient, 2): where that response's entries of alpha start and stop
    kind: np.ndarray  # (response,)
    n_noisy: np.ndarray  # (response,): observations whose noise variance is learned, or -1
    n_points: np.ndarray  # (response,): observations that give their latent value
    leftover: np.ndarray  # (response,): the sum of squares that no coefficients can explain
    first_cutpoint: np.ndarray  # (response + 1,)
    n_inherited: int  # the columns of a curve that groups add to


class _Rows(NamedTuple):
    """One response in one layout."""

    matrix: np.ndarray  # (1 or lane, row, term + function)
    factor: np.ndarray  # (subject, term)
    lower: np.ndarray  # (subject, row)
    upper: np.ndarray
    leftover: float = 0.0
    rotated: bool = False


class _Recurring(NamedTuple):
    """A response's design columns that take only a few combinations of values."""

    columns: np.ndarray  # (term,): whether it is one
    values: np.ndarray  # (combination, term)
    combination: np.ndarray  # (obs,)


def pack(problem: Problem) -> tuple[Tiles, np.ndarray]:
    """Return the tiles, and each subject's position among their lanes."""
    responses = problem.responses
    starts = [np.searchsorted(r.subject, np.arange(problem.n_subjects + 1)) for r in responses]
    kinds = [_kind(response) for response in responses]
    first_beta = offsets_of([r.design.shape[1] for r in responses])
    n_beta = first_beta[-1]
    columns = [
        np.r_[first_beta[p] : first_beta[p + 1], n_beta + r.basis_columns].astype(np.int64)
        for p, r in enumerate(responses)
    ]
    groups, n_shared = _group(problem, starts)
    position = np.empty(problem.n_subjects, dtype=np.int64)
    pieces: dict[str, list[np.ndarray]] = defaultdict(list)
    moments, leftover = np.ones((n_shared + 1, n_beta, n_beta)), np.zeros(len(responses))
    n_rows = np.zeros((len(groups), len(responses)), dtype=np.int64)
    first_tile = offsets_of([-(-len(group) // WIDTH) for group in groups])
    recurring = [_recurring(r) if len(groups) > n_shared else None for r in responses]
    first_lookup, lookups = np.full(n_rows.shape, -1), [np.zeros((0, WIDTH), np.int32)]
    first_offset = offsets_of([0 if own is None else len(own.values) for own in recurring])
    n_looked_up = 0
    for layout, subjects in enumerate(groups):
        position[subjects] = first_tile[layout] * WIDTH + np.arange(len(subjects))
        parts = [
            _rows(r, kind, start, subjects, shared=layout < n_shared)
            for r, kind, start in zip(responses, kinds, starts, strict=True)
        ]
        for p, part in enumerate(parts):
            own = np.ones(part.matrix.shape[2], bool)
            if layout < n_shared:
                own[: part.factor.shape[1]] = (part.factor != 1).any(axis=0)
                pieces["common"].append(np.zeros((n_beta, part.matrix.shape[1])))
                pieces["common"][-1][columns[p][~own]] = part.matrix[0].T[~own]
            elif (met := recurring[p]) is not None and not part.rotated:
                own[: part.factor.shape[1]] = ~met.columns
                index, real = _observations(starts[p], subjects)
                first_lookup[layout, p] = n_looked_up
                offsets = np.where(real, first_offset[p] + met.combination[index], first_offset[-1])
                lookups.append(_pad(offsets, first_offset[-1]).T)
                n_looked_up += index.shape[1]
            order = np.argsort(own, kind="stable")
            row, column = np.nonzero(part.matrix[..., order].any(axis=0))
            column = order[column]
            n_rows[layout, p] = part.matrix.shape[1]
            leftover[p] += part.leftover
            pieces["n_entries"].append(np.bincount(row, minlength=n_rows[layout, p]))
            pieces["n_own"].append(np.bincount(row[own[column]], minlength=n_rows[layout, p]))
            pieces["column"].append(columns[p][column])
            pieces["value"].append(
                np.broadcast_to(part.matrix[:, row, column].T, (len(row), WIDTH))
            )
        factor = np.hstack([part.factor for part in parts])
        if layout < n_shared:
            moments[layout] = factor.T @ factor / WIDTH  # every lane repeats the layout
        pieces["factor"].append(_to_lanes(factor))
        pieces["lower"].append(_to_lanes(np.hstack([part.lower for part in parts])))
        pieces["upper"].append(_to_lanes(np.hstack([part.upper for part in parts])))
    if n_looked_up:
        pieces["common"].append(np.zeros((n_beta, first_offset[-1] + 1)))
        for p, met in enumerate(recurring):
            if met is not None:
                block = slice(*first_beta[p : p + 2]), slice(*first_offset[p : p + 2])
                pieces["common"][-1][block] = (met.values * met.columns).T
    present = aligned_zeros(first_tile[-1])
    present.reshape(-1)[position] = 1
    n_slots = np.repeat(n_rows, np.diff(first_tile), axis=0)
    first_row = offsets_of(n_rows)[:-1].reshape(n_rows.shape)
    first_row = np.c_[first_row, first_row[:, -1] + n_rows[:, -1]]
    first_entry = offsets_of(np.concatenate(pieces["n_entries"]))
    spans = np.array([r.basis_columns[[0, -1]] + [0, 1] for r in problem.alone().responses])
    tiles = Tiles(
        present=present,
        factor=_join(pieces.pop("factor")).reshape(first_tile[-1], n_beta, WIDTH),
        first_slot=offsets_of(n_slots)[:-1].reshape(n_slots.shape),
        first_tile=first_tile,
        first_row=np.repeat(first_row, np.diff(first_tile), axis=0),
        first_entry=first_entry,
        first_own=first_entry[1:] - np.concatenate(pieces["n_own"]),
        common=padded(np.hstack([np.zeros((n_beta, 0)), *pieces["common"]])),
        first_lookup=np.repeat(first_lookup, np.diff(first_tile), axis=0),
        lookup=np.ascontiguousarray(np.vstack(lookups) + n_rows[:n_shared].sum(), np.int32),
        column=np.concatenate(pieces["column"]),
        value=_join(pieces.pop("value")),
        lower=_join(pieces.pop("lower")),
        upper=_join(pieces.pop("upper")),
        moments=moments,
        gram=_gram(responses, first_beta),
        owner=np.repeat(np.arange(len(responses)), np.diff(first_beta)),
        functions=np.repeat(spans.astype(np.int64), np.diff(first_beta), axis=0),
        kind=np.array(kinds),
        n_noisy=np.array([len(r.subject) if r.free_noise else -1 for r in responses]),
        n_points=np.array([np.sum(r.lower == r.upper) for r in responses]),
        leftover=leftover,
        first_cutpoint=offsets_of([r.n_cutpoints * (r.n_cutpoints > 1) for r in responses]),
        n_inherited=int(problem.n_inherited),
    )
    return tiles, position


def unobserved(n_subjects: int, n_inherited: int) -> Tiles:
    """Return tiles without responses, as a level's groups have. Each is a layout of its own."""
    n_tiles = -(-n_subjects // WIDTH)
    present = aligned_zeros(n_tiles)
    present.reshape(-1)[:n_subjects] = 1
    indices = {
        **dict.fromkeys(["first_slot", "first_lookup"], (n_tiles, 0)),
        "first_row": (n_tiles, 1),
        "functions": (0, 2),
        **dict.fromkeys(["first_entry", "first_cutpoint"], 1),
        **dict.fromkeys(["first_own", "column", "owner", "kind", "n_noisy", "n_points"], 0),
    }
    numbers = {"common": (0, 0), "moments": (1, 0, 0), "gram": (0, 0), "leftover": 0}
    numbers |= dict.fromkeys(["value", "lower", "upper"], (0, WIDTH))
    return Tiles(
        present=present,
        factor=aligned_zeros(n_tiles, 0),
        first_tile=np.arange(n_tiles + 1),
        lookup=np.zeros((0, WIDTH), np.int32),
        n_inherited=int(n_inherited),
        **{name: np.zeros(shape, np.int64) for name, shape in indices.items()},
        **{name: np.zeros(shape) for name, shape in numbers.items()},
    )


def _kind(response: Response) -> int:
    if response.n_cutpoints > 1:
        return CATEGORIES
    if np.array_equal(response.lower, response.upper):
        return POINTS
    one_sided = np.isinf(response.lower) | np.isinf(response.upper)
    return HALF_LINES if one_sided.all() else INTERVALS


def _group(problem: Problem, starts: list[np.ndarray]) -> tuple[list[np.ndarray], int]:
    """Return the subjects of each layout, the shared layouts first, and the number of those."""
    pairs = list(zip(problem.responses, starts, strict=True))
    alike = defaultdict(list)
    for i in range(problem.n_subjects):
        alike[tuple(r.basis_row[at[i] : at[i + 1]].tobytes() for r, at in pairs)].append(i)
    shared, others = [], []
    for members in alike.values():
        subjects = np.array(members)
        if len(members) >= _LEAST_SHARING and all(
            _factorise(r, _observations(at, subjects)[0]) is not None for r, at in pairs
        ):
            shared.append(subjects)
        else:
            others += members
    sizes = np.array([np.diff(at)[others] for at in starts])
    by_size = np.array(others, dtype=np.int64)[np.lexsort([*sizes, sizes.sum(axis=0)])]
    return shared + [by_size[k : k + WIDTH] for k in range(0, len(others), WIDTH)], len(shared)


def _recurring(response: Response) -> _Recurring | None:
    """Return the whole design if it has few distinct rows, or else its functions of location."""
    design, most = response.design, len(response.subject) / _LEAST_RECURRING
    result = _Recurring(np.ones(design.shape[1], bool), design, response.design_row)
    if len(design) > most >= len(response.basis):
        example = np.zeros(len(response.basis), np.int64)
        example[response.basis_row] = response.design_row
        rows = example[response.basis_row]
        same = [np.array_equal(column[rows], column[response.design_row]) for column in design.T]
        result = _Recurring(np.array(same, bool), design[example], response.basis_row)
    worthwhile = len(result.values) <= most and result.columns.sum() >= _LEAST_RECURRING
    return result if worthwhile else None


def _observations(start: np.ndarray, subjects: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the observations (subject, row) of `subjects`, and which of them are real."""
    counts = start[subjects + 1] - start[subjects]
    real = np.arange(counts.max()) < counts[:, None]
    return np.where(real, start[subjects, None] + np.arange(counts.max()), 0), real


def _factorise(response: Response, index: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Write each design column as a factor per subject times a value per row, if possible."""
    rows = response.design_row[index]
    factor = np.ones((len(index), response.design.shape[1]))
    matrix = response.design[rows[0]].astype(float)
    if (rows == rows[0]).all():
        return matrix, factor
    for j, values in enumerate(response.design.T):
        column = values[rows]
        subject, row = np.unravel_index(np.abs(column).argmax(), column.shape)
        largest = column[subject, row]
        matrix[:, j], factor[:, j] = column[subject], column[:, row] / (largest or 1)
        if np.abs(np.outer(factor[:, j], matrix[:, j]) - column).max() > 1e-9 * abs(largest):
            return None
    return matrix, factor


def _rows(
    response: Response, kind: int, start: np.ndarray, subjects: np.ndarray, *, shared: bool
) -> _Rows:
    index, real = _observations(start, subjects)
    factored = _factorise(response, index) if shared else None
    if factored is not None:
        matrix = np.hstack([factored[0], response.basis[response.basis_row[index[0]]]])[None]
        factor = factored[1]
    else:
        design = response.design[response.design_row[index]]
        matrix = np.dstack([design, response.basis[response.basis_row[index]]]) * real[..., None]
        matrix, factor = _pad(matrix, 0.0), np.ones((len(subjects), design.shape[2]))
    if kind == POINTS:
        return _compress(matrix, factor, _pad(np.where(real, response.lower[index], 0), 0.0))
    # Padding allows every value, and so tells nothing.
    lower, upper = response.lower, response.upper
    if kind == CATEGORIES and response.category is not None:
        lower = upper = response.category
    lower, upper = np.where(real, lower[index], -OPEN), np.where(real, upper[index], OPEN)
    return _Rows(matrix, factor, _pad(lower, -OPEN).clip(-OPEN), _pad(upper, OPEN).clip(None, OPEN))


def _compress(matrix: np.ndarray, factor: np.ndarray, y: np.ndarray) -> _Rows:
    """Rotate known values into their sufficient statistics, where that saves arithmetic."""
    n_rows, n_columns = matrix.shape[1:]
    if n_rows <= n_columns or 2 * matrix.any(axis=0).sum() < n_columns**2:
        return _Rows(matrix, factor, y, y)
    rotation, triangle = np.linalg.qr(matrix)
    stacked = y.reshape(len(matrix), -1, n_rows)
    rotated = stacked @ rotation
    leftover = float(np.sum((stacked - rotated @ rotation.transpose(0, 2, 1)) ** 2))
    rotated = rotated.reshape(len(y), n_columns)
    return _Rows(triangle, factor, rotated, rotated, leftover, rotated=True)


def _gram(responses: tuple[Response, ...], first_beta: np.ndarray) -> np.ndarray:
    gram = np.zeros((first_beta[-1], first_beta[-1]))
    for r, start, stop in zip(responses, first_beta, first_beta[1:], strict=False):
        counts = np.bincount(r.design_row, minlength=len(r.design))
        gram[start:stop, start:stop] = r.design.T * counts @ r.design
    return gram


def offsets_of(counts: object) -> np.ndarray:
    """Return where runs of these lengths start, and where the last one stops."""
    return np.concatenate([[0], np.cumsum(np.asarray(counts))]).astype(np.int64)


def _pad(values: np.ndarray, fill: float) -> np.ndarray:
    """Return `values` with enough more subjects to fill the last tile."""
    extra = -len(values) % WIDTH
    return np.concatenate([values, np.full((extra, *values.shape[1:]), fill)]) if extra else values


def _to_lanes(values: np.ndarray) -> np.ndarray:
    """Turn (subject, column) into (tile and column, lane)."""
    values = _pad(values, 0.0)
    tiled = values.reshape(len(values) // WIDTH, WIDTH, values.shape[1])
    return tiled.transpose(0, 2, 1).reshape(-1, WIDTH)


def _join(pieces: list[np.ndarray]) -> np.ndarray:
    return np.concatenate(pieces, out=aligned_zeros(sum(map(len, pieces))))
