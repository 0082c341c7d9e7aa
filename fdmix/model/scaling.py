"""Centring and scaling a response and its design, so that one prior suits any units."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np

from fdmix.families import Family
from fdmix.formula import MeanFormula
from fdmix.model.cells import Cells
from fdmix.model.frames import Frame
from fdmix.specs import plain

_STEP = 2.0**-30


@dataclass(frozen=True)
class Scaling:
    """The sampler sees (W - center) / scale, and (design - column_center) / column_scale.

    Attributes
    ----------
    center, scale : float
    column_center, column_scale : array (term,)
    constant : array (term,)
        The coefficients that make a constant 1, which take up the centres; 0 if there are none.
    frames : tuple of Frame
        They act on the centred design, before it is scaled.
    """

    center: float
    scale: float
    column_center: np.ndarray
    column_scale: np.ndarray
    constant: np.ndarray
    frames: tuple[Frame, ...] = ()

    @classmethod
    def identity(cls, n_terms: int) -> Self:
        """Return the scaling that changes nothing."""
        return cls(0.0, 1.0, np.zeros(n_terms), np.ones(n_terms), np.zeros(n_terms))

    @classmethod
    def learn(cls, cells: Cells, formula: MeanFormula, center: float, scale: float) -> Self:
        """Return the scaling that gives the columns a spread of 1, given that of the values."""
        share = np.bincount(cells.design_row) / len(cells)
        has_intercept = formula.columns[:1] == ["Intercept"]
        free = formula.penalty < 0
        column_center = np.where(free & has_intercept, share @ cells.design, 0.0)
        if has_intercept:
            column_center[0] = 0
        squares = np.square(cells.design - column_center)
        column_scale = np.where(free & squares.any(axis=0), np.sqrt(share @ squares), 1.0)
        for term in np.unique(formula.penalty[~free]):
            columns = formula.penalty == term
            if len(formula.column_variables[np.argmax(columns)]) > 1:  # a multiplier has units
                size = squares[:, columns].sum(axis=1)
                column_scale[columns] = np.sqrt(share @ size / (share @ (size > 0) or 1)) or 1
        constant = np.eye(len(free))[0] if has_intercept else _constant(cells.design, free)
        if not constant.any():
            center, scale = 0, np.hypot(center, scale)
        return cls(float(center), float(scale), column_center, column_scale, constant)

    def design(self, design: np.ndarray) -> np.ndarray:
        """Return the design (row, term) that the sampler sees."""
        centred = design - self.column_center
        for frame in self.frames:
            frame.apply_to_design(centred)
        return centred / self.column_scale

    def beta_in_units(self, scaled: np.ndarray) -> np.ndarray:
        """Return the sampler's coefficients (..., term) in the user's units."""
        beta = scaled * (self.scale / self.column_scale)
        for frame in self.frames:
            frame.undo_in_beta(beta)
        return beta + self._offset(beta)

    def beta_scaled(self, beta: np.ndarray) -> np.ndarray:
        """Undo `beta_in_units`."""
        beta = beta - self._offset(beta)
        for frame in self.frames:
            frame.apply_to_beta(beta)
        return beta * (self.column_scale / self.scale)

    def _offset(self, beta: np.ndarray) -> np.ndarray:
        # Not a matrix product, whose rounding would depend on the number of draws.
        shift = (beta * self.column_center).sum(axis=-1, keepdims=True)
        return self.constant * (self.center - shift)

    def to_dict(self) -> dict[str, Any]:
        """Return the scaling as plain values that JSON can hold."""
        values = {item.name: plain(getattr(self, item.name)) for item in fields(self)[:-1]}
        return values | {"frames": [frame.to_dict() for frame in self.frames]}

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> Self:
        """Rebuild what `to_dict` described."""
        columns = (values[name] for name in ("column_center", "column_scale", "constant"))
        center, scale, constant = np.array([*columns], float)
        frames = tuple(map(Frame.from_dict, values.get("frames", [])))
        return cls(float(values["center"]), float(values["scale"]), center, scale, constant, frames)


def rounded(values: np.ndarray) -> np.ndarray:
    """Round scaled values to 9 digits, so that a change of units leaves every bit as it was."""
    return np.round(values / _STEP) * _STEP + 0.0


def rounded_bounds(lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Round intervals, except those so narrow that it would change their width."""
    narrow = (lower < upper) & (upper - lower < 2**12 * _STEP)
    return np.where(narrow, lower, rounded(lower)), np.where(narrow, upper, rounded(upper))


def _constant(design: np.ndarray, free: np.ndarray) -> np.ndarray:
    """Return coefficients that give 1 in every row, as all levels of a factor do, or zeros."""
    weights = np.zeros(len(free))
    size = np.linalg.norm(design[:, free], axis=0)
    size[size == 0] = 1  # the column of an empty cell
    weights[free] = np.linalg.lstsq(design[:, free] / size, np.ones(len(design)))[0] / size
    return weights * np.allclose(design @ weights, 1, rtol=0, atol=1e-10)


def latent_moments(cells: Cells, family: Family) -> tuple[float, float]:
    """Return a typical latent value, and the unit in which the priors measure those."""
    return family.law.centre(cells.y, cells.rough_context(family))
