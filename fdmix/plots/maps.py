"""Results on a surface, as maps."""

from collections.abc import Iterable, Sequence
from textwrap import fill
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm, Normalize

from fdmix.axes.plane import point_columns
from fdmix.data import axis_of
from fdmix.data.ranges import observed_locations
from fdmix.geometry import domains
from fdmix.plots.canvas import LABEL_WIDTH, LITERAL, cell_edges, label, named_curves, panels
from fdmix.results.posterior.tables import rounded

_POOLED = 400  # points


def is_surface(data: xr.Dataset) -> bool:
    """Tell whether data or a result lie on a surface."""
    return bool(point_columns(data))


class Map:
    """Draws over the two axes of the data's surface."""

    def __init__(self, data: xr.Dataset) -> None:
        self.axis = axis_of(data)
        units = (data[name].attrs.get("units") for name in point_columns(data))
        self._labels = [
            f"{name} ({own})" if own else name
            for name, own in zip(self.axis.part_names, units, strict=True)
        ]
        self._seen = None
        if "y" in data.data_vars:
            self._seen = np.unique(np.concatenate([*observed_locations(data, self.axis).values()]))

    def panels(self, ax: Any, *shape: int) -> np.ndarray:
        """Return axes of a size that suits maps."""
        return panels(ax, *shape, size=(3.3, 2.9))

    def row(
        self,
        axes: Iterable[Axes],
        points: Sequence[np.ndarray],
        values: Iterable[np.ndarray],
        what: str,
        null: float | None = None,
    ) -> None:
        """Draw a map in each panel, with one colour bar; two hues meet at any value `null`."""
        known = np.concatenate([x[np.isfinite(x)] for x in values])
        norm = Normalize(known.min(), known.max()) if len(known) else Normalize(0, 1)
        if null is not None:
            norm = CenteredNorm(null, abs(known - null).max(initial=0) or 1)
        for panel, t, own in zip(axes, points, values, strict=True):
            mesh = self._draw(panel, t, own, norm, "viridis" if null is None else "RdBu_r")
        for figure in dict.fromkeys(panel.figure for panel in axes):
            bar = figure.colorbar(mesh, ax=[x for x in axes if x.figure is figure], shrink=0.85)
            bar.set_label(fill(what, LABEL_WIDTH), fontsize="small", **LITERAL)

    def summaries(
        self,
        summary: xr.Dataset,
        titles: Sequence[str],
        what: Sequence[str],
        ax: Any,
        null: Any = None,
    ) -> np.ndarray:
        """Draw `estimate(..., response, t)`, and dots where any band excludes `null`.

        It returns axes (response), or (response, map) if there are other dimensions.
        """
        rows = [list(named_curves(summary.isel(response=p))) for p in range(len(titles))]
        t, dims = self.axis.locations(summary), [*map(str, summary["estimate"].dims)]
        by = f"{dims[0]} " * (len(dims) == 3 and dims[0] not in ("response", "level"))
        axes = self.panels(ax, len(rows), *[len(rows[0])] * (len(rows[0]) > 1))
        for panels_, row, title, text in zip(axes, rows, titles, what, strict=True):
            panels_, dotted = np.atleast_1d(panels_), False
            for panel, (name, own) in zip(panels_, row, strict=True):
                label(panel, title=f"{title}\n{fill(name and by + name, LABEL_WIDTH)}".strip())
                if flat := "lower" in own and _is_flat(own["estimate"].values):
                    low, high = (float(own[end].max()) for end in ("lower", "upper"))
                    ends = (rounded(end, high - low, null or 0) for end in (low, high))
                    _write(panel, "({}, {})".format(*ends), 0.38)
                if null is not None and "lower" in own and not flat:
                    differs = ((own["lower"] > null) | (own["upper"] < null)).values
                    dotted |= self._dots(panel, t, differs)
            text += f"; dots: the {summary.attrs['band']} excludes {null}" if dotted else ""
            self.row(
                panels_, [t] * len(row), [own["estimate"].values for _, own in row], text, null
            )
        return axes

    def _dots(self, ax: Axes, t: np.ndarray, marked: np.ndarray) -> bool:
        shown = marked & self._shown(t)
        size = np.clip(40 / np.sqrt(len(t)), 0.6, 4)
        ax.plot(t[shown].real, t[shown].imag, ".", color="black", markersize=size, zorder=3)
        return bool(shown.any())

    def _shown(self, t: np.ndarray) -> np.ndarray:
        """Return which points lie in the shape that was observed."""
        if self._seen is None:
            return np.ones(len(t), bool)
        return np.isin(t, self._seen) | domains.within_shape(self._seen, t)

    def _draw(
        self, ax: Axes, t: np.ndarray, values: np.ndarray, norm: Normalize, colors: str
    ) -> Any:
        """Give each point of a lattice its cell, and draw other points as discs."""
        style: dict[str, Any] = {"cmap": colors, "norm": norm, "rasterized": True}
        t, values = t[shown := self._shown(t)], values[shown]
        if len(t) > 3 and domains.is_lattice(t) and all(np.ptp(x) for x in domains.parts(t)):
            (x, column), (y, row) = (np.unique(x, return_inverse=True) for x in domains.parts(t))
            table = np.full((len(y), len(x)), np.nan)
            table[row, column] = values
            edges = [cell_edges(z, 1.5 * z[0] - z[1] / 2, 1.5 * z[-1] - z[-2] / 2) for z in (x, y)]
            mesh: Any = ax.pcolormesh(*edges, table, **style)
        else:
            size = np.clip(9000 / max(len(t), 1), 2, 90)
            mesh = ax.scatter(
                t.real, t.imag, size, values, edgecolors="0.6", linewidths=0.3, **style
            )
            ax.update_datalim(np.column_stack(domains.parts(self.axis.domain)))
        if _is_flat(values):  # which a colour alone would not tell
            _write(ax, f"{np.nanmax(values):.3g}", 0.55)
        width, height = domains.parts(self.axis.stop - self.axis.start)
        if height / 3 <= width <= 3 * height:  # likely in the same units
            ax.set_aspect("equal")
        label(ax, x=self._labels[0], y=self._labels[1])
        return mesh


def _is_flat(values: np.ndarray) -> bool:
    known = values[np.isfinite(values)]
    return len(known) > 1 and bool(np.ptp(known) <= 1e-9 * abs(known).max())


def _write(ax: Axes, text: str, height: float) -> None:
    box = {"facecolor": "white", "edgecolor": "none"}
    ax.text(0.5, height, text, ha="center", va="center", transform=ax.transAxes, bbox=box)


def pooled(t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the points at which to average observations at `t`, and each observation's."""
    distinct, place = np.unique(t, return_inverse=True)
    centres = domains.thinned(distinct, min(_POOLED, max(len(t) // 20, 25)))
    used, place = np.unique(domains.nearest(centres, distinct)[1][place], return_inverse=True)
    return centres[used], place


def averaged(
    t: np.ndarray, values: np.ndarray, *, pool: bool = True
) -> tuple[np.ndarray, np.ndarray]:
    """Return the `pooled` or the distinct points, and the mean of the values at each."""
    if not len(t):
        return t, values
    points, place = pooled(t) if pool else np.unique(t, return_inverse=True)
    return points, np.bincount(place, values) / np.bincount(place)
