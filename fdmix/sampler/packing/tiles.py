"""Packing observations into tiles of `WIDTH` subjects, one subject to a lane.

A subject's predictor is `rows @ [factor * beta, curve]`.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fdmix.sampler.machinery.lanes import WIDTH, aligned_zeros
from fdmix.sampler.machinery.matrices import padded
from fdmix.sampler.packing.layouts import (
    fill_tile,
    kind_of,
    layouts_of,
    offsets_of,
    rows_of,
    summed,
    terms_of,
)
from fdmix.sampler.packing.lookups import Lookups
from fdmix.sampler.problem import Problem, Response


class Tiles(NamedTuple):
    """The observations. A *slot* is one observation of each subject in a tile.

    A row starts with its *common* entries: the design columns that all subjects of a shared layout
    have alike, such as a smooth mean. Their part of the predictor, the *offset*, is one number.
    Other layouts may have `lookups` for it.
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
    lower: np.ndarray  # (slot, lane); for categories, their number; for a hazard, see `summed`
    upper: np.ndarray  # (slot, lane)
    moments: np.ndarray  # (shared layout + 1, coefficient, coefficient): sum of factor factor'
    gram: np.ndarray  # (coefficient, coefficient): U'U
    unit_gram: np.ndarray  # the same for the hazards, whose noise is 1; empty without them
    owner: np.ndarray  # (coefficient,): the response
    functions: np.ndarray  # (coefficient, 2): where that response's entries of alpha start and stop
    kind: np.ndarray  # (response,)
    n_noisy: np.ndarray  # (response,): observations whose noise variance is learned, or -1
    n_points: np.ndarray  # (response,): observations that give their latent value
    leftover: np.ndarray  # (response,): the sum of squares that no coefficients can explain
    first_cutpoint: np.ndarray  # (response + 1,)
    n_inherited: int  # the columns of a curve that groups add to


def pack(problem: Problem) -> tuple[Tiles, np.ndarray]:
    """Return the tiles, and each subject's position among their lanes."""
    responses, terms = tuple(map(summed, problem.responses)), terms_of(problem)
    starts = [np.searchsorted(r.subject, np.arange(problem.n_subjects + 1)) for r in responses]
    kinds = [kind_of(response) for response in responses]
    first_beta = offsets_of([r.design.shape[1] for r in problem.responses])
    n_beta = first_beta[-1]
    columns = [
        np.r_[terms[p], n_beta + r.basis_columns].astype(np.int64) for p, r in enumerate(responses)
    ]
    groups, n_shared = layouts_of(problem, starts)
    position = np.empty(problem.n_subjects, dtype=np.int64)
    pieces: dict[str, list[np.ndarray]] = defaultdict(list)
    moments, leftover = np.ones((n_shared + 1, n_beta, n_beta)), np.zeros(len(responses))
    n_rows = np.zeros((len(groups), len(responses)), dtype=np.int64)
    first_tile = offsets_of([-(-len(group) // WIDTH) for group in groups])
    first_lookup, lookups = np.full(n_rows.shape, -1), Lookups(responses)
    for layout, subjects in enumerate(groups):
        position[subjects] = first_tile[layout] * WIDTH + np.arange(len(subjects))
        parts = [
            rows_of(r, kind, start, subjects, shared=layout < n_shared)
            for r, kind, start in zip(responses, kinds, starts, strict=True)
        ]
        for p, part in enumerate(parts):
            own = np.ones(part.matrix.shape[2], bool)
            if layout < n_shared:
                own[: part.factor.shape[1]] = (part.factor != 1).any(axis=0)
                pieces["common"].append(np.zeros((n_beta, part.matrix.shape[1])))
                pieces["common"][-1][columns[p][~own]] = part.matrix[0].T[~own]
            elif not part.rotated:
                first_lookup[layout, p] = lookups.add(p, starts[p], subjects, own)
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
        factor = np.ones((len(subjects), n_beta))
        if layout < n_shared:
            factor = np.hstack([part.factor for part in parts])
            moments[layout] = factor.T @ factor / WIDTH  # every lane repeats the layout
        pieces["factor"].append(_to_lanes(factor))
        pieces["lower"].append(_to_lanes(np.hstack([part.lower for part in parts])))
        pieces["upper"].append(_to_lanes(np.hstack([part.upper for part in parts])))
    present = aligned_zeros(first_tile[-1])
    present.reshape(-1)[position] = 1
    n_slots = np.repeat(n_rows, np.diff(first_tile), axis=0)
    first_row = offsets_of(n_rows)[:-1].reshape(n_rows.shape)
    first_row = np.c_[first_row, first_row[:, -1] + n_rows[:, -1]]
    first_entry = offsets_of(np.concatenate(pieces["n_entries"]))
    spans = np.array([r.basis_columns[[0, -1]] + [0, 1] for r in problem.alone().responses])
    if problem.n_causes:
        spans[:] = 0, problem.n_basis
    tiles = Tiles(
        present=present,
        factor=_join(pieces.pop("factor")).reshape(first_tile[-1], n_beta, WIDTH),
        first_slot=offsets_of(n_slots)[:-1].reshape(n_slots.shape),
        first_tile=first_tile,
        first_row=np.repeat(first_row, np.diff(first_tile), axis=0),
        first_entry=first_entry,
        first_own=first_entry[1:] - np.concatenate(pieces["n_own"]),
        common=padded(np.hstack([*pieces["common"], lookups.common(terms, n_beta)])),
        first_lookup=np.repeat(first_lookup, np.diff(first_tile), axis=0),
        lookup=lookups.lookup(n_rows[:n_shared].sum()),
        column=np.concatenate(pieces["column"]),
        value=_join(pieces.pop("value")),
        lower=_join(pieces.pop("lower")),
        upper=_join(pieces.pop("upper")),
        moments=moments,
        gram=gram_of(responses[: problem.n_measured], terms, n_beta),
        unit_gram=np.zeros((n_beta, n_beta) if problem.n_causes else (0, 0)),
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
    numbers = {"common": (0, 0), "moments": (1, 0, 0), "leftover": 0}
    numbers |= dict.fromkeys(["gram", "unit_gram"], (0, 0))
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


def gram_of(responses: Sequence[Response], terms: Sequence[np.ndarray], n_beta: int) -> np.ndarray:
    """Return U'U of some responses, which have no coefficient in common."""
    gram = np.zeros((n_beta, n_beta))
    for r, own in zip(responses, terms, strict=False):
        counts = np.bincount(r.design_row, minlength=len(r.design))
        gram[np.ix_(own, own)] = r.design.T * counts @ r.design
    return gram


def _to_lanes(values: np.ndarray) -> np.ndarray:
    """Turn (subject, column) into (tile and column, lane)."""
    values = fill_tile(values, 0.0)
    tiled = values.reshape(len(values) // WIDTH, WIDTH, values.shape[1])
    return tiled.transpose(0, 2, 1).reshape(-1, WIDTH)


def _join(pieces: list[np.ndarray]) -> np.ndarray:
    return np.concatenate(pieces, out=aligned_zeros(sum(map(len, pieces))))
