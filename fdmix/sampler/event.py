"""The loops of a problem with hazards.

They are in Python, and call the compiled loops of other problems for one sweep or draw at a time.
So an event needs no sampler of its own, and no other model compiles anything for it.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from fdmix.sampler.gibbs.associations import Moved, Rewritten, rewrite, update
from fdmix.sampler.machinery.compilation import direct
from fdmix.sampler.machinery.lanes import WIDTH, aligned_zeros
from fdmix.sampler.machinery.pointers import Several
from fdmix.sampler.packing.hazards import hazards_of, regression_for
from fdmix.sampler.packing.panels import Panels
from fdmix.sampler.packing.places import Places
from fdmix.sampler.packing.state import Chain, Draws, some_draws
from fdmix.sampler.sweep import Subjects


class Event:
    """A problem's hazards, packed for the kernels.

    Parameters
    ----------
    places : Places
    """

    def __init__(self, places: Places) -> None:
        self._places, self._hazards = places, hazards_of(places.problem, places.tiles)

    def _copy(self, association: np.ndarray, panels: Panels | None = None) -> Rewritten:
        """Return tiles and panels of the caller's own, which follow `association` in `rewrite`."""
        tiles = self._places.tiles
        tiles = tiles._replace(
            value=_aligned(tiles.value),
            common=_aligned(tiles.common),
            unit_gram=tiles.unit_gram.copy(),
        )
        value, place = aligned_zeros(0, 0, dtype=np.float32), np.zeros(0, np.int64)
        if panels is not None:
            value, place = _aligned(panels.value), panels.place
        shaped = association.reshape(self._places.problem.n_causes, -1)
        own = Rewritten(self._hazards, shaped, tiles, value, place)
        rewrite(Several([own]))
        return own

    def at(self, association: np.ndarray) -> Places:
        """Return the places with tiles for some associations."""
        return replace(self._places, tiles=self._copy(association.copy()).tiles)

    def run(self, entry: Any, subjects: Subjects, *others: Any) -> int:
        """Do as `entry(Several([subjects]), *others)`, and update the hazards after each sweep."""
        chain, out, once = subjects.chain, subjects.out, np.ones(1)
        own = self._copy(chain.association, subjects.panels)
        subjects = subjects._replace(
            tiles=own.tiles, panels=subjects.panels._replace(value=own.panel_value)
        )
        memory = regression_for(own.tiles, self._hazards)
        moved = Moved(self._hazards, own.tiles, chain, subjects.scratch, memory)
        steps = [_bound(update, Several([moved])), _bound(rewrite, Several([own]))]
        sweep = direct(entry, Several([subjects]), *others)
        for draw, n_sweeps in enumerate(out.sweeps):
            one = Several(
                [
                    subjects._replace(
                        out=some_draws(out, slice(draw, draw + 1))._replace(sweeps=once)
                    )
                ]
            )
            arguments = [with_draws(argument, slice(draw, draw + 1)) for argument in others]
            for _ in range(int(n_sweeps)):
                if not sweep(one, *arguments):
                    return draw
                for step in steps:
                    step()
            out.acceptance_rate[draw] /= n_sweeps
            out.beta[draw], out.association[draw] = chain.beta, chain.association
        return len(out.sweeps)

    def run_conditional(
        self, entry: Any, chain: Chain, given: Draws, arguments: Callable[[slice], tuple[Any, ...]]
    ) -> None:
        """Do as `entry(tiles, *arguments(slice(None)))`, with each draw's associations."""
        own = self._copy(chain.association)
        follow, call = (
            _bound(rewrite, Several([own])),
            direct(entry, own.tiles, *arguments(slice(1))),
        )
        for draw, association in enumerate(given.association):
            chain.association[:] = association
            follow()
            call(own.tiles, *arguments(slice(draw, draw + 1)))


def _bound(entry: Any, argument: Several) -> Callable[[], None]:
    call = direct(entry, argument)
    return lambda: call(argument)


def with_draws(argument: Any, part: slice) -> Any:
    """Return an argument as it is, unless it is the levels, which keep part of their draws."""
    if not isinstance(argument, Several):
        return argument
    return Several(level._replace(out=some_draws(level.out, part)) for level in argument)


def _aligned(values: np.ndarray) -> np.ndarray:
    result = aligned_zeros(values.size // WIDTH, dtype=values.dtype).reshape(values.shape)
    result[...] = values
    return result
