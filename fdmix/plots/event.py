"""An event: survival over Kaplan and Meier's estimate, hazard ratios, and calibration."""

from textwrap import fill
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from fdmix.plots.answers import name_curves, on_log_scale
from fdmix.plots.canvas import (
    COLORS,
    LABEL_WIDTH,
    Timeline,
    label,
    legend,
    named_curves,
    panels,
    pen,
    whose,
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
    """Draw a summary (*by, t) of survival, over Kaplan and Meier's for any `subgroups`."""
    from statsmodels.duration.survfunc import SurvfuncRight  # which takes a second to import

    timeline, (entry, time, cause, causes) = Timeline(draws.data), outcomes_of(draws)
    (panel,) = axes = panels(ax, 1, size=(5.2, 3.3))
    entries = {
        name or "model": timeline.curve(panel, own, k)
        for k, (name, own) in enumerate(named_curves(summary))
    }
    everyone = np.arange(len(time))
    for k, who in enumerate(subgroups):
        own = belong(draws, draws.data, who.among, everyone, np.full(len(time), entry.min())) & (
            time > entry
        )
        if own.any():
            late = entry[own] if np.ptp(entry[own]) else None
            curve = SurvfuncRight(time[own], cause[own] >= 0, late)
            t, share = (
                np.r_[entry.min(), curve.surv_times, time[own].max()],
                np.r_[1, curve.surv_prob],
            )
            style = {"where": "post", "color": pen(k)["color"], "linewidth": 0.7}
            steps = panel.step(timeline.place(t), np.r_[share, share[-1]], **style)
            entries.setdefault("Kaplan-Meier", steps[0])
    panel.set_ylim(0, 1.02)
    what = fill(f"share free of {' and '.join(causes)}, {band}", LABEL_WIDTH)
    label(panel, y=f"{what}\n{whose(summary.attrs)}")
    by = summary["estimate"].dims[:-1]
    name_curves(axes, entries, str(by[0]) if len(by) == 1 else "")
    return panel


@legible
def hazard_ratios(summary: xr.Dataset, band: str, ax: Any) -> np.ndarray:
    """Draw a summary (cause, term) as a forest for each cause."""
    width = min(4.4 + 0.08 * max(map(len, summary["term"].values)), 12)
    axes = panels(ax, summary.sizes["cause"], size=(width, 1.2 + 0.28 * summary.sizes["term"]))
    for panel, cause in zip(axes, summary["cause"].values, strict=True):
        forest(panel, summary.sel(cause=cause), null=1)
        panel.set_xscale("log")
        on_log_scale(panel.xaxis)
        label(panel, x=f"hazard ratio per unit, {band}\naveraged over those at risk", title=cause)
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
