"""Heatmaps of the correlation within and between responses."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes

from fdmix.geometry import domains
from fdmix.plots.canvas import LITERAL, Timeline, cell_edges, label, panels
from fdmix.plots.fonts import legible
from fdmix.plots.maps import Map, is_surface
from fdmix.results import Fit
from fdmix.results.fit import draws_of
from fdmix.results.posterior.chunks import computed
from fdmix.results.posterior.locations import quadrature
from fdmix.results.subjects.curves import against

_CELLS = 80  # along one side, for all responses together
_LEAST_CELLS, _MOST_CELLS = 12, 50  # for each response


@legible
def correlation(fit: Fit, group: str | None, intercept: bool, ax: Any) -> np.ndarray:
    """Draw the mean correlation and its probability of being positive, a block for each pair."""
    if is_surface(fit.data):
        return _from_the_middle(fit, group, intercept, ax)
    timeline, names = Timeline(fit.data), fit.data["response"].values.tolist()
    t = _grid(fit.data, timeline, [x.functions.domain for x in draws_of(fit).model.responses])
    draws = fit.correlation(timeline.axis.from_number(t), intercept, group=group)
    sample = ("chain", "draw")
    # A correlation that the model fixes at 0 has no sign, and a missing one is not negative.
    free = (abs(draws) > 0).any(sample)
    positive = (draws > 0).mean(sample).where(free)
    maps = computed(xr.Dataset({"mean": draws.mean(sample, skipna=False), "positive": positive}))
    within = cell_edges(t, timeline.axis.start, timeline.axis.stop)
    edges = np.append(_in_blocks(within[:-1], within, len(names)), len(names))
    side = 3.6 + 0.4 * len(names)
    axes = panels(ax, 2, size=(side + 0.8, side))
    styles = [
        ("mean", f"correlation of the {group or 'latent'} curves", "RdBu_r", -1),
        ("positive", "probability of a positive correlation", "PuOr_r", 0),
    ]
    for panel, (key, title, colors, least) in zip(axes, styles, strict=True):
        values = maps[key].values.reshape(len(edges) - 1, -1)
        palette = colormaps[colors].with_extremes(bad="0.75")
        mesh = panel.pcolormesh(edges, edges, values, cmap=palette, vmin=least, vmax=1)
        mesh.set_rasterized(True)
        panel.figure.colorbar(mesh, ax=panel, shrink=0.7)
        _mark_blocks(panel, timeline, within, names)
        label(panel, x=timeline.label, y=timeline.label, title=title)
    return axes


def _from_the_middle(fit: Fit, group: str | None, intercept: bool, ax: Any) -> np.ndarray:
    """Draw the correlation of each response's middle point with all points of every response."""
    draws, canvas = draws_of(fit), Map(fit.data)
    (t, weights), responses = quadrature(draws), draws.model.responses
    axes = canvas.panels(ax, len(responses), draws.model.n_curves)
    curves = [p for p, response in enumerate(responses) if not response.once]
    for p, (row, own) in enumerate(zip(axes, weights, strict=True)):
        middle = t[own > 0][domains.nearest(t[own > 0], np.array([own @ t / own.sum()]))[1]]
        values = against(draws, p, middle, t, group, intercept=intercept)[curves]
        where = "" if responses[p].once else f" at {canvas.axis.words(middle, 3)[0]}"
        what = f"{group or 'latent'} correlation with {responses[p].name}{where}"
        canvas.row(row, [t] * len(row), values, what, 0)
        for panel, q in zip(row, curves, strict=True):
            label(panel, title=responses[q].name)
    return axes


def _grid(data: xr.Dataset, timeline: Timeline, ranges: list[domains.Domain]) -> np.ndarray:
    """Return the data's own locations if they are few, and else equally spaced ones."""
    most = int(np.clip(_CELLS // data.sizes["response"], _LEAST_CELLS, _MOST_CELLS))
    t = timeline.axis.locations(data)
    t = np.unique(t[~np.isnan(t)])
    return t if len(t) <= most else domains.spanning(np.clip(ranges, t[0], t[-1]).tolist(), most)


def _in_blocks(t: np.ndarray, edges: np.ndarray, n_blocks: int) -> np.ndarray:
    """Return where locations lie in each of a row of blocks that are 1 wide."""
    return np.add.outer(np.arange(n_blocks), (t - edges[0]) / np.ptp(edges)).ravel()


def _mark_blocks(ax: Axes, timeline: Timeline, edges: np.ndarray, names: list[str]) -> None:
    count = len(names)
    t, words = timeline.ticks(max(2, 6 // count))
    ticks, words = _in_blocks(t, edges, count), list(words) * count
    crowded = sum(len(word) + 1 for word in words) > 36
    ax.set_xticks(ticks, words, fontsize="small", rotation=90 * crowded)
    ax.set_yticks(ticks, words, fontsize="small")
    middles, long = np.arange(count) + 0.5, count * max(map(len, names)) > 36
    top, right = ax.secondary_xaxis("top"), ax.secondary_yaxis("right")
    top.set_ticks(middles, names, rotation=90 * long, **LITERAL)
    right.set_ticks(middles, names, rotation=0 if long else 270, va="center", **LITERAL)
    for side in (top, right):
        side.tick_params(length=0)
    for border in range(1, count):
        ax.axhline(border, color="white", linewidth=2)
        ax.axvline(border, color="white", linewidth=2)
    ax.set(aspect="equal", xlim=(0, count), ylim=(0, count))
