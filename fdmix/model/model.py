"""A model with everything that it learned from the data before sampling."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import xarray as xr

from fdmix.axes.plane import stored_axis
from fdmix.data import Grouping, TimeAxis, learn_courses
from fdmix.data.courses import Course
from fdmix.families import Parameter
from fdmix.formula import MeanFormula, category_columns
from fdmix.model.blocks import Blocks, sigma_blocks
from fdmix.model.cells import Cells
from fdmix.model.event import AtRisk, EventModel
from fdmix.model.functions import Curve, Functions
from fdmix.model.response import ResponseModel
from fdmix.model.scaling import Scaling
from fdmix.model.settings import Settings
from fdmix.sampler import Level, Problem, hyper_labels

_ASSOCIATION_SD = 1.0  # for one standard deviation: a hazard ratio of about 10


@dataclass(frozen=True)
class LevelModel:
    """One level of groups, each with a random curve of every response.

    Attributes
    ----------
    grouping : Grouping
    key : str
        Its name in the posterior, which a file can hold and nothing else there has.
    first_column : int
        Where its gamma starts among the curve coefficients: 0 if it has the subjects' functions.
    model : Model
        With its functions in place of the subjects', so that `alpha` there stands for gamma.
    """

    grouping: Grouping
    key: str
    first_column: int
    model: "Model"

    @property
    def name(self) -> str:
        """What the user calls it."""
        return self.grouping.name

    @property
    def columns(self) -> slice:
        """Those of the curve coefficients that gamma is added to."""
        return slice(self.first_column, self.first_column + self.model.n_basis)

    def to_dict(self) -> dict[str, Any]:
        """Return the level as plain values that JSON can hold."""
        return {
            "name": self.name,
            "columns": list(self.grouping.columns),
            "key": self.key,
            "first_column": self.first_column,
            "functions": [response.functions.to_dict() for response in self.model.responses],
        }

    @classmethod
    def from_dict(cls, values: Mapping[str, Any], subjects: "Model") -> Self:
        """Rebuild what `to_dict` described."""
        model = subjects.as_level([Functions.from_dict(own) for own in values["functions"]])
        grouping = Grouping(values["name"], tuple(values["columns"]))
        return cls(grouping, values["key"], values["first_column"], model)


@dataclass(frozen=True)
class Model:
    """The responses' models, and how their parameters line up in a draw."""

    settings: Settings
    axis: TimeAxis
    responses: tuple[ResponseModel, ...]
    levels: tuple[LevelModel, ...] = ()
    event: EventModel | None = None
    of_groups: bool = False

    def as_level(self, functions: Sequence[Functions] = ()) -> "Model":
        """Return the model of a level's groups, with the subjects' functions or with others."""
        functions = functions or [response.functions for response in self.responses]
        pairs = zip(self.responses, functions, strict=True)
        settings = replace(self.settings, subject_intercept=functions[0].intercept is not None)
        responses = tuple(replace(x, functions=own) for x, own in pairs)
        return Model(settings, self.axis, responses, of_groups=True)

    @property
    def names(self) -> list[str]:
        """The responses' names."""
        return [response.name for response in self.responses]

    @property
    def n_curves(self) -> int:
        """The number of responses that are not scalars."""
        return sum(not response.once for response in self.responses)

    @property
    def covariates(self) -> list[str]:
        """The columns that any response or hazard reads, t among them."""
        names = [name for item in self.responses for name in item.covariates]
        return list(dict.fromkeys(names + (self.event.formula.variables if self.event else [])))

    @property
    def means(self) -> list[tuple[str, MeanFormula, Scaling]]:
        """Those whose coefficients make beta, with labels: each response's, then the hazards'."""
        event, result = self.event, []
        for own in self.responses:
            result.append((own.name, own.formula, own.scaling))
            result += [(f"{x.part} of {own.name}", x.formula, x.scaling) for x in own.sides]
        return result + ([(x, event.formula, event.scaling) for x in event.labels] if event else [])

    @property
    def n_basis(self) -> int:
        """The length of alpha."""
        return max(item.functions.first + item.functions.size for item in self.responses)

    @property
    def n_columns(self) -> int:
        """The number of curve coefficients."""
        return max([self.n_basis, *(level.columns.stop for level in self.levels)])

    @property
    def group_columns(self) -> list[str]:
        """The columns that make the groups."""
        return list(dict.fromkeys(name for own in self.levels for name in own.grouping.columns))

    @cached_property
    def curves(self) -> list[Curve]:
        """Each response's functions, of all levels."""
        return [
            Curve(tuple((first, own.responses[p].functions) for first, own in self._terms))
            for p in range(len(self.responses))
        ]

    @property
    def _terms(self) -> list[tuple[int, "Model"]]:
        """The models whose functions make a curve, each with its first column."""
        return [(0, self), *((x.first_column, x.model) for x in self.levels if x.first_column)]

    @cached_property
    def _blocks(self) -> Blocks:
        functions = [item.functions for item in self.responses]
        return sigma_blocks(functions, self.names, self.settings, of_groups=self.of_groups)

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
        """The stretch of beta of each of the `means`."""
        return _slices([len(formula.columns) for _, formula, _ in self.means])

    @cached_property
    def response_slices(self) -> list[slice]:
        """Each response's stretch of beta: its mean's, and then its sides'."""
        return _slices([sum(len(x.columns) for x in own.formulas) for own in self.responses])

    @property
    def hazard_slices(self) -> list[slice]:
        """Each cause's stretch of beta."""
        return self.beta_slices[sum(len(own.formulas) for own in self.responses) :]

    @cached_property
    def parameter_slices(self) -> list[slice]:
        """Each response's stretch of the families' parameters."""
        return _slices([len(response.learned) for response in self.responses])

    @cached_property
    def cutpoint_slices(self) -> list[slice]:
        """Each response's stretch of the cutpoints."""
        return _slices([response.n_cutpoints for response in self.responses])

    def psi(self, t: np.ndarray, *, intercept: bool = True) -> np.ndarray:
        """Return the functions (response, t, curve coefficient), 0 for another response's."""
        values = np.zeros((len(self.responses), len(t), self.n_columns))
        for own, curve in zip(values, self.curves, strict=True):
            own[:, curve.columns] = curve.evaluate(t, intercept=intercept)
        return values

    def covers(self, t: np.ndarray) -> np.ndarray:
        """Return (response, t) where each response has a curve. Elsewhere its results are NaN."""
        return np.array([response.functions.covers(t) for response in self.responses])

    def observed(self, data: xr.Dataset) -> list[Cells]:
        """Return each response's observations in `data`."""
        return [response.observed(data, self.axis) for response in self.responses]

    def courses(self, data: xr.Dataset) -> dict[str, Course]:
        """Return how each covariate runs along t in the fitted data."""
        levelled = [x for _, formula, _ in self.means for x in category_columns(formula.formula)]
        return learn_courses(data, self.covariates, self.axis, levelled)

    def followed(self, data: xr.Dataset) -> AtRisk | None:
        """Return the fitted subjects' times at risk, if there is an event."""
        if self.event is None:
            return None
        lookup = self.event.lookup(data, self.axis, self.courses(data))
        rows = lookup.rows(self.event.ticks, *self.event.outcomes(data, self.axis)[:3])
        return lookup.at_risk(self.event.formula, self.responses, rows)

    def problem(
        self,
        cells: Sequence[Cells],
        n_subjects: int,
        groups: Sequence[np.ndarray] = (),
        at_risk: AtRisk | None = None,
    ) -> Problem:
        """Return the sampler's posterior, given the observations, groups and times at risk."""
        position = np.concatenate([first + own._blocks.position for first, own in self._terms])
        responses = tuple(
            response.scaled(seen, curve, position, standardize=self.settings.standardize)
            for response, seen, curve in zip(self.responses, cells, self.curves, strict=True)
        )
        levels = tuple(
            Level(
                own,
                int(own.max()) + 1,
                x.model._blocks.parts,
                x.first_column,
                x.model._shown,
                x.key,
            )
            for x, own in zip(self.levels, groups, strict=True)
        )
        priors, sd = self.settings.priors, None
        if self.event and at_risk:
            responses += (*self.event.scaled(at_risk, self.responses, self.curves, position),)
            sd = _ASSOCIATION_SD if self.settings.standardize else priors.beta_sd
        return Problem(n_subjects, responses, self._blocks.parts, priors, self._shown, levels, sd)

    @property
    def _shown(self) -> np.ndarray | None:
        position = self._blocks.position
        return position if (np.diff(position) < 0).any() else None

    @cached_property
    def units(self) -> dict[str, np.ndarray]:
        """What multiplies a draw of each parameter but beta, to give it in the user's units."""
        alpha = np.ones(self.n_basis)
        for response in self.responses:
            functions = response.functions
            alpha[functions.columns[functions.carries_units]] = response.scaling.scale
        smooths = [
            scaling.scale / scaling.column_scale[k]
            for _, formula, scaling in self.means
            for k in formula.smooths.values()
        ]
        scales = np.array([response.scaling.scale for response in self.responses])
        of_levels = {
            f"{name}_{level.key}": level.model.units[source]
            for level in self.levels
            for name, source in {"sigma": "sigma", "gamma": "alpha"}.items()
        }
        return of_levels | {
            "noise_variance": np.square(scales),
            "association": np.tile(1 / scales, len(self.hazard_slices)),
            "cutpoints": scales.repeat([response.n_cutpoints for response in self.responses]),
            "sigma": np.outer(alpha, alpha),
            "alpha": alpha,
            "smooth_sd": np.array(smooths),
        }

    def convert_to_units(self, draws: Mapping[str, np.ndarray]) -> None:
        """Put the sampler's draws in the user's units; in place, as alpha may be large."""
        for name in self.units.keys() & draws.keys():
            np.multiply(draws[name], self.units[name], out=draws[name])
        for (_, _, scaling), own in zip(self.means, self.beta_slices, strict=True):
            draws["beta"][..., own] = scaling.beta_in_units(draws["beta"][..., own])
        for intercept, centre in self._centres_in_hazards(draws):
            draws["beta"][..., intercept] -= centre
        learned = draws.get("family_parameters", draws["beta"][..., :0])
        for k, parameter in enumerate(self._learned):
            learned[..., k] = parameter.value(learned[..., k])
        for p, own in enumerate(self.responses):
            if own.parameters:
                beta = draws["beta"][..., self.response_slices[p]][..., len(own.formula.columns) :]
                average = np.concatenate([[], *(side.average for side in own.sides)])
                context = own.context(learned[..., self.parameter_slices[p]], beta, average)
                draws["noise_variance"][..., p] = own.law.latent_variance(own.typical, context)

    @property
    def _learned(self) -> list[Parameter]:
        return [parameter for response in self.responses for parameter in response.learned]

    def scaled(self, draws: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Return draws in the user's units on the sampler's scale."""
        result = {name: values / self.units.get(name, 1.0) for name, values in draws.items()}
        for (_, _, scaling), own in zip(self.means, self.beta_slices, strict=True):
            result["beta"][..., own] = scaling.beta_scaled(draws["beta"][..., own])
        for intercept, centre in self._centres_in_hazards(draws):
            result["beta"][..., intercept] += centre
        for k, parameter in enumerate(self._learned):
            result["family_parameters"][..., k] = parameter.coordinate(
                draws["family_parameters"][..., k]
            )
        return result

    def _centres_in_hazards(
        self, draws: Mapping[str, np.ndarray]
    ) -> Iterator[tuple[int, np.ndarray]]:
        """Yield each hazard's intercept, and what the responses' centres add to it."""
        centres = np.array([response.scaling.center for response in self.responses])
        for cause, own in enumerate(self.hazard_slices):
            associations = draws["association"][..., cause * len(centres) :][..., : len(centres)]
            yield own.start, (associations * centres).sum(axis=-1)

    def to_dict(self) -> dict[str, Any]:
        """Return what was learned from the data as plain values that JSON can hold."""
        values = {"t": self.axis.to_dict(), "responses": [x.to_dict() for x in self.responses]}
        values |= {"levels": [x.to_dict() for x in self.levels]} if self.levels else {}
        return values | {"event": self.event.to_dict()} if self.event else values

    @classmethod
    def from_dict(cls, values: Mapping[str, Any], settings: Settings) -> Self:
        """Rebuild what `to_dict` described."""
        responses = tuple(ResponseModel.from_dict(item) for item in values["responses"])
        model = cls(settings, stored_axis(values["t"]), responses)
        levels = tuple(LevelModel.from_dict(item, model) for item in values.get("levels", []))
        event = EventModel.from_dict(values["event"]) if "event" in values else None
        return replace(model, levels=levels, event=event)


def _slices(sizes: list[int]) -> list[slice]:
    return [slice(int(end) - n, int(end)) for n, end in zip(sizes, np.cumsum(sizes), strict=True)]
