"""A model with everything that it learned from the data before sampling."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import xarray as xr

from fdmix.data import TimeAxis
from fdmix.families import Family, as_family
from fdmix.formula import MeanFormula, needed_columns
from fdmix.model.blocks import Blocks, sigma_blocks
from fdmix.model.cells import Cells, observed_cells
from fdmix.model.functions import Functions
from fdmix.model.scaling import Scaling, rounded, rounded_bounds
from fdmix.model.settings import Settings
from fdmix.sampler import Problem, Response, hyper_labels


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
    def smooths(self) -> dict[str, int]:
        """The label of each penalised term, with its first penalised column."""
        numbers, first = np.unique(self.formula.penalty, return_index=True)
        return {self.formula.terms[column]: int(column) for column in first[numbers >= 0]}

    @property
    def n_cutpoints(self) -> int:
        """The number of cutpoints among the draws; a lone one is 0 and is left out."""
        return self.family.n_cutpoints if self.family.n_cutpoints > 1 else 0

    def scaled(self, cells: Cells, position: np.ndarray, *, standardize: bool) -> Response:
        """Return observations as the sampler sees them, which holds alpha at `position`."""
        scaling = self.scaling
        lower, upper = ((end - scaling.center) / scaling.scale for end in cells.bounds(self.family))
        locations, basis_row = np.unique(cells.t, return_inverse=True)
        units = np.where(self.functions.carries_units, 1.0, scaling.scale)
        basis, design = self.functions.evaluate(locations) / units, scaling.design(cells.design)
        if standardize:
            lower, upper = rounded_bounds(lower, upper)
            basis, design = rounded(basis), rounded(design)
        return Response(
            subject=cells.subject,
            lower=lower,
            upper=upper,
            design=design,
            design_row=cells.design_row,
            penalty=self.formula.penalty,
            basis=basis,
            basis_row=basis_row,
            basis_columns=position[self.functions.columns],
            free_noise=self.family.free_noise,
            n_cutpoints=self.family.n_cutpoints,
            category=self.family.codes(cells.y) if self.n_cutpoints else None,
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


@dataclass(frozen=True)
class Model:
    """The responses' models, and how their parameters line up in a draw."""

    settings: Settings
    axis: TimeAxis
    responses: tuple[ResponseModel, ...]

    @property
    def names(self) -> list[str]:
        """The responses' names."""
        return [response.name for response in self.responses]

    @property
    def covariates(self) -> list[str]:
        """The columns that any response reads, t among them."""
        return list(dict.fromkeys(name for item in self.responses for name in item.covariates))

    @property
    def n_basis(self) -> int:
        """The length of alpha."""
        return max(item.functions.first + item.functions.size for item in self.responses)

    @cached_property
    def _blocks(self) -> Blocks:
        return sigma_blocks([item.functions for item in self.responses], self.names, self.settings)

    @property
    def block_sizes(self) -> list[int]:
        """The sizes of the diagonal blocks of Sigma."""
        return [sum(part.size for part in block) for block in self._blocks.parts]

    @property
    def hyper_labels(self) -> list[str]:
        """The names of the hyperparameters that the hierarchical prior would have."""
        return hyper_labels(self._blocks.parts)

    @cached_property
    def beta_slices(self) -> list[slice]:
        """Each response's stretch of beta."""
        return _slices([len(response.formula.columns) for response in self.responses])

    @cached_property
    def cutpoint_slices(self) -> list[slice]:
        """Each response's stretch of the cutpoints."""
        return _slices([response.n_cutpoints for response in self.responses])

    def psi(self, t: np.ndarray, *, intercept: bool = True) -> np.ndarray:
        """Return the functions (response, t, basis), which are 0 for another response's alpha."""
        values = np.zeros((len(self.responses), len(t), self.n_basis))
        for own, response in zip(values, self.responses, strict=True):
            own[:, response.functions.columns] = response.functions.evaluate(t, intercept=intercept)
        return values

    def observed(self, data: xr.Dataset) -> list[Cells]:
        """Return each response's observations in `data`."""
        return [
            observed_cells(data, item.name, item.family, item.formula, self.axis)[0]
            for item in self.responses
        ]

    def problem(self, cells: Sequence[Cells], n_subjects: int) -> Problem:
        """Return the posterior given each response's observations, for the sampler."""
        parts, position = self._blocks
        responses = tuple(
            response.scaled(seen, position, standardize=self.settings.standardize)
            for response, seen in zip(self.responses, cells, strict=True)
        )
        shown = position if (np.diff(position) < 0).any() else None
        return Problem(n_subjects, responses, parts, self.settings.priors, shown)

    @cached_property
    def units(self) -> dict[str, np.ndarray]:
        """What multiplies a draw of each parameter but beta, to give it in the user's units."""
        alpha = np.ones(self.n_basis)
        smooths = []
        for response in self.responses:
            functions, scaling = response.functions, response.scaling
            alpha[functions.columns[functions.carries_units]] = scaling.scale
            smooths += [scaling.scale / scaling.column_scale[k] for k in response.smooths.values()]
        return {
            "noise_variance": np.square([response.scaling.scale for response in self.responses]),
            "sigma": np.outer(alpha, alpha),
            "alpha": alpha,
            "smooth_sd": np.array(smooths),
        }

    def convert_to_units(self, draws: Mapping[str, np.ndarray]) -> None:
        """Put the sampler's draws in the user's units; in place, as alpha may be large."""
        for name in self.units.keys() & draws.keys():
            np.multiply(draws[name], self.units[name], out=draws[name])
        for response, own in zip(self.responses, self.beta_slices, strict=True):
            draws["beta"][..., own] = response.scaling.beta_in_units(draws["beta"][..., own])

    def scaled(self, draws: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Return draws in the user's units on the sampler's scale."""
        result = {name: values / self.units.get(name, 1.0) for name, values in draws.items()}
        for response, own in zip(self.responses, self.beta_slices, strict=True):
            result["beta"][..., own] = response.scaling.beta_scaled(draws["beta"][..., own])
        return result

    def to_dict(self) -> dict[str, Any]:
        """Return what was learned from the data as plain values that JSON can hold."""
        return {"t": self.axis.to_dict(), "responses": [item.to_dict() for item in self.responses]}

    @classmethod
    def from_dict(cls, values: Mapping[str, Any], settings: Settings) -> Self:
        """Rebuild what `to_dict` described."""
        responses = tuple(ResponseModel.from_dict(item) for item in values["responses"])
        return cls(settings, TimeAxis.from_dict(values["t"]), responses)


def _slices(sizes: list[int]) -> list[slice]:
    return [slice(int(end) - n, int(end)) for n, end in zip(sizes, np.cumsum(sizes), strict=True)]
