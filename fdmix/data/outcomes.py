"""Reading when, and how, each subject's follow-up ended."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from fdmix.data.axis import TimeAxis
from fdmix.data.cells import suggest
from fdmix.data.covariates import covariate_units, stored_name, subject_values
from fdmix.errors import warn
from fdmix.events import Event
from fdmix.families import Binary, InvalidValue
from fdmix.specs import plain

_AS_DAYS = "days on the axis of t"  # the units of dates or durations, once they are numbers
_MOST_CAUSES = 8
_SLACK = 2e-3  # of the range, by which a visit may follow a time that was rounded
_LONGER, _FAR_LONGER = 3, 100  # follow-up over the range of the visits


class Outcomes(NamedTuple):
    """Each subject's time at risk, as numbers; none where `time` equals `entry`."""

    entry: np.ndarray
    time: np.ndarray
    cause: np.ndarray  # a position in `causes`, or -1 without an event
    causes: tuple[str, ...]


def visit_span(data: xr.Dataset, axis: TimeAxis) -> tuple[np.ndarray, np.ndarray]:
    """Return each subject's first and last location with an observation; NaN without one."""
    t = np.where(data["y"].notnull().values.any(axis=1), axis.locations(data), np.nan)
    return np.fmin.reduce(t, axis=1), np.fmax.reduce(t, axis=1)


def read_outcomes(data: xr.Dataset, event: Event, axis: TimeAxis) -> Outcomes:
    """Return the outcomes. A subject may lack them only if it has no observation either."""
    time, status = times_of(data, event.time, axis), _constant(data, event.status)
    absent = np.isnan(visit_span(data, axis)[1]) & np.isnan(time) & status.isna().to_numpy()
    _require(data, event.time, np.isnan(time) & ~absent, "the end of follow-up")
    _require(data, event.status, status.isna().to_numpy() & ~absent, "censored if nothing happened")
    cause = np.full(len(time), -1)
    cause[~absent], causes = _causes(status[~absent], event)
    earliest = np.nanmin(time)
    # An event before anyone's first visit shows that the clock started earlier.
    start = axis.start if earliest >= axis.start else min(earliest, 0.0)
    entry = np.full(len(time), start) if event.entry is None else times_of(data, event.entry, axis)
    _require(data, event.entry, np.isnan(entry) & ~absent, "the start of follow-up")
    start = entry[~absent].min()
    return Outcomes(np.where(absent, start, entry), np.where(absent, start, time), cause, causes)


def times_of(data: xr.Dataset, name: str, axis: TimeAxis) -> np.ndarray:
    """Return a column of times as numbers on the axis; NaN where it is missing."""
    values, units = _constant(data, name), covariate_units(data, name)
    if units == _AS_DAYS:
        return values.to_numpy(float)
    if axis.kind == "numbers" and units and axis.units and units != axis.units:
        raise ValueError(
            f"{name!r} is in {units}, but {axis.name!r} is in {axis.units}. Convert one to the "
            "other."
        )
    known, result = values.notna().to_numpy(), np.full(len(values), np.nan)
    try:
        result[known] = axis.to_number(values[known].infer_objects().to_numpy())
    except TypeError as error:
        raise TypeError(
            f"The times in {name!r} must be like those of the visits: {error}"
        ) from None
    if np.isinf(result).any():
        raise ValueError(
            f"{name!r} is infinite for some subjects. Give the end of their follow-up."
        )
    return result


def with_numeric_times(data: xr.Dataset, event: Event, axis: TimeAxis) -> xr.Dataset:
    """Return the data with an event's dates or durations as numbers, which any file can hold."""
    for name in (event.time, event.entry) if axis.kind != "numbers" else ():
        if name is not None:
            key = stored_name(data, name)
            attrs = {"column": name} if key != name else {}
            data = data.assign(
                {key: ("subject", times_of(data, name, axis), attrs | {"units": _AS_DAYS})}
            )
    return data


def check_outcomes(data: xr.Dataset, event: Event, axis: TimeAxis, outcomes: Outcomes) -> None:
    """Refuse outcomes that cannot belong to these visits."""
    (entry, time, cause, _), (first, last) = outcomes, visit_span(data, axis)
    span = axis.stop - axis.start

    def example(wrong: np.ndarray, *times: np.ndarray) -> list[Any]:
        k = int(np.argmax(wrong))
        shown = [axis.from_number([own[k]])[0] for own in times]
        words = [f"{x:g}" if axis.kind == "numbers" else str(x) for x in shown]
        return [f"{wrong.sum():,} subject(s), such as {plain(data['subject'].values[k])!r}", *words]

    if (late := last > time + _SLACK * span).any():
        who, visit, end = example(late, last, time)
        units = f" If {event.time!r} is in other units than {axis.name!r}, convert it."
        raise ValueError(
            f"A visit comes after the end of follow-up for {who}: at {visit}, where {event.time!r} "
            f"is {end}.{units * bool(late.mean() > 0.25)} If the visits are right, a subject is "
            "followed to its last one at least; drop any that follow its event."
        )
    if (early := time < entry).any():
        who, end, begin = example(early, time, entry)
        raise ValueError(
            f"{event.time!r} comes before {event.entry!r} for {who}: {end}, and {begin}. Both must "
            f"be on the axis of {axis.name!r}, so {event.time!r} is no length of follow-up."
        )
    seen, longer = ~np.isnan(last), (time.max() - axis.start) / span if span else 0
    tracks = (
        np.ptp(last[seen]) * np.ptp(time[seen]) > 0
        and np.corrcoef(last[seen], time[seen])[0, 1] > 0.7
    )
    if longer > (_LONGER if tracks else _FAR_LONGER):
        raise ValueError(
            f"{event.time!r} seems to be in other units than {axis.name!r}: it runs {longer:.3g} "
            f"times as far as the visits do. Convert it to the units of {axis.name!r}."
        )
    if not (time > entry).any():
        raise ValueError(
            f"No subject is followed for any time: {event.time!r} is at the start for all."
        )
    unwatched = np.nansum(first - entry) / np.sum(time - entry)
    if event.entry is None and seen.all() and unwatched > 0.3 and (cause >= 0).sum() >= 10:
        warn(
            f"{unwatched:.0%} of the time at risk lies before the subjects' first visits, and no "
            "event does. If they joined the study only then, as when t is their age, the hazard is "
            "too low: give the event the column of those times, with entry=."
        )


def _constant(data: xr.Dataset, name: str) -> pd.Series:
    values, varies = subject_values(data, name)
    if varies.any():
        raise ValueError(
            f"{name!r} varies within {varies.sum():,} subject(s), such as "
            f"{plain(data['subject'].values[varies][0])!r}, but a subject has one outcome. If each "
            "row is an interval of follow-up, give all rows the values of the subject's last one, "
            "and as entry those of its first."
        )
    return values


def _require(data: xr.Dataset, name: str | None, lacking: np.ndarray, what: str) -> None:
    if lacking.any():
        raise ValueError(
            f"{name!r} is missing for {lacking.sum():,} subject(s), such as "
            f"{plain(data['subject'].values[lacking][0])!r}. Fill it in, as {what}, or leave them "
            "out."
        )


def _causes(status: pd.Series, event: Event) -> tuple[np.ndarray, tuple[str, ...]]:
    """Return each subject's cause, and their names. A status of 1/0 gives its own name."""
    codes, distinct = pd.factorize(status.map(_as_text), sort=True)
    labels, name = distinct.tolist(), event.status
    if event.censored is None:
        try:
            cause, labels = Binary().encode(status.to_numpy()).astype(int) - 1, [name]
        except InvalidValue:
            likely = labels[0] if labels[0].isdecimal() else repr(labels[0])
            raise ValueError(
                f"{name!r} holds {', '.join(labels[:10])}, and not 1 for the event and 0 for none. "
                f"Name the value that means no event, as in censored={likely}."
            ) from None
    else:
        if (censored := _as_text(event.censored)) not in labels:
            raise ValueError(
                f"censored={event.censored!r} is not a value of {name!r}. "
                f"{suggest(censored, labels)}"
            )
        position = labels.index(censored)
        cause = np.where(codes == position, -1, codes - (codes > position))
        labels.remove(censored)
    if not (cause >= 0).any():
        raise ValueError(
            f"No subject has an event by {name!r}, so there is no hazard to model. Check which "
            "value means an event, or fit without event=."
        )
    if len(labels) > _MOST_CAUSES:
        raise ValueError(
            f"{name!r} has {len(labels)} causes, over the limit of {_MOST_CAUSES}. Merge some."
        )
    return cause, tuple(labels)


def _as_text(value: Any) -> str:
    value = plain(value)
    return f"{value:g}" if isinstance(value, int | float) else str(value)
