"""Dates and durations of any type, as NumPy holds them: for data and for arguments alike."""

import datetime
import re
from typing import Any, NamedTuple

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from fdmix.axes import calendars, zones

_ISO_DATE = re.compile(r"\d{4}-\d\d")
_DURATION = re.compile(r"-?(\d+ days?,? ?\+?)?(\d+:\d\d(:\d\d(\.\d+)?)?)?")
_ZONE = r"(?::\d\d(?:\.\d+)?|[T ]\d+) ?(Z|UTC|[+-]\d\d(?::?\d\d)?)$"
NANOSECOND_REACH = 106_750  # days, either side of 0


class Times(NamedTuple):
    """Dates or durations, with NaT for whatever is not of the same kind as the first."""

    values: np.ndarray  # in UTC, where `zoned`
    zoned: np.ndarray
    zone: str  # of those that have one

    @property
    def attrs(self) -> dict[str, str]:
        """The attributes of a coordinate that holds them."""
        return {"time_zone": "UTC", "local_time_zone": self.zone} if self.zone else {}


def standard(values: np.ndarray) -> np.ndarray:
    """Return dates or durations in nanoseconds, or in microseconds if those do not reach."""
    kind = values.dtype.kind
    if values.dtype == f"{kind}8[ns]":
        return values
    days = values[~np.isnat(values)].astype(f"{kind}8[D]").astype(np.int64)
    return values.astype(f"{kind}8[{'us' if (np.abs(days) > NANOSECOND_REACH).any() else 'ns'}]")


def read(column: pd.Series, *, lenient: bool = False) -> Times:
    """Read dates, periods, durations, times of day, or text that holds them in ISO's spelling.

    With `lenient`, text may also be short, as in "2021" or "36h".
    """
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        utc = standard(column.dt.tz_convert(None).to_numpy())
        return Times(utc, column.notna().to_numpy(), zones.name_of(column.dropna().head(1)))
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "Mm":
        return Times(standard(column.to_numpy()), np.zeros(len(column), bool), "")
    objects = column.to_numpy(dtype=object)
    kind = pd.api.types.infer_dtype(objects)
    if kind == "string":
        codes, distinct = pd.factorize(objects)
        values, zoned, zone = _from_text(pd.Series([*distinct, ""], dtype=object), lenient)
        return Times(values[codes], zoned[codes], zone)
    if kind in ("date", "time", "period"):
        codes, distinct = pd.factorize(objects)
        if not any(getattr(item, "tzinfo", None) for item in distinct):
            values, zoned, zone = _from_objects([*distinct, None], lenient)
            return Times(values[codes], zoned[codes], zone)
    return _from_objects(list(objects), lenient)


def with_plain_t(data: xr.Dataset) -> xr.Dataset:
    """Return a Dataset whose `t` has a time zone or holds objects as the builders store it."""
    t = data["t"]
    if t.dtype != object and not isinstance(t.dtype, pd.DatetimeTZDtype):
        return data
    column = pd.Series(t.variable.to_index() if t.ndim == 1 else t.values.ravel())
    found, known = read(column), column.notna().to_numpy()
    unread = np.isnat(found.values) | (found.zoned != bool(found.zone))
    if (unread & known).any() or any(map(calendars.calendar_of, column)):
        return data
    return data.assign_coords(t=(t.dims, found.values.reshape(t.shape), t.attrs | found.attrs))


def _from_text(text: pd.Series, lenient: bool) -> Times:
    """Read a long column of ISO dates at once, and any other text a value at a time."""
    text = text.str.strip()
    filled = text != ""
    offsets = text.str.extract(_ZONE)[0]
    # pandas 2 would lend a date that has no offset the one before it.
    alike = offsets.count() in (0, filled.sum())
    if alike and filled.any() and (text.str.match(_ISO_DATE) == filled).all():
        iso = text.str.replace(r" ?UTC$", "Z", regex=True)
        dates = pd.to_datetime(iso, format="ISO8601", errors="coerce", utc=True)
        if (dates.notna() == filled).all():
            examples = iso[offsets.notna() & ~offsets.duplicated()]
            zone = zones.name_of(map(pd.Timestamp, examples)) if len(examples) else ""
            utc = standard(dates.dt.tz_convert(None).to_numpy())
            return Times(utc, offsets.notna().to_numpy(), zone)
    return _from_objects(list(text), lenient)


def _from_objects(items: list[Any], lenient: bool) -> Times:
    parsed = [_scalar(item, lenient) for item in items]
    zoned = np.array([getattr(item, "tzinfo", None) is not None for item in parsed], bool)
    zone = zones.name_of(parsed[k] for k in np.flatnonzero(zoned)) if zoned.any() else ""
    plain = [
        item.asm8 if isinstance(item, pd.Timestamp | pd.Timedelta) else item for item in parsed
    ]
    kind = next((item.dtype.kind for item in plain if item is not None), "M")
    plain = [item if item is not None and item.dtype.kind == kind else None for item in plain]
    coarse = standard(np.array(plain, f"{kind}8[us]"))
    return Times(np.array(plain, coarse.dtype), zoned, zone)


def _scalar(item: Any, lenient: bool) -> Any:
    """Return one value as a date or duration of pandas or NumPy, or None."""
    try:
        match item:
            case str():
                value = _text(item.strip(), lenient)
            case cftime.datetime():
                value = np.datetime64(item.isoformat())
            case datetime.date() | np.datetime64():
                value = pd.Timestamp(item)
            case datetime.timedelta() if not isinstance(item, pd.Timedelta):
                value = np.timedelta64(item)
            case pd.Timedelta() | np.timedelta64() | pd.offsets.Tick():
                value = pd.Timedelta(item)
            case datetime.time(tzinfo=None):
                value = pd.Timedelta(item.isoformat())
            case pd.Period():
                value = np.datetime64(item.asfreq("us", "start").ordinal, "us")
            case _:
                return None
    except (ValueError, OverflowError):
        return None
    return None if pd.isna(value) else value


def _text(text: str, lenient: bool) -> Any:
    if _ISO_DATE.match(text) or (
        lenient and re.fullmatch(r"\d{4}([-/. ]?\d\d?\b.*|\d{4}.*)?", text)
    ):
        iso = re.sub(r" ?UTC$", "Z", text)
        try:
            return pd.to_datetime(iso, format="ISO8601")
        except pd.errors.OutOfBoundsDatetime:
            return pd.Timestamp(iso)
    # pandas would read a bare number as nanoseconds.
    if _DURATION.fullmatch(text) or (lenient and re.search(r"\d ?[^\W\deE]", text)):
        return pd.Timedelta(re.sub(r"^(-?\d+:\d\d)$", r"\1:00", text))
    return None


def plain_times(column: pd.Series, kind: str) -> pd.Series | None:
    """Return a covariate's dates or durations as NumPy's, or None if its `kind` is another."""
    if kind not in ("datetime64", "datetime", "date", "timedelta64", "timedelta"):
        return None
    values = read(column).values
    if np.datetime_data(values.dtype)[0] != "ns":  # such as 9999-12-31, which other programs refuse
        return None
    return pd.Series(values, column.index, name=column.name)


def zone(column: pd.Series) -> dict[str, str]:
    """Return the attributes that say that a column's dates are stored in UTC, if they are."""
    first = column.dropna().head(1).tolist() if column.dtype.kind in "MO" else []
    return {"time_zone": "UTC"} if first and getattr(first[0], "tzinfo", None) else {}
