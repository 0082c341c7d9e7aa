"""An event as one more binary response: a trial in every tick of time that a subject is at risk.

The tick is short beside the follow-up, and is the unit of the probit link: the hazard is
-log Phi(-eta) over its width. Ticks in one *stretch* share one value of eta, and so one row.
"""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr

from fdmix.data import TimeAxis, covariates_at, require_complete
from fdmix.data.courses import Course
from fdmix.data.outcomes import Outcomes
from fdmix.events import Event
from fdmix.formula import MeanFormula
from fdmix.model.cells import Cells
from fdmix.model.functions import Curve
from fdmix.model.response import ResponseModel
from fdmix.model.scaling import Scaling, rounded
from fdmix.sampler import Response
from fdmix.specs import from_dict

_TICKS = 48  # in the subjects' mean time at risk
_MOST_TICKS = 4096
_SHORT_FOLLOW_UP = 3  # times the mean one, beyond which the range does not set the stretches


class Rows(NamedTuple):
    """Times at risk, sorted by subject."""

    subject: np.ndarray
    t: np.ndarray
    repeats: np.ndarray  # the ticks that each stands for
    cause: np.ndarray  # of the event in its one tick, or -1


@dataclass(frozen=True)
class Ticks:
    """The clock of an event, as numbers on the axis of t."""

    start: float
    stop: float
    count: int
    per_stretch: int

    @classmethod
    def learn(cls, outcomes: Outcomes, stretches: int) -> Self:
        """Return ticks that span the follow-up."""
        start, stop, at_risk = (
            outcomes.entry.min(),
            outcomes.time.max(),
            outcomes.time - outcomes.entry,
        )
        lengths = (stop - start) / at_risk[at_risk > 0].mean()
        count = min(round(_TICKS * lengths), _MOST_TICKS)
        per_stretch = round(count * min(_SHORT_FOLLOW_UP / lengths, 1) / stretches)
        return cls(float(start), float(stop), count, max(per_stretch, 1))

    @property
    def width(self) -> float:
        """That of one tick."""
        return (self.stop - self.start) / self.count

    @property
    def edges(self) -> np.ndarray:
        """Those of the stretches."""
        return self.start + self.width * np.append(
            np.arange(0, self.count, self.per_stretch), self.count
        )

    def rows(self, entry: np.ndarray, time: np.ndarray, cause: np.ndarray) -> Rows:
        """Return a row for each stretch that a subject survived some of, and one for its event."""
        first, stop = (
            ((x - self.start) / self.width).clip(0, self.count).round(6) for x in (entry, time)
        )
        stop = np.where(cause >= 0, np.ceil(stop).clip(1) - 1, np.floor(stop + 0.5)).astype(int)
        first, size = np.minimum(np.floor(first + 0.5).astype(int), stop), self.per_stretch
        counts = (-(-stop // size) - first // size) * (stop > first) + (cause >= 0)
        subject = np.repeat(np.arange(len(time)), counts)
        place = np.arange(len(subject)) - (np.cumsum(counts) - counts)[subject]
        ends = (place == counts[subject] - 1) & (cause[subject] >= 0)
        stretch = (first // size)[subject] + place
        low = np.where(ends, stop[subject], np.maximum(stretch * size, first[subject]))
        high = np.where(ends, low + 1, np.minimum((stretch + 1) * size, stop[subject]))
        t = self.start + self.width * (low + high) / 2
        return Rows(subject, t, high - low, np.where(ends, cause[subject], -1))


class AtRisk(NamedTuple):
    """`Rows` with their designs.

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
    """Where to find some subjects' covariates at any time."""

    data: xr.Dataset
    axis: TimeAxis
    courses: Mapping[str, Course]
    fixed: Mapping[str, Any]

    def table(
        self, names: Sequence[str], subject: np.ndarray, t: np.ndarray, *, bounded: bool = False
    ) -> pd.DataFrame:
        """Return the covariates, which must be known."""
        free = [name for name in names if name not in self.fixed]
        table = covariates_at(self.data, free, subject, t, self.axis, self.courses, bounded=bounded)
        require_complete(table, self.data["subject"].values[subject])
        for name in set(names) - set(free):
            table[name] = self.fixed[name]
        return table

    def cells(self, formula: MeanFormula, rows: Rows) -> Cells:
        """Return the rows with a formula's design. A moving covariate stops where that ends."""
        table = self.table(formula.variables, rows.subject, rows.t)
        moves = any(self.courses[name].moves for name in formula.variables if name in self.courses)
        if moves and not (defined := formula.defined(table)).all():
            held = self.table(formula.variables, rows.subject, rows.t, bounded=True)
            table = pd.concat([table[defined], held[~defined]]).sort_index()
        position = np.arange(len(rows.t))
        return Cells(
            rows.subject, position, rows.t, rows.cause, rows.repeats, *formula.distinct(table)
        )

    def at_risk(self, own: MeanFormula, responses: Sequence[ResponseModel], rows: Rows) -> AtRisk:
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
            x.scaling.design(cells.design)[k]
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
        parts = {part: getattr(self, part).to_dict() for part in ("spec", "formula", "scaling")}
        return parts | {"causes": list(self.causes), "ticks": asdict(self.ticks)}

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> Self:
        """Rebuild what `to_dict` described."""
        return cls(
            from_dict(values["spec"]),
            tuple(values["causes"]),
            Ticks(**values["ticks"]),
            MeanFormula.from_dict(values["formula"]),
            Scaling.from_dict(values["scaling"]),
        )
