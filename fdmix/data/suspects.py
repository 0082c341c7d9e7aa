"""Warning of numbers that look like codes for a missing value, also in data that are read later."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from fdmix.data import slabs
from fdmix.data.dataset import families_of
from fdmix.families import Family
from fdmix.tables.missing import Codes

# In the encoding of a variable whose values the reader has not seen: the reader's `Codes`.
UNREAD = "fdmix_missing_values"
_EVIDENCE, _AT_EACH_END, _REPEATS = 2**18, 12, 30


def real_values(family: Family, y: np.ndarray) -> list[Any]:
    """Return those that are no codes in a response (subject, location): limits and baselines."""
    limits = [getattr(family, limit, None) for limit in ("lower", "upper")]
    return [*limits, *(start for start in (0, 1, 100) if (y[:, 0] == start).mean() > 0.8)]


def warn_of_unread_codes(data: xr.Dataset) -> xr.Dataset:
    """Give the warnings that the reader had to leave out; return data that need them no more."""
    unread = {str(k): x.encoding[UNREAD] for k, x in data.variables.items() if UNREAD in x.encoding}
    if not unread:
        return data
    data, families = data.copy(), families_of(data)
    for key in unread:
        del data.variables[key].encoding[UNREAD]
    own, step = slabs.only(data, unread), data["y"][:, 0].size // _EVIDENCE * 2 + 1

    def evidence(slab: xr.Dataset, _: int) -> dict[Any, tuple[np.ndarray, list[Any]]]:
        return {
            name: (_telling(x, step), real_values(families[name], x) if key == "y" else [0])
            for (key, name), x in _columns(slab, unread).items()
        }

    found = slabs.each_slab(own, evidence)
    for key, name in _columns(slabs.loaded(own.isel(subject=slice(0))), unread):
        codes: Codes = unread[key]
        real = [x for x in found[0][name][1] if all(x in each[name][1] for each in found)]
        if suspects := codes.suspects(name, np.concatenate([x[name][0] for x in found]), real):

            def tally(slab: xr.Dataset, _: int, at: Any = (key, name), of: Any = suspects) -> Any:
                values = _columns(slab, unread)[at]
                return np.isin(values, of).sum(), np.isfinite(values).sum()

            codes.warn_of(name, suspects, *np.sum(slabs.each_slab(own, tally), axis=0))
    return data


def _columns(slab: xr.Dataset, keys: Mapping[str, Any]) -> dict[tuple[str, str], np.ndarray]:
    """Return the values of some variables, by their key and the user's name for them."""
    columns = {(x, slab[x].attrs.get("column", x)): slab[x].values for x in keys if x != "y"}
    each = zip(slab["response"].values.tolist(), slab["y"].values.swapaxes(0, 1), strict=True)
    return columns | {("y", name): values for name, values in each if "y" in keys}


def _telling(values: np.ndarray, step: int) -> np.ndarray:
    """Return every so many of the sorted values, and a few of each of the lowest and highest."""
    values = np.sort(values[np.isfinite(values)])
    if step == 1 or not len(values):
        return values
    first = np.flatnonzero(np.append(True, values[1:] != values[:-1]))
    counts, place = np.diff(first, append=len(values)), np.arange(len(first))
    ends = (np.minimum(place, place[::-1]) < _AT_EACH_END) & (counts < step * _REPEATS)
    return np.append(values[::step], values[first[ends]].repeat(counts[ends].clip(None, _REPEATS)))
