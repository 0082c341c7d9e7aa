"""The calendars of climate models, whose dates come as `cftime` objects.

Every date of "noleap" is also an ordinary date, so it is stored as one, with its own count.
The others have dates such as 30 February, and are stored as numbers of days.
"""

import re
from functools import partial
from typing import Any

import cftime
import numpy as np

NO_LEAP = "noleap"
# With "since", xarray would turn the numbers back into cftime objects on opening a saved Dataset.
UNITS = "days from 1970-01-01"
_FIRST_GREGORIAN = (1582, 10, 15)
_MARCH = 59  # days before it in a year of 365
_ISO = re.compile(r"(\d{4})-(\d\d)(?:-(\d\d)(?:[ T](\d\d):(\d\d)(?::(\d\d))?)?)?")


def calendar_of(date: Any) -> str:
    """Return the calendar of any kind of date; "" for the ordinary one."""
    if not isinstance(date, cftime.datetime) or date.calendar == "proleptic_gregorian":
        return ""
    ordinary = date.calendar == "standard" and _fields(date) >= _FIRST_GREGORIAN
    return "" if ordinary else date.calendar


def _fields(date: Any) -> tuple[int, ...]:
    return date.year, date.month, date.day, date.hour, date.minute, date.second, date.microsecond


def day_number(date: Any, calendar: str) -> float:
    """Return ISO text, or a date with fields such as `year`, in `UNITS` of a calendar."""
    if isinstance(date, str) and (match := _ISO.fullmatch(date.strip())):
        year, month, day, *clock = match.groups()
        fields = (int(year), int(month), int(day or 1), *(int(part or 0) for part in clock))
    else:
        fields = _fields(date)
    make: Any = partial(cftime.datetime, calendar=calendar)
    return (make(*fields) - make(1970, 1, 1)).total_seconds() / 86_400


def _is_leap(years: np.ndarray) -> np.ndarray:
    return (years + 1).astype("M8[D]") - years.astype("M8[D]") == np.timedelta64(366, "D")


def without_leap_days(dates: np.ndarray) -> np.ndarray:
    """Return dates moved so that their differences count no 29 February."""
    years, days = dates.astype("M8[Y]"), dates.astype("M8[D]")
    day, leap = (days - years).astype(np.int64), _is_leap(years)
    if (extra := leap & (day == _MARCH)).any():
        raise ValueError(
            f"t = {days[extra][0]} does not exist in the calendar {NO_LEAP!r}. Leave it out."
        )
    count = 365 * years.astype(np.int64) + day - (leap & (day > _MARCH))
    return count.astype("M8[D]") + (dates - days)


def with_leap_days(dates: np.ndarray) -> np.ndarray:
    """Undo `without_leap_days`."""
    days = dates.astype("M8[D]")
    year, day = np.divmod(days.astype(np.int64), 365)
    years = year.astype("M8[Y]")
    return years + (day + (_is_leap(years) & (day >= _MARCH))).astype("m8[D]") + (dates - days)
