"""Leaving out the subjects who lack what a model reads."""

from collections.abc import Callable, Iterable
from typing import Any

import xarray as xr

from fdmix.data import drop_incomplete, families_of, group_columns
from fdmix.formula.syntax import needed_columns


def complete_subjects(
    data: xr.Dataset, mean_of: Callable[[str], str], groups: Any, others: Iterable[str] = ()
) -> xr.Dataset:
    """Drop, with a warning, those who lack a column of a formula or of the groups, or `others`."""
    families = families_of(data)
    needed = [x for name in families for x in needed_columns(mean_of(name), families[name])]
    return drop_incomplete(data, dict.fromkeys([*needed, *others, *group_columns(data, groups)]))
