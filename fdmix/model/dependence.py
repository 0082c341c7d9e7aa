"""Signs that the subjects are less independent than a model takes them to be."""

import json
from collections.abc import Sequence

import numpy as np
import xarray as xr

from fdmix.data import Members, subject_columns
from fdmix.data.covariates import has_covariate, subject_values
from fdmix.errors import warn
from fdmix.model.cells import Cells
from fdmix.model.model import Model

FEWEST_GROUPS = 5  # whose variance the data say something about


def check_groups(model: Model, members: Sequence[Members]) -> None:
    """Warn of a level whose variance the data say little about."""
    for level, own in zip(model.levels, members, strict=True):
        name, *others = level.grouping.columns
        if not others and any(item.formula.codings_of(name) for item in model.responses):
            warn(
                f"{name!r} is both in groups and a factor of the mean, whose coefficients then "
                "compete with the groups' curves and have wide intervals. Take it out of the mean "
                "to speak of such groups in general, or out of groups to compare these ones."
            )
        elif len(own.labels) < FEWEST_GROUPS:
            warn(
                f"{level.name!r} has only {len(own.labels)} groups, so their variance comes "
                "largely from the prior, and so does the width of the mean's intervals. To speak "
                f"of these groups alone, take it out of groups and put C({(others or [name])[-1]}) "
                "in the mean."
            )


def check_independent(model: Model, data: xr.Dataset, cells: Sequence[Cells]) -> None:
    """Warn where curves, or the values of one curve, seem to come in groups that it ignores."""
    columns = subject_columns(data)
    if columns and has_covariate(data, stored := columns[0]):
        name = data[stored].attrs.get("column", stored)
        count = subject_values(data, stored)[0].nunique()
        used = {name, stored} & {*model.covariates, *model.group_columns}
        if not used and 1 < count < data.sizes["subject"]:
            warn(
                f"The {data.sizes['subject']:,} subjects come in {count:,} groups by {name!r}, "
                "which is neither in groups nor in the mean. If the curves of a group are alike, "
                f"the intervals are too narrow. Pass groups={name!r}; or, if its values are fixed "
                f"conditions such as arms, put C({name}) in the mean."
            )
    shares = {name: _repeated_share(own) for name, own in zip(model.names, cells, strict=True)}
    name = max(shares, key=shares.__getitem__)
    if shares[name] > 0.5:
        own = str(data["subject"].attrs.get("long_name", "id")).split("/")
        warn(
            f"{shares[name]:.0%} of the values of {name!r} share their subject and location with "
            "another, and count as replicates of one curve that differ by noise alone. If a "
            "subject has several curves, such as one for each day, name that column too when the "
            f"data are read, as in subject={json.dumps([*own, 'day'], ensure_ascii=False)}, and "
            f"pass groups={'/'.join(own)!r}."
        )


def _repeated_share(cells: Cells) -> float:
    repeats = (np.diff(cells.subject) == 0) & (np.diff(cells.t) == 0)
    return float(np.mean(np.r_[False, repeats] | np.r_[repeats, False]))
