"""The domain of each response: that of all, or its own."""

import numpy as np
import xarray as xr

from fdmix.axes.line import TimeAxis
from fdmix.axes.plane import axis_of
from fdmix.data.outcomes import visit_span
from fdmix.data.scalars import scalars_of
from fdmix.data.slabs import each_slab, only
from fdmix.errors import warn
from fdmix.geometry import domains
from fdmix.geometry.domains import Domain

DOMAINS = ("shared", "own")
MAX_POINTS = 256**2
_WHOLE = "fdmix_observed_locations"
_MUCH_LESS, _FAR_LESS = 0.7, 0.5  # of the shared range, along some axis


def observed_locations(data: xr.Dataset, axis: TimeAxis) -> dict[str, np.ndarray]:
    """Return the sorted, distinct locations at which each curve has a value."""

    def distinct(slab: xr.Dataset, _: int) -> list[np.ndarray]:
        t, seen = axis.locations(slab), ~np.isnan(slab["y"].values.swapaxes(0, 1))
        return [np.unique(t[own.any(axis=0) if t.ndim == 1 else own]) for own in seen]

    once, whole = scalars_of(data), data.attrs.get(_WHOLE, {})
    found = zip(*each_slab(only(data, ()), distinct), strict=True)
    return {
        name: whole[name] if name in whole else np.unique(np.concatenate(own))
        for name, own in zip(map(str, data["response"].values), found, strict=True)
        if name not in once
    }


def with_domains_of(part: xr.Dataset, whole: xr.Dataset) -> xr.Dataset:
    """Return data with values taken out, whose responses keep the domains that they had."""
    return part.assign_attrs({_WHOLE: observed_locations(whole, axis_of(whole))})


def response_domains(data: xr.Dataset, axis: TimeAxis, domain: str) -> dict[str, Domain]:
    """Return each curve's domain, given the argument `domain`."""
    seen = observed_locations(data, axis)
    own = {name: domains.around(t) if len(t) else axis.domain for name, t in seen.items()}
    if domains.is_plane(axis.domain):
        _check_surface(data, axis, seen)
    if domain == "own":
        return own
    if not _warn_of_short(axis, own, "") and not domains.is_plane(axis.domain):
        _warn_of_short(axis, _usual_ranges(data, axis, list(own)), " in nearly all subjects")
    return dict.fromkeys(own, axis.domain)


def _usual_ranges(data: xr.Dataset, axis: TimeAxis, names: list[str]) -> dict[str, Domain]:
    """Return each curve's range without the fiftieth of the subjects who reach furthest."""
    result = {}
    for name in names if len(names) > 1 else ():
        first, last = map(np.sort, visit_span(data.sel(response=[name]), axis))
        if count := np.count_nonzero(~np.isnan(first)):
            odd = (count + 30) // 50
            result[name] = first[odd], last[count - 1 - odd]
    return result


def _warn_of_short(axis: TimeAxis, own: dict[str, Domain], but: str) -> bool:
    """Warn of the curves that cover much less than all together do, and tell if there is one."""
    whole, found = domains.around(np.ravel([*own.values()] or [axis.domain])), False
    for name, (start, stop) in own.items():
        sizes = zip(domains.parts(stop - start), domains.parts(whole[1] - whole[0]), strict=True)
        if any(part < (_FAR_LESS if but else _MUCH_LESS) * size for part, size in sizes):
            first, last, low, high = axis.words([start, stop, *whole])
            where = f"from {first} to {last}" if start != stop else f"at {first}"
            once = ", or if it is measured once, read it as fdmix.Scalar(...)" * bool(start == stop)
            warn(
                f"{name!r} is observed only {where}{but}, but the responses share {axis.name} from "
                f"{low} to {high}, so its results elsewhere are extrapolated. To keep each "
                f"response to its own range, pass domain='own'{once}."
            )
            found = True
    return found


def _check_surface(data: xr.Dataset, axis: TimeAxis, seen: dict[str, np.ndarray]) -> None:
    """Refuse a surface that is a line, or too large."""
    for response, t in seen.items():
        positions = np.array(domains.parts(domains.to_unit(t, axis.domain)))
        if len(t) and np.linalg.matrix_rank(positions - positions[:, :1], 1e-9) < 2:
            along = axis.part_names[np.ptp(positions, axis=1).argmax()]
            raise ValueError(
                f"The points of {response!r} lie on one line, so it is no surface. Read it with "
                f"t={along!r}, or if it is measured once, as fdmix.Scalar(...)."
            )
    if (count := data["y"].shape[2]) > MAX_POINTS:
        raise ValueError(
            f"A surface of {count:,} points is over the limit of {MAX_POINTS:,}, or 256 by 256. "
            "No basis could show so much detail, so first average blocks of neighbouring points, "
            "as with xarray's coarsen."
        )
