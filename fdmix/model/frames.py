"""The coordinates in which the sampler holds a mean's curves along t, and their prior.

The penalised columns of `arm*s(t)` are two curves: one times 1, and one times the arm's indicator.
A frame centres and scales those multipliers, each given the earlier ones, so that the prior does
not depend on a factor's reference level or a covariate's origin and units. It also turns each
curve's columns, so that the first ones draw the shapes that a subject's curve can have.
"""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np

from fdmix.specs import plain


@dataclass(frozen=True)
class Frame:
    """One smooth in t, with all the terms that it is in.

    Attributes
    ----------
    columns : int array (curve, column)
        Its penalised columns of the design.
    mixing : array (curve, curve)
        Upper triangular with a unit diagonal. It takes the earlier multipliers out of each.
    turn : array (column, column)
        Orthogonal.
    loadings : array (shape, function)
        The coefficients of the response's scaled functions on the first turned columns.
    """

    columns: np.ndarray
    mixing: np.ndarray
    turn: np.ndarray
    loadings: np.ndarray

    def apply_to_design(self, design: np.ndarray) -> None:
        """Replace the columns of a design (row, term) by the frame's."""
        design[:, self.columns] = self.mixing.T @ design[:, self.columns] @ self.turn

    def apply_to_beta(self, beta: np.ndarray) -> None:
        """Replace coefficients (..., term) of the formula's columns by those of the frame's."""
        self._replace(beta, np.linalg.inv(self.mixing), self.turn)

    def undo_in_beta(self, beta: np.ndarray) -> None:
        """Undo `apply_to_beta`."""
        self._replace(beta, self.mixing, self.turn.T)

    def _replace(self, beta: np.ndarray, left: np.ndarray, right: np.ndarray) -> None:
        # Draw by draw, so that the rounding does not depend on their number.
        beta[..., self.columns] = left @ beta.take(self.columns, axis=-1) @ right

    def to_dict(self) -> dict[str, Any]:
        """Return the frame as plain values that JSON can hold."""
        return {item.name: plain(getattr(self, item.name)) for item in fields(self)}

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> Self:
        """Rebuild what `to_dict` described."""
        matrices = (np.array(values[name], float) for name in ("mixing", "turn", "loadings"))
        return cls(np.array(values["columns"], np.int64), *matrices)
