"""Dates as different countries write them."""

import re

import numpy as np
import pandas as pd

from fdmix.data import cells
from fdmix.errors import warn

_DATE_ORDERS = ["%Y %m %d", "%d %m %Y", "%m %d %Y", "%d %m %y", "%m %d %y", "%y %m %d"]
_DATE_ORDERS += ["%d %b %Y", "%b %d %Y", "%Y %b %d", "%d %b %y", "%b %d %y", "%b %Y", "%m %Y"]
_CLOCK = re.compile(r"(?:^|,?\s+|T)(\d\d?)(:\d\d(?::\d\d(?:[.,]\d+)?)?)\s*([ap]m)?(.*)$", re.I)


def read_dates(column: pd.Series, date_format: str | None) -> pd.Series:
    """Return locations with dates in any spelling as dates or ISO text; others as they are."""
    if column.dtype.kind in "Mm" or (date_format is None and column.dtype.kind in "biuf"):
        _warn_of_compact_dates(column)
        return column
    text = cells.blank_out(cells.as_text(column), cells.MISSING_NUMBER)
    if date_format is not None:
        dates = pd.to_datetime(text, format=date_format, errors="coerce", utc="%z" in date_format)
        cells.refuse(text, text.notna() & dates.isna(), f"does not fit {date_format=}.")
        return dates
    if cells.to_numbers(text).count() or not text.count():
        return column
    days = cells.by_distinct(text, lambda distinct: distinct.map(lambda x: _CLOCK.sub("", x)))
    clock = cells.by_distinct(text, lambda distinct: distinct.map(_iso_clock))
    if days.dropna().str.fullmatch(r"\d{4}-\d\d(-\d\d)?|-?\d+ days?.*|[-\d:]*:\d\d").any():
        return text.where(~days.str.fullmatch(r"\d{4}-\d\d-\d\d", na=False), days + clock)
    if not any(days.dropna()):
        return clock.str.strip()
    return _iso_days(days, text) + clock


def _warn_of_compact_dates(column: pd.Series) -> None:
    if column.dtype.kind == "i" and column.between(19000101, 21001231).all():
        dates = pd.to_datetime(column.unique().astype(str), format="%Y%m%d", errors="coerce")
        if dates.notna().all():
            warn(
                f"Column {column.name!r} was read as numbers, such as {column.iloc[0]}. "
                "If they are dates, pass date_format='%Y%m%d'."
            )


def _iso_clock(cell: str) -> str:
    match = _CLOCK.search(cell)
    if match is None:
        return ""
    hour, rest, half, zone = match.groups()
    hours = int(hour) % 12 + 12 * (half.lower() == "pm") if half else int(hour)
    return f" {hours:02}{rest.replace(',', '.')}{zone}"


def _words(day: str) -> str:
    """Return a date's three parts between single spaces, with the month's name cut short."""
    day = re.sub(r"(?i)^(mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(st|nd|rd|th)\b", "", day)
    return " ".join(
        word if word.isdigit() else word[:3] for word in re.findall(r"\d+|[^\W\d]+", day)
    )


def _iso_days(days: pd.Series, text: pd.Series) -> pd.Series:
    """Read dates in the one order of day, month and year that fits all of them."""
    words = cells.by_distinct(days, lambda distinct: distinct.map(_words))
    tried = [pd.to_datetime(words, format=order, errors="coerce") for order in _DATE_ORDERS]
    best = max(tried, key=pd.Series.count)
    advice = "Say how dates are written, as in date_format='%d/%m/%Y'."
    cells.refuse(text, text.notna() & best.isna(), f"is not a number or a date. {advice}")
    for other in tried:
        differs = best.notna() & (other != best)
        if other.count() == best.count() and differs.any():
            first = int(np.argmax(differs))
            both = " or ".join(f"{each.iloc[first]:%d %B %Y}" for each in (best, other))
            cells.refuse(text, differs, f"may be {both}. {advice}")
    return best.dt.strftime("%Y-%m-%d").astype(object)
