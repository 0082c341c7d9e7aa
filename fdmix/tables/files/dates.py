"""The column of locations in a file, whose dates may be spelled in any way."""

import re

import pandas as pd
import xarray as xr

from fdmix.errors import warn
from fdmix.tables import cells, spelled


def read_dates(column: pd.Series, date_format: str | None) -> pd.Series:
    """Return locations with dates in any spelling as ISO text; others as they are."""
    if column.dtype.kind in "Mm" or (date_format is None and column.dtype.kind in "biuf"):
        _warn_of_compact_dates(column)
        return column
    text = cells.blank_out(cells.as_text(column), cells.MISSING_NUMBER)
    if date_format is not None:
        return spelled.in_format(text, date_format)
    if (
        isinstance(column.dtype, pd.PeriodDtype)
        or cells.to_numbers(text).count()
        or not text.count()
    ):
        return column
    return spelled.as_iso(text, "Say how dates are written, as in date_format='%d/%m/%Y'.")


def note_order(data: xr.Dataset, t: pd.Series, date_format: str | None) -> None:
    """Give other columns of dates the order of day and month that `t` had, for an event's times."""
    if data["t"].dtype.kind != "M" or t.dtype.kind in "Mm":
        return
    given = " ".join(re.findall("%[dmbYy]", (date_format or "").replace("%B", "%b")))
    order = given or spelled.date_order(cells.blank_out(cells.as_text(t), cells.MISSING_NUMBER))
    for variable in data.data_vars.values() if order and not order.startswith("%Y") else ():
        first = pd.Series(variable.values.ravel()).dropna().head(5)
        if variable.dtype == object and spelled.date_order(cells.as_text(first), [str(order)]):
            variable.attrs["date_order"] = order


def _warn_of_compact_dates(column: pd.Series) -> None:
    if column.dtype.kind == "i" and column.between(19000101, 21001231).all():
        dates = pd.to_datetime(column.unique().astype(str), format="%Y%m%d", errors="coerce")
        if dates.notna().all():
            warn(
                f"Column {column.name!r} was read as numbers, such as {column.iloc[0]}. "
                "If they are dates, pass date_format='%Y%m%d'."
            )
