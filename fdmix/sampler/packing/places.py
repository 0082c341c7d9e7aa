"""Between the order of the problem's subjects and observations, and their places in the tiles."""

from dataclasses import dataclass

import numpy as np

from fdmix.sampler.machinery.lanes import WIDTH, aligned_zeros
from fdmix.sampler.packing.layouts import POINTS
from fdmix.sampler.packing.tiles import Tiles
from fdmix.sampler.problem import Problem


@dataclass(frozen=True)
class Places:
    """Converts arrays both ways. The lanes that are padding hold zeros.

    Attributes
    ----------
    problem : Problem
    tiles : Tiles
    position : int array (subject,)
        Among the tiles' lanes.
    """

    problem: Problem
    tiles: Tiles
    position: np.ndarray

    def by_subject(self, values: np.ndarray) -> np.ndarray:
        """Turn (tile, basis, lane) into (subject, basis)."""
        return values[self.position // WIDTH, :, self.position % WIDTH]

    def by_tile(self, values: np.ndarray) -> np.ndarray:
        """Turn (subject, basis) into (tile, basis, lane)."""
        result = aligned_zeros(len(self.tiles.present), values.shape[1])
        result[self.position // WIDTH, :, self.position % WIDTH] = values
        return result

    def by_observation(self, values: np.ndarray) -> np.ndarray:
        """Turn (slot, lane) into (observation,), of the responses that are not all known values."""
        return values.reshape(-1)[self._slots()]

    def by_slot(self, values: np.ndarray) -> np.ndarray:
        """Turn (observation,) into (slot, lane)."""
        result = aligned_zeros(len(self.tiles.lower))
        result.reshape(-1)[self._slots()] = values
        return result

    def _slots(self) -> np.ndarray:
        slots = [np.zeros(0, np.int64)]
        for p in np.flatnonzero(self.tiles.kind != POINTS):
            subject = self.problem.responses[p].subject
            tile, lane = np.divmod(self.position[subject], WIDTH)
            row = np.arange(len(subject)) - np.searchsorted(subject, subject)
            slots.append((self.tiles.first_slot[tile, p] + row) * WIDTH + lane)
        return np.concatenate(slots)
