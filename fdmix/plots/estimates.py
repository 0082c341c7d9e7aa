"""Estimates with their intervals: means, effects, coefficients and the subjects' curves."""

from textwrap import fill
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from fdmix.data import families_of, observed
from fdmix.data.cells import suggest
from fdmix.families import Family
from fdmix.plots.canvas import (
    BESIDE,
    COLORS,
    LITERAL,
    Timeline,
    is_yes_no,
    label,
    legend,
    mark_levels,
    panels,
    percent,
    response_label,
    zero_line,
)
from fdmix.plots.fonts import legible
from fdmix.results import Fit, interval
from fdmix.specs import plain

_SHOWN_SUBJECTS = 4


@legible
def mean(data: xr.Dataset, summary: xr.Dataset, band: str, latent: bool, ax: Any) -> np.ndarray:
    """Draw a summary (response, t) of the mean."""
    timeline, families = Timeline(data), families_of(data)
    axes = panels(ax, len(families))
    for panel, (name, family) in zip(axes, families.items(), strict=True):
        timeline.curve(panel, summary.sel(response=name))
        what = "latent mean" if latent else "probability" if is_yes_no(family) else "mean"
        title = _latent_label(data, name, family) if latent else response_label(data, name)
        label(panel, y=f"{what}, {band}", title=title)
        if not (latent or is_yes_no(family)):
            mark_levels(panel.yaxis, family)
    return axes


@legible
def effect(data: xr.Dataset, summary: xr.Dataset, band: str, ax: Any) -> np.ndarray:
    """Draw a summary ([level,] response, t) of a covariate's effect."""
    if "level" not in summary.dims:
        summary = summary.expand_dims("level")
    timeline, families = Timeline(data), families_of(data)
    axes = panels(ax, len(families))
    for panel, (name, family) in zip(axes, families.items(), strict=True):
        own = summary.sel(response=name)
        lines = [timeline.curve(panel, own.isel(level=k), k) for k in range(own.sizes["level"])]
        zero_line(panel)
        y = fill(f"{summary.attrs['long_name']}, {band}", 28)
        label(panel, y=y, title=_latent_label(data, name, family))
        if not (own["lower"].any() or own["upper"].any()):
            panel.text(
                0.5, 0.6, "fixed at 0 by the formula", ha="center", transform=panel.transAxes
            )
    if "level" in summary.coords:
        legend(axes[-1], dict(zip(map(str, summary["level"].values), lines, strict=True)), **BESIDE)
    return axes


@legible
def shares(data: xr.Dataset, summary: xr.Dataset, band: str, ax: Any) -> np.ndarray:
    """Draw a summary (response, source, t) of the shares of the variance."""
    timeline, families = Timeline(data), families_of(data)
    axes = panels(ax, len(families))
    for panel, (name, family) in zip(axes, families.items(), strict=True):
        own = summary.sel(response=name)
        lines = [timeline.curve(panel, own.isel(source=k), k) for k in range(own.sizes["source"])]
        panel.set_ylim(0, 1)
        panel.yaxis.set_major_formatter(PercentFormatter(1))
        label(panel, y=f"share of variance, {band}", title=_latent_label(data, name, family))
    legend(axes[-1], dict(zip(summary["source"].values.tolist(), lines, strict=True)), **BESIDE)
    return axes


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
        _forest(panel, summary.sel(response=name).dropna("term"))
        x = f"coefficient, {percent(prob)} interval"
        label(panel, x=x, title=_latent_label(fit.data, name, family))
    return axes


def _plain_terms(terms: xr.DataArray) -> list[str]:
    """Return the columns outside smooth terms, and the intercept only if there is no other."""
    single = terms.values[~terms["penalised"].values].tolist()
    return [column for column in single if column != "Intercept"] or single or terms.values.tolist()


def _forest(ax: Axes, summary: xr.Dataset) -> None:
    estimate, lower, upper = (summary[key].values for key in ("estimate", "lower", "upper"))
    rows = np.arange(len(estimate))
    ax.hlines(rows, lower, upper, color=COLORS[0])
    ax.plot(estimate, rows, "o", color=COLORS[0], markersize=4)
    ax.axvline(0, color="0.6", linewidth=0.8, zorder=0)
    ax.set_yticks(rows, summary["term"].values, **LITERAL)
    ax.set_ylim(max(len(rows), 1) - 0.5, -0.5)
    ax.locator_params("x", nbins=4)
    beside: Any = {"xycoords": ax.get_yaxis_transform(), "textcoords": "offset points"}
    for row, middle, low, high in zip(rows, estimate, lower, upper, strict=True):
        digits = int(np.clip(1 - np.floor(np.log10(high - low or 1)), 0, 15))  # two of the width
        text = f"{middle:z.{digits}f} ({low:.{digits}f}, {high:.{digits}f})"
        ax.annotate(text, (1, row), (6, 0), va="center", fontsize="small", color="0.3", **beside)


@legible
def curves(
    data: xr.Dataset,
    draws: xr.DataArray,
    owner: np.ndarray | None,
    subjects: Any,
    prob: float,
    ax: Any,
) -> np.ndarray:
    """Draw some subjects' curves (chain, draw, subject, response, t) over their observations.

    If the curves are those of groups, `owner` gives each subject's.
    """
    dim = str(draws.dims[2])
    known = draws.indexes[dim].tolist()
    chosen = positions(known[:_SHOWN_SUBJECTS] if subjects is None else subjects, known, dim)
    timeline, families = Timeline(data), families_of(data)
    summary = interval(draws.isel({dim: chosen}), prob)
    axes = panels(ax, len(families), len(chosen), size=(2.7, 2.3))
    noun = draws[dim].attrs.get("long_name", dim)
    style: dict[str, Any] = (
        {"markersize": 5} if owner is None else {"markersize": 2, "alpha": 0.4, "zorder": 1}
    )
    for row, (name, family) in zip(axes, families.items(), strict=True):
        seen = observed(data, name, timeline.axis)
        for k, (panel, subject) in enumerate(zip(row, chosen, strict=True)):
            line = timeline.curve(panel, summary.sel(response=name).isel({dim: k}))
            own = (seen.subject if owner is None else owner[seen.subject]) == subject
            (dots,) = panel.plot(timeline.place(seen.t[own]), seen.y[own], "k.", **style)
            mark_levels(panel.yaxis, family)
            label(panel, title=f"{noun} {known[subject]}")
        _same_height(row)
        label(row[0], y=response_label(data, name))
    legend(axes[0, 0], {"observed": dots, f"expected, {percent(prob)} band": line})
    return axes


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


def _latent_label(data: xr.Dataset, name: str, family: Family) -> str:
    return response_label(data, name) if family.exact else f"{name} (latent scale)"


def _same_height(axes: np.ndarray) -> None:
    limits = np.array([panel.get_ylim() for panel in axes])
    for panel in axes:
        panel.set_ylim(limits.min(), limits.max())
