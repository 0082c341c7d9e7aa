"""Time zones. Dates are stored in UTC, with a record of the zone that they were given in."""

import datetime
import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

UNNAMED = "unnamed"  # several offsets from UTC, or a zone that has no name to store
UNRECORDED = "unrecorded"  # a Dataset that says only that it is in UTC


def name_of(dates: Iterable[datetime.datetime]) -> str:
    """Return the one zone of some dates that each have one, such as Asia/Tokyo or +09:00."""
    names = {_name(zone) for zone in {id(date.tzinfo): date.tzinfo for date in dates}.values()}
    return names.pop() if len(names) == 1 else UNNAMED


def _name(zone: datetime.tzinfo | None) -> str:
    if zone is not None and zone.utcoffset(None) is not None:
        offset = datetime.datetime(2000, 1, 1, tzinfo=zone).isoformat()[19:]
        return "UTC" if offset == "+00:00" else offset
    # zoneinfo, pytz and dateutil each keep the name elsewhere.
    file = re.search(r"zoneinfo/([\w/+-]+)", repr(zone))
    return (
        getattr(zone, "key", None) or getattr(zone, "zone", None) or (file and file[1]) or UNNAMED
    )


def clock_of(zone: str) -> datetime.tzinfo:
    """Return the zone in which to show dates: the data's own if it is known, or else UTC."""
    known = zone not in ("", UNNAMED, UNRECORDED)
    return pd.Timestamp(0, tz=zone if known else "UTC").tzinfo or datetime.UTC


def to_utc(dates: np.ndarray, zone: str) -> np.ndarray:
    """Return what clocks in `zone` showed as dates in UTC."""
    local = pd.DatetimeIndex(dates)
    if zone == UNNAMED:
        raise ValueError(
            f"t = {local[0]} has no time zone, and the data are not in one named zone. Add its "
            f"offset from UTC, as in '{local[0]}+01:00', or use pandas.Timestamp(..., tz=...)."
        )
    placed = local.tz_localize(clock_of(zone), ambiguous="NaT", nonexistent="NaT")
    lost = np.asarray(placed.isna()) & ~np.isnat(dates)
    if lost.any():
        date = local[lost][0]
        offset = (date - pd.Timedelta(days=1)).tz_localize(clock_of(zone)).isoformat()[-6:]
        raise ValueError(
            f"t = {date} is skipped or repeated in the time zone {zone}, whose clocks change "
            f"then. Add its offset from UTC, as in '{date}{offset}'."
        )
    return placed.tz_convert(None).to_numpy()
