"""Codes such as -999 that stand for a missing value: those declared, and those suspected."""

import re
from collections.abc import Collection, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from fdmix.errors import warn
from fdmix.specs import plain
from fdmix.tables import cells

Code = str | float
MissingValues = Code | Sequence[Code] | Mapping[Any, Code | Sequence[Code]] | None

_NINES = re.compile(
    r"-?99+(\.9+)?|-9(\.9+)?|9\.99+|-?99+[5-8]|-999\.25|-?(7{3,}|8{3,})|-(66+|11{2,})"
)
_ROUND = re.compile(r"-?(1000+|(\d)\2\2+)")
_SURVEY = (7, 8, 9, 77, 88, 96, 97, 98, 255, -1, -2, -3, -7, -8, -77, -88, -97, -98, -127, -128)
_TYPE_LIMITS = (-32768, -32767, 32767, 65535, -(2**31), 1 - 2**31, 2**31 - 1)
_FILL = 1e20  # NetCDF's, Stata's and the climate models' fill values lie beyond
_NEIGHBOURS = 10


class Codes:
    """The argument `missing_values`. Codes for every column spare the subject and `t`."""

    def __init__(self, given: MissingValues, keys: Collection[Any]) -> None:
        each = given if isinstance(given, Mapping) else {} if given is None else {None: given}
        self._own = {name: _checked(codes) for name, codes in each.items()}
        self._shared = self._own.pop(None, [])
        self._keys = keys

    @property
    def columns(self) -> list[Any]:
        """The columns that were named."""
        return list(self._own)

    def blank(self, column: pd.Series) -> pd.Series:
        """Return a column with NaN for its codes, whether it spells them as numbers or as text."""
        shared = [] if column.name in self._keys else self._shared
        codes = pd.Series([*self._own.get(column.name, []), *shared], dtype=object)
        if codes.empty:
            return column
        if isinstance(column.dtype, pd.CategoricalDtype):
            levels = column.cat.categories
            return column.cat.remove_categories(levels[_matches(levels.to_series(), codes)])
        found = _matches(column, codes)
        if found.any() and column.dtype.kind in "biu":
            column = column.astype(object)  # floats would round long ids
        return column.mask(found) if found.any() else column

    def blank_all(self, df: pd.DataFrame) -> pd.DataFrame:
        """Return a table with NaN for every code."""
        if not (self._own or self._shared):
            return df
        return pd.concat([self.blank(column) for _, column in df.items()], axis=1)

    def warn_of_others(self, name: Any, values: np.ndarray, real: Collection[Any] = (0,)) -> None:
        """Warn of numbers that look like codes, unless the column was declared to have none.

        The numbers in `real` are never codes: a dose is often 0, where a blood pressure is not.
        """
        if found := self.suspects(name, values, real):
            self.warn_of(name, found, np.isin(values, found).sum(), np.isfinite(values).sum())

    def suspects(self, name: Any, values: np.ndarray, real: Collection[Any]) -> list[float]:
        """Return the numbers of which `warn_of_others` warns."""
        if values.dtype.kind not in "iuf" or self._own.get(name) == []:
            return []
        found = [code for code in _suspects(values[np.isfinite(values)]) if code not in real]
        # Days before or after the start are often -7 or 98.
        return [code for code in found if abs(code) >= 99 or name not in self._keys]

    def warn_of(self, name: Any, found: list[float], count: int, size: int) -> None:
        """Warn of some, which make `count` of a column's `size` values."""
        shown = [_short(code) for code in found]
        declared = [*self._own.get(name, []), *shown]
        warn(
            f"Column {name!r} holds {cells.listing(shown)} in {count:,} of its {size:,} values. "
            "That looks like a code for a missing value, but was read as a number. If it is a "
            f"code, pass missing_values={{{name!r}: {declared}}}; if not, "
            f"missing_values={{{name!r}: []}} ends this warning."
        )


def advice(name: Any, value: Any) -> str:
    """Return the sentence that declares a refused value as missing, if it may be a code."""
    value = plain(value)
    if isinstance(value, str):
        likely = len(value) < 30 and not re.search(r"[<>]|\d[.,]\d", value)
    else:
        likely = isinstance(value, float | int) and (_is_usual(value) or value in _SURVEY)
    if not likely:
        return ""
    code = value if isinstance(value, str) else _short(value)
    return f" If it stands for a missing value, pass missing_values={{{name!r}: [{code!r}]}}."


def _checked(codes: Any) -> list[Code]:
    listed = list(codes) if np.iterable(codes) and not isinstance(codes, str) else [codes]
    for code in listed:
        if not isinstance(code, str | Real) or isinstance(code, bool):
            raise TypeError(
                f"missing_values must hold numbers or text, not {code!r}. Write [-999, 'refused'] "
                "for every column, or {'age': [99]} for one."
            )
    return [plain(code) for code in listed]


def _matches(column: pd.Series, codes: pd.Series) -> np.ndarray:
    text = cells.as_text(codes).str.strip().str.casefold()
    numbers = np.array([float(code) for code in text[cells.to_numbers(text).notna()]])
    if column.dtype.kind in "iuf":
        values = column.to_numpy(float, na_value=np.nan)
    else:
        spelled = cells.as_text(column)
        values = cells.to_numbers(spelled).to_numpy(float, na_value=np.nan)
        words = [*text, *(text + " 00:00:00")]  # a date, as pandas spells it
        same = spelled.notna() & cells.blank_out(spelled, words).isna()
        return same.to_numpy() | np.isin(values, numbers)
    with np.errstate(over="ignore"):  # -99.9 may have been stored in single precision
        single = numbers[numbers % 1 != 0], numbers[np.abs(numbers) >= _FILL]
        return np.isin(values, [*numbers, *np.concatenate(single).astype(np.float32)])


def _short(value: float) -> float:
    """Return a code as it is typed: -999, and -99.9 also from single precision."""
    if abs(value) < _FILL and value == int(value):
        return int(value)
    with np.errstate(over="ignore"):
        single = np.float32(value)
    return float(str(single)) if float(single) == value else float(value)


def _is_usual(value: float) -> bool:
    if not np.isfinite(value):
        return False
    return (
        abs(value) >= _FILL or value in _TYPE_LIMITS or bool(_NINES.fullmatch(str(_short(value))))
    )


def _suspects(values: np.ndarray) -> list[float]:
    """Return the usual codes that lie apart from the other values, or pile up among them."""
    distinct, counts = np.unique(values.astype(float), return_counts=True)
    found = [*_apart(distinct, counts), *_apart(distinct[::-1], counts[::-1])]
    for k in np.flatnonzero(counts >= max(5, values.size / 100)):
        if distinct.size > _NEIGHBOURS and 0 < k < distinct.size - 1 and _is_usual(distinct[k]):
            near = np.delete(counts, k)[max(k - _NEIGHBOURS // 2, 0) :][:_NEIGHBOURS]
            if counts[k] >= 8 * near.max():
                found.append(distinct[k])
    for step in (1, -1):
        rest = ~np.isin(distinct, found)
        found += _strays(distinct[rest][::step], counts[rest][::step])
    return sorted({float(code) for code in found})


def _strays(distinct: np.ndarray, counts: np.ndarray) -> list[float]:
    """Return the first values, whichever they are, if they recur where nothing else lies."""
    for n in range(min(3, distinct.size - _NEIGHBOURS // 2), 0, -1):
        code, rest = distinct[n - 1], distinct[n:]
        gap, spread = abs(rest[0] - code), abs(rest[-1] - rest[0])
        repeats = counts[:n].min()
        piled = rest.size >= 2 * _NEIGHBOURS and repeats >= max(4, 3 * counts[n:][:3].max())
        known = all(each in _SURVEY or _is_usual(each) for each in distinct[:n])
        if n == 1 and code == 0:
            apart = rest.size >= 2 * _NEIGHBOURS and repeats > 1 and gap > spread / 2
            apart &= counts[0] < counts.sum() / 4
        elif (code > 0) != (code > rest[0]):  # nearer to 0 than the rest
            apart = False
        elif known and piled:
            apart = gap > spread / 5 or code <= -1 < 0 <= rest[0]
        else:
            typed = all(_ROUND.fullmatch(str(_short(each))) for each in distinct[:n])
            recurs = repeats > 2 and rest.size >= 2 * _NEIGHBOURS  # a series of doses has fewer
            apart = gap > (3 if code < 0 and recurs else 10 if recurs else 50) * spread
            apart &= typed or repeats > 2
        if apart:
            return distinct[:n].tolist()
    return []


def _apart(distinct: np.ndarray, counts: np.ndarray) -> list[float]:
    """Return the longest run of codes at the start that stands apart from all that follows."""
    found: list[float] = []
    for n in range(1, min(distinct.size, 7)):
        if not (_is_usual(distinct[n - 1]) or distinct[n - 1] in _SURVEY):
            break
        # Codes at the far end would widen the range that the gap is held against.
        end = distinct.size
        while end > n + 2 and abs(distinct[end - 1]) >= 99 and _is_usual(distinct[end - 1]):
            end -= 1
        if _stands_apart(distinct[:n], counts[:n].sum(), distinct[n:end], counts[n:end]):
            found = distinct[:n].tolist()
    return found


def _stands_apart(codes: np.ndarray, n_coded: int, rest: np.ndarray, counts: np.ndarray) -> bool:
    """Judge `codes`, which end nearest to `rest`, whose values start nearest to the codes."""
    code = codes[-1]
    if abs(code) >= _FILL:
        return bool(np.abs(rest).max() < np.sqrt(_FILL))
    if (code > 0) != (code > rest[0]):  # 9 below 20, 30, 40
        return False
    gap, spread = abs(rest[0] - code), abs(rest[-1] - rest[0])
    usual = any(map(_is_usual, codes))
    if code < 0 <= rest[0] and (usual or (rest.size >= 5 and rest[0] > max(spread / 4, 5))):
        return True
    scale = 1 < rest.size == spread + 1 and counts[0] >= max(5, counts.sum() / 20)
    if code < 0 <= rest[0] and scale and rest.size > 2 and gap >= 2:
        return bool(1 < n_coded < counts.sum() / 3)
    if 0 < code < 10:  # after the last answer of a short scale, which no count's tail resembles
        return bool(codes[0] >= 9 and scale and gap >= 3 and n_coded < counts.sum() / 3)
    if not usual:
        return bool(abs(code) > 10 and gap > 3 * spread > 0 and n_coded > 1)
    if gap > max(spread, 5) and (abs(code) > 90 or n_coded > 1):
        return True
    near = rest[:_NEIGHBOURS]
    piled = n_coded >= max(4, 3 * counts[:3].max()) and rest.size >= _NEIGHBOURS
    return bool(piled and gap > max(2 * np.median(np.abs(np.diff(near))), spread / 50))
