"""One response's model."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from fdmix.families import Family, as_family
from fdmix.formula import MeanFormula, needed_columns
from fdmix.model.cells import Cells
from fdmix.model.functions import Curve, Functions
from fdmix.model.scaling import Scaling, rounded, rounded_bounds
from fdmix.sampler import Response, Tie

# A scalar's noise could hide in features of the curves that the data hardly show. This scale of its
# prior, for a variance of 1, keeps it off 0 at the price of a fifth of a squared residual.
_SCALAR_NOISE = 0.1


@dataclass(frozen=True)
class ResponseModel:
    """One response: W(t) = design(t) beta + functions(t) alpha + noise, seen through a family."""

    name: str
    family: Family
    formula: MeanFormula
    functions: Functions
    scaling: Scaling

    @property
    def covariates(self) -> list[str]:
        """The columns that the mean and the exposure read, t among them."""
        return needed_columns(self.formula.formula, self.family)

    @property
    def once(self) -> bool:
        """Whether it is a scalar."""
        return self.functions.once

    def has_as_factor(self, names: Iterable[str]) -> bool:
        """Tell whether the mean gives each value of one of these columns its own coefficient."""
        return any(self.formula.codings_of(name) for name in names)

    @property
    def n_cutpoints(self) -> int:
        """The number of cutpoints among the draws; a lone one is 0 and is left out."""
        return self.family.n_cutpoints if self.family.n_cutpoints > 1 else 0

    def scaled_basis(self, curve: Curve, t: np.ndarray) -> np.ndarray:
        """Return the functions (t, column) as the sampler sees them."""
        return curve.evaluate(t) / np.where(curve.carries_units, 1.0, self.scaling.scale)

    def scaled(
        self, cells: Cells, curve: Curve, position: np.ndarray, *, standardize: bool
    ) -> Response:
        """Return observations as the sampler sees them, which holds a curve at `position`."""
        scaling = self.scaling
        lower, upper = ((end - scaling.center) / scaling.scale for end in cells.bounds(self.family))
        locations, basis_row = np.unique(cells.t, return_inverse=True)
        basis, design = self.scaled_basis(curve, locations), scaling.design(cells.design)
        if standardize:
            lower, upper = rounded_bounds(lower, upper)
            basis, design = rounded(basis), rounded(design)
        ties = tuple(
            Tie(frame.columns[:, : len(frame.loadings)], frame.loadings)
            for frame in scaling.frames
            if len(frame.loadings)
        )
        return Response(
            subject=cells.subject,
            lower=lower,
            upper=upper,
            design=design,
            design_row=cells.design_row,
            penalty=self.formula.penalty,
            basis=basis,
            basis_row=basis_row,
            basis_columns=position[curve.columns],
            free_noise=self.family.free_noise,
            n_cutpoints=self.family.n_cutpoints,
            category=self.family.codes(cells.y) if self.n_cutpoints else None,
            noise_scale=_SCALAR_NOISE if self.once and standardize else None,
            ties=ties or None,
        )

    def to_dict(self) -> dict[str, Any]:
        """Return the response's model as plain values that JSON can hold."""
        parts = ("family", "formula", "functions", "scaling")
        return {"name": self.name} | {part: getattr(self, part).to_dict() for part in parts}

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> Self:
        """Rebuild what `to_dict` described."""
        return cls(
            values["name"],
            as_family(values["family"]),
            MeanFormula.from_dict(values["formula"]),
            Functions.from_dict(values["functions"]),
            Scaling.from_dict(values["scaling"]),
        )
