"""Comparing fits of the same data by DIC."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from fdmix.bases import FPCA
from fdmix.data import slabs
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
    ours, theirs = (_values(draws_of(fit).data) for fit in (one, other))
    if set(ours) != set(theirs):
        return f"responses {list(ours)} and {list(theirs)}"
    for name, (count, digest) in ours.items():
        if count != theirs[name][0]:
            return f"{count:,} and {theirs[name][0]:,} observations of {name!r}"
        if digest != theirs[name][1]:
            return f"other values of {name!r}"
    return None


def _values(data: xr.Dataset) -> dict[str, list[int]]:
    """Return each response's number of values, and a hash of those that ignores their order."""

    def of_slab(slab: xr.Dataset, _: int) -> np.ndarray:
        each = (y[~np.isnan(y)] + 0.0 for y in slab["y"].values.swapaxes(0, 1))
        return np.array([(len(y), pd.util.hash_array(y).sum()) for y in each], np.uint64)

    sums = np.sum(slabs.each_slab(slabs.only(data, ()), of_slab), axis=0)
    return dict(zip(data["response"].values.tolist(), sums.tolist(), strict=True))


def _densities(fit: Fit) -> dict[str, int]:
    """Return how many observations of each response are points, which have a density."""
    draws, counts = draws_of(fit), {}
    for response, cells in zip(draws.model.responses, draws.observed, strict=True):
        atoms = response.law.is_atom(cells.y, cells.rough_context(response.family))
        counts[response.name] = len(cells) - int(np.broadcast_to(atoms, len(cells)).sum())
    return counts
