"""Values that differ as they were typed, but are one number, such as 1.1 and 1.10.

Only a model tells whether such a column is a quantity or labels. So it is read as numbers, and its
text is kept beside it for a model that takes it as labels.
"""

import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import pandas as pd
import xarray as xr

from fdmix.errors import warn
from fdmix.tables import cells


def name_of(column: Any) -> str:
    """Return what holds a column's text."""
    return f"{column} as typed"


def lost_labels(given: pd.Series, values: Any) -> list[pd.Series]:
    """Return a column's text, if reading it as `values` makes one number of several labels."""
    if values.dtype.kind not in "iuf" or (
        given.dtype.kind in "biuf" and given.dtype == values.dtype
    ):
        return []
    numbers = pd.Series(getattr(values, "array", values), given.index)
    known = given.where(numbers.notna())
    if known.nunique() == numbers.nunique():
        return []
    text = cells.by_distinct(known, lambda own: cells.as_text(own).map(_spelling))
    if text.nunique() == numbers.nunique():
        return []
    return [text.astype("category").rename(name_of(given.name))]


def _spelling(text: str) -> str:
    """Return a number's text without what never tells two labels apart."""
    return re.sub(r"^\+|[.,]0+$", "", unicodedata.normalize("NFKC", text).strip())


def as_labels(data: xr.Dataset, names: Iterable[str], *, quiet: bool = False) -> xr.Dataset:
    """Return the data with the named columns as they were typed, where numbers lose that."""
    stored = {own.attrs.get("column", key): key for key, own in data.data_vars.items()}
    for name in dict.fromkeys(names):
        key = stored.get(name, name)
        source = data[key].attrs.get("column", key) if key in data else None
        if (text := stored.get(name_of(source))) is None or data[key].dtype.kind not in "iuf":
            continue
        both = xr.broadcast(data[key], data[text])
        pairs = pd.DataFrame({"number": both[0].values.ravel(), "text": both[1].values.ravel()})
        pairs = pairs.dropna().drop_duplicates()
        if (pairs.groupby("text").size() > 1).any():  # the user has changed the numbers since
            continue
        twins = pairs[pairs.duplicated("number", keep=False)].sort_values(["number", "text"])[
            "text"
        ]
        if len(twins) and not quiet:
            warn(
                f"Column {name!r} holds {twins.iloc[0]!r} and {twins.iloc[1]!r}, which are one "
                "number but two labels. They are kept apart; if they mean the same, spell them "
                "alike."
            )
        attrs = data[key].attrs | {"levels": data[text].attrs.get("levels", "[]")}
        data = data.assign({key: (data[text].dims, data[text].values, attrs)}).drop_vars([text])
    return data
