"""What a table's cell holds: a missing value, a number, a date, a duration or a label."""

import difflib
import string
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, NoReturn

import numpy as np
import pandas as pd

from fdmix.specs import plain

MISSING = frozenset({"", ".", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "nat", "null", "\\n"})
MISSING |= {"#null!", "-nan"}  # SPSS's, in a workbook, and C's
# Among labels these can be real answers, as in "none", "mild", "severe".
MISSING_NUMBER = MISSING | {"none", "missing", "?", "-", "--", "\N{EN DASH}", "\N{EM DASH}"}
MISSING_NUMBER |= {f".{letter}" for letter in f"{string.ascii_lowercase}_"}  # Stata's and SAS's
NOT_A_NUMBER = (
    "is not a number. Correct it, or leave the cell empty. For a value beyond a detection limit, "
    "record the limit and use fdmix.Censored."
)
# The minus sign, and the full-width forms of East Asian keyboards.
_ASCII = {0x2212: "-"} | {0xFEE0 + ord(character): character for character in "+-.0123456789"}
_LISTED = 30
_SHOWN = 80  # characters


class Fault(NamedTuple):
    """What is wrong with one cell. `fail` attaches it to its error, as `fault`."""

    column: Any
    value: Any
    reason: str


def shown(value: Any) -> str:
    """Return a value as a message quotes it, cut short if it is long."""
    text = repr(plain(value))
    return text if len(text) <= _SHOWN else f"{text[:_SHOWN]}..."


def listing(items: Iterable[Any], most: int = 5) -> str:
    """Return "a, b and c", or the first few and the number of the others."""
    words = [str(item) for item in items]
    if len(words) > most:
        words = [*words[:most], f"{len(words) - most:,} more"]
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def row_name(column: pd.Series, position: int) -> str:
    """Return how the user would find the row at `position`."""
    index = column.index
    if isinstance(index, pd.MultiIndex) and all(index.names):
        pairs = zip(index.names, index[position], strict=True)
        return ", ".join(f"{name} {label}" for name, label in pairs)
    return f"row {index[position]}"


def refuse(column: pd.Series, bad: Any, reason: str) -> None:
    """Raise ValueError naming the column, row and value of the first `bad` cell, if any."""
    if np.any(bad):
        position = int(np.argmax(bad))
        fail(column, position, f"{shown(column.iloc[position])} {reason}")


def fail(column: pd.Series, position: int, message: str) -> NoReturn:
    """Raise ValueError about one cell."""
    error = ValueError(f"Column {column.name!r}, {row_name(column, position)}: {message}")
    vars(error)["fault"] = Fault(column.name, column.iloc[position], message)
    raise error from None


def suggest(name: Any, known: Sequence[Any]) -> str:
    """Return the sentences that help with an unknown name."""
    spelled = {str(other).casefold(): other for other in known}
    close = difflib.get_close_matches(str(name).casefold(), spelled, n=1)
    hint = f"Did you mean {spelled[close[0]]!r}? " if close else ""
    more = ", ..." if len(known) > _LISTED else ""
    return f"{hint}Choose from: {', '.join(map(shown, known[:_LISTED]))}{more}."


def by_distinct(column: pd.Series, convert: Callable[[pd.Series], pd.Series]) -> pd.Series:
    """Convert each distinct value once, which is far quicker on long columns of text."""
    codes, distinct = pd.factorize(column.to_numpy(dtype=object))
    converted = convert(pd.Series(distinct, dtype=object))
    result = converted.reindex(codes).set_axis(column.index)
    result.name = column.name
    return result


def as_text(column: pd.Series) -> pd.Series:
    """Return each value as text, with NaN kept."""
    if pd.api.types.infer_dtype(column) == "string":
        return column.astype(object).where(column.notna(), np.nan)
    texts = [
        value.decode(errors="backslashreplace") if isinstance(value, bytes) else str(value)
        for value in column
    ]
    return pd.Series(texts, column.index, object, column.name).where(column.notna(), np.nan)


def blank_out(text: pd.Series, markers: Iterable[str]) -> pd.Series:
    """Return text with NaN for the `markers`, whatever their case and the spaces around them."""
    return by_distinct(text, lambda s: s.mask(s.str.strip().str.casefold().isin(list(markers))))


def to_numbers(text: pd.Series) -> pd.Series:
    """Return text as numbers, with NaN for whatever is not one."""

    def parse(distinct: pd.Series) -> pd.Series:
        return pd.to_numeric(distinct.str.strip().str.translate(_ASCII), "coerce")

    return by_distinct(text, parse)
