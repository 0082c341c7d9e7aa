"""Estimates with their intervals: effects, shares and coefficients."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from fdmix.data import families_of
from fdmix.plots.canvas import (
    BESIDE,
    COLORS,
    LITERAL,
    Timeline,
    label,
    label_result,
    legend,
    panels,
    pen,
    percent,
    scale_label,
    zero_line,
)
from fdmix.plots.fonts import legible
from fdmix.plots.maps import Map, is_surface
from fdmix.results import Fit, interval
from fdmix.results.posterior.tables import rounded
from fdmix.specs import plain
from fdmix.tables.cells import suggest

_DRAWN, _MAPPED = 40, 4  # groups


@legible
def effect(data: xr.Dataset, summary: xr.Dataset, band: str, ax: Any) -> np.ndarray:
    """Draw a summary ([level,] response, t) of a covariate's effect."""
    if is_surface(data):
        return _maps(data, summary.assign_attrs(band=band), summary.attrs["long_name"], ax, 0)
    if "level" not in summary.dims:
        summary = summary.expand_dims("level")
    timeline, families = Timeline(data), families_of(data)
    axes = panels(ax, len(families))
    for panel, (name, family) in zip(axes, families.items(), strict=True):
        own = summary.sel(response=name)
        lines = [timeline.curve(panel, own.isel(level=k), k) for k in range(own.sizes["level"])]
        zero_line(panel)
        title = scale_label(data, name, family, latent=True)
        label_result(panel, summary.attrs["long_name"], band, summary.attrs, title)
        if not (own["lower"].any() or own["upper"].any()):
            panel.text(
                0.5, 0.6, "fixed at 0 by the formula", ha="center", transform=panel.transAxes
            )
    if "level" in summary.coords:
        legend(axes[-1], dict(zip(map(str, summary["level"].values), lines, strict=True)), **BESIDE)
    return axes


@legible
def group_effects(
    data: xr.Dataset, each: xr.DataArray, summary: xr.Dataset, band: str, ax: Any
) -> np.ndarray:
    """Draw the groups' mean effects (group, [level,] response, t) over the population's summary."""
    dim = str(each.dims[0])
    if is_surface(data):
        first = each.isel({dim: slice(_MAPPED)}).to_dataset(name="estimate")
        return _maps(data, first, summary.attrs["long_name"], ax, None)
    axes, timeline = effect(data, summary, band, ax), Timeline(data)
    t, count = timeline.place(timeline.axis.to_number(each["t"].values)), each.sizes[dim]
    shown = each.isel({dim: np.unique(np.linspace(0, count - 1, _DRAWN).astype(int))})
    shown = shown if "level" in shown.dims else shown.expand_dims("level")
    for panel, name in zip(axes, each["response"].values, strict=True):
        for k, own in enumerate(shown.sel(response=name).transpose("level", "t", dim).values):
            lines = panel.plot(t, own, color=pen(k)["color"], linewidth=0.7, alpha=0.5)
    if shown.sizes["level"] == 1:
        some = f"{len(lines)} of {count:,}: " * (len(lines) < count)
        entries = {"population": axes[-1].lines[0], f"{some}each {dim}": lines[0]}
        legend(axes[-1], entries, **BESIDE)
    return axes


@legible
def shares(data: xr.Dataset, summary: xr.Dataset, band: str, ax: Any) -> np.ndarray:
    """Draw a summary (response, source, t) of the shares of the variance."""
    if is_surface(data):
        return _maps(data, summary, "share of variance", ax, None)
    timeline, families = Timeline(data), families_of(data)
    axes = panels(ax, len(families))
    for panel, (name, family) in zip(axes, families.items(), strict=True):
        own = summary.sel(response=name)
        lines = [timeline.curve(panel, own.isel(source=k), k) for k in range(own.sizes["source"])]
        panel.set_ylim(0, 1)
        panel.yaxis.set_major_formatter(PercentFormatter(1))
        label(
            panel,
            y=f"share of variance, {band}",
            title=scale_label(data, name, family, latent=True),
        )
    legend(axes[-1], dict(zip(summary["source"].values.tolist(), lines, strict=True)), **BESIDE)
    return axes


def _maps(data: xr.Dataset, summary: xr.Dataset, what: str, ax: Any, null: Any) -> np.ndarray:
    titles = [scale_label(data, *pair, latent=True) for pair in families_of(data).items()]
    return Map(data).summaries(summary, titles, [what] * len(titles), ax, null)


@legible
def coefficients(fit: Fit, terms: Any, prob: float, ax: Any) -> np.ndarray:
    """Draw a forest plot for each response, with the numbers beside it."""
    draws, families = fit.coefficients(), families_of(fit.data)
    terms = _plain_terms(draws["term"]) if terms is None else terms
    draws = draws.isel(term=positions(terms, draws["term"].values.tolist(), "term"))
    summary = interval(draws, prob)
    width = min(4 + 0.08 * max(map(len, draws["term"].values)), 12)
    axes = panels(ax, len(families), size=(width, 1.2 + 0.28 * draws.sizes["term"]))
    for panel, (name, family) in zip(axes, families.items(), strict=True):
        forest(panel, summary.sel(response=name).dropna("term"))
        x = f"coefficient, {percent(prob)} interval"
        label(panel, x=x, title=scale_label(fit.data, name, family, latent=True))
    return axes


def _plain_terms(terms: xr.DataArray) -> list[str]:
    """Return the columns outside smooth terms, and the intercept only if there is no other."""
    single = terms.values[~terms["penalised"].values].tolist()
    return [column for column in single if column != "Intercept"] or single or terms.values.tolist()


def forest(ax: Axes, summary: xr.Dataset, null: float = 0) -> None:
    """Draw intervals (term), with the numbers beside them."""
    estimate, lower, upper = (summary[key].values for key in ("estimate", "lower", "upper"))
    rows = np.arange(len(estimate))
    ax.hlines(rows, lower, upper, color=COLORS[0])
    ax.plot(estimate, rows, "o", color=COLORS[0], markersize=4)
    ax.axvline(null, color="0.6", linewidth=0.8, zorder=0)
    ax.set_yticks(rows, summary["term"].values, **LITERAL)
    ax.set_ylim(max(len(rows), 1) - 0.5, -0.5)
    ax.locator_params("x", nbins=4)
    beside: Any = {"xycoords": ax.get_yaxis_transform(), "textcoords": "offset points"}
    for row, middle, low, high in zip(rows, estimate, lower, upper, strict=True):
        text = "{} ({}, {})".format(*(rounded(x, high - low, null) for x in (middle, low, high)))
        ax.annotate(text, (1, row), (6, 0), va="center", fontsize="small", color="0.3", **beside)


def positions(chosen: Any, known: list[Any], noun: str) -> list[int]:
    """Return where one label, or each of several, stands among the `known` ones."""
    chosen = chosen.values if isinstance(chosen, xr.DataArray) else chosen
    labels = list(chosen) if np.ndim(chosen) else [np.asarray(chosen)[()]]
    if not labels:
        raise ValueError(f"Choose at least one {noun}, such as {known[0]!r}.")
    for item in labels:
        if item not in known:
            raise ValueError(f"There is no {noun} {plain(item)!r}. {suggest(item, known)}")
    return [known.index(item) for item in labels]
