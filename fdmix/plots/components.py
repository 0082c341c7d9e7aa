"""Principal components, from `fdmix.fpca` or, with their uncertainty, from a fit."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter

from fdmix.plots.canvas import BESIDE, COLORS, Timeline, label, legend, panels, percent, zero_line
from fdmix.plots.fonts import legible
from fdmix.plots.maps import Map, is_surface
from fdmix.results import interval
from fdmix.specs import whole

SHOWN_COMPONENTS = 3


@legible
def eigenfunctions(
    pcs: xr.Dataset,
    n_components: int | None = None,
    *,
    prob: float = 0.95,
    simultaneous: bool = False,
    ax: Any = None,
) -> np.ndarray:
    """Plot the leading eigenfunctions, and return the axes (response).

    On a surface they are maps (response, component).

    Parameters
    ----------
    pcs : Dataset
        From `fdmix.fpca`, or from `Fit.eigenfunctions`, whose draws also give bands.
    n_components : int, optional
        By default, up to three.
    prob, simultaneous
        Of the bands, as in `fdmix.interval`.
    ax : Axes or array of Axes, optional
        One for each response.
    """
    pcs = _checked(pcs, "component", "response")
    count = SHOWN_COMPONENTS
    if n_components is not None:
        count = whole("n_components", n_components, 1, pcs.sizes["component"])
    pcs = pcs.isel(component=slice(count))
    summary = _summary(pcs["eigenfunctions"], prob, simultaneous)
    shares = _summary(pcs["explained"], prob)["estimate"].values
    names = [f"{k} ({share:.0%})" for k, share in zip(pcs["component"].values, shares, strict=True)]
    if is_surface(pcs):
        titles = list(map(str, pcs["response"].values))
        summary = summary.assign_coords(component=names)
        if "weight" in pcs.coords:  # which is 0 beyond the observed shape, and for a scalar
            summary = summary.where((pcs["weight"] > 0).any("response"))
        summary.attrs["band"] = band_name(prob, simultaneous)
        return Map(pcs).summaries(summary, titles, ["eigenfunction"] * len(titles), ax, 0)
    timeline, axes = Timeline(pcs), panels(ax, pcs.sizes["response"])
    band = f", {band_name(prob, simultaneous)}" if "lower" in summary else ""
    for p, panel in enumerate(axes):
        own = summary.isel(response=p)
        lines = [timeline.curve(panel, own.isel(component=k), k) for k in range(len(names))]
        zero_line(panel)
        label(panel, y=f"eigenfunction{band}", title=str(own["response"].item()))
    entries = dict(zip(names, lines, strict=True))
    legend(axes[-1], entries, title="component\n(variance)", title_fontsize="small", **BESIDE)
    return axes


@legible
def scree(pcs: xr.Dataset, *, prob: float = 0.95, ax: Any = None) -> Axes:
    """Plot each component's share of the variance and their running total, and return the Axes.

    Parameters
    ----------
    pcs : Dataset
        From `fdmix.fpca`, or from `Fit.eigenfunctions`, whose draws also give intervals.
    prob : float
        The probability inside each interval.
    ax : Axes, optional
    """
    explained = _checked(pcs, "component")["explained"]
    each, total = _summary(explained, prob), _summary(explained.cumsum("component"), prob)
    number, (panel,) = explained["component"].values, panels(ax, 1)
    entries = {
        "cumulative": panel.plot(number, total["estimate"], "o-", color=COLORS[1], ms=4)[0],
        "each": panel.bar(number, each["estimate"], color=COLORS[5]),
    }
    if "lower" in each:
        panel.vlines(number, total["lower"], total["upper"], color=COLORS[1])
        bars = panel.vlines(number, each["lower"], each["upper"], color="black")
        entries[f"{percent(prob)} interval"] = bars
    panel.set(xlabel="component", ylabel="variance explained", ylim=(0, 1.04))
    panel.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    panel.yaxis.set_major_formatter(PercentFormatter(1))
    legend(panel, entries, loc="center right")
    return panel


def band_name(prob: float, simultaneous: bool) -> str:
    """Return what a band is called in a label."""
    return f"{percent(prob)} {'simultaneous ' * simultaneous}band"


def _checked(pcs: Any, *dims: str) -> xr.Dataset:
    """Return the components, with those of `dims` restored that a selection dropped."""
    if not (isinstance(pcs, xr.Dataset) and {"eigenfunctions", "explained"} <= set(pcs)):
        raise TypeError(
            "pcs must be the result of fdmix.fpca(data) or fit.eigenfunctions(), which holds "
            f"'eigenfunctions' and 'explained'. This {type(pcs).__name__} does not."
        )
    functions = pcs["eigenfunctions"].expand_dims([dim for dim in dims if dim not in pcs.dims])
    shares = pcs["explained"].expand_dims([] if "component" in pcs.dims else "component")
    return xr.Dataset({"eigenfunctions": functions, "explained": shares})


def _summary(values: xr.DataArray, prob: float, simultaneous: bool = False) -> xr.Dataset:
    if "draw" in values.dims:
        return interval(values, prob, simultaneous)
    return values.to_dataset(name="estimate")
