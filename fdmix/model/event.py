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


class AtRisk(NamedTuple):
    """`RiskRows` with their designs.

    Attributes
    ----------
    own : Cells
        The hazard's. Their `y` is the cause, and their `exposure` the repeats.
    curves : list of Cells
        Each response's, at the same times or at the nearest that its curves reach.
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
        """Return the rows with a formula's design. A moving covariate stops where that ends."""
        table = self.table(formula.variables, rows)
        moves = any(self.courses[name].moves for name in formula.variables if name in self.courses)
        if moves and not (defined := formula.defined(table)).all():
            held = self.table(formula.variables, rows, bounded=True)
            table = pd.concat([table[defined], held[~defined]]).sort_index()
        position = np.arange(len(rows.t))
        return Cells(
            rows.subject, position, rows.t, rows.cause, rows.repeats, *formula.distinct(table)
        )

    def at_risk(
        self, own: MeanFormula, responses: Sequence[ResponseModel], rows: RiskRows
    ) -> AtRisk:
        """Return the rows with the designs of the hazard and of the responses."""
        curves = [
            self.cells(x.formula, rows._replace(t=rows.t.clip(*x.functions.domain)))
            for x in responses
        ]
        return AtRisk(self.cells(own, rows), curves)


@dataclass(frozen=True)
class EventModel:
    """The hazards of an event's causes, which have one formula."""

    spec: Event
    causes: tuple[str, ...]
    ticks: Ticks
    formula: MeanFormula
    scaling: Scaling
    foresees: bool = False  # as in `Lookup`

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
        responses: Sequence[ResponseModel],
        curves: Sequence[Curve],
        position: np.ndarray,
    ) -> list[Response]:
        """Return each cause's hazard as the sampler sees it, which holds a curve at `position`."""
        own, each = at_risk.own, list(zip(responses, curves, at_risk.curves, strict=True))
        rows = np.array([own.design_row, *(cells.design_row for cells in at_risk.curves)])
        distinct, design_row = np.unique(rows, axis=1, return_inverse=True)
        design = self.scaling.design(own.design)[distinct[0]]
        borrowed = [
            np.pad(x.scaling.design(cells.design)[k], [(0, 0), (0, x.side_columns("zeros").stop)])
            for (x, _, cells), k in zip(each, distinct[1:], strict=True)
        ]
        _, example, basis_row = np.unique(own.t, return_index=True, return_inverse=True)
        basis = np.zeros((len(example), len(position)))
        for response, curve, cells in each:
            basis[:, position[curve.columns]] = response.scaled_basis(curve, cells.t[example])
        happened = own.y >= 0
        common = Response(
            subject=own.subject,
            lower=np.where(happened, 0.0, -np.inf),
            upper=np.where(happened, np.inf, 0.0),
            design=rounded(design),
            design_row=design_row.ravel(),
            penalty=self.formula.penalty,
            basis=rounded(basis),
            basis_row=basis_row,
            basis_columns=np.arange(len(position)),
            free_noise=False,
            repeats=own.exposure,
            borrowed=rounded(np.hstack(borrowed)),
        )
        names = ("subject", "lower", "upper", "design_row", "basis_row", "repeats")
        kept = [~happened | (own.y == cause) for cause in range(len(self.causes))]
        return [replace(common, **{x: getattr(common, x)[rows] for x in names}) for rows in kept]

    def to_dict(self) -> dict[str, Any]:
        """Return the event's model as plain values that JSON can hold."""
        names = ("spec", "ticks", "formula", "scaling")
        parts = {name: getattr(self, name).to_dict() for name in names}
        return parts | {"causes": list(self.causes), "foresees": self.foresees}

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
        )
