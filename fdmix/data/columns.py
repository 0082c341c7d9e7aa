"""Turning one column of any type into an array that xarray holds and NetCDF saves."""

import json
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from fdmix.axes import times
from fdmix.data.dataset import RESERVED, settled
from fdmix.errors import warn
from fdmix.families import Family, InvalidValue
from fdmix.tables import cells, labels, missing

_MOST_CODES = 20
_LONGEST_LABEL = 1000
_LONGEST_NAME = 60  # characters of up to 4 bytes, under NetCDF's 256 bytes
_SAS_ZERO = 2.0**-260  # what pandas reads for a 0 in SAS's transport files
_NO_ANSWER = re.compile(
    r"refus|(not|n.?t) know|unknown|missing|no (answer|response)|not (applic|ask|answer|ascert)",
    re.IGNORECASE,
)
_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty")


def plain_values(column: pd.Series) -> pd.Series:
    """Return a column as NumPy numbers, booleans, dates or durations, or else as text."""
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
        return _floats(column) if column.dtype.kind == "f" else column
    if not isinstance(column.dtype, np.dtype | pd.DatetimeTZDtype):
        column = column.astype(object)
    kind = infer_dtype(column.dropna())
    if kind in _NUMBERS:
        return _plain_numbers(column, kind)
    if (values := times.plain_times(column, kind)) is not None:
        return values
    return cells.blank_out(cells.as_text(column), [""]).astype(object)


def _floats(column: pd.Series) -> pd.Series:
    column = column.astype(float)
    zeros = column.between(_SAS_ZERO * (1 - 1e-5), _SAS_ZERO * (1 + 1e-5))
    return column.mask(zeros, 0.0) if zeros.any() else column


def with_categoricals(df: pd.DataFrame) -> pd.DataFrame:
    """Return a table with Arrow's dictionaries as categoricals, whose order they carry."""
    for k, dtype in enumerate(df.dtypes):
        if hasattr(getattr(dtype, "pyarrow_dtype", None), "index_type"):
            array: Any = df.iloc[:, k].array
            df = df.copy(deep=False)
            df.isetitem(k, array.__arrow_array__().to_pandas().array)
    return df


def _plain_numbers(column: pd.Series, kind: str) -> pd.Series:
    if column.hasnans or kind not in ("integer", "boolean"):
        return _floats(column.astype(object).where(column.notna(), np.nan))
    column = column.infer_objects()
    return cells.as_text(column) if column.dtype == object else column  # beyond 64 bits


def subject_values(column: pd.Series) -> pd.Series:
    """Return the subjects' ids as they were typed."""
    column = plain_values(column)
    if column.dtype == object:
        labels.warn_of_near_twins(column, ids=True)
    if column.dtype.kind == "f" and ((column.abs() < 2**53) & (column == column.round())).all():
        return column.astype(np.int64)  # one blank row makes pandas read whole numbers as floats
    return column


def part_values(column: pd.Series, ids: pd.Series) -> tuple[np.ndarray, dict[str, str]]:
    """Return one of several subject columns as a covariate, whose labels stay as typed."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return covariate_values(column)
    attrs = {"levels": json.dumps(sorted(ids.unique()))} if ids.dtype == object else {}
    return ids.to_numpy(), attrs | times.zone(column)


def response_values(column: pd.Series, family: Family) -> tuple[np.ndarray, Family]:
    """Return a response as floats with NaN where missing, and its family with levels settled.

    Numbers that show fewer than two levels leave the levels open: a new subject may show one.
    """
    order = column.cat.categories if getattr(column.dtype, "ordered", False) else ()
    if len(order) > 1 and getattr(family, "levels", ()) is None:
        options: dict[str, Any] = {"levels": plain_values(pd.Series(order)).tolist()}
        family = replace(family, **options)
        if odd := [x for x in (*order[:1], *order[-1:]) if _NO_ANSWER.search(str(x))]:
            warn(
                f"Column {column.name!r} has {odd[-1]!r} at one end of its order, where it counts "
                f"as a level.{missing.advice(column.name, odd[-1])}"
            )
    column = plain_values(column)
    if column.dtype.kind in "Mm":
        cells.refuse(column, column.notna(), "is a date or duration. Convert it to a number.")
    if column.dtype == object:
        column = _response_text(column, family)
    known = column.notna().to_numpy()
    values = column.to_numpy()[known]
    y = np.full(len(column), np.nan)
    try:
        final = settled(family, values)
        y[known] = final.encode(values)
    except InvalidValue as error:
        row = np.flatnonzero(known)[error.position] if known.any() else 0
        cells.fail(column, row, f"{error}{missing.advice(column.name, column.iloc[row])}")
    one_number = final != family and values.dtype.kind in "iuf" and len(pd.unique(values)) < 2
    return y, family if one_number else final


def _response_text(text: pd.Series, family: Family) -> pd.Series:
    if not family.numeric:
        long = cells.by_distinct(text, lambda distinct: distinct.str.len()) > _LONGEST_LABEL
        cells.refuse(text, long, "is too long to be a level. Correct it, or leave the cell empty.")
        declared = [*family.categories.values(), getattr(family, "event", "")]
        named = {str(label).strip().casefold() for label in declared}
        known = cells.blank_out(text, cells.MISSING - named)
        others = cells.blank_out(text, cells.MISSING_NUMBER - named)
        numbers = cells.to_numbers(others)
        if numbers.count() == others.count() > 0:
            return others if family.categories else numbers
        _refuse_misspelled(known, getattr(family, "event", None))
        return known
    text = cells.blank_out(text, cells.MISSING_NUMBER)
    numbers = cells.to_numbers(text)
    if (bad := text.notna() & numbers.isna()).any():
        cells.refuse(text, bad, cells.NOT_A_NUMBER + missing.advice(text.name, text[bad].iloc[0]))
    return numbers


def _refuse_misspelled(text: pd.Series, event: Any) -> None:
    """Refuse "dead." beside event="dead", which would otherwise count as its opposite."""
    if isinstance(event, str):
        twins = [
            label
            for label in text.dropna().unique()
            if labels.skeleton(label) == labels.skeleton(event)
            and label.strip().casefold() != event.strip().casefold()
        ]
        cells.refuse(text, text.isin(twins), f"is nearly {event=}. Spell them alike.")


def covariate_values(column: pd.Series) -> tuple[np.ndarray, dict[str, str]]:
    """Return any other column, which never fails, and the attributes of its variable."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = plain_values(pd.Series(column.cat.categories))
        levels = cells.as_text(levels) if levels.dtype.kind in "Mm" else levels
        values = plain_values(levels.reindex(column.cat.codes.to_numpy()))
        if values.dtype == object:
            labels.warn_of_near_twins(pd.Series(values, name=column.name))
        return values.to_numpy(), {"levels": json.dumps(levels.dropna().unique().tolist())}
    values = plain_values(column)
    if values.dtype == object:
        values = _numbers_if_meant(values) if values.count() else values.astype(float)
    if values.dtype == object:
        labels.warn_of_near_twins(values)
        if labels.are_codes(values):
            labels.warn_of_padded_numbers(values)
        elif labels.are_codes(values, letters=True):  # so that 3A among 01 and 02 is no slip
            return values.to_numpy(), {"levels": json.dumps(sorted(values.dropna().unique()))}
    return values.to_numpy(), times.zone(column)


def _numbers_if_meant(text: pd.Series) -> pd.Series:
    """Read a text column of numbers as numbers, unless it looks like codes for a few groups."""
    cleaned = cells.blank_out(text, cells.MISSING_NUMBER)
    if labels.are_codes(cleaned):
        return cleaned
    numbers = cells.to_numbers(cleaned)
    if not 0 < numbers.count() == cleaned.count() or numbers.abs().max() > 2**53:
        return text
    codes = cleaned.count() == text.count() and numbers.nunique() <= _MOST_CODES
    return text if codes and text.dropna().str.isdigit().all() else numbers


def storable_names(columns: Sequence[Any]) -> list[str]:
    """Return distinct names that NetCDF accepts and fdmix does not use itself."""
    names: list[str] = []
    given = {str(column) for column in columns}
    taken = set(RESERVED)
    for column in map(str, columns):
        name = unicodedata.normalize("NFC", column)
        name = re.sub(r"^\W|[/\x00-\x1f\x7f]|\s$|^$", "_", name)
        name = name if len(name.encode()) <= 4 * _LONGEST_NAME else name[:_LONGEST_NAME]
        stem, copy = name, 1
        while name in taken or (name != column and name in given):
            name, copy = f"{stem}_{copy if copy > 1 else ''}", copy + 1
        names.append(name)
        taken.add(name)
    return names


def variable_names(columns: Sequence[Any]) -> list[str]:
    """Return the `storable_names`, with a warning of any change."""
    names = storable_names(columns)
    changes = [f"{a!r} as {b!r}" for a, b in zip(columns, names, strict=True) if str(a) != b]
    if changes:
        warn(
            f"Stored column {', '.join(changes)}: the name is reserved, repeated or not allowed "
            "in NetCDF. Use the new name in formulas."
        )
    return names
