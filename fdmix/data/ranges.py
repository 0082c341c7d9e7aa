"""The domain of each response: that of all, or its own."""

import numpy as np
import xarray as xr

from fdmix import domains
from fdmix.data.axis import TimeAxis
from fdmix.data.plane import axis_of
from fdmix.data.scalars import scalars_of
from fdmix.domains import Domain
from fdmix.errors import warn

DOMAINS = ("shared", "own")
MAX_POINTS = 256**2
_WHOLE = "fdmix_observed_locations"
_MUCH_LESS = 0.7  # of the shared range, along some axis


def observed_locations(data: xr.Dataset, axis: TimeAxis) -> dict[str, np.ndarray]:
    """Return the sorted, distinct locations at which each curve has a value."""
    t, once = axis.locations(data), scalars_of(data)
    each = zip(map(str, data["response"].values), data["y"].values.swapaxes(0, 1), strict=True)
    whole = data.attrs.get(_WHOLE, {})
    return {
        name: whole[name]
        if name in whole
        else np.unique(t[~np.isnan(y).all(axis=0) if t.ndim == 1 else ~np.isnan(y)])
        for name, y in each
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
    whole = domains.around(np.ravel(list(own.values())))
    for name, (start, stop) in own.items():
        sizes = zip(domains.parts(stop - start), domains.parts(whole[1] - whole[0]), strict=True)
        if any(part < _MUCH_LESS * size for part, size in sizes):
            first, last, low, high = axis.words([start, stop, *whole])
            where = f"from {first} to {last}" if start != stop else f"at {first}"
            once = ", or if it is measured once, read it as fdmix.Scalar(...)" * (start == stop)
            warn(
                f"{name!r} is observed only {where}, but the responses share {axis.name} from "
                f"{low} to {high}, so its results elsewhere are extrapolated. To keep each "
                f"response to its own range, pass domain='own'{once}."
            )
    return dict.fromkeys(own, axis.domain)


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
            "Average blocks of neighbouring points first, as with xarray's coarsen: no basis could "
            "resolve them."
        )
