"""The diagonal blocks of Sigma, and the order in which the sampler holds the responses' parts."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import zip_longest
from typing import NamedTuple

import numpy as np

from fdmix.bases import FixedBasis
from fdmix.geometry import domains
from fdmix.model.functions import Functions
from fdmix.model.scalars import scalar_part
from fdmix.model.scaling import rounded
from fdmix.model.settings import Settings
from fdmix.priors import Hierarchical, guided_factors, link, matern_factors
from fdmix.sampler import Part


class Blocks(NamedTuple):
    """Sigma as the sampler sees it.

    Attributes
    ----------
    parts : tuple of tuple of Part
        The blocks: the intercepts, then the functions.
    position : int array (basis,)
        Where the sampler holds each entry of alpha. None leaves its block.
    """

    parts: tuple[tuple[Part, ...], ...]
    position: np.ndarray


def sigma_blocks(
    functions: Sequence[Functions],
    names: Sequence[str],
    settings: Settings,
    *,
    of_groups: bool = False,
    copies: Sequence[str] = ("",),
) -> Blocks:
    """Return the blocks of Sigma, given each response's functions and name.

    The hierarchical prior regresses each response on the earlier ones. So that the user's order
    cannot matter, larger bases come first, and equal sizes go by name. Scalars come last.
    With slopes there are several `copies` of all functions, each with its ending for the names.
    """
    size = max(own.first + own.size for own in functions)
    names, ends = [name + end for name in names for end in copies], [*copies] * len(names)
    functions = [_moved(own, k * size) for own in functions for k in range(len(copies))]
    prior, unstructured = settings.priors.covariance, settings.covariance == "unstructured"
    linked = isinstance(prior, Hierarchical) and prior.linked and settings.joint
    centred = isinstance(prior, Hierarchical) and prior.centred and of_groups
    order = list(range(len(functions)))
    if linked:
        order.sort(key=lambda p: (-functions[p].size, names[p]))
    scalars, order = ([p for p in order if functions[p].once == once] for once in (True, False))
    held = [functions[p].intercept for p in order + scalars if settings.subject_intercept]
    intercepts = [Part(1, name=f"{names[p]}: intercept") for p in order[: len(held)]]
    distinct = list({functions[p].first: functions[p] for p in order}.values())
    owner = {item.first: name for item, name in zip(functions, names, strict=True)}
    if len(distinct) < len(order):
        owner = {own.first: f"components{end}" for own, end in zip(functions, ends, strict=True)}

    def with_scalars(
        parts: list[Part], sources: Sequence[Functions], end: str = ""
    ) -> list[tuple[Part, ...]]:
        count, together = len(parts), len(copies) if sources or end else 1
        for p in scalars if parts else ():
            earlier = list(zip_longest(sources, parts)) if settings.joint else []
            parts = [*parts, scalar_part(names[p] + end, earlier, of_groups=of_groups)]
        if settings.joint:
            return _grouped(parts, len(parts))
        return _grouped(parts[:count], together) + _grouped(parts[count:], 1)

    if unstructured:
        parts = _parts(distinct, isinstance(prior, Hierarchical), linked, centred)
        parts = [
            replace(x, name=owner[item.first]) for x, item in zip(parts, distinct, strict=True)
        ]
        curves = with_scalars(parts, distinct)
    else:
        distinct.sort(key=lambda item: item.first)
        entries = [f"{owner[item.first]}: {k + 1}" for item in distinct for k in range(item.size)]
        parts = [Part(1, name=entry) for entry in entries]
        curves = with_scalars(parts, []) if scalars else _grouped(parts, 1)
    held += [item.first + k for item in distinct for k in range(item.size)]
    held += [functions[p].first for p in scalars]
    blocks = *with_scalars(intercepts, [], ": intercept"), *curves
    return Blocks(blocks, np.argsort(np.array(held)))


def _moved(functions: Functions, shift: int) -> Functions:
    intercept = None if functions.intercept is None else functions.intercept + shift
    return replace(functions, first=functions.first + shift, intercept=intercept)


def _grouped(members: list[Part], size: int) -> list[tuple[Part, ...]]:
    return [tuple(members[k : k + size]) for k in range(0, len(members), max(size, 1))]


def _parts(functions: list[Functions], shaped: bool, linked: bool, centred: bool) -> list[Part]:
    bases = [item.basis for item in functions]
    parts: list[Part] = []
    for position, item in enumerate(functions):
        kind, factors = position, None
        if isinstance(item.basis, FixedBasis):
            kind = bases.index(item.basis)
            # The same factors for every range of t, so that its units change no bit of a draw.
            domain = domains.unit(item.domain) if linked and not item.basis.cycle else item.domain
            if shaped and item.size > 1:
                factors = matern_factors(item.basis, domain, centred)
        if factors is not None and item.guides is not None:
            factors = guided_factors(factors, item.guides)
        part = Part(item.size, kind, factors)
        if domains.is_plane(item.domain):
            part = replace(part, shape_names=("first range", "second range"))
        if not linked:
            parts.append(part)
            continue
        links = tuple(
            None
            if item.table is None and item.basis == other.basis and not _overlap(other, item)
            else link(_projection(other, item), factors, earlier.factors)
            for other, earlier in zip(functions, parts, strict=False)
        )
        parts.append(replace(part, kind=0, links=links))
    return parts


def _projection(source: Functions, target: Functions) -> np.ndarray:
    """Return the least-squares coefficients (target, source) of one basis on another."""
    count = 101 if domains.is_plane(target.domain) else 8 * source.size + 81
    t = there = domains.lattice(target.domain, np.linspace(0, 1, count)[1::2])
    if source.domain != target.domain and not _overlap(source, target):
        there = domains.from_unit(domains.to_unit(t, target.domain), source.domain)
    own, other = rounded(target.basis_values(t)), rounded(source.basis_values(there))
    return np.linalg.lstsq(own[target.covers(t)], other[target.covers(t)])[0]


def _overlap(one: Functions, other: Functions) -> bool:
    """Tell whether two different domains have so much in common that t means the same in both.

    The prior then pairs their curves at the same t, and otherwise at the same share of each range.
    """
    sides = zip(domains.parts(one.domain), domains.parts(other.domain), strict=True)
    return one.domain != other.domain and all(
        min(b, d) - max(a, c) > max(b - a, d - c) / 4 for (a, b), (c, d) in sides
    )
