"""Labels: one made of several, codes that only look like numbers, and near twins."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from fdmix.errors import warn
from fdmix.specs import plain
from fdmix.tables import cells
from fdmix.tables.distinct import distinct_rows

_LONGEST = 200  # characters; longer text is prose
_MOST_LEVELS = 50
_MOST_CODES = 20
_CODE_NAME = re.compile(
    r"site|cent(er|re)|clinic|hosp|school|class|group|region|state|county|district|village|"
    r"zip|post|plz|fips|code|(id|no|nr|number)$",
    re.IGNORECASE,
)
_LOOK_ALIKE = str.maketrans(
    "\u0430\u0435\u043e\u0440\u0441\u0445\u0443\u0456\u03bf"  # Cyrillic and Greek
    "\u2010\u2011\u2012\u2013\u2014\u2212\u2018\u2019\u201c\u201d\u201e\xab\xbb\u3002\u3001",
    'aeopcxyio------\'\'""""".,',
)
_UNSEEN = re.compile(
    "[\u0300-\u036f\xad\u200b-\u200f\u202a-\u202e\u2060-\u2069\ufe0f\ufeff]"
)  # accents, and no width
# A mark counts before a digit's neighbour, as in 1.1 and 11, and as a sign, as in A- and -1.
_MARKS = re.compile(r"""(?<=[^\W\d])-(?=\w)|_x000d_|[\s.,;:!?'"`_/()\[\]{}*\u2020\u2021]+""")
_BETWEEN_DIGITS = re.compile(r"(?<=\d)[\s.,;:_/]+(?=\d)|(?<!\w)\.(?=\d)")


def joined(parts: Sequence[pd.Series]) -> pd.Series:
    """Return one label per row, such as "a/7", as a categorical in the order of the parts."""
    first, group = distinct_rows((part.to_numpy() for part in parts), len(parts[0]), sort=True)
    texts = [[_escaped(value) for value in part.iloc[first]] for part in parts]
    labels = pd.Index(["/".join(each) for each in zip(*texts, strict=True)], dtype=object)
    name = "/".join(str(part.name) for part in parts)
    return pd.Series(pd.Categorical.from_codes(group, labels), parts[0].index, name=name)


def as_label(value: Any) -> str:
    """Spell a value the same whatever type holds it, and two values differently."""
    if isinstance(value, np.datetime64 | np.timedelta64):
        value = pd.Series([value])[0]
    value = plain(value)
    if isinstance(value, bool) or (isinstance(value, float) and value.is_integer()):
        value = int(value)
    return str(value).removesuffix(" 00:00:00") if isinstance(value, pd.Timestamp) else str(value)


def _escaped(value: object) -> str:
    """Spell a value the same in any table, and so that no two sets of parts give one label."""
    text = str(value) if isinstance(value, bool | np.bool_) else as_label(value)
    return text.replace("\\", "\\\\").replace("/", "\\/")


def are_codes(column: pd.Series, *, letters: bool = False) -> bool:
    """Tell whether a column holds only digits, or also `letters`, and some start like 01."""
    distinct = pd.factorize(column)[1]
    if not any(isinstance(cell, str) and re.match(r"\s*0\d", cell) for cell in distinct):
        return False
    text = [str(cell).strip().casefold() for cell in distinct]
    spelled = str.isalnum if letters else str.isdigit
    return all(spelled(cell) or cell in cells.MISSING_NUMBER for cell in text)


def warn_of_padded_numbers(codes: pd.Series) -> None:
    """Warn where codes may be a measurement of fixed width, such as the ages 007 to 102."""
    name, n_codes = codes.name, codes.nunique()
    if n_codes > _MOST_CODES and not _CODE_NAME.search(str(name)):
        example = next(code for code in codes.dropna() if code.strip().startswith("0"))
        warn(
            f"Column {name!r} was read as {n_codes:,} labels, since {example!r} has a leading "
            "zero. If they are numbers, save them without the zeros, or convert the variable with "
            ".astype(float)."
        )


def spelled_as(values: np.ndarray, levels: Sequence[Any] | None) -> np.ndarray:
    """Return a new table's codes as a fit has them: among its `levels`, or else as numbers.

    Alone in its file, the site "10" reads as a number, and the age "09" as a label.
    """
    column = pd.Series(values.ravel())
    if levels and all(isinstance(level, str) for level in levels):
        if values.dtype.kind not in "iuf":
            return values
        numbers = cells.to_numbers(pd.Series(levels, dtype=object))
        sole = numbers.notna() & ~numbers.duplicated(keep=False)
        spelled = column.map(dict(zip(numbers[sole], np.array(levels, object)[sole], strict=True)))
    elif values.dtype.kind in "OU" and are_codes(column):
        spelled = cells.to_numbers(cells.as_text(column))
    else:
        return values
    return spelled.to_numpy().reshape(values.shape) if spelled.count() == column.count() else values


def require_one_spelling(name: str, values: np.ndarray, levels: Sequence[Any] | None) -> None:
    """Refuse a new table's number that may stand for either of two fitted labels."""
    if levels and isinstance(levels[0], str) and values.dtype.kind in "iuf":
        text = pd.Series(levels, dtype=object)
        numbers = cells.to_numbers(cells.as_text(text))
        open_ = numbers.notna() & numbers.duplicated(keep=False) & numbers.isin(values.ravel())
        if open_.any():
            first = numbers[open_].iloc[0]
            raise ValueError(
                f"Column {name!r} of new was read as numbers, and {first:g} may be "
                f"{' or '.join(map(repr, text[numbers == first]))} of the fit. Read it as text, "
                "and make it a pandas categorical."
            )


def skeleton(label: str) -> str:
    """Return what is left of a label without case, width, accents, spaces and punctuation."""
    if not label.isascii():
        with suppress(UnicodeError):  # UTF-8 that was once read as cp1252
            label = label.encode("cp1252").decode()
        label = _UNSEEN.sub("", unicodedata.normalize("NFKD", label))
        label = label.casefold().translate(_LOOK_ALIKE)
    label = label.strip().casefold()
    return _MARKS.sub("", _BETWEEN_DIGITS.sub("\0", label)) or label


def warn_of_near_twins(text: pd.Series, *, ids: bool = False) -> None:
    """Warn of labels that are spelled almost alike. In free text only case and spaces count."""
    labels = [each for each in pd.factorize(text)[1] if len(each) <= _LONGEST]
    free = not ids and len(labels) > _MOST_LEVELS and len(labels) > text.count() / 2
    key: Callable[[str], str] = (lambda label: label.strip().casefold()) if free else skeleton
    groups = defaultdict(list)
    for label in sorted(labels):
        groups[key(label).lstrip("0") if label.isdigit() and not ids else key(label)].append(label)
    if twins := [str(group) for group in groups.values() if len(group) > 1]:
        warn(
            f"Column {text.name!r} holds {cells.listing(twins, 3)}, which differ only in letter "
            "case, spaces, punctuation or the form of a character. They are kept apart; if they "
            "mean the same, spell them alike."
        )
