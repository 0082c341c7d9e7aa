"""Where a curve differs from a value, allowing for all the places at which one looked."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import ndtr, ndtri

from fdmix.errors import warn
from fdmix.results.posterior.intervals import curve_dims, optimism, quantiles, sample_dims
from fdmix.specs import finite

# The bands at these levels are computed, and p is interpolated between them.
_LEVELS = (1e-4, 3e-4, 0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.35, 0.5, 0.7, 0.9)


def curve_test(draws: xr.DataArray, null: Any = 0) -> xr.Dataset:
    """Test where, and whether anywhere, curves differ from `null`.

    p is the smallest level at which the simultaneous band of `fdmix.interval` excludes `null`.
    So the locations with p < 0.05 are those where the 95% band does, and they need no further
    correction for their number. Separate curves, such as two responses', are tested separately.

    Parameters
    ----------
    draws : DataArray (chain, draw, ..., t)
        Such as `fit.contrast("arm")`. Without `t`, one curve runs along all other dimensions.
    null : float or DataArray
        The value of no effect: 0 for a difference, and 1 for a ratio.

    Returns
    -------
    Dataset
        `p(..., t)`, and its minimum `p_curve(...)`. Neither falls below the attribute `least_p`,
        which is 1 over the number of draws.
    """
    sample = sample_dims(draws)
    along, count = curve_dims(draws, sample), int(np.prod([draws.sizes[dim] for dim in sample]))
    attrs = draws.attrs | {"least_p": 1 / count}
    if not isinstance(null, xr.DataArray):
        attrs["null"] = null = finite("null", null)
    with xr.set_options(arithmetic_join="exact"):
        departures = draws - null
    if departures.chunks:
        departures = departures.chunk(
            {x: -1 if x in sample + along else "auto" for x in draws.dims}
        )
    p = xr.apply_ufunc(
        partial(_of_curves, count=count, n_dims=(len(sample), len(along))),
        departures,
        input_core_dims=[sample + along],
        output_core_dims=[along],
        dask="parallelized",
        output_dtypes=[float],
        keep_attrs=True,
    ).compute()
    p = p.drop_attrs(deep=False).transpose(*(dim for dim in departures.dims if dim not in sample))
    if attrs.get("no_effect") == 1 and attrs.get("null") == 0 and not (draws <= 0).any():
        warn(
            "These draws seem to be ratios, which are never 0, so every p is tiny. To test for no "
            "effect, pass null=1."
        )
    return xr.Dataset({"p": p, "p_curve": p.min(along)}, attrs=attrs)


def _of_curves(values: np.ndarray, count: int, n_dims: tuple[int, int]) -> np.ndarray:
    """Return p (..., *along), for draws (..., *sample, *along) of departures from the null."""
    n_others = values.ndim - sum(n_dims)
    others, along = values.shape[:n_others], values.shape[n_others + n_dims[0] :]
    curves = values.reshape(int(np.prod(others)), count, int(np.prod(along)))
    return np.array([_of_curve(own.T.astype(float, order="C")) for own in curves]).reshape(
        others + along
    )


def _of_curve(values: np.ndarray) -> np.ndarray:
    """Return p (t,) for one curve's draws (t, draw)."""
    count, known = values.shape[1], np.isfinite(values).all(axis=1)
    result = np.full(len(values), np.nan)
    if not known.any():
        return result
    values = values[known]
    levels = np.array([1 / count, *(level for level in _LEVELS if level > 1 / count)])
    median, *ends = quantiles(values, [0.5, *(levels / 2), *(1 - levels / 2)])
    centred, excess = values - median[:, None], []
    for level, lower, upper in zip(levels, ends, ends[len(levels) :], strict=False):
        below, above = lower - median, upper - median
        scales = [np.divide(1, x, np.zeros_like(x), where=x != 0)[:, None] for x in (below, above)]
        reach = np.maximum(centred * scales[0], centred * scales[1]).max(axis=0)
        factor = np.quantile(reach, 1 - level, method="higher")
        factor = max(factor * optimism(count, 1 - level), 1) if level < 1 else 0
        excess.append(np.where(median > 0, median + factor * below, -(median + factor * above)))
    # At the level 1, the band is the median.
    gaps, deviates = np.array([*excess, abs(median)]), ndtri(np.append(levels, 1) / 2)
    first, each = np.argmax(gaps > 0, axis=0), np.arange(len(values))
    inside, outside = gaps[first - 1, each], gaps[first, each]
    share = np.divide(outside, outside - inside, np.zeros(len(values)), where=first > 0)
    p = 2 * ndtr(deviates[first] + share * (deviates[first - 1] - deviates[first]))
    result[known] = np.where(median == 0, 1, p)
    return result
