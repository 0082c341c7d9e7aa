"""The population's means and contrasts, a curve for each subgroup."""

from textwrap import fill
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from fdmix.data.covariates import covariate_title, has_covariate
from fdmix.families import Family
from fdmix.plots.canvas import (
    BESIDE,
    Timeline,
    cell_edges,
    is_yes_no,
    label,
    label_result,
    legend,
    mark_levels,
    named_curves,
    panels,
    pen,
    scale_label,
    whose,
)
from fdmix.plots.fonts import legible
from fdmix.plots.maps import Map, is_surface
from fdmix.results.population.whom import Population, belong
from fdmix.results.posterior.draws import Draws
from fdmix.results.posterior.locations import stretches

_DOTS = 7  # for scattered visits
_MARKERS = "os^Dv"
_LEGEND_WIDTH = 22  # characters
_BAR = 0.03  # of a panel's height


def _panels(ax: Any, summary: xr.Dataset) -> np.ndarray:
    """Return a panel for each response, with room for a legend beside them if there is one."""
    count = summary.sizes["response"]
    several = summary["estimate"].ndim > 2
    return panels(ax, count, size=(3.9 + several * 1.2 / min(count, 3), 3.1))


def title_of(draws: Draws, name: str) -> str:
    """Return the title of a legend that tells a covariate's values apart."""
    return covariate_title(draws.data, name) if has_covariate(draws.data, name) else name


def name_curves(axes: np.ndarray, entries: dict[str, Any], title: str) -> None:
    """Put a legend in each figure's last panel that shows anything."""
    drawn = [panel for panel in axes if panel.collections] or list(axes)
    for panel in {panel.figure: panel for panel in drawn}.values():
        names = {fill(name, _LEGEND_WIDTH): artist for name, artist in entries.items()}
        legend(panel, names, title=title or None, title_fontsize="small", **BESIDE)


@legible
def mean(
    draws: Draws, summary: xr.Dataset, band: str, subgroups: list[Population], ax: Any
) -> np.ndarray:
    """Draw a summary (*by, response, t) of the mean, over the observed means of any `subgroups`."""
    latent, responses = summary.attrs["scale"] == "latent", draws.model.responses
    titles = [scale_label(draws.data, x.name, x.family, latent=latent) for x in responses]
    names = [_mean_name(summary.attrs["long_name"], x.family, latent) for x in responses]
    if is_surface(summary):
        names = [f"{what}, {whose(summary.attrs)}" for what in names]
        return Map(draws.data).summaries(summary, titles, names, ax)
    timeline, axes, entries = Timeline(draws.data), _panels(ax, summary), {}
    for panel, response, cells, title, what in zip(
        axes, responses, draws.observed, titles, names, strict=True
    ):
        for k, (name, own) in enumerate(named_curves(summary.sel(response=response.name))):
            entries[name] = timeline.curve(panel, own, k)
        for k, (name, who) in enumerate(zip(list(entries), subgroups, strict=False)):
            seen = cells[belong(draws, draws.data, who.among, cells.subject, cells.t)]
            t = np.full(len(seen), np.mean(timeline.axis.domain)) if response.once else seen.t
            entries[name] = entries[name], _dots(panel, timeline, t, seen.shown(response.family), k)
        if what.startswith("mean"):
            mark_levels(panel.yaxis, response.family)
        label_result(panel, what, band, summary.attrs, title)
    if by := [str(dim) for dim in summary["estimate"].dims[:-2]]:
        lines = [title_of(draws, by[0])] * (len(by) == 1) + ["dots: observed"] * bool(subgroups)
        name_curves(axes, entries, "\n".join(lines))
    elif subgroups:
        legend(axes[0], dict(zip(["model", "observed"], entries[""], strict=True)))
    return axes


def _mean_name(what: str, family: Family, latent: bool) -> str:
    return (
        what.replace("mean", "probability")
        if not latent and (is_yes_no(family) or family.law.per_trial)
        else what
    )


def _dots(ax: Axes, timeline: Timeline, t: np.ndarray, y: np.ndarray, number: int) -> Any:
    """Draw the means of pooled observations."""
    if len(t):
        t, stretch = stretches(t, _DOTS)
        y = np.bincount(stretch, y) / np.bincount(stretch)
    style = {"color": pen(number)["color"], "markersize": np.clip(150 / max(len(t), 1), 1.5, 4)}
    return ax.plot(timeline.place(t), y, _MARKERS[number % len(_MARKERS)], **style)[0]


@legible
def contrast(draws: Draws, summary: xr.Dataset, band: str, kind: str, ax: Any) -> np.ndarray:
    """Draw a summary (*by, response, contrast, t), with a bar where a band excludes no effect."""
    attrs, responses = summary.attrs, draws.model.responses
    null, latent = attrs["no_effect"], attrs["scale"] == "latent"
    if is_surface(summary):
        titles = [scale_label(draws.data, x.name, x.family, latent=latent) for x in responses]
        names = [_quantity(attrs["long_name"], x.family, latent) for x in responses]
        return Map(draws.data).summaries(summary.assign_attrs(band=band), titles, names, ax, null)
    timeline, axes, entries, marked = Timeline(draws.data), _panels(ax, summary), {}, False
    for panel, response in zip(axes, draws.model.responses, strict=True):
        family, own = response.family, summary.sel(response=response.name)
        title = scale_label(draws.data, response.name, family, latent=latent)
        if own["estimate"].isnull().all():
            label(panel, title=title)
            panel.text(0.5, 0.5, f"no {kind}", ha="center", transform=panel.transAxes)
            panel.set_axis_off()
            continue
        curves = list(named_curves(own))
        for k, (name, curve) in enumerate(curves):
            entries[name] = timeline.curve(panel, curve, k)
            differs = ((curve["lower"] > null) | (curve["upper"] < null)).values
            marked |= _mark(panel, timeline, curve["t"].values, differs, k)
        panel.axhline(null, color="0.6", linewidth=0.8, zorder=0)
        if null:
            panel.set_yscale("log")
            on_log_scale(panel.yaxis)
        _make_room(panel, _BAR * (len(curves) + 1))
        label_result(panel, _quantity(attrs["long_name"], family, latent), band, attrs, title)
        if (own["lower"] == null).all() and (own["upper"] == null).all():
            panel.text(0.5, 0.7, "fixed by the formula", ha="center", transform=panel.transAxes)
    name_curves(axes, entries, title_of(draws, attrs["covariate"]) + "\nbar: differs" * marked)
    return axes


def _quantity(what: str, family: Family, latent: bool) -> str:
    """Return a contrast's name, with what it compares."""
    if latent or "odds" in what:
        return what
    of = "probabilities" if family.success is not None or family.law.per_trial else "means"
    return what.replace("difference", f"difference of {of}").replace("ratio", f"ratio of {of}")


def _mark(ax: Axes, timeline: Timeline, t: np.ndarray, differs: np.ndarray, number: int) -> bool:
    """Draw a bar along the foot of a panel, under the locations that differ; tell if any does."""
    t = timeline.axis.to_number(t)
    edges = timeline.place(cell_edges(t, t[0], t[-1]))
    ends = np.flatnonzero(np.diff(differs, prepend=False, append=False)).reshape(-1, 2)
    height = _BAR * (number + 0.5)
    for start, stop in edges[ends]:
        ax.axvspan(start, stop, height, height + 0.7 * _BAR, color=pen(number)["color"], lw=0)
    return bool(len(ends))


def on_log_scale(axis: Any) -> None:
    """Give a matplotlib axis of ratios plain numbers."""
    span = np.divide(*axis.get_view_interval()[::-1])
    wide = LogLocator(subs=(1, 2, 5) if span < 300 else (1,))
    axis.set_major_locator(wide if span > 8 else MaxNLocator(5, steps=[1, 2, 5, 10]))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())


def _make_room(ax: Axes, share: float) -> None:
    """Leave a share of a panel's height free at its foot."""
    scale = ax.yaxis.get_transform()
    low, high = scale.transform(np.array(ax.get_ylim()))
    ax.set_ylim(*scale.inverted().transform(np.array([low - (high - low) * share, high])))
