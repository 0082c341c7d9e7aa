"""Dates and durations of any type, as NumPy holds them."""

import pandas as pd

from fdmix.data.cells import refuse


def plain_times(column: pd.Series, kind: str) -> pd.Series | None:
    """Return dates or durations as NumPy's, or None if the inferred `kind` is another."""
    try:
        if kind in ("datetime64", "datetime", "date"):
            return pd.to_datetime(column, utc=True).dt.tz_localize(None).dt.as_unit("ns")
        if kind in ("timedelta64", "timedelta"):
            return pd.to_timedelta(column).dt.as_unit("ns")
    except (ValueError, OverflowError):  # beyond the years 1678 to 2261, such as 9999-12-31
        pass
    return None


def zone(column: pd.Series) -> dict[str, str]:
    """Return the attributes that record a column's time zone."""
    first = column.dropna().head(1).tolist() if column.dtype.kind in "MO" else []
    return {"time_zone": "UTC"} if first and getattr(first[0], "tzinfo", None) else {}


def to_times(text: pd.Series) -> pd.Series:
    """Return ISO dates or durations such as 08:30, going by the first value; NaT for the rest."""
    text = text.str.strip()
    first = text.dropna().head(1)
    if not first.str.match(r"\d{4}-\d\d").all():
        duration = text.str.fullmatch(r"-?(\d+ days?,? ?\+?)?(\d+:\d\d(:\d\d(\.\d+)?)?)?", na=False)
        padded = text.where(duration).str.replace(r"^(-?\d+:\d\d)$", r"\1:00", regex=True)
        return pd.to_timedelta(padded, errors="coerce")
    zoned = text.str.contains(r":\d\d(?:\.\d+)? ?(?:Z|UTC|[+-]\d\d(?::?\d\d)?)$", na=False)
    if zoned.any():
        refuse(text, text.notna() & ~zoned, "has no time zone, but other rows do. Give all one.")
    iso = text.str.replace(r" ?UTC$", "Z", regex=True)
    return pd.to_datetime(iso, format="ISO8601", errors="coerce", utc=bool(zoned.any()))
