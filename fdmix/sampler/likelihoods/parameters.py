"""The families' own parameters as one vector, with their priors and their free coordinates.

Each response has its noise variance, then any cutpoints, and for a hazard its associations. A
direct one has the variance that holds it, its constants, its log scale, and then the rest.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from fdmix.sampler.machinery.compilation import inline, kernel
from fdmix.sampler.machinery.views import Indices, Vector
from fdmix.sampler.problem import Direct, Problem

# How an entry follows from its free coordinate x, and its prior:
FIXED = 0  # it is `scale`
VARIANCE = 1  # exp(2 x); inverse gamma with `shape` and `scale`
GAP = 2  # the entry before it plus exp(x); x is normal with the sd `scale`
PLAIN = 3  # x, which is normal with the mean `shape` and the sd `scale`

# The entries of a direct response:
HOLD, OFFSET, UNIT, NOISE_ROWS, ZERO_ROWS, LOG_SCALE, OTHERS = range(7)
_FIRST_HOLD = 1e-8  # until tuning has measured the information

GAP_LOG_SD = 1.5
# As results and files have them:
NAMES = ("noise_variance", "cutpoints", "association", "family_parameters")


class Parameters(NamedTuple):
    """What each entry of the vector is."""

    first: Indices  # (response + 1,)
    link: Indices  # (entry,)
    shape: Vector  # (entry,)
    scale: Vector  # (entry,)
    # The entries that have each of the `NAMES`:
    noise_variance: Indices
    cutpoints: Indices
    association: Indices
    family_parameters: Indices


def parameters_of(problem: Problem | None) -> Parameters:
    """Return those of a problem; for None, those of one response without any that is learned."""
    first, entries = [0], list[tuple[int, float, float, str]]()
    for response in problem.responses if problem else ():
        assert problem is not None
        shape, scale = problem.priors.noise
        name = "noise_variance" * (response.repeats is None)
        learned = VARIANCE, shape, response.noise_scale or scale, name
        if response.direct:
            entries += _entries_of(response.direct, name)
        else:
            entries.append(learned if response.free_noise else (FIXED, 0, 1, name))
        if response.n_cutpoints > 1:
            entries.append((FIXED, 0, 0, "cutpoints"))
            entries += [(GAP, 0, GAP_LOG_SD, "cutpoints")] * (response.n_cutpoints - 1)
        if response.repeats is not None and not response.direct:
            entries += [(PLAIN, 0, problem.association_sd or 0, "association")] * problem.n_measured
        first.append(len(entries))
    if not entries:
        first, entries = [0, 1], [(FIXED, 0, 1, "")]
    link, shapes, scales, names = map(np.array, zip(*entries, strict=True))
    places = (np.flatnonzero(names == name) for name in NAMES)
    return Parameters(np.array(first), link, shapes * 1.0, scales * 1.0, *places)


def _entries_of(direct: Direct, name_of_hold: str) -> list[tuple[int, float, float, str]]:
    name = "association" if direct.features else "family_parameters"
    constants = direct.offset, direct.unit, *map(bool, direct.sides)
    return [
        (FIXED, 0, _FIRST_HOLD, name_of_hold),
        *((FIXED, 0, value, "") for value in constants),
        *((PLAIN, mean, sd, name) if sd else (FIXED, 0, mean, "") for mean, sd in direct.priors),
    ]


def by_name(parameters: Parameters, family: np.ndarray) -> dict[str, np.ndarray]:
    """Split vectors (..., entry) under the `NAMES`."""
    return {name: family.take(getattr(parameters, name), axis=-1) for name in NAMES}


def as_vector(parameters: Parameters, named: Mapping[str, np.ndarray], *shape: int) -> np.ndarray:
    """Undo `by_name`, for vectors (*shape, entry)."""
    family = np.tile(parameters.scale, (*shape, 1))
    for name in NAMES:
        if len(places := getattr(parameters, name)) and family.size:
            family[..., places] = named[name][..., : len(places)]
    return np.where(parameters.link == FIXED, parameters.scale, family)


@inline
def noise_precision(parameters: Parameters, family: np.ndarray, p: int) -> float:
    """Return that of one response."""
    return 1 / family[parameters.first[p]]


@kernel
def write_free(parameters: Parameters, family: np.ndarray, out: np.ndarray) -> None:
    """Write the free coordinates."""
    for k in range(len(family)):
        out[k] = family[k]
        if parameters.link[k] == VARIANCE:
            out[k] = math.log(family[k]) / 2
        elif parameters.link[k] == GAP:
            out[k] = math.log(family[k] - family[k - 1])


@kernel
def write_family(parameters: Parameters, free: np.ndarray, out: np.ndarray) -> None:
    """Undo `write_free`."""
    for k in range(len(out)):
        out[k] = free[k]
        if parameters.link[k] == VARIANCE:
            out[k] = math.exp(2 * free[k])
        elif parameters.link[k] == GAP:
            out[k] = out[k - 1] + math.exp(free[k])


@kernel
def finish_gradient(
    parameters: Parameters, free: np.ndarray, by_family: np.ndarray, out: np.ndarray
) -> float:
    """Write the gradient by the free coordinates, with their prior; return its log density.

    `by_family` is the likelihood's by each entry, but for a variance by its coordinate.
    """
    result, above = 0.0, 0.0
    for k in range(len(parameters.link) - 1, -1, -1):
        link, scale, x = parameters.link[k], parameters.scale[k], free[k]
        above = above + by_family[k] if link == GAP else 0.0  # a gap moves all cutpoints above it
        if link == VARIANCE:
            power, pull = 2 * parameters.shape[k], scale * math.exp(-2 * x)
            out[k] = by_family[k] - power + 2 * pull
            result -= power * x + pull
        elif link != FIXED:
            z = (x - parameters.shape[k]) / scale
            out[k] = (above * math.exp(x) if link == GAP else by_family[k]) - z / scale
            result -= z * z / 2
    return result
