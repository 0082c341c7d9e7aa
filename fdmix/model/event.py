"""An event as one more binary response, with a row for each stretch that a subject is at risk."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr

from fdmix.data import TimeAxis, covariates_at, require_complete
from fdmix.data.courses import Course
from fdmix.data.covariates import changes_of
from fdmix.data.outcomes import Outcomes, read_outcomes
from fdmix.events import Event
from fdmix.formula import MeanFormula
from fdmix.model.cells import Cells
from fdmix.model.functions import Curve
from fdmix.model.response import ResponseModel
from fdmix.model.scaling import Scaling, rounded
from fdmix.model.ticks import RiskRows, Ticks
from fdmix.sampler import Response
from fdmix.specs import from_dict

_NUDGE = 1e-4  # of the domain, in a difference quotient
_NODES = 20  # of the quadrature of an area


class AtRisk(NamedTuple):
    """`RiskRows` with their designs.

    Attributes
    ----------
    own : Cells
        The hazard's. Their `y` is the cause, and their `exposure` the repeats.
    curves : list of Cells
        Each feature's, at the same times or at the nearest that its curves reach.
    """

    own: Cells
    curves: list[Cells]

    def of_subjects(self, part: slice) -> "AtRisk":
        """Return those of consecutive subjects, as `Cells.of_subjects` does."""
        return AtRisk(
            self.own.of_subjects(part), [cells.of_subjects(part) for cells in self.curves]
        )


@dataclass(frozen=True)
class Lookup:
    """Where to find some subjects' covariates at any time.

    A hazard uses no record from later, or it would credit a treatment with the time that a subject
    lived to get it. One that `foresees` does, as those of fdmix 0.2 did.
    """

    data: xr.Dataset
    axis: TimeAxis
    courses: Mapping[str, Course]
    fixed: Mapping[str, Any]
    foresees: bool

    def rows(
        self, ticks: Ticks, entry: np.ndarray, time: np.ndarray, cause: np.ndarray
    ) -> RiskRows:
        """Return the times at risk, cut wherever a subject's covariate changes."""
        changes = None if self.foresees else changes_of(self.data, self.axis, self.courses)
        return ticks.rows(entry, time, cause, changes)

    def table(self, names: Sequence[str], rows: RiskRows, *, bounded: bool = False) -> pd.DataFrame:
        """Return the covariates, which must be known."""
        free = [name for name in names if name not in self.fixed]
        where = rows.subject, rows.t, self.axis, self.courses
        known = None if self.foresees else rows.known
        table = covariates_at(self.data, free, *where, bounded=bounded, until=known)
        require_complete(table, self.data["subject"].values[rows.subject])
        for name in set(names) - set(free):
            table[name] = self.fixed[name]
        return table

    def cells(self, formula: MeanFormula, rows: RiskRows) -> Cells:
        """Return the rows with a formula's design."""
        position, design = np.arange(len(rows.t)), self.design(formula, rows)
        return Cells(rows.subject, position, rows.t, rows.cause, rows.repeats, *design)

    def design(self, formula: MeanFormula, rows: RiskRows) -> tuple[np.ndarray, np.ndarray]:
        """Return a formula's distinct rows. A moving covariate stops where the formula ends."""
        table = self.table(formula.variables, rows)
        moves = any(self.courses[name].moves for name in formula.variables if name in self.courses)
        if moves and not (defined := formula.defined(table)).all():
            held = self.table(formula.variables, rows, bounded=True)
            table = pd.concat([table[defined], held[~defined]]).sort_index()
        return formula.distinct(table)


class Feature(NamedTuple):
    """What a hazard follows of one response's latent curve: its "value", "slope" or "area"."""

    position: int
    kind: str
    response: ResponseModel
    curve: Curve

    @property
    def name(self) -> str:
        """Its term's."""
        return self.response.name if self.kind == "value" else f"{self.kind}({self.response.name})"

    @property
    def centre(self) -> float:
        """What the sampler takes off it."""
        return 0.0 if self.kind == "slope" else self.response.scaling.center

    @property
    def unit(self) -> float:
        """What the sampler divides it by."""
        return self.response.scaling.scale / self.time

    @property
    def time(self) -> float:
        """A slope counts as the change over this long."""
        return float(np.ptp(self.response.functions.domain)) / 4 if self.kind == "slope" else 1.0

    def cells(self, lookup: Lookup, rows: RiskRows) -> Cells:
        """Return its design and functions at some times: a weighted sum of the curve's values."""
        start, stop = self.response.functions.domain
        if self.kind == "value":
            return self._at(lookup, rows, rows.t)
        if self.kind == "slope":
            step = _NUDGE * (stop - start)
            middle = rows.t.clip(start + step, stop - step)
            nodes = [(middle + side * step, side / (2 * step)) for side in (-1, 1)]
        else:
            each = zip(*np.polynomial.legendre.leggauss(_NODES), strict=True)
            nodes = [(start + (rows.t - start) * (x + 1) / 2, weight / 2) for x, weight in each]
        design: Any = 0
        psi: Any = 0
        for t, weight in nodes:
            own = self._at(lookup, rows, t)
            design += weight * own.design[own.design_row]
            psi += weight * self.curve.of(own)
        return Cells(own.subject, own.cell, rows.t, own.y, own.exposure, design, own.cell, psi=psi)

    def _at(self, lookup: Lookup, rows: RiskRows, t: np.ndarray) -> Cells:
        response, rows = (
            replace(self.response, sides=()),
            rows._replace(t=t.clip(*self.response.functions.domain)),
        )
        designs = response.designs([lookup.design(own, rows) for own in response.all_formulas])
        return Cells(rows.subject, np.arange(len(t)), rows.t, rows.cause, rows.repeats, **designs)

    def scaled(self, cells: Cells, stretch: slice, n_beta: int) -> np.ndarray:
        """Return its distinct rows of the design as the sampler sees them, on all of beta."""
        scaling, result = self.response.scaling, np.zeros((len(cells.design), n_beta))
        own = scaling.design(cells.design)
        if self.kind == "slope":  # which takes no centres
            own = (own - scaling.design(np.zeros_like(cells.design[:1]))) * self.time
        result[:, stretch][:, : own.shape[1]] = own
        return result

    def scaled_basis(self, cells: Cells, position: np.ndarray) -> np.ndarray:
        """Return the same of its functions (cell, curve coefficient)."""
        result = np.zeros((len(cells), len(position)))
        own = self.response.scaled_basis(self.curve, self.curve.of(cells))
        result[:, position[self.curve.columns]] = own * self.time
        return result


@dataclass(frozen=True)
class EventModel:
    """The hazards of an event's causes, which have one formula."""

    spec: Event
    causes: tuple[str, ...]
    ticks: Ticks
    formula: MeanFormula
    scaling: Scaling
    foresees: bool = False  # as in `Lookup`
    averages: bool = False  # whether a ratio uses the log hazard's mean slope, as in old files

    def outcomes(self, data: xr.Dataset, axis: TimeAxis) -> Outcomes:
        """Return those of the fitted subjects."""
        return read_outcomes(data, self.spec, axis, self.ticks.start)

    def lookup(self, data: xr.Dataset, axis: TimeAxis, courses: Mapping[str, Course]) -> Lookup:
        """Return where its hazards find the covariates of some data."""
        return Lookup(data, axis, courses, {}, self.foresees)

    @property
    def labels(self) -> list[str]:
        """What comes before the name of each cause's parameters."""
        return [f"hazard of {cause}" for cause in self.causes]

    def scaled(
        self,
        at_risk: AtRisk,
        features: Sequence[Feature],
        stretches: Sequence[slice],
        position: np.ndarray,
        sd: float,
    ) -> list[Response]:
        """Return each cause's hazard as the sampler sees it, which holds a curve at `position`.

        `stretches` are the responses' of beta, and `sd` is that of an association's prior.
        """
        own, each = at_risk.own, list(zip(features, at_risk.curves, strict=True))
        rows = np.array([own.design_row, *(cells.design_row for cells in at_risk.curves)])
        distinct, design_row = np.unique(rows, axis=1, return_inverse=True)
        design = rounded(self.scaling.design(own.design)[distinct[0]])
        borrowed = [
            rounded(x.scaled(cells, stretches[x.position], stretches[-1].stop)[k])
            for (x, cells), k in zip(each, distinct[1:], strict=True)
        ]
        _, example, basis_row = np.unique(own.t, return_index=True, return_inverse=True)
        if features[0].response.slopes:
            example = basis_row = np.arange(len(own))
        basis = [rounded(x.scaled_basis(cells[example], position)) for x, cells in each]
        happened = own.y >= 0
        common = Response(
            subject=own.subject,
            lower=np.where(happened, 0.0, -np.inf),
            upper=np.where(happened, np.inf, 0.0),
            design=design,
            design_row=design_row.ravel(),
            penalty=self.formula.penalty,
            basis=np.sum(basis, axis=0),
            basis_row=basis_row,
            basis_columns=np.arange(len(position)),
            free_noise=False,
            repeats=own.exposure,
            borrowed=np.sum(borrowed, axis=0),
        )
        names = ("subject", "lower", "upper", "design_row", "basis_row", "repeats")
        kept = [~happened | (own.y == cause) for cause in range(len(self.causes))]
        hazards = [replace(common, **{x: getattr(common, x)[at] for x in names}) for at in kept]
        if [x[:2] for x in features] == [(p, "value") for p in range(len(stretches))]:
            return hazards
        return [hazard.with_features(borrowed, basis, sd) for hazard in hazards]

    def to_dict(self) -> dict[str, Any]:
        """Return the event's model as plain values that JSON can hold."""
        names = ("spec", "ticks", "formula", "scaling")
        parts = {name: getattr(self, name).to_dict() for name in names}
        flags = {"foresees": self.foresees, "averages": self.averages}
        return parts | {"causes": list(self.causes)} | flags

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> Self:
        """Rebuild what `to_dict` described."""
        return cls(
            from_dict(values["spec"]),
            tuple(values["causes"]),
            Ticks.from_dict(values["ticks"]),
            MeanFormula.from_dict(values["formula"]),
            Scaling.from_dict(values["scaling"]),
            values.get("foresees", True),
            values.get("averages", True),
        )
