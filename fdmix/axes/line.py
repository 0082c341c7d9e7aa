"""Locations as plain numbers, whether the user gave numbers, dates or durations."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any, NoReturn, Self

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from fdmix.axes import calendars, times, zones
from fdmix.errors import warn
from fdmix.geometry import domains
from fdmix.tables import spelled

_MICROSECONDS_PER_DAY = 86_400e6
_MICROSECOND_REACH = 20_000  # days, beyond which a float no longer holds every microsecond
_ORDINARY = "proleptic_gregorian"
_KINDS = {"M": "dates", "m": "durations", "i": "numbers", "u": "numbers", "f": "numbers"}
_EXAMPLES = {"numbers": "2.5", "dates": "'2021-03-25 13:00'", "durations": "'09:30' or '36h'"}


@dataclass(frozen=True)
class TimeAxis:
    """The map between the user's locations and the numbers that models work on.

    Numbers stay as they are, dates become days since `origin`, and durations become days.

    Attributes
    ----------
    start, stop : float
        The range of all locations, as numbers.
    kind : {"numbers", "dates", "durations"}
    origin : str or None
        The first date, in ISO format.
    name, units : str
        The user's name for t, and its units if they are known.
    zone : str
        The time zone that the dates were given in, if they had one. They are stored in UTC.
    calendar : str
        The calendar in which days are counted, unless it is the ordinary one.
    """

    start: float
    stop: float
    kind: str = "numbers"
    origin: str | None = None
    name: str = "t"
    units: str = ""
    zone: str = ""
    calendar: str = ""

    @classmethod
    def of(cls, data: xr.Dataset) -> Self:
        """Return the axis of a validated Dataset."""
        t = data["t"]
        known = t.values[pd.notna(t.values)]
        ends = np.array([known.min(), known.max()])
        kind, calendar = _KINDS[t.dtype.kind], str(t.attrs.get("day_count", ""))
        origin = str(times.standard(ends[:1])[0]) if kind == "dates" else None
        start, stop = cls(0.0, 0.0, kind, origin, calendar=calendar).to_number(ends).tolist()
        name = str(t.attrs.get("long_name", "t"))
        units = str(t.attrs.get("time_zone", t.attrs.get("units", "")))
        return cls(start, stop, kind, origin, name, units, _zone_of(t), calendar)

    @property
    def label(self) -> str:
        """The name and units, for the axis of a plot."""
        return f"{self.name} ({self.units})" if self.units else self.name

    @property
    def domain(self) -> tuple[float, float]:
        """The range."""
        return self.start, self.stop

    @property
    def names(self) -> frozenset[str]:
        """What a formula may call the location."""
        return frozenset({"t", self.name})

    @property
    def part_names(self) -> tuple[str, ...]:
        """What the user calls each part of a location."""
        return tuple(side.name for side in self.sides)

    @property
    def sides(self) -> list["TimeAxis"]:
        """The line that each part of a location lies on."""
        return [self]

    def words(self, numbers: Any, digits: int = 6, *, local: bool = False) -> list[str]:
        """Return numeric locations as the user would write them; if `local`, in the data's zone."""
        values = self.from_number(numbers)
        if local and self.zone:
            dates = pd.DatetimeIndex(values, tz="UTC").tz_convert(zones.clock_of(self.zone))
            return [str(date) for date in dates]
        if values.dtype.kind in "Mm":
            return [str(value) for value in pd.Series(values).astype(str)]
        each = [
            [f"{x:.{digits}g}" if abs(x) < 10**digits else f"{x:.15g}" for x in part]
            for part in domains.parts(values)
        ]
        return each[0] if len(each) == 1 else [f"({x}, {y})" for x, y in zip(*each, strict=True)]

    def locations(self, data: xr.Dataset | xr.DataArray) -> np.ndarray:
        """Return the locations of data or of a result as numbers, in the shape of its `t`."""
        return self.to_number(data["t"].values)

    def coords(self, labels: np.ndarray, like: xr.Dataset) -> dict[str, Any]:
        """Return the coordinates of a result at locations that `read` gave."""
        return {"t": xr.Variable("t", labels, like["t"].attrs)}

    def coords_of(self, data: xr.Dataset) -> dict[str, Any]:
        """Return the coordinates of a result on the cells of `y`."""
        return {"t": data["t"].variable}

    def second(self, coords: Mapping[str, Any]) -> dict[str, Any]:
        """Return `coords` along t2, for the other side of a covariance."""
        return {"t2": ("t2", coords["t"].values, coords["t"].attrs)}

    def read(self, t: Any) -> np.ndarray:
        """Return locations of any shape and type as the data would store them."""
        given = np.asarray(t)
        kind = _KINDS.get(given.dtype.kind)
        if kind not in (self.kind, None) and not (self.calendar and kind == "dates"):
            self._refuse(kind)
        if self.kind == "numbers":
            return given if kind == "numbers" else self._numbers(given)
        if kind is None:
            return self._times(given.ravel()).reshape(given.shape)
        unit = np.datetime_data(given.dtype)[0]
        if kind == "durations" and unit in ("Y", "M", "generic"):
            self._refuse(f"{given.dtype}, which has no fixed length")
        values = times.standard(given)
        if self.zone in ("", "UTC") or not values.size:
            return values
        if _is_from_pandas(t):
            return self._from_local(values.ravel(), announce=True).reshape(given.shape)
        if unit not in ("ns", "us"):  # so not taken from a coordinate
            warn(
                f"t = {given.flat[0]} was read in UTC, as NumPy's dates always are. For a time in "
                "the data's own time zone, pass text or a pandas.Timestamp with tz=."
            )
        return values

    def _numbers(self, given: np.ndarray) -> np.ndarray:
        items = given.astype("M8[us]").ravel() if given.dtype.kind == "M" else given.ravel()
        numbers = []
        for item in items.tolist():
            try:
                numbers.append(self._number(item))
            except (TypeError, ValueError, AttributeError):
                self._refuse(repr(item))
        return np.array(numbers, float).reshape(given.shape)

    def _number(self, item: Any) -> float:
        if isinstance(item, np.datetime64 | np.timedelta64):
            raise TypeError("NumPy would give its ticks")
        try:
            return float(item)
        except (TypeError, ValueError):
            if not self.calendar:
                raise
        self._check_calendar(item)
        return calendars.day_number(item, self.calendar)

    def _times(self, items: np.ndarray) -> np.ndarray:
        column = pd.Series(items.tolist(), dtype=object, name="t")
        for item in column:
            self._check_calendar(item)
        found = times.read(column, lenient=True)
        if np.isnat(found.values).all() and items.dtype.kind == "U" and items.size:
            found = times.read(self._respelled(column))
        lost = np.isnat(found.values) & column.notna().to_numpy()
        if lost.any() or (items.size and _KINDS[found.values.dtype.kind] != self.kind):
            self._refuse(repr(column[lost.argmax()]))
        values, local = found.values, ~found.zoned & ~np.isnat(found.values)
        if found.zoned.any() and not self.zone:
            warn(
                f"t = {column[found.zoned.argmax()]} has a time zone, but {self.name!r} in the "
                "data has none and was taken to be in UTC. If it is not, give t without a zone."
            )
        if local.any() and self.zone not in ("", "UTC"):
            announce = any(isinstance(item, pd.Timestamp) for item in column[local])
            values[local] = self._from_local(values[local], announce=announce)
        return values

    def _respelled(self, text: pd.Series) -> pd.Series:
        try:
            return spelled.as_iso(text, f"Write it like {_EXAMPLES[self.kind]}.")
        except ValueError as error:
            if self.kind == "dates" and "may be" in str(error):
                raise ValueError(f"t = {str(error).partition(': ')[2]}") from None
            return text

    def _from_local(self, dates: np.ndarray, *, announce: bool) -> np.ndarray:
        """Return dates without a time zone in UTC."""
        first = pd.Timestamp(dates[0])
        if self.zone == zones.UNRECORDED:
            warn(
                f"t = {first} has no time zone and was read in UTC, since the data do not record "
                f"their own. To choose, add an offset, as in '{first}+01:00'."
            )
            return dates
        utc = zones.to_utc(dates, self.zone)
        if announce:  # pandas' dates may also have been taken from a coordinate, which is in UTC
            warn(
                f"t = {first} has no time zone and was read in the data's, {self.zone}. To "
                "choose, use tz_localize. The coordinate t of data and results is in UTC."
            )
        return utc

    def _check_calendar(self, item: Any) -> None:
        own = self.calendar or _ORDINARY
        if isinstance(item, cftime.datetime) and calendars.calendar_of(item) not in ("", own):
            raise ValueError(
                f"t = {item} is in the calendar {item.calendar!r}, but {self.name!r} in the data "
                f"is in {own!r}. Give dates of that calendar, or text."
            )

    def _refuse(self, what: str | None) -> NoReturn:
        kind, example = self.kind, _EXAMPLES[self.kind]
        if self.calendar:
            kind, example = f"dates of the calendar {self.calendar!r}", _EXAMPLES["dates"]
        raise TypeError(
            f"t must be {kind}, like {self.name!r} in the data, not {what}. "
            f"Give values such as {example}."
        ) from None

    def check_alike(self, t: xr.DataArray) -> None:
        """Refuse the locations of other data if they are on another clock or calendar."""
        if "columns" in t.attrs:
            raise ValueError(
                f"new is a surface, but the fit runs along {self.name!r}. Read new with one column "
                "as t."
            )
        zone, calendar = _zone_of(t), t.attrs.get("day_count", "")
        dated = self.kind == "dates" and t.dtype.kind == "M"  # which both calendars can count
        reformed = self.calendar == "standard" and not calendar and t.dtype.kind == "M"
        if calendar != self.calendar and not (dated or reformed):
            raise ValueError(
                f"t is in the calendar {calendar or _ORDINARY!r} in new, but in "
                f"{self.calendar or _ORDINARY!r} in the fit. Give new dates of the fit's calendar."
            )
        if not dated:
            return
        if zone and not self.zone:
            warn(
                f"t has a time zone in new, but {self.name!r} in the fit has none and was taken to "
                "be in UTC. If it is not, remove the zone with .dt.tz_localize(None)."
            )
        elif self.zone == zones.UNRECORDED and not zone:
            warn("t has no time zone in new and was read in UTC. To choose, use .dt.tz_localize.")
        elif self.zone not in ("", "UTC") and not zone:
            example = "..." if self.zone == zones.UNNAMED else repr(self.zone)
            raise ValueError(
                f"t has no time zone in new, but {self.name!r} in the fit has one. Give the column "
                f"its zone before reading it, as with .dt.tz_localize({example})."
            )

    def to_number(self, t: Any) -> np.ndarray:
        """Return locations of any shape and type as floats."""
        values = self.read(t)
        if self.kind == "numbers":
            return self._snapped(values.astype(float, copy=False))
        flat = values.ravel()
        zero = self._zero() if self.kind == "dates" else np.zeros(1, flat.dtype)
        if self.calendar:
            flat = calendars.without_leap_days(flat)
        return _days_between(zero, flat).reshape(values.shape)

    def _zero(self) -> np.ndarray:
        zero = np.array([np.datetime64(self.origin)])
        return calendars.without_leap_days(zero) if self.calendar else zero

    def _snapped(self, numbers: np.ndarray) -> np.ndarray:
        """Return the range's end for a number that passes it only as single precision rounds."""
        for end, beyond in ((self.start, numbers < self.start), (self.stop, numbers > self.stop)):
            if beyond.any():
                near = min(2.0**-23 * abs(end), 1e-5 * (self.stop - self.start))
                numbers = np.where(beyond & (np.abs(numbers - end) <= near), end, numbers)
        return numbers

    def from_number(self, numbers: Any) -> np.ndarray:
        """Return floats as the user's kind of location, to the microsecond if they hold that."""
        numbers = np.asarray(numbers, dtype=float)
        if self.kind == "numbers":
            return numbers
        ticks = numbers.ravel() * _MICROSECONDS_PER_DAY
        ticks = np.where(
            np.abs(numbers.ravel()) > _MICROSECOND_REACH, ticks.round(-3), ticks.round()
        )
        values, rest = ticks.astype("m8[us]"), np.zeros(1, "m8[ns]")
        if self.kind == "dates":
            zero, rest = _split(self._zero())
            values = calendars.with_leap_days(zero + values) if self.calendar else zero + values
        values = times.standard(values)
        fine = np.datetime_data(values.dtype)[0] == "ns"
        return (values + rest if fine else values).reshape(numbers.shape)

    def to_position(self, numbers: np.ndarray) -> np.ndarray:
        """Return numeric locations scaled to [0, 1]; those beyond the range go to its ends."""
        return domains.to_unit(numbers, self.domain)

    def to_dict(self) -> dict[str, Any]:
        """Return plain values that JSON can hold."""
        values = asdict(self)
        return {key: x for key, x in values.items() if x or key not in ("zone", "calendar")}

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> Self:
        """Rebuild the axis that `to_dict` described."""
        in_utc = values["kind"] == "dates" and values["units"] == "UTC"
        return cls(**{"zone": zones.UNRECORDED if in_utc else "", **values})


def _zone_of(t: xr.DataArray) -> str:
    if t.dtype.kind != "M" or "time_zone" not in t.attrs:
        return ""
    return str(t.attrs.get("local_time_zone", zones.UNRECORDED))


def _is_from_pandas(t: Any) -> bool:
    """Tell pandas' dates from NumPy's and xarray's, and from the index of a coordinate t."""
    return isinstance(t, pd.Series | pd.arrays.DatetimeArray) or (
        isinstance(t, pd.Index) and t.name not in ("t", "t2")
    )


def _split(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return whole microseconds, and the nanoseconds that remain."""
    whole = values.astype(f"{values.dtype.kind}8[us]")
    return whole, (values - whole).astype("m8[ns]")


def _days_between(zero: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return days from differences in nanoseconds, or in microseconds where those overflow."""
    (start, start_rest), (whole, rest) = _split(zero), _split(values)
    day = np.timedelta64(1, "D")
    days = (whole - start) / day
    near = np.abs(days) <= times.NANOSECOND_REACH
    days[near] = ((whole - start)[near] + (rest - start_rest)[near]) / day
    return days
