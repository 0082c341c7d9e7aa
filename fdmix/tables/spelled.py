"""Dates and times of day as different countries write them."""

import datetime
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from fdmix.errors import warn
from fdmix.tables import cells

_DATE_ORDERS = ["%Y %m %d", "%d %m %Y", "%m %d %Y", "%d %m %y", "%m %d %y", "%y %m %d"]
_DATE_ORDERS += ["%d %b %Y", "%b %d %Y", "%Y %b %d", "%d %b %y", "%b %d %y", "%b %Y", "%m %Y"]
_CLOCK = re.compile(r"(?:^|,?\s+|T)(\d\d?)(:\d\d(?::\d\d(?:[.,]\d+)?)?)\s*([ap]m)?(.*)$", re.I)


def as_iso(text: pd.Series, advice: str, order: str | None = None) -> pd.Series:
    """Return text that holds dates or times of day in any one spelling as ISO text.

    `order` settles that of day, month and year, as `date_order` gives it.
    """
    days = cells.by_distinct(text, lambda distinct: distinct.map(lambda x: _CLOCK.sub("", x)))
    clock = cells.by_distinct(text, lambda distinct: distinct.map(_iso_clock))
    if days.dropna().str.fullmatch(r"\d{4}-\d\d(-\d\d)?|-?\d+ days?.*|[-\d:]*:\d\d").any():
        return text.where(~days.str.fullmatch(r"\d{4}-\d\d-\d\d", na=False), days + clock)
    if not any(days.dropna()):
        return clock.str.strip()
    return _iso_days(days, text, advice, [order] if order else _DATE_ORDERS) + clock


def date_order(text: pd.Series, orders: Sequence[str] = _DATE_ORDERS) -> str | None:
    """Return the first order of day, month and year, such as "%d %m %Y", that fits all text."""
    words = pd.Series([_words(_CLOCK.sub("", day)) for day in text.dropna().unique()], dtype=object)
    return next((x for x in orders if len(words) and _parse(words, x).notna().all()), None)


def warn_of_partial_dates(text: pd.Series) -> None:
    """Warn of a month among whole dates, which stands for an unknown day."""
    distinct = cells.as_text(pd.Series(text.dropna().unique(), dtype=object)).str.strip()
    partial = distinct.str.fullmatch(r"\d{4}-\d\d")
    if partial.any() and distinct.str.match(r"\d{4}-\d\d-\d\d").any():
        warn(
            f"Column {text.name!r} holds {cells.listing(map(repr, distinct[partial]), 3)} among "
            "whole dates. A date without a day was read as the first of its month. Write the day, "
            "or the 15th if it is not known."
        )


def in_format(text: pd.Series, date_format: str) -> pd.Series:
    """Return text that is written in `date_format` as ISO text."""
    iso = cells.by_distinct(text, lambda distinct: _parse(distinct, date_format))
    cells.refuse(text, text.notna() & iso.isna(), f"does not fit {date_format=}.")
    return _settle_century(iso, text) if "%y" in date_format else iso


def _parse(text: pd.Series, date_format: str) -> pd.Series:
    """Return ISO text, with NaN for what does not fit."""
    text = text.mask(text.isin(["now", "today"]))  # which pandas reads in any format
    zoned = "%z" in date_format or "%Z" in date_format
    if zoned:  # a column of pandas cannot hold two offsets
        dates = [pd.to_datetime(cell, format=date_format, errors="coerce") for cell in text]
    else:
        dates = list(pd.to_datetime(text, format=date_format, errors="coerce"))
    iso = [
        _far_date(cell, date_format) if pd.isna(date) else date.isoformat()
        for cell, date in zip(text, dates, strict=True)
    ]
    return pd.Series(iso, text.index, object)


def _far_date(cell: Any, date_format: str) -> Any:
    """Read a date beyond the years 1678 to 2261, as pandas does only from version 3."""
    try:
        return datetime.datetime.strptime(cell, date_format).isoformat()
    except (TypeError, ValueError):
        return np.nan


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


def _iso_days(days: pd.Series, text: pd.Series, advice: str, orders: list[str]) -> pd.Series:
    """Read dates in the one order of day, month and year that fits all of them."""
    codes, distinct = pd.factorize(days.to_numpy(dtype=object))
    words = pd.Series([_words(day) for day in distinct], dtype=object)
    tried = {order: _parse(words, order).reindex(codes).set_axis(text.index) for order in orders}
    order, best = max(tried.items(), key=lambda item: item[1].count())
    cells.refuse(text, text.notna() & best.isna(), f"is not a number or a date. {advice}")
    for other in tried.values():
        differs = best.notna() & (other != best)
        if other.count() == best.count() and differs.any():
            first = int(np.argmax(differs))
            dates = [datetime.datetime.fromisoformat(each.iloc[first]) for each in (best, other)]
            cells.refuse(
                text, differs, f"may be {dates[0]:%d %B %Y} or {dates[1]:%d %B %Y}. {advice}"
            )
    return (_settle_century(best, text) if "%y" in order else best).str[:10]


def _settle_century(iso: pd.Series, text: pd.Series) -> pd.Series:
    """Correct the rule that years of two digits run from 1969 to 2068, where it splits a study.

    Years in the future go back a century if that brings all dates closer together.
    """
    year = iso.dropna().str[:4].astype(int)
    years, now = np.unique(year), datetime.date.today().year
    if not len(years) or years[-1] <= now:
        return iso
    gaps = np.diff(years, append=years[0] + 100)
    gaps[:-1][years[1:] <= now] = 0
    last = years[gaps.argmax()]
    iso = iso.map(
        lambda date: f"19{date[2:]}" if int(date[:4]) > last else date, na_action="ignore"
    )
    known = iso.dropna()
    warn(
        f"Column {text.name!r} has years without a century, as in {text.dropna().iloc[0]!r}. The "
        f"dates were read as {known.min()[:10]} to {known.max()[:10]}. If the century is wrong, "
        "write the years with four digits."
    )
    return iso
