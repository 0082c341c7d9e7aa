"""Reducing draws to an estimate and an interval."""

from typing import Any

import numpy as np
import xarray as xr
from scipy.special import ndtri

from fdmix.errors import warn
from fdmix.limits import check_memory
from fdmix.specs import choice, finite

STATISTICS = ["estimate", "lower", "upper"]


def interval(draws: xr.DataArray, prob: float = 0.95, simultaneous: bool = False) -> xr.Dataset:
    """Reduce draws to their mean and an equal-tailed credible interval.

    For a ratio, whose attribute `no_effect` is 1, the estimate is the median.

    Parameters
    ----------
    draws : DataArray (chain, draw, ...)
        Such as `fit.mean()`. A Dask-backed array is reduced chunk by chunk.
    prob : float
        The probability inside the interval.
    simultaneous : bool
        Widen the pointwise intervals about the median, by one factor for each curve, until a
        drawn curve lies wholly inside with probability `prob`. A curve runs along `t` (and `t2`),
        or else along all the dimensions.

    Returns
    -------
    Dataset (...)
        `estimate`, `lower` and `upper`.

    Warns
    -----
    FdmixWarning
        If a few extreme draws carry a mean outside the range of 95% of them.
    """
    prob, sample = check_prob(prob), sample_dims(draws)
    statistics = _pointwise(draws, sample, prob)
    if draws.attrs.get("no_effect") == 1:
        statistics["estimate"] = statistics["median"]
    _warn_if_wild(statistics)
    if choice("simultaneous", simultaneous, (False, True)):
        statistics = _widened(draws, statistics, sample, prob)
    return statistics[STATISTICS].drop_attrs(deep=False).assign_attrs(draws.attrs, prob=prob)


def sample_dims(draws: xr.DataArray) -> list[str]:
    """Return the dimensions that number the draws; refuse what cannot be reduced over them."""
    if not isinstance(draws, xr.DataArray) or not {"chain", "draw"} & set(draws.dims):
        given = f"dimensions {draws.dims}" if isinstance(draws, xr.DataArray) else type(draws)
        raise TypeError(
            "draws must be a DataArray with the dimensions chain and draw, such as fit.mean() or "
            f"fit.posterior['beta'], but has {given}."
        )
    sample: list[str] = [dim for dim in ("chain", "draw") if dim in draws.dims]
    count = np.prod([draws.sizes[dim] for dim in sample])
    if not count:
        raise ValueError("There are no draws to reduce.")
    check_memory(64 * draws.size / count, "The interval", "Select fewer subjects or locations.")
    return sample


def curve_dims(draws: xr.DataArray, sample: list[str]) -> list[Any]:
    """Return the dimensions along which one curve runs."""
    others = [dim for dim in draws.dims if dim not in sample]
    return [dim for dim in others if dim in ("t", "t2")] or others


def check_prob(prob: Any) -> float:
    """Return the probability of an interval."""
    if not 0 < finite("prob", prob) < 1:
        raise ValueError(f"prob must be between 0 and 1, such as 0.95, not {prob!r}.")
    return float(prob)


def quantiles(values: np.ndarray, levels: list[float]) -> list[np.ndarray]:
    """Return quantiles along the last axis, as `np.quantile` does; sorting is much faster."""
    ordered = np.sort(values, axis=-1)
    result = []
    for position in np.multiply(levels, values.shape[-1] - 1):
        low, high = ordered[..., int(position)], ordered[..., int(np.ceil(position))]
        between = low + position % 1 * (high - low) if position % 1 else low
        result.append(np.where(np.isnan(ordered[..., -1]), np.nan, between))
    return result


def _pointwise(draws: xr.DataArray, sample: list[str], prob: float) -> xr.Dataset:
    levels = {"lower": (1 - prob) / 2, "upper": (1 + prob) / 2, "median": 0.5, "min": 0, "max": 1}
    levels |= {"low": 0.025, "high": 0.975}

    def reduce(values: np.ndarray) -> np.ndarray:
        values = np.ascontiguousarray(values, float).reshape(*values.shape[: -len(sample)], -1)
        return np.stack([values.mean(axis=-1), *quantiles(values, [*levels.values()])], axis=-1)

    if draws.chunks and any(len(draws.chunksizes[dim]) > 1 for dim in sample):
        draws = draws.chunk({dim: -1 if dim in sample else "auto" for dim in draws.dims})
    stacked = xr.apply_ufunc(
        reduce,
        draws,
        input_core_dims=[sample],
        output_core_dims=[["statistic"]],
        dask="parallelized",
        output_dtypes=[float],
        dask_gufunc_kwargs={"output_sizes": {"statistic": len(levels) + 1}},
        keep_attrs=True,
    )
    return stacked.compute().assign_coords(statistic=["estimate", *levels]).to_dataset("statistic")


def _warn_if_wild(ends: xr.Dataset) -> None:
    """Warn of means that mislead, as a rare count's can. A probability's is always sound."""
    mean, low, high = ends["estimate"], ends["low"], ends["high"]
    outside = ((mean < low) | (high < mean)) & (low < high)
    if wild := int((outside & ((ends["min"] < -1) | (ends["max"] > 1))).sum()):
        warn(
            f"{wild} of the {mean.size} estimate(s) are means that a few extreme draws carry "
            "outside the range of 95% of the draws, as when a count is nearly always 0. The "
            "intervals hold. For the estimate, use draws.median(['chain', 'draw'])."
        )


def _widened(draws: xr.DataArray, ends: xr.Dataset, sample: list[str], prob: float) -> xr.Dataset:
    """Scale each side's distance from the median, so that skewed draws get a skewed band."""
    along, median = curve_dims(draws, sample), ends["median"]
    below, above = ends["lower"] - median, ends["upper"] - median
    reach: Any = np.fmax(
        (draws - median) / below.where(below != 0), (draws - median) / above.where(above != 0)
    )
    factor = reach.fillna(0).max(along).compute().quantile(prob, sample, method="higher")
    count = int(np.prod([draws.sizes[dim] for dim in sample]))
    factor = (factor.drop_vars("quantile") * optimism(count, prob)).clip(min=1)
    null = draws.attrs.get("no_effect", np.nan)  # which is no bound of a contrast
    return ends.assign(
        lower=np.maximum(median + factor * below, -_ceiling(-ends["min"], -null)),
        upper=np.minimum(median + factor * above, _ceiling(ends["max"], null)),
    )


def optimism(count: int, prob: float) -> float:
    """Return how much further a new draw reaches than those that set the pointwise ends.

    A draw in a tail pulls that end towards itself. Without it, the end would lie one rank further
    in. This is the ratio of the two for normal draws: 1.02 for 400 of them, and 1.002 for 4,000.
    """
    tail = (1 - prob) / 2
    inner = min(tail + (1 - tail) / max(count - 1, 1), (tail + 0.5) / 2)
    return float(ndtri(tail) / ndtri(inner))


def _ceiling(largest: xr.DataArray, unless: float) -> xr.DataArray:
    """Return halfway to the next of 0 and 1, which may bound a probability or a correlation.

    Stopping at the largest draw itself would cost a band from 300 draws four points of coverage.
    """
    bound = xr.where((largest <= 1) & (unless != 1), 1, np.inf)
    return (largest + xr.where((largest <= 0) & (unless != 0), 0, bound)) / 2
