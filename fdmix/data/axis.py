"""Locations as plain numbers, whether the user gave numbers, dates or durations."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

_DAY = np.timedelta64(1, "D")
_MICROSECONDS_PER_DAY = 86_400e6
_KINDS = {"M": "dates", "m": "durations", "i": "numbers", "u": "numbers", "f": "numbers"}


@dataclass(frozen=True)
class TimeAxis:
    """The map between the user's locations and the numbers that models work on.

    Numbers stay as they are, dates become days since `origin`, and durations become days.

    Attributes
    ----------
    start, stop : float
        The range of all locations, as numbers.
    kind : {"numbers", "dates", "durations"}
    origin : str or None
        The first date, in ISO format.
    name, units : str
        The user's name for t, and its units if they are known.
    """

    start: float
    stop: float
    kind: str = "numbers"
    origin: str | None = None
    name: str = "t"
    units: str = ""

    @classmethod
    def of(cls, data: xr.Dataset) -> Self:
        """Return the axis of a validated Dataset."""
        t = data["t"]
        known = t.values[pd.notna(t.values)]
        ends = np.array([known.min(), known.max()])
        kind = _KINDS[t.dtype.kind]
        origin = str(ends[0].astype("datetime64[ns]")) if kind == "dates" else None
        start, stop = cls(0.0, 0.0, kind, origin).to_number(ends).tolist()
        units = t.attrs.get("time_zone", t.attrs.get("units", ""))
        return cls(start, stop, kind, origin, str(t.attrs.get("long_name", "t")), str(units))

    @property
    def label(self) -> str:
        """The name and units, for the axis of a plot."""
        return f"{self.name} ({self.units})" if self.units else self.name

    def to_number(self, values: Any) -> np.ndarray:
        """Return locations of any shape as floats. A date without a time zone counts as UTC."""
        values = np.asarray(values)
        given = _KINDS.get(values.dtype.kind, self.kind)
        try:
            if given != self.kind:
                raise TypeError(given)
            if self.kind == "numbers":
                return values.astype(float, copy=False)
            return (self._elapsed(values.ravel()) / _DAY).reshape(values.shape)
        except (TypeError, ValueError):
            raise TypeError(
                f"t must be {self.kind}, like {self.name!r} in the data, "
                f"not {values.ravel()[:3].tolist() if given == self.kind else given}."
            ) from None

    def _elapsed(self, values: np.ndarray) -> np.ndarray:
        if pd.api.types.infer_dtype(values) in ("integer", "floating", "mixed-integer-float"):
            raise TypeError("pandas would read these as nanoseconds")
        if self.kind == "durations":
            return pd.to_timedelta(values).to_numpy()
        dates = pd.to_datetime(values, utc=True, format="ISO8601").tz_localize(None)
        return dates.to_numpy() - np.datetime64(self.origin)

    def from_number(self, numbers: Any) -> np.ndarray:
        """Return floats as the user's kind of location, to the nearest microsecond."""
        numbers = np.asarray(numbers, dtype=float)
        if self.kind == "numbers":
            return numbers
        elapsed = np.round(numbers * _MICROSECONDS_PER_DAY).astype("m8[us]").astype("m8[ns]")
        return elapsed if self.origin is None else np.datetime64(self.origin) + elapsed

    def to_position(self, numbers: np.ndarray) -> np.ndarray:
        """Return numeric locations scaled to [0, 1]; those beyond the range go to its ends."""
        return np.clip((numbers - self.start) / (self.stop - self.start), 0, 1)

    def to_dict(self) -> dict[str, Any]:
        """Return plain values that JSON can hold."""
        return asdict(self)

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> Self:
        """Rebuild the axis that `to_dict` described."""
        return cls(**values)
