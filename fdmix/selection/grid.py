"""The ways to write down a set of models."""

import itertools
import math
from collections.abc import Iterable, Mapping
from typing import Any

from fdmix.selection.jobs import check_arguments

MAX_MODELS = 10_000
_FORMS = (
    "grid must be a dict of lists, such as {'joint': [True, False]}, a list of settings, such as "
    "[{'joint': True}, {'joint': False}], or a dict of settings by name"
)


def expand(grid: Any) -> dict[Any, dict[str, Any]]:
    """Return each model's arguments of `fit`, under its name or its number."""
    if not isinstance(grid, Mapping | list | tuple):
        raise TypeError(f"{_FORMS}, not {grid!r}.")
    if not grid:
        raise ValueError(f"{_FORMS}, but it is empty.")
    if not isinstance(grid, Mapping):
        grid = dict(enumerate(grid))
    elif not all(isinstance(value, Mapping) for value in grid.values()):
        grid = dict(enumerate(_combinations(grid)))
    _check_count(len(grid))
    for settings in grid.values():
        if not isinstance(settings, Mapping):
            raise TypeError(f"{_FORMS}, but it holds {settings!r}.")
        check_arguments(settings)
    return {name: dict(settings) for name, settings in grid.items()}


def _combinations(grid: Mapping[str, Any]) -> list[dict[str, Any]]:
    options = {}
    for name, values in grid.items():
        if isinstance(values, str | Mapping) or not isinstance(values, Iterable):
            raise TypeError(f"grid[{name!r}] must be a list of values to try, as in [{values!r}].")
        options[name] = list(values)
        if not options[name]:
            raise ValueError(f"grid[{name!r}] is empty. Give it a value to try, or leave it out.")
    _check_count(math.prod(map(len, options.values())))
    return [dict(zip(options, row, strict=True)) for row in itertools.product(*options.values())]


def _check_count(count: int) -> None:
    if count > MAX_MODELS:
        raise ValueError(
            f"grid has {count:,} models, over the limit of {MAX_MODELS:,}. Try fewer values."
        )
