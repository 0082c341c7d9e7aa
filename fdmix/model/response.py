"""One response's model."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import xarray as xr

from fdmix.data import TimeAxis
from fdmix.families import Context, Family, Law, Parameter, WithZeros, as_family
from fdmix.formula import MeanFormula, needed_columns
from fdmix.model.cells import Cells, observed_cells
from fdmix.model.functions import Curve, Functions
from fdmix.model.scaling import Scaling, rounded, rounded_bounds
from fdmix.model.sides import PARTS, Side
from fdmix.model.slopes import Slope
from fdmix.sampler import Direct, Multiple, Response, Tie, enough_of
from fdmix.specs import plain
from fdmix.tables.distinct import distinct_rows

# A scalar's noise could hide in features of the curves that the data hardly show. This scale of its
# prior, for a variance of 1, keeps it off 0 at the price of a fifth of a squared residual.
_SCALAR_NOISE = 0.1


@dataclass(frozen=True)
class ResponseModel:
    """One response: eta(t) = design(t) beta + functions(t) alpha, seen through a family.

    Attributes
    ----------
    name, family, formula, functions, scaling
    sides : tuple of Side
    parameters : tuple of Parameter
        The law's scale and others, if the sampler takes the response as direct.
    typical : float
        The mean of a direct response's values.
    slopes : tuple of Slope
        Those of the whole model.
    """

    name: str
    family: Family
    formula: MeanFormula
    functions: Functions
    scaling: Scaling
    sides: tuple[Side, ...] = ()
    parameters: tuple[Parameter, ...] = ()
    typical: float = 0.0
    slopes: tuple[Slope, ...] = ()

    @cached_property
    def law(self) -> Law:
        """The family's, with any extra zeros."""
        return WithZeros(self.family.law) if self.side("zeros") else self.family.law

    @property
    def formulas(self) -> list[MeanFormula]:
        """The mean's, and then the sides'."""
        return [self.formula, *(side.formula for side in self.sides)]

    @property
    def all_formulas(self) -> list[MeanFormula]:
        """Those, and then the slopes'."""
        return [*self.formulas, *(slope.formula for slope in self.slopes)]

    @property
    def variables(self) -> list[str]:
        """The columns that they read."""
        return list(dict.fromkeys(name for own in self.all_formulas for name in own.variables))

    def designs(self, each: Sequence[tuple[np.ndarray, np.ndarray]]) -> dict[str, Any]:
        """Return the designs of `Cells`, from the distinct rows and positions of `all_formulas`."""
        (design, row), *others = each
        if not others:
            return {"design": design, "design_row": row}
        example, joint = distinct_rows((position for _, position in each), len(row))
        design, *tables = (own[position[example]] for own, position in each)
        for own in tables:
            design[np.isnan(own).any(axis=1)] = np.nan
        sides, slopes = tables[: len(self.sides)], tables[len(self.sides) :]
        slopes = [x.multipliers(own) for x, own in zip(self.slopes, slopes, strict=True)]
        return {
            "design": design,
            "design_row": joint,
            "side": np.hstack(sides) if sides else None,
            "slopes": np.column_stack([np.ones(len(design)), *slopes]) if slopes else None,
        }

    @property
    def covariates(self) -> list[str]:
        """The columns that the formulas and the exposure read, t among them."""
        each = (needed_columns(own.formula, self.family) for own in self.all_formulas)
        return list(dict.fromkeys(name for names in each for name in names))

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

    @property
    def learned(self) -> list[Parameter]:
        """Those of the `parameters` that have draws."""
        return [own for own in self.parameters if own.sd]

    def side(self, part: str) -> Side | None:
        """Return the formula for "noise" or for "zeros", if there is one."""
        return next((side for side in self.sides if side.part == part), None)

    def side_columns(self, part: str) -> slice:
        """Return a side's columns among those of both."""
        sizes = [len(own.formula.columns) if (own := self.side(x)) else 0 for x in PARTS]
        return slice(sum(sizes[: PARTS.index(part)]), sum(sizes[: PARTS.index(part) + 1]))

    def context(self, learned: np.ndarray, side_beta: np.ndarray, side: Any) -> Context:
        """Return a direct one's, from its draws (draw, column) and ([row,] term) of the sides."""
        drawn = iter(np.moveaxis(learned, -1, 0))
        scale, *others = (next(drawn) if x.sd else x.value(x.mean) for x in self.parameters)
        context = Context(scale=scale, others=tuple(others))
        for own in self.sides:
            columns = self.side_columns(own.part)
            x, beta = side[..., columns], side_beta[..., columns]
            # A matrix product's rounding would depend on the number of draws.
            values = x @ beta.T if x.ndim > 1 else (x * beta).sum(axis=-1)
            changes = {"scale": np.exp(values)} if own.part == "noise" else {"zeros": values}
            context = replace(context, **changes)
        return context

    def observed(self, data: xr.Dataset, axis: TimeAxis) -> Cells:
        """Return its observations in some data."""
        each = [
            observed_cells(data, self.name, self.family, own, axis, self.functions.domain)[0]
            for own in self.all_formulas
        ]
        if self.law.direct and self.law.takes_zeros and not self.side("zeros"):
            self._require_support(each[0], data, axis)
        return replace(each[0], **self.designs([(own.design, own.design_row) for own in each]))

    def _require_support(self, cells: Cells, data: xr.Dataset, axis: TimeAxis) -> None:
        if len(idle := np.flatnonzero(~cells.telling(self.family))):
            subject = plain(data["subject"].values[cells.subject[idle[0]]])
            raise ValueError(
                f"Response {self.name!r}, subject {subject!r}, at {axis.name} "
                f"{axis.words(cells.t[idle[:1]])[0]}: 0 is not a value of {self.family!r} "
                f"({len(idle):,} such rows). To model the zeros too, fit with "
                f"zeros={{{self.name!r}: '1'}}."
            )

    def scaled_basis(self, curve: Curve, psi: np.ndarray) -> np.ndarray:
        """Return values (row, column) of the functions as the sampler sees them."""
        return psi / np.where(curve.carries_units, 1.0, self.scaling.scale)

    def scaled(
        self,
        cells: Cells,
        curve: Curve,
        position: np.ndarray,
        multiples: tuple[Multiple, ...] | None,
        *,
        standardize: bool,
    ) -> Response:
        """Return observations as the sampler sees them, which holds a curve at `position`."""
        scaling, exact = self.scaling, rounded if standardize else np.asarray
        example, basis_row = cells.points()
        ties = tuple(
            Tie(frame.columns[:, : len(frame.loadings)], frame.loadings)
            for frame in scaling.frames
            if len(frame.loadings)
        )
        lower, upper, direct = self._observations(cells, standardize)
        design = scaling.design(cells.design)
        response = Response(
            subject=cells.subject,
            lower=lower,
            upper=upper,
            design=exact(design) if multiples is None else design,
            design_row=cells.design_row,
            penalty=self.formula.penalty,
            basis=exact(self.scaled_basis(curve, curve.of(cells[example]))),
            basis_row=basis_row,
            basis_columns=position[curve.columns],
            free_noise=not self.law.saturates,
            n_cutpoints=self.family.n_cutpoints,
            category=self.family.codes(cells.y) if self.n_cutpoints else None,
            noise_scale=_SCALAR_NOISE if self.once and standardize else None,
            ties=ties or None,
            direct=direct,
            enough=self._enough(cells),
            multiples=multiples,
        )
        if cells.side is None:
            return response
        designs = [cells.side[:, self.side_columns(part)] for part in PARTS]
        for own in self.sides:
            k = PARTS.index(own.part)
            designs[k] = exact(own.scaling.design(designs[k]))
        return response.with_sides(designs, [x.formula.penalty for x in self.sides], cells.y == 0)

    def _enough(self, cells: Cells) -> float | None:
        """Return `Response.enough`, which should not count the rows and functions of slopes."""
        if not self.slopes:
            return None
        return enough_of(max(len(np.unique(cells.t)), 1), self.functions.size)

    def _observations(
        self, cells: Cells, standardize: bool
    ) -> tuple[np.ndarray, np.ndarray, Direct | None]:
        """Return `lower`, `upper` and `direct` of a `Response`."""
        center, scale = self.scaling.center, self.scaling.scale
        if not self.parameters:
            lower, upper = ((end - center) / scale for end in cells.bounds(self.family))
            lower, upper = rounded_bounds(lower, upper) if standardize else (lower, upper)
            return lower, upper, None
        kernel, *numbers = self.law.for_kernel(cells.y, cells.rough_context(self.family))
        first, second = (np.broadcast_to(own, len(cells)).astype(float) for own in numbers)
        priors = tuple((round(own.mean, 9), own.sd) for own in self.parameters)
        if self.law.has_units:
            return rounded((first - center) / scale), second / scale, Direct(kernel, priors=priors)
        return first, second, Direct(kernel, center, scale, priors)

    def to_dict(self) -> dict[str, Any]:
        """Return the response's model as plain values that JSON can hold."""
        parts = ("family", "formula", "functions", "scaling")
        values = {"name": self.name} | {part: getattr(self, part).to_dict() for part in parts}
        if self.parameters:
            values |= {"sides": [side.to_dict() for side in self.sides], "typical": self.typical}
            values["parameters"] = [own._asdict() for own in self.parameters]
        return values

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> Self:
        """Rebuild what `to_dict` described."""
        return cls(
            values["name"],
            as_family(values["family"]),
            MeanFormula.from_dict(values["formula"]),
            Functions.from_dict(values["functions"]),
            Scaling.from_dict(values["scaling"]),
            tuple(map(Side.from_dict, values.get("sides", []))),
            tuple(Parameter(**own) for own in values.get("parameters", [])),
            values.get("typical", 0.0),
        )
