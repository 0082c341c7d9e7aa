"""What subjects inherit from their groups, whether those were fitted or are new."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from fdmix.model import Model


@dataclass(frozen=True)
class Inheritance:
    """Some subjects' groups at each of a model's levels, of which there may be none.

    Attributes
    ----------
    model : Model
    groups : list of int array (subject,)
    gamma : list of array (draw, group, basis)
        In the user's units.
    """

    model: Model
    groups: list[np.ndarray]
    gamma: list[np.ndarray]

    def of(self, subjects: slice | np.ndarray) -> Self:
        """Return that of fewer subjects, with only their groups."""
        used = [np.unique(own[subjects], return_inverse=True) for own in self.groups]
        gamma = [own[:, kept] for own, (kept, _) in zip(self.gamma, used, strict=True)]
        return type(self)(self.model, [group for _, group in used], gamma)

    def scaled(self) -> dict[str, np.ndarray]:
        """Return gamma as the sampler takes it."""
        names = [f"gamma_{level.key}" for level in self.model.levels]
        return {x: own / self.model.units[x] for x, own in zip(names, self.gamma, strict=True)}

    def added_to(self, alpha: np.ndarray) -> np.ndarray:
        """Return the curve coefficients (draw, subject, column), given the subjects' alpha."""
        if not self.groups:
            return alpha
        result = np.pad(alpha, [(0, 0), (0, 0), (0, self.model.n_columns - alpha.shape[2])])
        for level, group, gamma in zip(self.model.levels, self.groups, self.gamma, strict=True):
            result[..., level.columns] += gamma[:, group]
        return result
