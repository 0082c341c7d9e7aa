"""A large study's problem, which is never whole: each slab's is made where it is packed."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import xarray as xr

from fdmix.data import TimeAxis, covariate_table, observed, slabs
from fdmix.data.courses import Course
from fdmix.data.covariates import is_per_subject
from fdmix.data.outcomes import Outcomes
from fdmix.geometry.spacing import evenly
from fdmix.model.cells import Cells, exposures
from fdmix.model.model import Model
from fdmix.model.response import ResponseModel
from fdmix.sampler import Multiple, Problem, Slab, Totals, pack_slab
from fdmix.tables.distinct import distinct_rows

_GROUPS, _OUTCOMES = " groups", " outcomes"  # variables that travel with a slab's subjects
_TYPICAL = 2000  # subjects, whose covariates give a centre and a scale
_ROUNDING = 1e-11


@dataclass(frozen=True)
class Factoring:
    """A response's design as rows that subjects share, times the subjects' own covariates.

    Attributes
    ----------
    own, others : list of int
    product : int array (term,)
        From `MeanFormula.split`.
    centre, scale : array (product,)
        All slabs use the same, so that their tables are the same.
    """

    own: list[int]
    others: list[int]
    product: np.ndarray
    centre: np.ndarray
    scale: np.ndarray

    @classmethod
    def of(
        cls, response: ResponseModel, data: xr.Dataset, axis: TimeAxis, seen: np.ndarray
    ) -> Self:
        """Return it for a whole study, given the subjects who have observations."""
        formula, some = response.formula, seen[evenly(len(seen), _TYPICAL)]
        names = [x for x in formula.variables if x not in axis.names and is_per_subject(data, x)]
        own, others, product = formula.split(names)
        plain = cls(own, others, product, *np.array([[0.0], [1.0]]))
        values = plain._values(response, data, axis, some)
        sd = values.std(axis=0)
        return cls(own, others, product, values.mean(axis=0), np.where(sd > 0, sd, 1))

    def _values(
        self, response: ResponseModel, data: xr.Dataset, axis: TimeAxis, subjects: np.ndarray
    ) -> np.ndarray:
        """Return the standardised products (subject, product)."""
        names = response.formula.variables_of(self.own)
        table = covariate_table(data, names, subjects, 0 * subjects, axis)
        values = np.ones((len(subjects), self.product.max(initial=0) + 1))
        values[:, self.product] = response.formula.of_factors(table, self.own)
        return (values - self.centre) / self.scale

    def cells(
        self, response: ResponseModel, data: xr.Dataset, axis: TimeAxis
    ) -> tuple[Cells, tuple[Multiple, ...]]:
        """Return a slab's cells at the centre, and the scaled rest of their design."""
        formula, scaling, seen = (
            response.formula,
            response.scaling,
            observed(data, response.name, axis),
        )
        names, exposure = formula.variables_of(self.others), response.family.exposure
        table = covariate_table(data, [*names, *filter(None, [exposure])], *seen[:2], axis)
        # Sorted, so that slabs with the same rows have them in the same order.
        example, row = distinct_rows((table[name] for name in names), len(table), sort=True)
        rows = formula.of_factors(table.iloc[example], self.others)
        values = np.zeros((data.sizes["subject"], len(self.centre)))
        subjects = np.flatnonzero(np.bincount(seen.subject))
        values[subjects] = self._values(response, data, axis, subjects)
        origin, multiples = scaling.design(0 * rows[:1]), []
        for k in range(1, len(self.centre)):
            own = scaling.design(rows * (self.product == k) * self.scale[k]) - origin
            columns = np.flatnonzero(abs(own).max(axis=0, initial=0) > _ROUNDING)
            multiples.append(Multiple(values[:, k], columns, own[:, columns]))
        design = rows * self.centre[self.product]
        return Cells(*seen, exposures(table, response.family), design, row), tuple(multiples)


def can_factor(model: Model) -> bool:
    """Return whether a model's designs can be factored, as those with one row for a cell can."""
    return not (model.settings.event or model.slopes or any(own.sides for own in model.responses))


def slab_size(model: Model, data: xr.Dataset) -> int:
    """Return the subjects of a slab: fewer, if every cell may have its own row of the design."""
    by_cell = len(slabs.only(data, model.covariates).variables) > len(
        slabs.only(data, ()).variables
    )
    return slabs.slab_size(data, least=by_cell or not can_factor(model))


@dataclass(frozen=True)
class Packer:
    """What turns any slab's data into the sampler's. It holds nothing of single subjects."""

    model: Model
    n_slabs: int
    n_groups: tuple[int, ...]
    courses: Mapping[str, Course]
    factorings: tuple[Factoring, ...]
    totals: Sequence[Totals] | None = None

    def __call__(self, slab: xr.Dataset, first: int) -> Slab:
        """Return a slab, packed."""
        return pack_slab(self.problem(slab), self.n_slabs, self.totals)

    def problem(self, slab: xr.Dataset) -> Problem:
        """Return a slab's part of the posterior."""
        model, at_risk = self.model, None
        if model.event:
            entry, time, cause = slab[_OUTCOMES].values.T
            outcomes = Outcomes(entry, time, cause.astype(np.int64), model.event.causes)
            at_risk = model.followed(slab, self.courses, outcomes)
        pairs = zip(self.factorings, model.responses, strict=False)
        split = [own.cells(response, slab, model.axis) for own, response in pairs]
        cells = [own for own, _ in split] or model.observed(slab)
        groups = list(slab[_GROUPS].values.T)
        problem = model.problem(
            cells, slab.sizes["subject"], groups, at_risk, [x for _, x in split]
        )
        pairs_of_levels = zip(problem.levels, self.n_groups, strict=True)
        return replace(problem, levels=tuple(replace(x, n_groups=n) for x, n in pairs_of_levels))


@dataclass(frozen=True)
class Study:
    """A large study's data, which may be lazy, and their `Packer`."""

    data: xr.Dataset
    packer: Packer

    @classmethod
    def of(cls, model: Model, data: xr.Dataset, counts: np.ndarray) -> Self:
        """Return that of a model with a `slab_size`, given the `counts` (subject, response)."""
        assert model.slab_size is not None
        members = [level.grouping.members(data) for level in model.levels]
        groups = np.array([own.group for own in members], np.int64).reshape(-1, len(counts))
        more: dict[str, Any] = {_GROUPS: (("subject", " level"), groups.T)}
        if model.event:
            more[_OUTCOMES] = (
                ("subject", " part"),
                np.transpose(model.event.outcomes(data, model.axis)[:3]),
            )
        each = zip(model.responses, counts.T, strict=True) if can_factor(model) else ()
        packer = Packer(
            model,
            -(-len(counts) // model.slab_size),
            tuple(len(own.labels) for own in members),
            model.courses(data) if model.event else {},
            tuple(Factoring.of(own, data, model.axis, np.flatnonzero(n)) for own, n in each),
        )
        return cls(slabs.only(data, model.covariates).assign(more), packer)

    @property
    def n_slabs(self) -> int:
        """How many it has."""
        return self.packer.n_slabs

    def knowing(self, totals: Sequence[Totals]) -> Self:
        """Return the study with the totals that decide how all slabs are packed."""
        return replace(self, packer=replace(self.packer, totals=totals))

    def packed(self) -> list[Slab]:
        """Return all slabs, in this process."""
        return [self.packer(*own) for own in slabs.slabs_in(self.data, self.packer.model.slab_size)]

    def tasks(self, first: int, stop: int) -> list[Any]:
        """Return Dask tasks that read and pack some slabs, as from `slabs.delayed_window`."""
        size = self.packer.model.slab_size or 0
        own = slabs.windows(
            self.data, size, first * size, min(stop * size, self.data.sizes["subject"])
        )
        return [slabs.delayed_window(self.data, self.packer, window, size) for window in own]
