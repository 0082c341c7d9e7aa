"""A fit's columns and numbers in the words of a reader."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from fdmix.data.covariates import covariate_title
from fdmix.data.dataset import response_title
from fdmix.geometry.domains import is_plane
from fdmix.model import ResponseModel
from fdmix.results.event.hazards import event_of
from fdmix.results.population.contrasts import as_text
from fdmix.results.posterior.draws import Draws
from fdmix.results.posterior.tables import rounded
from fdmix.tables.cells import listing

PROB = 0.95
Estimate = tuple[float, float, float]  # with the ends of its interval


def listed(items: Iterable[str]) -> str:
    """Return all distinct names, as in "a, b and c"."""
    return listing(distinct := dict.fromkeys(items), len(distinct))


def column(draws: Draws, name: str) -> str:
    """Return what a covariate or the location is called."""
    return location(draws) if name in draws.model.axis.names else covariate_title(draws.data, name)


def location(draws: Draws) -> str:
    """Return what t is called."""
    if is_plane(draws.model.axis.domain):
        return "position"
    return str(draws.data["t"].attrs.get("title", draws.model.axis.name))


def response(draws: Draws, model: ResponseModel) -> str:
    """Return what a response is called, with the value whose probability is modelled."""
    title, success = response_title(draws.data, model.name), model.family.success
    return title if success in (None, 1) else f"{title} = {success}"


def level(draws: Draws, name: str, value: Any) -> str:
    """Return a level that stands alone. A bare number or answer would not say what it is of."""
    if isinstance(value, str) and not value.isdigit() and value.lower() not in ("yes", "no"):
        return value
    return f"{column(draws, name)} = {bare_level(value)}"


def bare_level(value: Any) -> str:
    """Return a level that follows the name of its covariate."""
    return ("no", "yes")[value] if isinstance(value, bool) else as_text(value)


def step(size: float, units: str) -> str:
    """Return words such as "per 1 year" or "per 10 units"."""
    units = units or "units"
    is_plural = units.isalpha() and units.endswith("s") and len(units) > 3
    return f"per {size:,.12g} {units[:-1] if size == 1 and is_plural else units}"


def cause(draws: Draws, name: str) -> str:
    """Return what a cause of the event is called."""
    status = event_of(draws).spec.status
    title = column(draws, status)
    if name == status:
        return title if title != status else f"the event ({status} = 1)"
    return level(draws, status, name)


def summarised(values: np.ndarray, *, ratio: bool = False) -> Estimate:
    """Return the mean of some draws, or of ratios the median, and their interval."""
    lower, middle, upper = np.quantile(values, [(1 - PROB) / 2, 0.5, (1 + PROB) / 2])
    return float(middle if ratio else values.mean()), float(lower), float(upper)


def numbers(estimate: Estimate, null: float = 0) -> list[str]:
    """Return an estimate and its ends as text, with the digits that the interval supports."""
    width = (estimate[2] - estimate[1]) / 2
    return [rounded(x, width, null).replace("-", "\N{MINUS SIGN}") for x in estimate]


def with_interval(estimate: Estimate, null: float = 0) -> str:
    """Return a table's cell, such as "0.71 (0.52 to 0.96)"."""
    if not np.isfinite(estimate).all():
        return "cannot be estimated"
    return "{} ({} to {})".format(*numbers(estimate, null))
