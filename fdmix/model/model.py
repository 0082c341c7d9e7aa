"""A model with everything that it learned from the data before sampling."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import xarray as xr

from fdmix.axes.plane import stored_axis
from fdmix.data import Grouping, TimeAxis, learn_courses
from fdmix.data.courses import Course
from fdmix.data.outcomes import Outcomes
from fdmix.families import Parameter
from fdmix.formula import MeanFormula, category_columns
from fdmix.model.blocks import Blocks, sigma_blocks
from fdmix.model.cells import Cells
from fdmix.model.event import AtRisk, EventModel, Feature, Lookup
from fdmix.model.functions import Curve, Functions
from fdmix.model.response import ResponseModel
from fdmix.model.scaling import Scaling
from fdmix.model.settings import Settings
from fdmix.model.slopes import Slope
from fdmix.model.ticks import RiskRows
from fdmix.sampler import Level, Multiple, Problem, Response, Tie, hyper_labels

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
        } | ({"sloped": [*self.model.sloped.items()]} if self.model.sloped else {})

    @classmethod
    def from_dict(cls, values: Mapping[str, Any], subjects: "Model") -> Self:
        """Rebuild what `to_dict` described."""
        model = subjects.as_level([Functions.from_dict(own) for own in values["functions"]])
        model = replace(model, sloped=dict(values.get("sloped", [])))
        grouping = Grouping(values["name"], tuple(values["columns"]))
        return cls(grouping, values["key"], values["first_column"], model)


@dataclass(frozen=True)
class Model:
    """The responses' models, and how their parameters line up in a draw.

    `sloped` holds the covariates on which its curves have a random slope, each with whether it
    changes within one of them. Alpha is a curve's own coefficients, then each multiplier's.
    A large study is packed `slab_size` subjects at a time.
    """

    settings: Settings
    axis: TimeAxis
    responses: tuple[ResponseModel, ...]
    levels: tuple[LevelModel, ...] = ()
    event: EventModel | None = None
    of_groups: bool = False
    sloped: Mapping[str, bool] = field(default_factory=dict)
    slab_size: int | None = None

    def as_level(self, functions: Sequence[Functions] = ()) -> "Model":
        """Return the model of a level's groups, with the subjects' functions or with others."""
        functions = functions or [response.functions for response in self.responses]
        pairs = zip(self.responses, functions, strict=True)
        settings = replace(self.settings, subject_intercept=functions[0].intercept is not None)
        responses = tuple(replace(x, functions=own) for x, own in pairs)
        return Model(settings, self.axis, responses, of_groups=True)

    @property
    def of_sources(self) -> list["Model"]:
        """The model of each level's groups, and then that of the subjects."""
        return [*(level.model for level in self.levels), self]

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
        return self.n_unsloped * len(self.copies)

    @property
    def slopes(self) -> tuple[Slope, ...]:
        """Those of the subjects and of all levels."""
        return self.responses[0].slopes

    @cached_property
    def copies(self) -> dict[int, str]:
        """The multipliers for which alpha has the functions, each with an ending for names."""
        return {0: ""} | {
            k: f" \N{MULTIPLICATION SIGN} {column}"
            for slope in self.slopes
            if slope.name in self.sloped
            for k, column in zip(slope.places, slope.formula.columns[1:], strict=True)
        }

    @cached_property
    def multiplier(self) -> np.ndarray:
        """That of each curve coefficient."""
        return np.concatenate([np.repeat([*x.copies], x.n_unsloped) for _, x in self._terms])

    @property
    def n_unsloped(self) -> int:
        """The length of alpha without its slopes."""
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
            Curve(
                tuple(
                    (first + copy * own.n_unsloped, own.responses[p].functions, k)
                    for first, own in self._terms
                    for copy, k in enumerate(own.copies)
                )
            )
            for p in range(len(self.responses))
        ]

    @property
    def _terms(self) -> list[tuple[int, "Model"]]:
        """The models whose functions make a curve, each with its first column."""
        return [(0, self), *((x.first_column, x.model) for x in self.levels if x.first_column)]

    @cached_property
    def _blocks(self) -> Blocks:
        functions = [item.functions for item in self.responses]
        ends = list(self.copies.values())
        return sigma_blocks(
            functions, self.names, self.settings, of_groups=self.of_groups, copies=ends
        )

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
        """Return the functions (response, t, curve coefficient), 0 for another response's.

        Those of slopes lack their multipliers, which `Draws.covariance` holds.
        """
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

    def followed(
        self, data: xr.Dataset, courses: Mapping[str, Course], outcomes: Outcomes
    ) -> AtRisk:
        """Return the times at risk of some fitted subjects, given their outcomes."""
        assert self.event is not None
        lookup = self.event.lookup(data, self.axis, courses)
        return self.at_risk(lookup, lookup.rows(self.event.ticks, *outcomes[:3]))

    @cached_property
    def features(self) -> list[Feature]:
        """What an event's hazards follow."""
        each = self.event.spec.features(self.names) if self.event else []
        return [Feature(p, kind, self.responses[p], self.curves[p]) for p, kind in each]

    def at_risk(self, lookup: Lookup, rows: RiskRows) -> AtRisk:
        """Return times at risk with the designs of the hazard and of its features."""
        assert self.event is not None
        own = lookup.cells(self.event.formula, rows)
        return AtRisk(own, [feature.cells(lookup, rows) for feature in self.features])

    def problem(
        self,
        cells: Sequence[Cells],
        n_subjects: int,
        groups: Sequence[np.ndarray] = (),
        at_risk: AtRisk | None = None,
        multiples: Sequence[tuple[Multiple, ...] | None] = (),
    ) -> Problem:
        """Return the sampler's posterior, given the observations, groups and times at risk.

        `multiples` are each response's, if its cells have only a part of its design.
        """
        position = np.concatenate([first + own._blocks.position for first, own in self._terms])
        each = zip(
            self.responses, cells, self.curves, multiples or [None] * len(cells), strict=True
        )
        responses = tuple(
            response.scaled(seen, curve, position, more, standardize=self.settings.standardize)
            for response, seen, curve, more in each
        )
        if self.slopes:
            responses = tuple(map(self._tied_to_slopes, responses, self.responses, self.curves))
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
            sd = _ASSOCIATION_SD if self.settings.standardize else priors.beta_sd
            hazards = self.event.scaled(at_risk, self.features, self.response_slices, position, sd)
            if hazards[0].direct:  # which hold every mean, so that only the trajectory can move it
                responses = tuple(replace(own, enough=np.inf) for own in responses)
            responses += tuple(hazards)
        return Problem(n_subjects, responses, self._blocks.parts, priors, self._shown, levels, sd)

    def _tied_to_slopes(self, scaled: Response, response: ResponseModel, curve: Curve) -> Response:
        """Return a response whose smooth effects have the shapes in which their slopes differ."""
        ties, formula, where = [], response.formula, {x: k for k, x in enumerate(curve.columns)}
        for tie in scaled.ties or ():
            for term in np.unique(terms := formula.penalty[tie.columns[:, 0]]):
                columns, loadings = tie.columns[terms == term], tie.loadings.copy()
                used = set(formula.column_variables[columns[0, 0]]) - self.axis.names
                for (first, own), slope in itertools.product(self._terms, self.slopes):
                    if used == {slope.name} and own.sloped.get(slope.name):
                        base = (
                            first + own.responses[self.names.index(response.name)].functions.columns
                        )
                        shift = [*own.copies].index(slope.first) * own.n_unsloped
                        old, new = ([where[x] for x in base + more] for more in (0, shift))
                        loadings[:, new], loadings[:, old] = tie.loadings[:, old], 0
                ties.append(Tie(columns, loadings))
        return replace(scaled, ties=tuple(ties) or None)

    @property
    def _shown(self) -> np.ndarray | None:
        position = self._blocks.position
        return position if (np.diff(position) < 0).any() else None

    @cached_property
    def units(self) -> dict[str, np.ndarray]:
        """What multiplies a draw of each parameter but beta, to give it in the user's units."""
        alpha = np.ones(self.n_unsloped)
        for response in self.responses:
            functions = response.functions
            alpha[functions.columns[functions.carries_units]] = response.scaling.scale
        alpha = np.tile(alpha, len(self.copies))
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
            "association": np.tile([1 / x.unit for x in self.features], len(self.hazard_slices)),
            "cutpoints": scales.repeat([response.n_cutpoints for response in self.responses]),
            "sigma": np.outer(alpha, alpha),
            "alpha": alpha,
            "smooth_sd": np.array(smooths),
        }

    def convert_to_units(self, draws: Mapping[str, np.ndarray]) -> None:
        """Put the sampler's draws in the user's units; in place, as alpha may be large."""
        for name in self.units.keys() & draws.keys():
            np.multiply(draws[name], self.units[name], out=draws[name])
        for (_, _, scaling), part in zip(self.means, self.beta_slices, strict=True):
            draws["beta"][..., part] = scaling.beta_in_units(draws["beta"][..., part])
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
        centres = np.array([feature.centre for feature in self.features])
        for cause, own in enumerate(self.hazard_slices):
            associations = draws["association"][..., cause * len(centres) :][..., : len(centres)]
            yield own.start, (associations * centres).sum(axis=-1)

    def to_dict(self) -> dict[str, Any]:
        """Return what was learned from the data as plain values that JSON can hold."""
        values: dict[str, Any] = {"t": self.axis.to_dict()}
        values["responses"] = [x.to_dict() for x in self.responses]
        values |= {"levels": [x.to_dict() for x in self.levels]} if self.levels else {}
        values |= {"slab_size": self.slab_size} if self.slab_size else {}
        if self.slopes:
            values |= {
                "slopes": [x.to_dict() for x in self.slopes],
                "sloped": [*self.sloped.items()],
            }
        return values | {"event": self.event.to_dict()} if self.event else values

    @classmethod
    def from_dict(cls, values: Mapping[str, Any], settings: Settings) -> Self:
        """Rebuild what `to_dict` described."""
        slopes = tuple(map(Slope.from_dict, values.get("slopes", [])))
        responses = tuple(
            replace(ResponseModel.from_dict(x), slopes=slopes) for x in values["responses"]
        )
        model = cls(
            settings, stored_axis(values["t"]), responses, sloped=dict(values.get("sloped", []))
        )
        levels = tuple(LevelModel.from_dict(item, model) for item in values.get("levels", []))
        event = EventModel.from_dict(values["event"]) if "event" in values else None
        return replace(model, levels=levels, event=event, slab_size=values.get("slab_size"))


def _slices(sizes: list[int]) -> list[slice]:
    return [slice(int(end) - n, int(end)) for n, end in zip(sizes, np.cumsum(sizes), strict=True)]
