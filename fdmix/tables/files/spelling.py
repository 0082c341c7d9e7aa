"""Numbers and labels as different countries write them."""

import re
from collections.abc import Mapping
from typing import Any

import pandas as pd

from fdmix.errors import warn
from fdmix.families import Family
from fdmix.tables import cells, labels, missing, typed
from fdmix.tables.files.header import Wanted

_GROUP_MARKS = " '\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{RIGHT SINGLE QUOTATION MARK}"
_OTHER_MARK = {".": ",", ",": "."}


def read_cells(
    df: pd.DataFrame,
    wanted: Wanted,
    families: Mapping[str, Family],
    separator: str | None,
    decimal: str | None,
    date_format: str | None,
) -> pd.DataFrame:
    """Return a table of text with its ids, numbers, booleans and missing values recognised."""
    columns = [column.mask(column == "") for _, column in df.items()]
    as_typed = [*wanted.subject, *([wanted.t] if date_format else [])]
    readings = {
        position: _readings(column, decimal)
        for position, column in enumerate(columns)
        if column.name not in as_typed
        if column.name in wanted.names or not labels.are_codes(column)
    }
    shown = {mark for each in readings.values() if len(each) == 1 for mark in each if mark}
    for position, column in enumerate(list(columns)):
        if column.name in wanted.subject:
            columns[position] = _ids(column)
        elif readings.get(position):
            numbers = _settle(column, readings[position], shown, separator, wanted)
            columns[position] = column if numbers is None else numbers
            if column.name not in wanted.names:
                columns += typed.lost_labels(column, columns[position])
        elif column.name not in wanted.names:
            columns[position] = _labels(column)
        elif position in readings:
            family = families.get(str(column.name))
            if family is None or family.numeric:
                _refuse_stray(column, decimal, column.name == wanted.t)
    return pd.concat(columns, axis=1)


def _ids(column: pd.Series) -> pd.Series:
    """Return ids as numbers only where that loses nothing of how they were typed."""
    text = cells.as_text(column)
    known = cells.blank_out(text, cells.MISSING)
    distinct = pd.Series(known.dropna().unique(), dtype=object)
    for pattern in (r"0|-?[1-9]\d{0,17}", r"(0|-?[1-9]\d{0,14})\.0"):
        if len(distinct) and distinct.str.fullmatch(pattern).all():
            return cells.by_distinct(known, lambda ids: cells.to_numbers(ids).astype("Int64"))
    return text


def _labels(column: pd.Series) -> pd.Series:
    text = cells.blank_out(cells.as_text(column), cells.MISSING)
    truth = {label: label.casefold() for label in text.dropna().unique()}
    if set(truth.values()) <= {"true", "false"}:
        return text.map({label: key == "true" for label, key in truth.items()})
    return text


def _parse(column: pd.Series, mark: str) -> tuple[pd.Series, pd.Series]:
    """Return the numbers that a decimal mark gives, and which cells are neither those nor empty."""
    groups = _GROUP_MARKS + _OTHER_MARK[mark]
    grouped = re.compile(rf"[-+\u2212]?[1-9]\d?\d?([{groups}])(\d\d\d?\1)*\d{{3}}([{mark}]\d*)?")

    def standard(cell: Any) -> str | None:
        if not isinstance(cell, str):
            return repr(cell)
        if cell.casefold() in cells.MISSING_NUMBER:
            return None
        if match := grouped.fullmatch(cell):
            cell = cell.replace(match[1], "")
        return "x" if _OTHER_MARK[mark] in cell else cell.replace(mark, ".")

    text = cells.by_distinct(column, lambda distinct: distinct.map(standard).astype(object))
    numbers = cells.to_numbers(text)
    return numbers, text.notna() & numbers.isna()


def _readings(column: pd.Series, decimal: str | None) -> dict[str, pd.Series]:
    """Return the column under each decimal mark that fits it; under "" if no mark matters."""
    marked = "".join(cell for cell in column.unique() if isinstance(cell, str))
    marks = [decimal] if decimal else [".", ","] if "." in marked or "," in marked else ["."]
    parsed = {mark: _parse(column, mark) for mark in marks}
    fits = {mark: numbers for mark, (numbers, bad) in parsed.items() if not bad.any()}
    if fits and not re.search(r"\d[.,]|[.,]\d", marked):
        fits = {"": next(iter(fits.values()))}
    if len(fits) == 2 and fits["."].equals(fits[","]):
        fits = {"": fits["."]}
    # A column of nothing but "none" holds labels, as does one of codes too long for 64 bits.
    return {
        mark: numbers
        for mark, numbers in fits.items()
        if numbers.count() and numbers.dtype != object
    }


def _settle(
    column: pd.Series,
    readings: dict[str, pd.Series],
    shown: set[str],
    separator: str | None,
    wanted: Wanted,
) -> pd.Series | None:
    """Choose between readings such as 1.234 and 1234, by the marks that other columns show."""
    if len(readings) == 1:
        return next(iter(readings.values()))
    differs = readings["."].notna() & (readings["."] != readings[","])
    points_expected = separator == "," or (separator != ";" and not shown)
    if points_expected and "," not in column[differs].iloc[0]:
        shown = shown | {"."}
    if len(shown) == 1:
        return readings[next(iter(shown))]
    reason = "may have a decimal mark or a thousands mark. Pass decimal='.' or decimal=','."
    if column.name in wanted.names:
        cells.refuse(column, differs, reason)
    warn(f"Column {column.name!r}: {column[differs].iloc[0]!r} {reason}")
    return None


def _refuse_stray(column: pd.Series, decimal: str | None, is_t: bool) -> None:
    """Name the cell that keeps a column of numbers from being read, under its likeliest mark."""
    parsed = {mark: _parse(column, mark) for mark in ([decimal] if decimal else ".,")}
    mark = max(parsed, key=lambda mark: parsed[mark][0].count())
    numbers, bad = parsed[mark]
    if numbers.count() or (decimal and _parse(column, _OTHER_MARK[decimal])[0].count()):
        value = column[bad].iloc[0]
        reason = cells.NOT_A_NUMBER + missing.advice(column.name, value)
        reason = "is not a number, unlike other locations." if is_t else reason
        marked = re.search(r"\d[.,]\d", str(value))
        cells.refuse(column, bad, f"(with decimal={mark!r}) {reason}" if marked else reason)
