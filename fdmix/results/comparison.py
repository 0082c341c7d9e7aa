"""Comparing fits of the same data by DIC."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from fdmix.bases import FPCA
from fdmix.errors import warn
from fdmix.model.sides import PARTS
from fdmix.results.fit import Fit, draws_of


def compare(fits: Mapping[Any, Fit]) -> pd.DataFrame:
    """Rank fits of the same observations by their deviance information criterion.

    Parameters
    ----------
    fits : dict
        Each fit under a name of your choice.

    Returns
    -------
    DataFrame
        One row per fit, the best first: `subject_intercept`, `basis`, `pve` (of an FPCA basis),
        `joint`, `Dbar`, `pD`, `DIC`, and `delta`, the excess over the smallest DIC. If a fit has
        `groups`, they come first; `noise`, `zeros` and `slopes` have columns if used.
    """
    if not isinstance(fits, Mapping) or not all(isinstance(fit, Fit) for fit in fits.values()):
        raise TypeError("compare takes a dict of fits by name, as in compare({'a': a, 'b': b}).")
    if not fits:
        raise ValueError("compare needs at least one fit, but the dict is empty.")
    (first, reference), *others = fits.items()
    for name, fit in others:
        if (difference := _difference(reference, fit)) is not None:
            raise ValueError(
                f"{first!r} and {name!r} were fitted to different data ({difference}), so their "
                "DICs cannot be compared. Fit both to the same observations."
            )
        if _densities(reference) != _densities(fit):
            warn(
                f"{first!r} and {name!r} differ in which observations have a density and which a "
                "probability, so the difference in DIC depends on the units of the response."
            )
    rows = [describe(fit) | fit.dic().to_dict() for fit in fits.values()]
    table = pd.DataFrame(rows, pd.Index(list(fits), name="model", tupleize_cols=False))
    if "groups" in table:
        table.insert(0, "groups", table.pop("groups").fillna(""))
    table = table.fillna(dict.fromkeys([*PARTS, "slopes"], ""))
    return table.assign(delta=table["DIC"] - table["DIC"].min()).sort_values("DIC", kind="stable")


def describe(fit: Fit) -> dict[str, Any]:
    """Return the settings that tell the rows of a comparison apart."""
    model = draws_of(fit).model
    bases = list(
        dict.fromkeys(response.functions.basis for response in model.responses if not response.once)
    )
    by_share = len(bases) == 1 and isinstance(bases[0], FPCA) and bases[0].n_components is None
    groups = {"groups": ", ".join(model.settings.groups)} if model.levels else {}
    sides = {
        part: "; ".join(dict.fromkeys(texts))
        for part in PARTS
        if (texts := [own.formula.formula for x in model.responses if (own := x.side(part))])
    }
    slopes = "; ".join(f"{key}: {', '.join(own)}" for key, own in model.settings.slopes.items())
    return (
        groups
        | sides
        | ({"slopes": slopes} if slopes else {})
        | {
            "subject_intercept": model.settings.subject_intercept,
            "basis": ", ".join("FPCA" if isinstance(item, FPCA) else repr(item) for item in bases),
            "pve": bases[0].pve if by_share and isinstance(bases[0], FPCA) else np.nan,
            "joint": model.settings.joint,
        }
    )


def _difference(one: Fit, other: Fit) -> str | None:
    """Return how two fits' observations differ, whatever their layouts and their units of t."""
    ours, theirs = (
        dict(zip(draws_of(fit).model.names, draws_of(fit).observed, strict=True))
        for fit in (one, other)
    )
    if set(ours) != set(theirs):
        return f"responses {list(ours)} and {list(theirs)}"
    for name in ours:
        left, right = np.sort(ours[name].y), np.sort(theirs[name].y)
        if len(left) != len(right):
            return f"{len(left):,} and {len(right):,} observations of {name!r}"
        if not np.array_equal(left, right):
            return f"other values of {name!r}"
    return None


def _densities(fit: Fit) -> dict[str, int]:
    """Return how many observations of each response are points, which have a density."""
    model = draws_of(fit).model
    return {
        response.name: len(cells)
        - int(
            np.sum(
                np.broadcast_to(
                    response.law.is_atom(cells.y, cells.rough_context(response.family)), len(cells)
                )
            )
        )
        for response, cells in zip(model.responses, draws_of(fit).observed, strict=True)
    }
