"""What all plots share: panels, colours, bands, and labels in the user's words."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from datetime import timedelta
from textwrap import fill
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.ticker import MaxNLocator

from fdmix.axes.zones import clock_of
from fdmix.data import TimeAxis
from fdmix.data.dataset import response_title, response_units
from fdmix.families import Family
from fdmix.results.population.contrasts import as_text

# Okabe and Ito's palette, which stays distinct under each kind of colour blindness.
COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_DASHES = ("-", "--", "-.", ":")
# Matplotlib would otherwise read a name with two dollar signs as a formula, or hand it to TeX.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
BESIDE: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1)}
_PER_DAY = {"days": 1, "hours": 24, "minutes": 1440, "seconds": 86400}
LABEL_WIDTH = 34  # characters along the side of a panel
_SMALL_WIDTH = 45  # the same in the smaller type of a label with several lines
MOST_LEVELS = 8  # on an axis or in a legend
_TITLE_WIDTH = 44
_MAX_PANELS = 400
_MOST_CURVES = 24
_SHORT_LABEL = 8  # characters
_PAGE_WIDTH = 13.6  # inches


def panels(ax: Any, *shape: int, size: tuple[float, float] = (3.8, 2.9)) -> np.ndarray:
    """Return the user's axes, or new ones, as an array of `shape`; one long row is wrapped."""
    count = int(np.prod(shape))
    if ax is not None:
        given = np.array(ax, dtype=object)
        if not all(isinstance(item, Axes) for item in given.flat):
            raise TypeError(f"ax must be matplotlib axes, as from plt.subplots, not {ax!r}.")
        if given.size != count:
            layout = " by ".join(map(str, shape))
            raise ValueError(f"This plot needs {layout} axes, but ax holds {given.size}.")
        return given.reshape(shape)
    if count > _MAX_PANELS:
        raise ValueError(f"{count:,} panels are over the limit of {_MAX_PANELS}. Select fewer.")
    lines = -(-count // int(_PAGE_WIDTH / size[0]))
    columns = shape[1] if len(shape) == 2 else -(-count // lines)
    rows = -(-count // columns)
    figure = plt.figure(figsize=(size[0] * columns + 0.6, size[1] * rows), layout="constrained")
    axes = [figure.add_subplot(rows, columns, k + 1) for k in range(count)]
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
    return np.array(axes, dtype=object).reshape(shape)


def pen(number: int) -> dict[str, Any]:
    """Return the colour and dashes of one among several lines."""
    return {"color": COLORS[number % len(COLORS)], "linestyle": _DASHES[number % len(_DASHES)]}


def label(ax: Axes, *, x: str = "", y: str = "", title: str = "") -> None:
    """Set the labels that are given, as plain text."""
    for write, text in ((ax.set_xlabel, x), (ax.set_ylabel, y)):
        if text:
            write(text, **(LITERAL | {"fontsize": "small"} if "\n" in text else LITERAL))
    if title:
        ax.set_title(title, fontsize="medium", **LITERAL)


def legend(ax: Axes, entries: dict[str, Any], **options: Any) -> None:
    """Name each artist of `entries`, in plain text."""
    style: dict[str, Any] = {"fontsize": "small", "framealpha": 0.8, "edgecolor": "none"}
    # Names are put in afterwards: matplotlib may skip one that starts with an underscore.
    box = ax.legend([*entries.values()], ["name"] * len(entries), **(style | options))
    for text, name in zip(box.get_texts(), entries, strict=True):
        text.set_text(name)
    for text in [*box.get_texts(), box.get_title()]:
        text.set(**LITERAL)


def zero_line(ax: Axes) -> None:
    """Mark where a curve changes sign."""
    ax.axhline(0, color="0.6", linewidth=0.8, zorder=0)


def percent(prob: float) -> str:
    """Return a probability as in 95%."""
    return f"{100 * prob:g}%"


def response_label(data: xr.Dataset, name: str) -> str:
    """Return a response's name, with its units if they are known."""
    title, units = response_title(data, name), response_units(data, name)
    return _wrapped(f"{title} ({units})" if units else title)


def _wrapped(text: str) -> str:
    return fill(text, _TITLE_WIDTH) if len(text) > _TITLE_WIDTH else text


def mark_levels(axis: Any, family: Family) -> None:
    """Put a family's labels, if it has any, on a matplotlib axis of its values.

    Of many levels, it marks a few among those that have been drawn.
    """
    values = np.array(list(family.categories))
    if len(values) > MOST_LEVELS:
        first, last = np.searchsorted(values, np.sort(axis.get_view_interval()))
        values = values[max(first - 1, 0) : last + 1]
        values = values[:: -(-len(values) // MOST_LEVELS)]
    if labels := [str(family.categories[value]) for value in values]:
        axis.set_ticks(values, labels, **LITERAL)
        if axis.axis_name == "x" and len(labels) * max(map(len, labels)) > _TITLE_WIDTH:
            plt.setp(axis.get_ticklabels(), rotation=30, ha="right", rotation_mode="anchor")


def is_yes_no(family: Family) -> bool:
    """Tell whether a family's levels are 0 and 1, which need no labels."""
    return list(family.categories.values()) == [0, 1]


def scale_label(data: xr.Dataset, name: str, family: Family, *, latent: bool) -> str:
    """Return a panel's title: the response, with its scale or its event."""
    if latent and not family.exact:
        return _wrapped(f"{response_title(data, name)} (latent scale)")
    if is_yes_no(family) and family.success != 1:
        return _wrapped(f"{response_title(data, name)} = {family.success}")
    return response_label(data, name)


def whose(attrs: Mapping[Any, Any]) -> str:
    """Return the lines of a label that say who a result is averaged over, and what is held."""
    who = str(attrs["averaged_over"]).partition(", with their own")[0]
    if str(attrs.get("population", "")).endswith("left"):
        who += ", had nobody left"
    if "held_at" in attrs:
        who += f", at {attrs['held_at']}"
    lines = fill(f"averaged over {who}".replace(" = ", "\0=\0"), _SMALL_WIDTH, max_lines=4)
    return lines.replace("\0", " ")  # no line ends between a name and its value


def label_result(ax: Axes, what: str, band: str, attrs: Mapping[Any, Any], title: str = "") -> None:
    """Label a result's panel. Without a `band`, a caption has the details.

    Who is averaged over stands beside the axis if two lines hold it all, and else in the title.
    """
    if not band:
        return label(ax, y=what, title=title)
    who = whose(attrs)
    for lines in (f"{what}, {band}", who), (what, f"{band}, {who}"):
        if "\n" not in who and max(map(len, lines)) <= _SMALL_WIDTH:
            return label(ax, y="\n".join(lines), title=title)
    return label(ax, y=f"{fill(what, _SMALL_WIDTH)},\n{band}", title=f"{title}\n{who}".strip())


def cell_edges(t: np.ndarray, start: float, stop: float) -> np.ndarray:
    """Return the edges of the cells that lie around increasing locations and fill a range."""
    margin = 0.5 * (start == stop)
    return np.r_[start - margin, (t[1:] + t[:-1]) / 2, stop + margin]


def named_curves(summary: xr.Dataset) -> Iterator[tuple[str, xr.Dataset]]:
    """Yield one response's curves, each with its name."""
    dims = [dim for dim in summary["estimate"].dims if dim != "t"]
    if (count := int(np.prod([summary.sizes[dim] for dim in dims]))) > _MOST_CURVES:
        raise ValueError(
            f"{count:,} curves are too many for one panel, whose limit is {_MOST_CURVES}. Choose "
            "fewer values with a dict, as in by={'arm': ['a', 'b']}."
        )
    for place in itertools.product(*(range(summary.sizes[dim]) for dim in dims)):
        own = summary.isel(dict(zip(dims, place, strict=True)))
        words = (f"{dim} " * (dim != "contrast") + as_text(own[dim].item()) for dim in dims)
        yield ", ".join(words).replace(f"{dims[0]} ", "", len(dims) == 1) if dims else "", own


def _can_be_dated(axis: TimeAxis) -> bool:
    """Tell whether an axis with its margins stays within matplotlib's years, 1 to 9999."""
    margin = 0.1 * (axis.stop - axis.start) + 1
    first, last = axis.from_number([axis.start - margin, axis.stop + margin]).astype("M8[D]")
    return bool(np.datetime64("0001-01-01") <= first and last <= np.datetime64("9999-12-31"))


class Timeline:
    """Draws along the user's locations: numbers, dates, or durations in a unit that suits them."""

    def __init__(self, data: xr.Dataset) -> None:
        self.axis = TimeAxis.of(data)
        named = replace(self.axis, name=str(data["t"].attrs.get("title", self.axis.name)))
        self.label, self._factor = named.label, 1
        self._clock = clock_of(self.axis.zone)
        if self._clock.utcoffset(None) != timedelta(0):
            self.label = f"{named.name} ({self.axis.zone})"
        if self.axis.kind == "durations":
            span = self.axis.stop - self.axis.start
            unit = next((unit for unit, n in _PER_DAY.items() if span * n >= 3), "seconds")
            self.label, self._factor = f"{named.name} ({unit})", _PER_DAY[unit]
        self._dated = self.axis.kind == "dates" and _can_be_dated(self.axis)
        if self.axis.kind == "dates" and not self._dated:
            self.label = f"{named.name} (days from {str(self.axis.origin).partition('T')[0]})"

    def place(self, numbers: np.ndarray) -> np.ndarray:
        """Return numeric locations as values that matplotlib can draw."""
        if self._dated:
            return self.axis.from_number(numbers)
        return numbers * self._factor

    def mark(self, ax: Axes) -> None:
        """Label the horizontal axis."""
        label(ax, x=self.label)
        if self._dated:
            locator = AutoDateLocator(self._clock, minticks=3, maxticks=7)
            ax.xaxis.set_major_locator(locator)
            ax.xaxis.set_major_formatter(ConciseDateFormatter(locator, self._clock))
            ax.tick_params("x", labelsize="small")
            if len(self.label) > _SHORT_LABEL:  # make room for the day or year beside it
                ax.xaxis.labelpad = 1.5 * plt.rcParams["font.size"]

    def ticks(self, most: int) -> tuple[np.ndarray, Sequence[str]]:
        """Return a few round locations inside the range, as numbers and as text."""
        ends = np.array([self.axis.start, self.axis.stop])
        if self._dated:
            numbers = np.unique(np.linspace(ends[0], ends[1], 2 * most + 1)[1::2])
            unit: Any = "D" if np.ptp(ends) > 2 * most else "m"
            local = pd.DatetimeIndex(self.place(numbers), tz="UTC").tz_convert(self._clock)
            dates = np.datetime_as_string(local.tz_localize(None).to_numpy(), unit)
            return numbers, [date.replace("T", " ") for date in dates]
        numbers = np.asarray(MaxNLocator(most + 1).tick_values(*self.place(ends))) / self._factor
        margin = 0.06 * np.ptp(ends)
        numbers = numbers[(ends[0] + margin < numbers) & (numbers < ends[1] - margin)]
        numbers = numbers if len(numbers) else ends.mean(keepdims=True)
        return numbers, [f"{x:.10g}" for x in self.place(numbers)]

    def curve(self, ax: Axes, summary: xr.Dataset, number: int = 0) -> Any:
        """Draw `estimate(t)`, within `lower` and `upper` if it has them; return the line."""
        t, style = self.place(self.axis.locations(summary)), pen(number)
        alone = len(t) == 1
        if "lower" in summary:
            ends = summary["lower"].values, summary["upper"].values
            shade = ax.vlines if alone else ax.fill_between
            shade(t, *ends, color=style["color"], alpha=0.2, linewidth=6 * alone)
        (line,) = ax.plot(t, summary["estimate"].values, marker="o" if alone else "", **style)
        self.mark(ax)
        return line
