"""The observations themselves."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes

from fdmix.data import Observed, families_of, observed, validate
from fdmix.families import Family
from fdmix.plots.canvas import (
    BESIDE,
    COLORS,
    Timeline,
    is_yes_no,
    label,
    legend,
    panels,
    response_label,
)
from fdmix.plots.fonts import legible
from fdmix.results.locations import stretches

_SHOWN_SUBJECTS = 30
_FEW_LOCATIONS = 50
_FEW_VISITS = 15


@legible
def data(data: xr.Dataset, *, ax: Any = None) -> np.ndarray:
    """Plot each response along t, and return the axes (response).

    Numbers show as the curves of up to 30 subjects under the mean of all, and categories as
    shares. Scattered locations are pooled into stretches with equally many observations.

    Parameters
    ----------
    data : Dataset
        From `from_dataframe`, `read_table`, `from_xarray` or `simulate`.
    ax : Axes or array of Axes, optional
        One for each response.
    """
    data = validate(data)
    timeline, families = Timeline(data), families_of(data)
    axes = panels(ax, len(families))
    for panel, (name, family) in zip(axes, families.items(), strict=True):
        seen = observed(data, name, timeline.axis)
        label(panel, title=name)
        if not len(seen.y):
            panel.text(0.5, 0.5, "no observations", ha="center", transform=panel.transAxes)
        elif is_yes_no(family):
            _mean(panel, timeline, seen)
            panel.set(ylim=(-0.03, 1.03), ylabel="observed share of events")
        elif family.categories:
            _shares(panel, timeline, seen, family)
        else:
            entries = _subjects(panel, timeline, seen)
            legend(panel, entries | {"mean of all": _mean(panel, timeline, seen)})
            label(panel, y=response_label(data, name))
        timeline.mark(panel)
    return axes


def _mean(ax: Axes, timeline: Timeline, seen: Observed) -> Any:
    t, group = stretches(seen.t)
    means = np.bincount(group, seen.y) / np.bincount(group)
    marker = "o" if len(t) <= _FEW_LOCATIONS else ""
    return ax.plot(timeline.place(t), means, color=COLORS[0], marker=marker, markersize=3.5)[0]


def _subjects(ax: Axes, timeline: Timeline, seen: Observed) -> dict[str, Any]:
    """Draw subjects from all over the list, and return their legend entry."""
    subjects = np.unique(seen.subject)
    shown = subjects[np.unique(np.linspace(0, len(subjects) - 1, _SHOWN_SUBJECTS).astype(int))]
    for subject in shown:
        own = seen.subject == subject
        marker = "." if own.sum() <= _FEW_VISITS else ""
        t, y = timeline.place(seen.t[own]), seen.y[own]
        (line,) = ax.plot(t, y, color="0.7", linewidth=0.6, marker=marker, markersize=2.5)
    return {f"{len(shown)} of {len(subjects):,} subjects": line}


def _shares(ax: Axes, timeline: Timeline, seen: Observed, family: Family) -> None:
    t, group = stretches(seen.t)
    counts = np.zeros((len(family.categories), len(t)))
    np.add.at(counts, (family.codes(seen.y), group), 1)
    edges = cell_edges(t, seen.t.min(), seen.t.max())
    shares = counts / counts.sum(axis=0)
    colors = colormaps["cividis_r"](np.linspace(0, 1, len(counts)))
    layers = ax.stackplot(
        timeline.place(edges), np.c_[shares, shares[:, -1]], colors=colors, step="post"
    )
    entries = zip(map(str, family.categories.values()), layers, strict=True)
    legend(ax, dict(reversed(list(entries))), handlelength=1, **BESIDE)
    ax.set(ylim=(0, 1), ylabel="observed share", xmargin=0)


def cell_edges(t: np.ndarray, start: float, stop: float) -> np.ndarray:
    """Return the edges of the cells that lie around increasing locations and fill a range."""
    margin = 0.5 * (start == stop)
    return np.r_[start - margin, (t[1:] + t[:-1]) / 2, stop + margin]
