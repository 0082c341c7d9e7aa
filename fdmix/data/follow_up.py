"""Outcomes that cannot, or may not, belong to the visits.

A guard that may stop a right study names a way on, and none rests on a single subject.
"""

import re
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from fdmix.axes.line import TimeAxis
from fdmix.data.covariates import covariate_units
from fdmix.data.outcomes import Outcomes, censoring_labels, status_labels, visit_span
from fdmix.errors import warn
from fdmix.events import Event
from fdmix.specs import plain
from fdmix.tables.cells import listing

_SLACK = 2e-3  # of the range, by which a visit may follow a time that was rounded
_LONGER, _FAR_LONGER = 3, 100  # follow-up over the range of the visits
_FEWEST = 10  # subjects or events, from which a pattern counts
_FOR_NO_EVENT = re.compile(r"cnsr|cens|alive|living|surviv(or|ed)|free", re.IGNORECASE)


def check_outcomes(data: xr.Dataset, event: Event, axis: TimeAxis, outcomes: Outcomes) -> None:
    """Refuse outcomes that cannot belong to these visits, and warn of those that may not."""
    (entry, time, _, _), (first, last) = outcomes, visit_span(data, axis)

    def example(wrong: np.ndarray, *times: np.ndarray) -> list[Any]:
        k = int(np.argmax(wrong))
        who = f"{wrong.sum():,} subject(s), such as {plain(data['subject'].values[k])!r}"
        return [who, *axis.words([own[k] for own in times])]

    if (late := last > time + _SLACK * (axis.stop - axis.start)).any():
        who, visit, end = example(late, last, time)
        units = f" If {event.time!r} is in other units than {axis.name!r}, convert it."
        raise ValueError(
            f"A visit comes after the end of follow-up for {who}: at {visit}, where {event.time!r} "
            f"is {end}.{units * bool(late.mean() > 0.25)} If subjects have visits after the event, "
            "pass later_visits='drop' to fdmix.Event to leave those out. For a subject without an "
            "event, the time must not come before the last visit."
        )
    if (early := time < entry).any():
        who, end, begin = example(early, time, entry)
        raise ValueError(
            f"{event.time!r} comes before {event.entry!r} for {who}: {end}, and {begin}. Both must "
            f"be on the axis of {axis.name!r}. If {event.time!r} is the length of follow-up, add "
            f"{event.entry!r} to it."
        )
    if not (time > entry).any():
        raise ValueError(
            f"No subject is followed for any time: {event.time!r} is at the start for all."
        )
    if axis.kind == "numbers" and not (axis.units and covariate_units(data, event.time)):
        _check_units(event, axis, time, last)
    if event.entry is None:
        _check_entry(outcomes, first)
    _check_status(data, event, outcomes)


def _check_units(event: Event, axis: TimeAxis, time: np.ndarray, last: np.ndarray) -> None:
    """In a right study, those who outlive the last visit of all did not stop coming sooner."""
    span, name = axis.stop - axis.start, event.time
    usual, most = (np.quantile(time, [0.9, 1]) - axis.start) / span if span else (0, 0)
    beyond = (time > axis.stop) & ~np.isnan(last)
    ranks = [pd.Series(own[beyond]).rank() for own in (time, last)]
    varies = beyond.sum() >= _FEWEST and all(own.nunique() > 1 for own in ranks)
    way_on = (
        f"If both have the same units, say so, as with data[{name!r}].attrs['units'] = "
        "data['t'].attrs['units'] = 'years'."
    )
    if usual > _LONGER and varies and ranks[0].corr(ranks[1]) > 0.7:
        raise ValueError(
            f"{name!r} seems to be in other units than {axis.name!r}: it runs {most:.3g} times as "
            f"far as the visits do, and rises with the last of them. Convert it. {way_on}"
        )
    if most > _FAR_LONGER or (usual > 2 * _LONGER and not varies and time.min() > axis.stop):
        warn(
            f"{name!r} may be in other units than {axis.name!r}, or hold a code: it reaches "
            f"{time.max():g}, {most:.3g} times as far as the visits do. {way_on}"
        )


def _check_entry(outcomes: Outcomes, first: np.ndarray) -> None:
    entry, time, cause, _ = outcomes
    unwatched = np.nansum(first - entry) / np.sum(time - entry)
    count, unseen = np.sum(cause >= 0), np.sum((cause >= 0) & np.isnan(first))
    if unwatched > 0.3 and count >= _FEWEST and unseen <= count * unwatched / 4:
        warn(
            f"{unwatched:.0%} of the time at risk lies before the subjects' first visits, and "
            f"{'hardly any' if unseen else 'no'} event does. If they joined the study only then, "
            "as when t is their age, the hazard is too low: give the event the column of those "
            "times, with entry=."
        )


def _check_status(data: xr.Dataset, event: Event, outcomes: Outcomes) -> None:
    """Ask where 1 may mean censored, and where a label for that is not in the data."""
    status, name = status_labels(data, event), event.status
    if event.censored is not None:
        if absent := [label for label in censoring_labels(event) if label not in set(status)]:
            warn(
                f"censored has {listing(map(repr, absent))}, which {name!r} never holds. The "
                f"events are {listing(map(repr, outcomes.causes), 8)}."
            )
        return
    happened, at_end = outcomes.cause >= 0, outcomes.time == outcomes.time.max()
    one, zero = (next(iter(status[own].dropna()), "0") for own in (happened, ~happened))
    one, zero = (label if label.isdecimal() else repr(label) for label in (one, zero))
    choices = f"Pass censored={one} if that means no event, or censored={zero} if it is the event."
    if name.upper() == "CNSR":
        raise ValueError(f"In CDISC's tables {name!r} is {one} for the censored. {choices}")
    if _FOR_NO_EVENT.search(name):
        warn(f"{name!r} = {one} was read as the event, though its name suggests none. {choices}")
    elif (at_end & happened).sum() > max(
        _FEWEST, happened.sum() / 3, 9 * (at_end > happened).sum()
    ):
        warn(
            f"{name!r} = {one} was read as the event, but nearly all who are followed to the end "
            f"have it there, as the censored would. {choices}"
        )
