"""Checking that two Datasets measure in the same units."""

import re
import unicodedata

import xarray as xr

from fdmix.axes.plane import point_columns
from fdmix.data.covariates import covariate_units

_SPELLINGS = {
    "y yr yrs year years a": "year",
    "mo month months": "month",
    "wk wks week weeks": "week",
    "d day days": "day",
    "h hr hrs hour hours": "hour",
    "min mins minute minutes": "minute",
    "s sec secs second seconds": "second",
    "m meter meters metre metres": "m",
    "l liter liters litre litres": "L",
    "g gram grams": "g",
    "kg kilogram kilograms": "kg",
    "percent pct": "%",
    "degc deg_c celsius degree_celsius degrees_celsius degree_c degrees_c °c": "°C",
}
_STANDARD = {word: unit for words, unit in _SPELLINGS.items() for word in words.split()}


def units_of(data: xr.Dataset, covariates: list[str]) -> dict[str, str]:
    """Return the units that are stated for the responses, t and the named covariates."""
    units = {"t": str(data["t"].attrs.get("units", ""))}
    units |= {f"The axis {x!r}": str(data[x].attrs.get("units", "")) for x in point_columns(data)}
    units |= {f"The covariate {name!r}": covariate_units(data, name) for name in covariates}
    if "response_units" in data.coords:
        stated = zip(data["response"].values, data["response_units"].values.tolist(), strict=True)
        units |= {f"The response {str(name)!r}": x for name, x in stated if isinstance(x, str)}
    return {what: text for what, text in units.items() if text.strip()}


def require_same_units(fitted: xr.Dataset, new: xr.Dataset, covariates: list[str]) -> None:
    """Refuse new data that state other units than the fitted data do."""
    theirs = units_of(new, covariates)
    for what, ours in units_of(fitted, covariates).items():
        if _spelled(theirs.get(what, ours)) != _spelled(ours):
            raise ValueError(
                f"{what} is in {theirs[what]!r} in new, but in {ours!r} in the fit. Convert its "
                f"values if need be, and set its attribute units to {ours!r}."
            )


def _spelled(units: str) -> str:
    """Return units in one spelling. Case is kept where it may be a prefix, as in mL and ML."""

    def standard(match: re.Match[str]) -> str:
        word = match[0]
        if len(word) > 2 or word.islower() or word.lower() in ("°c", "kg"):
            word = _STANDARD.get(word.lower(), word)
        word = re.sub(r"^(?:μ|mc)(?=[a-zA-Z])", "u", word)
        return re.sub(r"^([dcmunpf])l$", r"\1L", word)

    text = re.sub(r"°?[^\W\d]+", standard, unicodedata.normalize("NFKC", units))
    return re.sub(r"\s|\^|\*\*", "", text)
