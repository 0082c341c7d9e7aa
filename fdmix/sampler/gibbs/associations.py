"""A hazard's associations given the curves, with W integrated out.

Nearly all of a hazard's values W are far below 0. Given those, the associations would hardly move.
They take a short Hamiltonian trajectory instead, together with the coefficients that they trade off
against.
"""

from typing import NamedTuple

import numpy as np

from fdmix.sampler.machinery.compilation import entry, inline, kernel
from fdmix.sampler.machinery.lanes import WIDTH, if_less, lanes, spread, total
from fdmix.sampler.machinery.linalg import (
    add_multiple,
    clear,
    dot,
    factorise_lanes,
    packed,
    solve_lanes,
    solve_lanes_transposed,
    span,
)
from fdmix.sampler.machinery.pointers import Several
from fdmix.sampler.machinery.random import accepts, normal, uniform
from fdmix.sampler.machinery.truncated import OPEN, log_mass, masses
from fdmix.sampler.packing.hazards import Hazards, Regression
from fdmix.sampler.packing.rows import load_coefficients, n_rows, repeated
from fdmix.sampler.packing.state import Chain
from fdmix.sampler.packing.tiles import Tiles
from fdmix.sampler.packing.workspace import Scratch

# In standard deviations. The length carries the vector to the far side of its distribution, which
# makes up for some of what the curves, being held, take from its range.
_LENGTH, _LEAST_STEP, _MOST_STEP = 2.6, 0.3, 0.9


class Rewritten(NamedTuple):
    """All that `rewrite` reads and writes."""

    hazards: Hazards
    association: np.ndarray  # (cause, measured response)
    tiles: Tiles
    panel_value: np.ndarray  # as in `Panels`
    panel_place: np.ndarray  # as in `Panels`; empty if there are no panels


class Moved(NamedTuple):
    """All that `update` reads and writes."""

    hazards: Hazards
    tiles: Tiles
    chain: Chain
    scratch: Scratch
    regression: Regression


@inline
def _multiplier(own: Rewritten, cause: int, column: int) -> float:
    source = own.hazards.source[column]
    return own.association[cause, source] if source >= 0 and cause >= 0 else 1.0


@entry
def rewrite(one: Several) -> None:
    """Multiply the hazards' entries by the associations of the one `Rewritten`."""
    own = one[0]
    tiles, hazards, (n_causes, first) = own.tiles, own.hazards, own.association.shape
    for tile in range(len(tiles.present)):
        for cause in range(n_causes):
            for row in range(
                tiles.first_row[tile, first + cause], tiles.first_row[tile, first + cause + 1]
            ):
                for k in range(tiles.first_entry[row], tiles.first_entry[row + 1]):
                    value = lanes(hazards.value)[k] * _multiplier(own, cause, tiles.column[k])
                    lanes(tiles.value)[k] = value
                    if len(own.panel_place) and k >= tiles.first_own[row]:
                        lanes(own.panel_value)[own.panel_place[k]] = value
    for j in range(len(tiles.owner)):
        for k in range(len(hazards.offset_cause)):
            tiles.common[j, k] = hazards.common[j, k] * _multiplier(own, hazards.offset_cause[k], j)
        for k in range(j + 1):
            tiles.unit_gram[j, k] = 0.0
            for cause in range(n_causes):
                both = _multiplier(own, cause, j) * _multiplier(own, cause, k)
                tiles.unit_gram[j, k] += both * hazards.gram[cause, j, k]


@kernel
def _write_design(own: Moved, p: int) -> int:
    """Write one hazard's `regression.design` and `.roots`; return the number of their rows."""
    tiles, hazards, chain = own.tiles, own.hazards, own.chain
    x, size, count = lanes(own.scratch.coefficients), len(hazards.precision), 0
    for tile in range(len(chain.alpha)):
        load_coefficients(tiles, tile, chain.beta, chain.alpha, own.scratch.inherited, x)
        for j in range(hazards.free.size):
            x[hazards.free[j // hazards.free.shape[1], j % hazards.free.shape[1]]] = 1.0
        for row in range(n_rows(tiles, tile, p)):
            out, at = (
                lanes(own.regression.design) + count * (size + 1),
                tiles.first_row[tile, p] + row,
            )
            clear(out, size + 1)
            for k in span(tiles.first_entry[at], tiles.first_entry[at + 1]):
                place = hazards.place[tiles.column[k]]
                out[place if place >= 0 else size] += lanes(hazards.value)[k] * x[tiles.column[k]]
            lanes(own.regression.roots)[count] = lanes(tiles.lower)[tiles.first_slot[tile, p] + row]
            count += 1
    return count


@kernel
def _factorise_metric(own: Moved, cause: int, count: int) -> None:
    """Write `regression.factor`, which must not depend on where the vector stands."""
    size, factor = len(own.hazards.precision), lanes(own.regression.factor)
    without, with_event = own.hazards.information[cause, 0], own.hazards.information[cause, 1]
    clear(factor, packed(size))
    for row in range(count):
        x = lanes(own.regression.design) + row * (size + 1)
        weight = if_less(lanes(own.regression.roots)[row], 0.0, without, with_event)
        for k in range(size):
            add_multiple(factor + packed(k), weight * x[k], x, k + 1)
    for k in range(size):
        for j in range(k + 1):
            factor[packed(k) + j] = total(factor[packed(k) + j]) + own.hazards.precision[k] * (
                j == k
            )
    factorise_lanes(factor, size)


@kernel
def _log_density(own: Moved, count: int) -> float:
    """Return it at `regression.position`, and write its whitened gradient to `regression.force`."""
    size, result = len(own.hazards.precision), spread(0.0)
    position, force = lanes(own.regression.position), lanes(own.regression.force)
    clear(force, size)
    for row in range(count):
        x, root = lanes(own.regression.design) + row * (size + 1), lanes(own.regression.roots)[row]
        near = repeated(root, dot(x, position, size + 1))
        _, mass, _, density, _ = masses(near, spread(OPEN), np.bool_(False))
        result += root * root * log_mass(near, mass)
        add_multiple(force, root * density / mass, x, size)
    for k in range(size):
        pull = own.hazards.precision[k] * position[k]
        force[k] = total(force[k]) - pull
        result -= pull * position[k] * (0.5 / WIDTH)
    solve_lanes(lanes(own.regression.factor), force, size)
    return total(result)


@kernel
def _follow(own: Moved, count: int) -> bool:
    """Move `regression.position` along a trajectory; return whether that is accepted."""
    size, rng, memory = len(own.hazards.precision), own.chain.rng, own.regression
    position, momentum, force = lanes(memory.position), lanes(memory.momentum), lanes(memory.force)
    for k in range(size):
        momentum[k] = normal(rng)
    step = _LEAST_STEP + (_MOST_STEP - _LEAST_STEP) * uniform(rng)
    density = _log_density(own, count)
    start = density - total(dot(momentum, momentum, size)) / (2 * WIDTH)
    for _ in range(int(_LENGTH / step + 0.5)):
        for k in range(size):
            momentum[k] += force[k] * (step / 2)
            force[k] = momentum[k]
        solve_lanes_transposed(lanes(memory.factor), force, size)
        add_multiple(position, spread(step), force, size)
        density = _log_density(own, count)
        add_multiple(momentum, spread(step / 2), force, size)
    return accepts(rng, density - total(dot(momentum, momentum, size)) / (2 * WIDTH) - start)


@entry
def update(one: Several) -> None:
    """Update every hazard of the one `Moved`, after a sweep. `rewrite` must follow."""
    own = one[0]
    chain, free, position = own.chain, own.hazards.free, own.regression.position
    first = len(own.tiles.kind) - len(free)
    for cause in range(len(free)):
        count = _write_design(own, first + cause)
        _factorise_metric(own, cause, count)
        for k in range(first):
            lanes(position)[k] = chain.association[cause * first + k]
        for k in range(free.shape[1]):
            lanes(position)[first + k] = chain.beta[free[cause, k]]
        lanes(position)[len(position) - 1] = 1.0
        if _follow(own, count):
            for k in range(first):
                chain.association[cause * first + k] = position[k, 0]
            for k in range(free.shape[1]):
                chain.beta[free[cause, k]] = position[first + k, 0]
