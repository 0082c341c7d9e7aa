"""The diagonal blocks of Sigma, and the order in which the sampler holds the responses' parts."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fdmix.bases import FixedBasis
from fdmix.model.functions import Functions
from fdmix.model.scaling import rounded
from fdmix.model.settings import Settings
from fdmix.priors import Hierarchical, link, matern_factors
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
    functions: Sequence[Functions], names: Sequence[str], settings: Settings
) -> Blocks:
    """Return the blocks of Sigma, given each response's functions and name.

    The hierarchical prior regresses each response on the earlier ones. So that the user's order
    cannot matter, larger bases come first, and equal sizes go by name.
    """
    prior, unstructured = settings.priors.covariance, settings.covariance == "unstructured"
    linked = isinstance(prior, Hierarchical) and prior.linked and settings.joint
    order = list(range(len(functions)))
    if linked:
        order.sort(key=lambda p: (-functions[p].size, names[p]))
    held = [functions[p].intercept for p in order if settings.subject_intercept]
    intercepts = [Part(1, name=f"{names[p]}: intercept") for p in order[: len(held)]]
    distinct = list({functions[p].first: functions[p] for p in order}.values())
    owner = {item.first: name for item, name in zip(functions, names, strict=True)}
    if len(distinct) < len(functions):
        owner = dict.fromkeys(owner, "components")
    if unstructured:
        parts = _parts(distinct, isinstance(prior, Hierarchical), linked)
        parts = [
            replace(x, name=owner[item.first]) for x, item in zip(parts, distinct, strict=True)
        ]
        curves = _grouped(parts, settings.joint)
    else:
        distinct.sort(key=lambda item: item.first)
        entries = [f"{owner[item.first]}: {k + 1}" for item in distinct for k in range(item.size)]
        curves = _grouped([Part(1, name=entry) for entry in entries], together=False)
    held += [item.first + k for item in distinct for k in range(item.size)]
    return Blocks((*_grouped(intercepts, settings.joint), *curves), np.argsort(np.array(held)))


def _grouped(members: list[Part], together: bool) -> list[tuple[Part, ...]]:
    return [tuple(members)] if together and members else [(part,) for part in members]


def _parts(functions: list[Functions], shaped: bool, linked: bool) -> list[Part]:
    bases = [item.basis for item in functions]
    parts: list[Part] = []
    for position, item in enumerate(functions):
        kind, factors = position, None
        if isinstance(item.basis, FixedBasis):
            kind = bases.index(item.basis)
            # The same factors for every range of t, so that its units change no bit of a draw.
            domain = (0.0, 1.0) if linked and not item.basis.cycle else item.domain
            factors = matern_factors(item.basis, domain) if shaped and item.size > 1 else None
        if not linked:
            parts.append(Part(item.size, kind, factors))
            continue
        links = tuple(
            None
            if item.table is None and item.basis == other.basis
            else link(_projection(other, item), factors, part.factors)
            for other, part in zip(functions, parts, strict=False)
        )
        parts.append(Part(item.size, 0, factors, links))
    return parts


def _projection(source: Functions, target: Functions) -> np.ndarray:
    """Return the least-squares coefficients (target, source) of one basis on another."""
    t = np.linspace(*source.domain, 8 * source.size + 81)[1::2]
    return np.linalg.lstsq(rounded(target.basis_values(t)), rounded(source.basis_values(t)))[0]
