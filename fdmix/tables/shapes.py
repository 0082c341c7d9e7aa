"""From a table as it was given, long or wide, to one row per subject and location."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from fdmix.specs import plain
from fdmix.tables import cells
from fdmix.tables.sizes import check_table
from fdmix.tables.summaries import without_summaries
from fdmix.tables.wide import Wide, likely_pattern, remedy

_MOST_VISITS = 100


class Shape:
    """The columns that a table must have, and the arguments `wide` and `visit_times`."""

    def __init__(
        self,
        subject: Sequence[str],
        t: str,
        responses: Sequence[str],
        exposures: Sequence[str],
        wide: str | None,
        visit_times: Mapping[Any, Any] | None,
    ) -> None:
        self.times = {} if visit_times is None else visit_times
        if not isinstance(self.times, Mapping):
            raise TypeError(
                f"visit_times must map visits to times, as in {{'bl': 0}}, not {visit_times!r}."
            )
        self.names = (tuple(subject), t, tuple(responses), tuple(exposures))
        self.wide = None if wide is None else Wide(wide, self.times, *self.names)

    @contextmanager
    def long(self, df: pd.DataFrame) -> Iterator[pd.DataFrame]:
        """Give the rows that are data. An error about a visit's name then shows `visit_times`."""
        subject, t, responses, _ = self.names
        check_table(*df.shape)
        levels = [name for name in df.index.names if name is not None and name not in df.columns]
        if levels:
            df = df.reset_index(levels).set_axis(df.index)
        df = without_summaries(without_blank_rows(df), subject, t)
        header = list(df.columns)
        if self.wide is not None:
            df = self.wide.lengthen(df)
        elif responses[0] not in header and (hint := likely_pattern(header, responses[0], t)):
            raise ValueError(f"There is no column {responses[0]!r}. {hint}")
        elif self.times and header.count(t) == 1:
            df = df.copy(deep=False)
            df[t] = cells.by_distinct(df[t], self._timed)
        try:
            yield df
        except ValueError as error:
            fault = getattr(error, "fault", None)
            if fault is None or fault.column != t or not isinstance(fault.value, str):
                raise
            raise ValueError(self._explained(str(error), fault, header, df[t])) from None

    def _timed(self, labels: pd.Series) -> pd.Series:
        given = {_key(label): plain(time) for label, time in self.times.items()}
        return pd.Series([given.get(_key(label), label) for label in labels], dtype=object)

    def _explained(self, message: str, fault: cells.Fault, header: list[Any], t: pd.Series) -> str:
        if fault.value in [value for value in self.times.values() if isinstance(value, str)]:
            return f"In visit_times, {fault.reason}"
        if self.wide is not None and not self.wide.timed:
            column = self.wide.column(header, fault.value)
            way_out = remedy([fault.value])
            return f"In the name of column {column!r}, {fault.reason} For a visit, {way_out}"
        labels = cells.blank_out(cells.as_text(t), cells.MISSING_NUMBER).dropna().unique()
        named = [label for label in labels if re.match(r"[^\W\d].{0,60}$", label)]
        if self.wide is not None or fault.value not in named or len(labels) > _MOST_VISITS:
            return message
        return f"{message} For named visits, {remedy(named, wide=False)}"


def _key(label: Any) -> str:
    whole = isinstance(label, float) and label.is_integer()
    return str(int(label) if whole else label).strip().casefold()


def without_blank_rows(df: pd.DataFrame) -> pd.DataFrame:
    """Return the rows that hold something, and refuse a table that has none."""
    blank = np.ones(len(df), bool)
    for _, column in df.items():
        if blank.any():
            blank &= column.isna().to_numpy()
    if blank.all():
        raise ValueError("The table is empty. It needs one row per subject and location.")
    return df[~blank] if blank.any() else df
