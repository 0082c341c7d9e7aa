"""An event: survival over Kaplan and Meier's estimate, hazard ratios, and calibration."""

from textwrap import shorten
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import FixedLocator

from fdmix.model.pieces import Tally
from fdmix.plots.answers import name_curves, on_log_scale, title_of
from fdmix.plots.canvas import (
    COLORS,
    LITERAL,
    MOST_LEVELS,
    Timeline,
    label,
    label_result,
    legend,
    named_curves,
    panels,
    pen,
)
from fdmix.plots.estimates import forest
from fdmix.plots.fonts import legible
from fdmix.results.event.hazards import outcomes_of
from fdmix.results.population.whom import Population, belong
from fdmix.results.posterior.draws import Draws


@legible
def survival(
    draws: Draws, summary: xr.Dataset, band: str, subgroups: list[Population], ax: Any
) -> Axes:
    """Draw a summary (*by, t) of survival, with Kaplan and Meier's and the numbers at risk."""
    timeline, outcomes = Timeline(draws.data), outcomes_of(draws)
    entry, time = outcomes.entry, outcomes.time
    (panel,) = axes = panels(ax, 1, size=(5.2, 3.3))
    entries = {
        name or "model": timeline.curve(panel, own, k)
        for k, (name, own) in enumerate(named_curves(summary))
    }
    everyone, members = np.arange(len(time)), {}
    for k, (name, who) in enumerate(zip(list(entries), subgroups, strict=False)):
        own = belong(draws, draws.data, who.among, everyone, np.full(len(time), entry.min()))
        members[name] = own = own & (time > entry)
        if own.any():
            tally = Tally.of(outcomes.of_subjects(own))
            t, share = np.r_[entry.min(), tally.t, time[own].max()], np.r_[1, tally.survival]
            style = {"where": "post", "color": pen(k)["color"], "linewidth": 0.7}
            steps = panel.step(timeline.place(t), np.r_[share, share[-1]], **style)
            entries.setdefault("Kaplan-Meier", steps[0])
    panel.set_ylim(0, 1.02)
    label_result(panel, "share event-free", band, summary.attrs)
    by = summary["estimate"].dims[:-1]
    name_curves(axes, entries, title_of(draws, str(by[0])) if len(by) == 1 else "")
    if 0 < len(members) <= MOST_LEVELS:
        ends = (np.asarray(panel.xaxis.convert_units(timeline.place(x))) for x in (entry, time))
        _numbers_at_risk(panel, members, *ends)
        if ax is None:
            panel.figure.set_figheight(3.5 + 0.2 * len(members))
    return panel


def _numbers_at_risk(ax: Axes, members: dict[str, np.ndarray], *ends: np.ndarray) -> None:
    """Write under each tick how many of each subgroup are at risk, between their two `ends`."""
    entry, time = ends
    ticks = ax.get_xticks()
    ticks = ticks[(ax.get_xlim()[0] <= ticks) & (ticks <= ax.get_xlim()[1])]
    ax.xaxis.set_major_locator(FixedLocator(ticks.tolist()))
    style: dict[str, Any] = {"textcoords": "offset points", "fontsize": "small", **LITERAL}
    ax.annotate("Number at risk", (0, 0), (0, -46), xycoords="axes fraction", **style)
    for k, (name, own) in enumerate(members.items()):
        style["color"], below = pen(k)["color"], -60 - 13 * k
        if len(members) > 1:
            words = shorten(name, 20, placeholder="...")
            ax.annotate(words, (0, 0), (-12, below), xycoords="axes fraction", ha="right", **style)
        for t in ticks:
            count = np.sum(own & (entry <= max(t, entry.min())) & (t <= time))
            place = ax.get_xaxis_transform()
            ax.annotate(f"{count:,}", (t, 0), (0, below), xycoords=place, ha="center", **style)


@legible
def hazard_ratios(summary: xr.Dataset, band: str, ax: Any) -> np.ndarray:
    """Draw a summary (cause, term) as a forest for each cause."""
    width = min(4.4 + 0.08 * max(map(len, summary["term"].values)), 12)
    axes = panels(ax, summary.sizes["cause"], size=(width, 1.2 + 0.28 * summary.sizes["term"]))
    for panel, cause in zip(axes, summary["cause"].values, strict=True):
        forest(panel, summary.sel(cause=cause), null=1)
        panel.set_xscale("log")
        on_log_scale(panel.xaxis)
        label(panel, x=f"hazard ratio per unit, {band}\nadjusted for the other rows", title=cause)
    return axes


@legible
def calibration(scores: pd.DataFrame, *, ax: Any = None) -> np.ndarray:
    """Plot held-out risks against the share who had the event, and return the axes (row).

    Subjects are binned by risk. Shares are weighted for censoring, with Wilson's 95% intervals.

    Parameters
    ----------
    scores : DataFrame
        From `fdmix.cross_validate` with an event.
    ax : Axes or array of Axes, optional
        One for each of its rows that scores a risk.
    """
    found = getattr(scores, "attrs", {}).get("calibration", {})
    if not (rows := [name for name in found if name in scores.index]):
        raise ValueError("scores must be the result of fdmix.cross_validate(data, event=...).")
    axes = panels(ax, len(rows), size=(3.3, 3.1))
    for panel, name in zip(axes, rows, strict=True):
        risk, share, size = (
            np.array(found[name][key]) for key in ("predicted", "observed", "size")
        )
        extra = 1.96**2 / size
        reach = np.sqrt(extra * share * (1 - share) + extra**2 / 4)
        lower, upper = ((share + extra / 2 + sign * reach) / (1 + extra) for sign in (-1, 1))
        ideal = panel.axline((0, 0), slope=1, color="0.6", linewidth=0.8)
        panel.vlines(risk, lower, upper, color=COLORS[0])
        (dots,) = panel.plot(risk, share, "o", color=COLORS[0], markersize=4)
        top = 1.05 * max(upper.max(), risk.max())
        panel.set(xlim=(-0.02 * top, top), ylim=(-0.02 * top, top))
        label(panel, x="held-out risk", y="share with the event", title=name)
    legend(axes[0], {"observed, 95% interval": dots, "calibrated": ideal}, fontsize="x-small")
    return axes
