"""The observations themselves."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes

from fdmix.data import Observed, axis_of, families_of, scalars_of, slabs, validate
from fdmix.data.covariates import shown_values
from fdmix.families import Family
from fdmix.geometry.spacing import evenly
from fdmix.plots.canvas import (
    BESIDE,
    COLORS,
    MOST_LEVELS,
    Timeline,
    cell_edges,
    is_yes_no,
    label,
    legend,
    mark_levels,
    panels,
    response_label,
)
from fdmix.plots.fonts import legible
from fdmix.plots.maps import Map, averaged, is_surface
from fdmix.results.posterior.locations import stretches

_MOST_CELLS = 2**22
_SHOWN_SUBJECTS = 30
_FEW_LOCATIONS = 50
_FEW_VISITS = 15
_BINS = 25


@legible
def data(data: xr.Dataset, *, ax: Any = None) -> np.ndarray:
    """Plot each response along t, and return the axes (response).

    Numbers show as the curves of up to 30 subjects under the mean of all, and categories as
    shares. Scattered locations are pooled into stretches with equally many observations.
    A surface shows as a map of the means, and a scalar as a histogram.

    Parameters
    ----------
    data : Dataset
        From `from_dataframe`, `read_table`, `from_xarray` or `simulate`.
    ax : Axes or array of Axes, optional
        One for each response.
    """
    data, whose = validate(data, lazy=True), ""
    if slabs.is_large(data):
        count = data.sizes["subject"]
        some = evenly(count, _MOST_CELLS // data["y"][0].size + 1)
        data = slabs.some_subjects(data, some)
        if len(some) < count:
            whose = f", in {len(some):,} of {count:,} subjects"
    families, axis = families_of(data), axis_of(data)
    axes = panels(ax, len(families))
    for panel, (name, family) in zip(axes, families.items(), strict=True):
        seen, what = shown_values(data, name, axis), response_label(data, name)
        what += f" per {family.exposure}" * family.law.per_trial
        label(panel, title=name + whose)
        if not len(seen.y):
            panel.text(0.5, 0.5, "no observations", ha="center", transform=panel.transAxes)
        elif name in scalars_of(data):
            panel.hist(seen.y, bin_edges(seen.y, family), color=COLORS[5], rwidth=0.9)
            mark_levels(panel.xaxis, family)
            label(panel, x=what, y="subjects")
        elif is_surface(data):
            points, means = averaged(seen.t, seen.y)
            what = "share of events" if is_yes_no(family) else f"mean of {what}"
            Map(data).row([panel], [points], [means], f"observed {what}")
        else:
            _curves(panel, Timeline(data), seen, family, what)
    return axes


def _curves(ax: Axes, timeline: Timeline, seen: Observed, family: Family, what: str) -> None:
    if is_yes_no(family):
        _mean(ax, timeline, seen)
        ax.set(ylim=(-0.03, 1.03), ylabel="observed share of events")
    elif family.categories:
        _shares(ax, timeline, seen, family)
    else:
        entries = _subjects(ax, timeline, seen)
        legend(ax, entries | {"mean of all": _mean(ax, timeline, seen)})
        label(ax, y=what)
    timeline.mark(ax)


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
    entries = list(zip(map(str, family.categories.values()), layers, strict=True))
    shown = np.linspace(len(entries) - 1, 0, min(len(entries), MOST_LEVELS)).round().astype(int)
    legend(ax, dict(entries[k] for k in shown), handlelength=1, **BESIDE)
    ax.set(ylim=(0, 1), ylabel="observed share", xmargin=0)


def bin_edges(y: np.ndarray, family: Family) -> np.ndarray:
    """Return the edges of a histogram that suits a response's values."""
    if family.categories:
        x = np.array(list(family.categories))
        return np.r_[1.5 * x[0] - x[1] / 2, (x[1:] + x[:-1]) / 2, 1.5 * x[-1] - x[-2] / 2]
    if (y % 1 == 0).all():  # each bin takes equally many whole numbers
        width = np.ceil((np.ptp(y) + 1) / _BINS)
        return np.arange(y.min() - 0.5, y.max() + width, width)
    return np.histogram_bin_edges(y, _BINS)
