"""The slope in t of any result.

It is a difference over a tiny step, so it serves every formula, basis and family, and counts the
covariates that move with t.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from fdmix.errors import warn
from fdmix.geometry.domains import is_plane
from fdmix.results.posterior.draws import Draws
from fdmix.specs import whole

_EPSILON = np.finfo(float).eps
_JUMP = 10  # how much steeper one side must be, to count as a jump and not as a slope


def differentiated(
    draws: Draws, derivative: int, t: np.ndarray, evaluate: Callable[[np.ndarray], Any]
) -> Any:
    """Return `evaluate(t)`, an array (chain, draw, ..., t) that may be lazy, or its slope."""
    if not whole("derivative", derivative, 0, 1):
        return evaluate(t)
    _require_smooth(draws)
    start, stop = draws.model.axis.start, draws.model.axis.stop
    step = 64 * np.sqrt(_EPSILON * (stop - start) * max(stop - start, abs(start), abs(stop)))
    middle = t.clip(start + step, stop - step)
    before, after = (middle - step).clip(start), (middle + step).clip(None, stop)
    at_middle = evaluate(middle)
    left, right = (_slope(evaluate(x), at_middle, x - middle) for x in (before, after))
    # At an end of a response's own range, only one side has values.
    left, right = np.where(np.isnan(left), right, left), np.where(np.isnan(right), left, right)
    steep_left, steep_right = (abs(side).mean(axis=(0, 1)) for side in (left, right))
    smooth = np.where(steep_right > _JUMP * steep_left, left, (left + right) / 2)
    return np.where(steep_left > _JUMP * steep_right, right, smooth)


def _slope(there: Any, here: Any, step: np.ndarray) -> Any:
    """Return the slope, and exactly 0 where the change is only rounding."""
    change = there - here
    return np.where(abs(change) <= 16 * _EPSILON * abs(here), 0.0, change / step)


def _require_smooth(draws: Draws) -> None:
    model, name = draws.model, draws.model.axis.name
    advice = f"Fit again with s({name}), or compare locations with .diff('t')."
    if is_plane(model.axis.domain):
        raise ValueError(
            f"A surface has no one slope, so derivative must be 0. For that along one of {name}, "
            "take the difference of the results at nearby points."
        )
    if model.axis.start == model.axis.stop:
        raise ValueError(f"The data have one value of {name!r}, so there is no slope.")
    for response in model.responses:
        if response.has_as_factor(model.axis.names):
            raise ValueError(
                f"The mean of {response.name!r} has {name!r} as a factor, and so no slope. {advice}"
            )
    for covariate, course in draws.courses.items():
        if course.discrete and course.moves:
            warn(
                f"{covariate!r} changes by steps along {name!r}, which a slope leaves out. {advice}"
            )


def per_unit(draws: Draws, what: str, derivative: int) -> str:
    """Return what a result is called, if it may be a slope."""
    axis = draws.model.axis
    if not derivative:
        return what
    unit = f"unit of {axis.label}" if axis.kind == "numbers" else "day"
    return f"slope of the {what}, per {unit}"
