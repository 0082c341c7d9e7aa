"""A large study as a row of *slabs*, each packed from its own subjects alone.

Which subjects make a slab depends on the data alone. So the slabs may be anywhere, and the *head*
that stands for all of them needs only their outlines.
"""

import dataclasses
import hashlib
import weakref
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fdmix.sampler.likelihoods.observed import KNOWN, kind_of
from fdmix.sampler.machinery.lanes import WIDTH
from fdmix.sampler.machinery.records import ABSENT
from fdmix.sampler.packing.fingerprint import add_to_digest
from fdmix.sampler.packing.groups import Slab, Strata, outward, strata_of
from fdmix.sampler.packing.layouts import Layouts
from fdmix.sampler.packing.profiles import offsets_of
from fdmix.sampler.packing.rows import Measured
from fdmix.sampler.packing.tiles import Places, pack, with_entries
from fdmix.sampler.packing.totals import added, totals_of, with_totals
from fdmix.sampler.problem import Problem, Response, Totals

_BY_OBSERVATION = ("subject", "design_row", "basis_row", "category", "repeats")
_WORTH_SHARING = 4096  # bytes
_IN_USE: weakref.WeakValueDictionary[Any, np.ndarray] = weakref.WeakValueDictionary()


def pack_slab(problem: Problem, n_slabs: int, totals: Sequence[Totals] | None = None) -> Slab:
    """Pack some subjects, whose levels number the groups as the whole study does.

    Their own observations choose the kernels, unless the study's `totals` are given.
    """
    digest = hashlib.sha256()
    add_to_digest(problem, digest)
    places = pack(with_totals(problem, totals) if totals else problem, n_slabs)
    problem = with_totals(problem, totals_of(places))
    pairs = zip(problem.responses, places.problem.responses, strict=True)
    responses = tuple(_for_tuning(own, _way(packed, problem)) for own, packed in pairs)
    sent = [outward(places, np.append(level.group, -1)) for level in problem.levels]
    places = _shared(replace(places, problem=replace(problem, responses=responses)))
    return Slab(places, [x for x, _ in sent], [x for _, x in sent], digest.digest())


def _way(response: Response, problem: Problem) -> tuple[int, bool]:
    """Return what the packing of a response depends on, beside its observations."""
    return kind_of(response), kind_of(response) == KNOWN and response.is_dense(problem.n_subjects)


def _for_tuning(response: Response, way: tuple[int, bool]) -> Response:
    """Return only what `tuning.information` reads, in the smallest types."""
    kept: dict[str, Any] = {"lower": np.zeros(0), "upper": np.zeros(0)}
    for name in _BY_OBSERVATION:
        if (values := getattr(response, name)) is not None:
            values = values[: 0 if way[1] else None]
            kept[name] = values.astype(np.min_scalar_type(-1 - int(values.max(initial=0))))
    return replace(response, **kept)


def _shared(value: Any) -> Any:
    """Return a value with the arrays that other slabs have already, as most rows of a grid are."""
    if isinstance(value, np.ndarray) and value.nbytes >= _WORTH_SHARING:
        content = hashlib.sha256(np.ascontiguousarray(value).data).digest()
        return _IN_USE.setdefault((value.dtype, value.shape, value.strides, content), value)
    if isinstance(value, tuple):
        return getattr(value, "_make", tuple)(map(_shared, value))
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        names = [field.name for field in dataclasses.fields(value)]
        return replace(value, **{name: _shared(getattr(value, name)) for name in names})
    return value


def outline(slab: Slab) -> Slab:
    """Return what the head needs of a slab, which holds nothing of any observation."""
    places, tiles, grams = slab.places, slab.places.tiles, slab.places.tiles.grams
    tiles = tiles._replace(
        covariates=tiles.covariates[:0],
        rough_covariates=tiles.rough_covariates[:0],
        grams=grams._replace(
            cross=grams.cross._replace(value=grams.cross.value[:0]),
            curve=grams.curve._replace(value=grams.curve.value[:0]),
            rough_curve=grams.rough_curve[:0],
        ),
        known=tiles.known._replace(by_line=tiles.known.by_line[:0]),
        rows=ABSENT,
        nodes=(),
    )
    names, responses = (*_BY_OBSERVATION, "design", "basis", "borrowed"), []
    for own in places.problem.responses:
        none = {name: x[:0] for name in names if (x := getattr(own, name)) is not None}
        responses.append(replace(own, multiples=None, **none))
    problem = replace(places.problem, responses=tuple(responses))
    measured = places.measured._replace(pool=())
    return replace(
        slab, places=replace(places, problem=problem, tiles=tiles, measured=measured), routes=[]
    )


def totals_in(slabs: Sequence[Slab]) -> list[Totals]:
    """Return each response's in the whole study."""
    each = zip(*(slab.places.problem.responses for slab in slabs), strict=True)
    return [added([response.totals for response in own]) for own in each]


def are_alike(slabs: Sequence[Slab]) -> bool:
    """Return whether each was packed as the study's totals ask, though it did not know them."""
    whole = with_totals(slabs[0].places.problem, totals_in(slabs))
    problems = [whole, *(slab.places.problem for slab in slabs)]
    return len({tuple(_way(own, x) for own in x.responses) for x in problems}) == 1


def study_of(slabs: Sequence[Slab]) -> Strata:
    """Return the head of some slabs, and their levels."""
    each = [outline(slab).places for slab in slabs]
    starts = offsets_of([own.problem.n_subjects for own in each])
    levels = tuple(
        replace(level, group=np.concatenate([own.problem.levels[k].group for own in each]))
        for k, level in enumerate(each[0].problem.levels)
    )
    problem = with_totals(each[0].problem, totals_in(slabs))
    problem = replace(problem, n_subjects=int(starts[-1]), levels=levels)
    first_tile = offsets_of([len(own.seats) for own in each])
    first_pool = offsets_of([own.tiles.n_pools for own in each])
    first_entry = offsets_of([len(own.slots) for own in each])

    def shifted(get: Any, by: np.ndarray) -> np.ndarray:
        return np.concatenate([get(own) + int(x) for own, x in zip(each, by, strict=False)])

    def total(get: Any) -> Any:
        return sum(get(own.tiles) for own in each)

    tiles, none = each[0].tiles, np.zeros(1, np.int64)
    blocks = np.append(
        shifted(lambda x: x.tiles.layouts.first_tile[:-1], first_tile), first_tile[-1]
    )
    tiles = tiles._replace(
        n_pools=int(first_pool[-1]),
        layouts=Layouts(blocks, none, none, none),
        counts=total(lambda x: x.counts),
        grams=tiles.grams._replace(design=total(lambda x: x.grams.design)),
        known=tiles.known._replace(
            by_beta=total(lambda x: x.known.by_beta), squares=total(lambda x: x.known.squares)
        ),
    )
    wide = np.min_scalar_type(-WIDTH * (int(first_pool[-1]) + len(tiles.parameters.link)))
    measured = Measured(
        shifted(lambda x: x.slots.astype(wide), WIDTH * first_pool),
        shifted(lambda x: x.measured.edges, first_entry),
        np.concatenate([own.measured.sizes for own in each]),
    )
    seats = np.full((first_tile[-1], WIDTH), -1)
    position = shifted(lambda x: x.position, WIDTH * first_tile)
    seats.reshape(-1)[position] = np.arange(len(position))
    sizes = sum(own.n_rows for own in each), sum(own.n_layouts for own in each)
    head = Places(problem, tiles, seats, position, with_entries(measured, tiles), starts, *sizes)
    boxes = [np.concatenate(own) for own in zip(*(x.box_groups for x in slabs), strict=True)]
    strata = strata_of(head, levels, box_groups=boxes)
    return replace(strata, slabs=[slab for slab in slabs if slab.places.tiles.rows])
