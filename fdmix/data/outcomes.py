"""Reading when, and how, each subject's follow-up ended."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from fdmix.axes.line import TimeAxis
from fdmix.data.covariates import covariate_units, stored_name, subject_values, who_varies
from fdmix.data.dataset import RESERVED, location_dim
from fdmix.data.slabs import by_subject, only
from fdmix.events import Event
from fdmix.families import Binary, InvalidValue
from fdmix.specs import plain
from fdmix.tables import labels, spelled
from fdmix.tables.cells import suggest

_AS_DAYS = "days on the axis of t"  # the units of dates or durations, once they are numbers
_MOST_CAUSES = 8


class Outcomes(NamedTuple):
    """Each subject's time at risk, as numbers; none where `time` equals `entry`."""

    entry: np.ndarray
    time: np.ndarray
    cause: np.ndarray  # a position in `causes`, or -1 without an event
    causes: tuple[str, ...]

    def of_subjects(self, chosen: slice | np.ndarray) -> "Outcomes":
        """Return those of some subjects."""
        return Outcomes(self.entry[chosen], self.time[chosen], self.cause[chosen], self.causes)


def visit_span(data: xr.Dataset, axis: TimeAxis) -> tuple[np.ndarray, np.ndarray]:
    """Return each subject's first and last location with an observation; NaN without one."""

    def ends(slab: xr.Dataset) -> np.ndarray:
        t = np.where(slab["y"].notnull().values.any(axis=1), axis.locations(slab), np.nan)
        return np.c_[np.fmin.reduce(t, axis=1), np.fmax.reduce(t, axis=1)]

    first, last = by_subject(only(data, ()), ends).T
    return first, last


def read_outcomes(
    data: xr.Dataset, event: Event, axis: TimeAxis, start: float | None = None
) -> Outcomes:
    """Return the outcomes. A subject may lack them only if it has no observation either.

    Without an entry, follow-up begins at `start`: by default the first visit or outcome of all.
    """
    time, status = times_of(data, event.time, axis), _constant(data, event.status)
    absent = np.isnan(visit_span(data, axis)[1]) & np.isnan(time) & status.isna().to_numpy()
    _require(data, event.time, np.isnan(time) & ~absent, "the end of follow-up")
    _require(data, event.status, status.isna().to_numpy() & ~absent, "censored if nothing happened")
    cause = np.full(len(time), -1)
    cause[~absent], causes = _causes(status[~absent], event)
    start = min(axis.start, np.nanmin(time)) if start is None else start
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
    values = values[known].infer_objects()
    if axis.kind == "dates" and pd.api.types.infer_dtype(values) == "string":
        order = data[stored_name(data, name)].attrs.get("date_order")
        values.index = pd.MultiIndex.from_arrays([data["subject"].values[known]], names=["subject"])
        values = spelled.as_iso(values, "Convert it with pandas.to_datetime and format=.", order)
        spelled.warn_of_partial_dates(values)
    try:
        result[known] = axis.to_number(values.to_numpy())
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


def until(data: xr.Dataset, axis: TimeAxis, times: np.ndarray) -> xr.Dataset:
    """Return the data without any response or covariate recorded after each subject's time."""
    dims, slack = ("subject", location_dim(data)), 1e-9 * (axis.stop - axis.start)
    early = xr.Variable(dims, axis.locations(data) <= times[:, None] + slack)
    kept = {
        name: variable.where(early)
        for name, variable in data.variables.items()
        if (name == "y" or name not in RESERVED) and set(dims) <= set(variable.dims)
    }
    for name, variable in kept.items():
        variable.attrs = data.variables[name].attrs
    return data.assign(kept)


def without_later_visits(data: xr.Dataset, event: Event) -> xr.Dataset:
    """Return the data as if no visit had followed the end of follow-up, if the event asks so."""
    if event.later_visits != "drop":
        return data
    axis = TimeAxis.of(data)
    end = np.nan_to_num(times_of(data, event.time, axis), nan=np.inf)
    early = axis.locations(data) <= end[:, None] + 1e-9 * (axis.stop - axis.start)
    if not early.any():
        raise ValueError(
            f"Every visit comes after {event.time!r}, so later_visits='drop' leaves none. Check "
            f"that it is on the axis of {axis.name!r}."
        )
    data = until(data, axis, end)
    if location_dim(data) == "obs":
        data = data.assign_coords(t=data["t"].where(early).assign_attrs(data["t"].attrs).variable)
    return data.isel({location_dim(data): early.any(axis=0)})


def _constant(data: xr.Dataset, name: str) -> pd.Series:
    values, varies = subject_values(data, name)
    if varies.any():
        raise ValueError(
            f"{name!r} varies within {who_varies(data, name, varies)}, but a subject has one "
            "outcome. If each row is an interval of follow-up, give all rows the values of the "
            "subject's last one, and as entry those of its first."
        )
    return values


def _require(data: xr.Dataset, name: str | None, lacking: np.ndarray, what: str) -> None:
    if lacking.any():
        raise ValueError(
            f"{name!r} is missing for {lacking.sum():,} subject(s), such as "
            f"{plain(data['subject'].values[lacking][0])!r}. Fill it in, as {what}, or leave them "
            "out."
        )


def status_labels(data: xr.Dataset, event: Event) -> pd.Series:
    """Return each subject's status as text, or NaN."""
    return _constant(data, event.status).map(labels.as_label, na_action="ignore")


def censoring_labels(event: Event) -> list[str]:
    """Return those that the user named."""
    given = event.censored if isinstance(event.censored, tuple) else [event.censored]
    return [labels.as_label(value) for value in given if value is not None]


def _causes(status: pd.Series, event: Event) -> tuple[np.ndarray, tuple[str, ...]]:
    """Return each subject's cause, and their names. A status of 1/0 gives its own name."""
    text, censored, name = status.map(labels.as_label), censoring_labels(event), event.status
    distinct = sorted(set(text))
    if not censored:
        try:
            cause, causes = Binary().encode(status.to_numpy()).astype(int) - 1, [name]
        except InvalidValue:
            usual = " In R's coding that is censored=1." * (distinct == ["1", "2"])
            raise ValueError(
                f"{name!r} holds {', '.join(distinct[:10])}, and not 1 for the event and 0 for "
                f"none. Name the value that means no event with censored=, or list several.{usual}"
            ) from None
    elif not set(censored) & set(distinct):
        raise ValueError(
            f"censored={event.censored!r} is not a value of {name!r}. "
            f"{suggest(censored[0], distinct)} If everyone has the event, give all the status 1."
        )
    else:
        causes = [label for label in distinct if label not in censored]
        cause = pd.Index(causes, dtype=object).get_indexer(pd.Index(text, dtype=object))
    if not (cause >= 0).any():
        raise ValueError(
            f"No subject has an event by {name!r}, so there is no hazard to model. Check which "
            "value means an event, or fit without event=."
        )
    if len(causes) > _MOST_CAUSES:
        raise ValueError(
            f"{name!r} has {len(causes)} causes, over the limit of {_MOST_CAUSES}. Merge some."
        )
    return cause, tuple(causes)
