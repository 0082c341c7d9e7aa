"""Reading the column of locations."""

import numpy as np
import pandas as pd

from fdmix.axes import calendars, times
from fdmix.data.columns import plain_values
from fdmix.errors import warn
from fdmix.tables import cells, spelled

_NOT_A_LOCATION = (
    "cannot be a location. Use numbers, dates or durations throughout; convert other text first, "
    "as with pandas.to_datetime."
)
# How far apart two locations may be and still be one, as shares of the distance to the next:
# after any arithmetic, and where they differ only in their last bits.
_NOISE, _LAST_BITS = 1e-9, 1e-4
_LONG_GAP = 50 * 365  # days
_FIRST_DAY = np.datetime64("0001-01-01")


def location_values(column: pd.Series) -> tuple[pd.Series, dict[str, str]]:
    """Return locations as numbers, dates or durations, and the attributes of the coordinate."""
    values, attrs = _read(column)
    if values.dtype == bool:
        values = values.astype(int)
    cells.refuse(values, np.isinf(values.to_numpy()), "is not finite. Correct it.")
    if values.dtype.kind == "M":
        _check_far_dates(values)
    if values.dtype.kind in "fMm":
        values = pd.Series(merge_twins(values.to_numpy()), column.index, name=column.name)
    return values, {"long_name": str(column.name), **attrs}


def _read(column: pd.Series) -> tuple[pd.Series, dict[str, str]]:
    if isinstance(column.dtype, np.dtype | pd.DatetimeTZDtype) and column.dtype.kind in "Mm":
        return _times(column)
    if column.dtype.kind in "biuf":
        return plain_values(column), {}
    column = column.astype(object)
    text = cells.blank_out(cells.as_text(column), cells.MISSING_NUMBER)
    known = text.notna()
    kind, numbers = pd.api.types.infer_dtype(column[known]), cells.to_numbers(text)
    if kind == "boolean" or not known.any() or (numbers.count() and kind != "period"):
        values = plain_values(column)
        values = plain_values(numbers) if values.dtype == object else values
        cells.refuse(text, known & (values.isna() | (values.dtype == object)), _NOT_A_LOCATION)
        return values, {}
    column = text if kind == "bytes" else column.where(known)
    if kind in ("string", "bytes"):
        spelled.warn_of_partial_dates(column)
    if kind != "mixed" or not any(map(calendars.calendar_of, column)):
        return _times(column)
    calendar = getattr(column[known].iloc[0], "calendar", "")
    other = known & column.map(lambda item: getattr(item, "calendar", "") != calendar)
    cells.refuse(text, other, "is in another calendar than the first row. Convert all to one.")
    if calendar == calendars.NO_LEAP:
        return _times(column)[0], {"day_count": calendar}
    days = column.map(lambda date: calendars.day_number(date, calendar), na_action="ignore")
    return days.astype(float), {"units": calendars.UNITS, "day_count": calendar}


def _times(column: pd.Series) -> tuple[pd.Series, dict[str, str]]:
    found = times.read(column)
    values, zoned, zone = found
    known = column.notna().to_numpy()
    cells.refuse(column, known & np.isnat(values), _NOT_A_LOCATION)
    if zone:
        cells.refuse(column, known & ~zoned, "has no time zone, but other rows do. Give all one.")
    return pd.Series(values, column.index, name=column.name), found.attrs


def _check_far_dates(dates: pd.Series) -> None:
    """Catch the dates that databases write for "none" or "not yet", and slips in the century."""
    days = dates.to_numpy().astype("M8[D]")
    marker = (days >= np.datetime64("9999-01-01")) & (days <= np.datetime64("9999-12-31"))
    others = days[(days != _FIRST_DAY) & ~np.isnat(days)]
    if others.size and others.min() > np.datetime64("1500-01-01"):
        marker |= days == _FIRST_DAY  # unless the data go on from there, as a climate model's do
    if marker.any():
        text = pd.Series(days.astype(str), dates.index, name=dates.name)
        cells.refuse(text, marker, "stands for an unknown date. Correct it, or drop the row.")
    distinct = np.sort(pd.unique(days[~np.isnat(days)].view(np.int64)))
    gaps = np.diff(distinct)
    if gaps.size > 1 and gaps.max() > max(_LONG_GAP, 0.8 * gaps.sum()):
        before, after = distinct[gaps.argmax() :][:2].astype("M8[D]")
        warn(
            f"Column {dates.name!r} has no date between {before} and {after}. Check the century "
            "of those years, and that neither stands for an unknown date."
        )


def merge_twins(values: np.ndarray) -> np.ndarray:
    """Give locations that differ only by rounding, as 3 * 0.1 and 3 / 10 do, the rounder value."""
    if values.dtype.kind not in "fMm":
        return values
    known = pd.notna(values)
    codes, distinct = pd.factorize(values[known], sort=True)
    if len(distinct) < 3:
        return values
    floats = values.dtype.kind == "f"
    numbers = distinct if floats else distinct.view(np.int64)
    with np.errstate(over="ignore", invalid="ignore"):
        steps = np.diff(numbers)
        gaps = steps if floats else steps.view(np.uint64).astype(float)  # may be over 292 years
        rounding = _rounding(numbers) if floats else np.zeros(len(numbers))
    # Nothing in a date that is as coarse as a millisecond comes from rounding.
    most = _NOISE * gaps.max() if floats else np.timedelta64(10, "us") / _tick(values)
    close = gaps <= np.maximum(most, np.maximum(rounding[1:], rounding[:-1]))
    close &= gaps <= _LAST_BITS * gaps.max()
    if floats:
        close &= (numbers[1:] != np.round(numbers[1:])) | (numbers[:-1] != np.round(numbers[:-1]))
    edges = np.diff(close.astype(int), prepend=0, append=0)
    around, merged = np.r_[np.inf, gaps, np.inf], distinct.copy()
    for first, last in zip(np.flatnonzero(edges > 0), np.flatnonzero(edges < 0), strict=True):
        width, room = gaps[first:last].sum(), min(around[first], around[last + 1])
        twins = slice(first, last + 1)
        limit = max(_NOISE * room, min(rounding[twins].max(), _LAST_BITS * room))
        if width <= limit < np.inf:
            digits = [len(repr(number).rstrip("0")) for number in numbers[twins].tolist()]
            merged[twins] = distinct[twins][np.argmin(digits)]
    values = values.copy()
    values[known] = np.where((merged != distinct)[codes], merged[codes], values[known])
    return values


def _tick(values: np.ndarray) -> np.timedelta64:
    return np.ones(1, values.dtype.str.replace("M", "m"))[0]


def _rounding(numbers: np.ndarray) -> np.ndarray:
    """Return the size of the last two bits, in single precision for what may have come from it."""
    single = np.abs(numbers).astype(np.float32)
    was_single = (single == np.abs(numbers)) & (numbers != np.round(numbers))
    return 4 * np.where(was_single, np.spacing(single), np.spacing(np.abs(numbers)))
