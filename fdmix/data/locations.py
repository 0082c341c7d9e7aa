"""Reading the column of locations."""

import numpy as np
import pandas as pd

from fdmix.data import cells, times
from fdmix.data.columns import plain_values


def location_values(column: pd.Series) -> tuple[pd.Series, dict[str, str]]:
    """Return locations as numbers, dates or durations, and the attributes of the coordinate."""
    values = plain_values(column)
    if values.dtype == object:
        text = cells.blank_out(values, cells.MISSING_NUMBER)
        column = cells.to_numbers(text)
        if column.isna().all() and text.notna().any():
            column = times.to_times(text)
        values = plain_values(column)
        reason = (
            "cannot be a location. Use numbers, dates or durations throughout; convert other "
            "text first, as with pandas.to_datetime."
        )
        cells.refuse(text, text.notna() & (values.isna() | (values.dtype == object)), reason)
    if values.dtype == bool:
        values = values.astype(int)
    cells.refuse(values, np.isinf(values.to_numpy()), "is not finite. Correct it.")
    return values, {"long_name": str(column.name), **times.zone(column)}
