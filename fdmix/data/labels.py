"""Labels: one made of several, codes that only look like numbers, and near twins."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np
import pandas as pd

from fdmix.data import cells
from fdmix.errors import warn

_LONGEST = 200  # characters; longer text is prose
_MOST_LEVELS = 50
_LOOK_ALIKE = str.maketrans(
    "\u0430\u0435\u043e\u0440\u0441\u0445\u0443\u0456\u03bf"  # Cyrillic and Greek
    "\u2010\u2011\u2012\u2013\u2014\u2212\u2018\u2019\u201c\u201d\u3002",
    "aeopcxyio------''\"\".",
)
_UNSEEN = re.compile("[\u0300-\u036f\xad\u200b-\u200f\u2060\ufeff]")  # accents, and no width
# A mark counts before a digit's neighbour, as in 1.1 and 11, and as a sign, as in A- and -1.
_MARKS = re.compile(r"""(?<=[^\W\d])-(?=\w)|[\s.,;:!?'"`_/()\[\]]+""")
_BETWEEN_DIGITS = re.compile(r"(?<=\d)[\s.,;:_/]+(?=\d)|(?<!\w)\.(?=\d)")


def joined(parts: Sequence[pd.Series]) -> pd.Series:
    """Return one label per row, such as "a/7", as a categorical in the order of the parts."""
    group = np.zeros(len(parts[0]), np.int64)
    for part in parts:
        codes, distinct = pd.factorize(part.to_numpy(), sort=True)
        group = pd.factorize(group * len(distinct) + codes, sort=True)[0]
    first = np.unique(group, return_index=True)[1]
    texts = [[_escaped(value) for value in part.iloc[first]] for part in parts]
    labels = pd.Index(["/".join(each) for each in zip(*texts, strict=True)], dtype=object)
    name = "/".join(str(part.name) for part in parts)
    return pd.Series(pd.Categorical.from_codes(group, labels), parts[0].index, name=name)


def _escaped(value: object) -> str:
    """Spell a value the same in any table, and so that no two sets of parts give one label."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    text = str(value).removesuffix(" 00:00:00") if isinstance(value, pd.Timestamp) else str(value)
    return text.replace("\\", "\\\\").replace("/", "\\/")


def are_codes(column: pd.Series) -> bool:
    """Tell whether a column holds only digits, some with a leading zero, as in 01, 02, 10."""
    distinct = column.dropna().unique()
    if not any(isinstance(cell, str) and re.match(r"\s*0\d", cell) for cell in distinct):
        return False
    text = [str(cell).strip().casefold() for cell in distinct]
    return all(cell.isdigit() or cell in cells.MISSING_NUMBER for cell in text)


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
    labels = [each for each in text.dropna().unique() if len(each) <= _LONGEST]
    free = not ids and len(labels) > max(_MOST_LEVELS, text.count() / 2)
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
