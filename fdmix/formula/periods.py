"""Judging the period that a cyclic term or basis takes from the data when it is given none."""

import re

import numpy as np

from fdmix.bases import FixedBasis
from fdmix.errors import warn

_YEAR = 365.25
_OF_DATES = (1.0, 7.0, _YEAR, 365.0, 366.0)
_CALENDAR = (2 * np.pi, 7.0, 12.0, 24.0, 52.0, 60.0, 168.0, 360.0, _YEAR, 365.0, 366.0, 1440.0)
_UNITS = (1.0, 10.0, 100.0, 1000.0)
_SMALL_GAP = 0.03  # as a share of the range


def resolve_basis(basis: FixedBasis, locations: np.ndarray, dates: bool) -> FixedBasis:
    """Return the basis settled by the locations. A period taken from dates is judged first."""
    resolved = basis.resolve(locations)
    if dates and resolved.cycle and not basis.cycle:
        check_period(repr(basis), locations, resolved.cycle, dates)
    return resolved


def check_period(label: str, locations: np.ndarray, period: float, dates: bool) -> None:
    """Ask for `period` unless the sorted, distinct `locations` bear out the one that was taken.

    It is an error if the ends were joined although they lie one step short of a familiar cycle,
    as January and December do.
    """
    steps, span = np.diff(locations), float(locations[-1] - locations[0])
    step = float(np.median(steps))
    regular = bool(np.allclose(steps, step, rtol=1e-3, atol=0))

    def familiar(length: float, cycles: tuple[float, ...]) -> float | None:
        slack = 1e-3 if regular and not dates else 0.01
        near = [cycle for cycle in cycles if abs(length / cycle - 1) < slack]
        return min(near, key=lambda cycle: 0 if dates else abs(cycle - length), default=None)

    cycles = _OF_DATES if dates else _CALENDAR + _UNITS
    if familiar(period, cycles):
        return
    joined = period <= span * (1 + 1e-9)
    likely = familiar(span + step if joined else span, _OF_DATES if dates else _CALENDAR)
    if dates and span > 1.1 * _YEAR:
        likely = _YEAR
    elif not likely and (not joined or not (regular or dates or steps.max() > _SMALL_GAP * span)):
        return
    example = likely or (_YEAR if dates and span > 300 else span + step)
    where = "the first and last dates" if dates else f"{locations[0]:g} and {locations[-1]:g}"
    call = re.sub(r"(, )?periodic=True", "", label[:-1])
    message = (
        f"{label} has no period, so it would repeat after {period:g}{' days' * dates}"
        f"{f', which makes {where} the same point' * joined}. Give the length of the cycle, as in "
        f"{call}{'' if call.endswith('(') else ', '}period={example:g})."
    )
    if joined and likely and span < likely and step > _SMALL_GAP * span:
        raise ValueError(message)
    warn(message.replace("would repeat", "repeats"))
