"""The one rule for a covariate's value where it was not recorded.

A subject's value comes from its own records. The fitted data tell only what kind of covariate it
is, so the answer is the same in either layout, and whoever else is in a call.

Between two records a number is interpolated, and a discrete value is the nearer record's. Beyond
them the first or last holds, unless the covariate moves with t: then it keeps moving.
On a surface it is the closest record's: the subject's own, unless the point alone decides it.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from fdmix.data.records import Records
from fdmix.geometry import domains

_FEW_VALUES = 12
_MANY_CHANGES = 4
_OFF_LINE = 0.01  # as a share of the variance within subjects
_OFF_CURVE = 0.05**2  # as a share of the whole variance
_ROUNDING = 0.1  # a little over the variance of rounding to whole numbers
Curve = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True, eq=False)
class Course:
    """How a covariate runs along t in the fitted data.

    Attributes
    ----------
    discrete : bool
        Whether it jumps from one value to another.
    moves : bool
        Whether t drives it: along `curve` if there is one, or else at `slope`.
    curve : (locations, values) or None
        Its value at each location, if that is the same for all subjects.
    slope : float or None
        Its change per unit of t. None if each subject has a slope of its own.
    slack : float
        How far t may drive it before the change shows in its rounded records.
    span : (float, float)
        Its least and greatest value.
    levels : list or None
        The labels that its values are codes for.
    """

    discrete: bool = False
    moves: bool = False
    curve: Curve | None = None
    slope: float | None = None
    slack: float = 0.0
    span: tuple[float, float] = (-np.inf, np.inf)
    levels: list[Any] | None = None

    @classmethod
    def learn(cls, records: Records, levels: list[Any] | None, categorical: bool) -> Self:
        """Tell the kind of a covariate, which a formula may have declared `categorical`."""
        distinct = np.unique(records.value)
        categorical = categorical or levels is not None or bool(np.isin(distinct, (0, 1)).all())
        few = len(distinct) <= min(_FEW_VALUES, len(records.value) / 2)
        if not records.steps.any():
            return cls(categorical or few, levels=levels)
        if domains.is_plane(records.t):
            by_point = _common_map(records)
            return cls(True, by_point is not None, by_point, levels=levels)
        still = float(np.mean(records.steps == 0))
        steps = cls(categorical or few or still >= 0.5, levels=levels)
        moving = cls(categorical, True, span=(distinct[0], distinct[-1]), levels=levels)
        curve, off_curve = _common_curve(records, exact=categorical)
        slope, off_line = _common_slope(records, rounded=not few and not (distinct % 1).any())
        changes = 0 if curve is None else np.count_nonzero(np.diff(curve[1]))
        driven = changes >= _MANY_CHANGES or (changes >= 2 and not still)
        if driven and (categorical or slope is None or off_curve <= off_line):
            return replace(moving, discrete=categorical or still >= 0.5, curve=curve)
        if not categorical and slope is not None:
            slack = np.ptp(records.centred(records.value - slope * records.t))
            return replace(moving, slope=slope, slack=float(slack))
        if not categorical and _on_own_lines(records):
            return moving
        return replace(steps, curve=curve if steps.discrete else None)

    def at(
        self,
        records: Records,
        subject: np.ndarray,
        t: np.ndarray,
        *,
        bounded: bool = False,
        until: np.ndarray | None = None,
    ) -> np.ndarray:
        """Return the values at pairs of a subject and a location, or NaN without any record.

        If `bounded`, a moving covariate goes no further out than the fitted data do. Records after
        `until` are not used, but for a subject's first.
        """
        first, last = records.ends(subject)
        known = first <= last
        result = np.full(len(t), np.nan)
        if self.moves and self.curve is not None:
            result[~known] = self.common(t[~known])
        if domains.is_plane(t):
            result[known] = self._closest(records, subject[known], t[known])
            return result
        first, last, t = first[known], last[known], t[known]
        left, right, share = records.around(subject[known], t)
        if until is not None:
            left = right = last = records.around(subject[known], until[known])[0]
        x = records.value
        if self.discrete:
            own = x[np.where(share > 0.5, right, left)]
            if self.curve is not None:
                agrees = x == self.common(records.t)
                follows = agrees[left] & agrees[right] & (self.moves | (x[left] != x[right]))
                own = np.where(follows, self.common(t), own)
        else:
            own = (1 - share) * x[left] + share * x[right]
            if self.moves:
                here, before, after = self._drive(
                    records, first, last, t, *records.t[[left, right]]
                )
                moved = own + (here - ((1 - share) * before + share * after))
                ends = np.minimum(own, self.span[0]), np.maximum(own, self.span[1])
                own = np.clip(moved, *ends) if bounded else moved
        result[known] = own
        return result

    def common(self, t: np.ndarray) -> np.ndarray:
        """Return the values along `curve`."""
        assert self.curve is not None
        locations, values = self.curve
        if domains.is_plane(t):
            return values[domains.nearest(locations, t)[1]]
        if self.discrete:
            return values[np.searchsorted((locations[1:] + locations[:-1]) / 2, t)]
        return np.interp(t, locations, values)

    def _closest(self, records: Records, subject: np.ndarray, t: np.ndarray) -> np.ndarray:
        if not len(t):
            return np.empty(0)
        distance, own = domains.nearest(records.t, t, (records.subject, subject))
        value = records.value[own]
        return value if self.curve is None else np.where(distance > 0, self.common(t), value)

    def _drive(
        self, records: Records, first: np.ndarray, last: np.ndarray, *locations: np.ndarray
    ) -> list[np.ndarray]:
        """Return how far t has driven each subject from its first record to `locations`."""
        start, length = records.t[first], records.t[last] - records.t[first]
        rise = records.value[last] - records.value[first]
        if self.curve is not None:
            *driven, whole = (
                self.common(t) - self.common(start) for t in (*locations, records.t[last])
            )
        else:
            own = np.divide(rise, length, out=np.zeros(len(rise)), where=length > 0)
            slope = own if self.slope is None else self.slope
            driven, whole = [slope * (t - start) for t in locations], slope * length
        # A new subject's own records may show that its covariate stands still.
        changes = np.cumsum(np.diff(records.value, prepend=0) != 0)
        stands = (changes[last] == changes[first]) & (np.abs(whole) > self.slack)
        return [np.where(stands, 0, part) for part in driven]


def _common_curve(records: Records, *, exact: bool) -> tuple[Curve | None, float]:
    """Return the value at each location if all subjects have it, and the mean squared error."""
    t, first, inverse, counts = np.unique(
        records.t, return_index=True, return_inverse=True, return_counts=True
    )
    x, tolerance = records.value[first], _OFF_CURVE * records.value.var()
    errors = (records.value - x[inverse]) ** 2
    if errors.max() > (0 if exact else tolerance):
        return None, np.inf
    if np.median(counts) >= 2:
        return (t, x), float(errors.mean())
    if len(t) <= _FEW_VALUES:
        return None, np.inf
    # Among scattered locations, the evidence is that neighbours agree.
    between = x[:-2] + (x[2:] - x[:-2]) * (t[1:-1] - t[:-2]) / (t[2:] - t[:-2])
    error = float(np.mean((x[1:-1] - between) ** 2))
    runs = np.add.reduceat(counts, np.flatnonzero(np.diff(x, prepend=np.nan)))
    return (t, x) if error <= tolerance or np.mean(runs >= 3) >= 0.9 else None, error


def _common_map(records: Records) -> Curve | None:
    """Return the value at each point of a surface, if the subjects who share a point agree."""
    t, first, inverse = np.unique(records.t, return_index=True, return_inverse=True)
    agree = len(records.t) >= 2 * len(t) and (records.value[first][inverse] == records.value).all()
    return (t, records.value[first]) if agree else None


def _common_slope(records: Records, *, rounded: bool) -> tuple[float | None, float]:
    """Return the slope if subjects lie on parallel lines, as ages do, and the squared error."""
    t, x = records.centred(records.t), records.centred(records.value)
    slope, freedom = float(t @ x / (t @ t)), len(records.steps) - 1
    if freedom < 2:
        return None, np.inf
    error, variance = float(np.sum((x - slope * t) ** 2) / freedom), x @ x / (freedom + 1)
    allowed = min(_ROUNDING, variance / 2) if rounded else 0
    return slope if error <= max(_OFF_LINE * variance, allowed) else None, error


def _on_own_lines(records: Records) -> bool:
    """Tell whether each subject lies on a line of its own, as a dose times t does."""
    t, x = records.centred(records.t), records.centred(records.value)
    squares, products = (np.bincount(records.subject, t * z)[records.subject] for z in (t, x))
    # A line through two records shows nothing.
    telling = np.bincount(records.subject)[records.subject] > 2
    t, x, slope = t[telling], x[telling], products[telling] / squares[telling]
    return len(x) >= 6 and x.any() and np.sum((x - slope * t) ** 2) <= _OFF_LINE / 10 * (x @ x)
