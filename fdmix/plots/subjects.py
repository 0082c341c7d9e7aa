"""Single subjects or groups: their fitted curves, and forecasts for new ones."""

from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from fdmix.data import families_of, scalars_of, slabs
from fdmix.data.covariates import shown_values
from fdmix.families import Family
from fdmix.plots.canvas import (
    COLORS,
    Timeline,
    label,
    legend,
    mark_levels,
    panels,
    percent,
    scale_label,
)
from fdmix.plots.estimates import positions
from fdmix.plots.fonts import legible
from fdmix.plots.maps import Map, averaged, is_surface
from fdmix.results import interval
from fdmix.results.event.risk import risk
from fdmix.results.posterior.draws import Draws
from fdmix.results.posterior.locations import default_locations
from fdmix.results.subjects.newdata import reconcile
from fdmix.results.subjects.prediction import predict

_SHOWN_SUBJECTS = 4


def _chosen(subjects: Any, known: list[Any], noun: str) -> list[int]:
    return positions(known[:_SHOWN_SUBJECTS] if subjects is None else subjects, known, noun)


def _panels(
    data: xr.Dataset, summary: xr.Dataset, dim: str, axes: np.ndarray
) -> Iterator[tuple[Axes, str, Family, int, xr.Dataset]]:
    """Yield each panel with its response, column and summary; label a row once it is drawn."""
    noun = summary[dim].attrs.get("long_name", dim)
    for row, (name, family) in zip(axes, families_of(data).items(), strict=True):
        for k, panel in enumerate(row):
            yield panel, name, family, k, summary.sel(response=name).isel({dim: k})
            mark_levels(panel.yaxis, family)
            label(panel, title=f"{noun} {summary.indexes[dim].tolist()[k]}")
        _same_height(row)
        label(row[0], y=scale_label(data, name, family, latent=False))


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
    chosen = _chosen(subjects, draws.indexes[dim].tolist(), dim)
    summary = interval(draws.isel({dim: chosen}), prob)
    members = np.arange(data.sizes["subject"]) if owner is None else owner
    own_subjects = np.flatnonzero(np.isin(members, chosen))
    shown, members = slabs.some_subjects(data, own_subjects), members[own_subjects]
    if is_surface(data):
        return _maps(data, shown, summary, dim, [members == k for k in chosen], ax)
    timeline = Timeline(data)
    axes = panels(ax, draws.sizes["response"], len(chosen), size=(2.7, 2.3))
    style: dict[str, Any] = (
        {"markersize": 5} if owner is None else {"markersize": 2, "alpha": 0.4, "zorder": 1}
    )
    for panel, name, _, k, own in _panels(data, summary, dim, axes):
        line, seen = timeline.curve(panel, own), shown_values(shown, name, timeline.axis)
        its = members[seen.subject] == chosen[k]
        (dots,) = panel.plot(timeline.place(seen.t[its]), seen.y[its], "k.", **style)
    legend(axes[0, 0], {"observed": dots, f"expected, {percent(prob)} band": line})
    return axes


def _maps(
    fitted: xr.Dataset,
    data: xr.Dataset,
    summary: xr.Dataset,
    dim: str,
    whose: list[np.ndarray],
    ax: Any,
) -> np.ndarray:
    """Draw two rows for each response: what the subjects marked in `whose` show, and a summary."""
    canvas, noun = Map(fitted), summary[dim].attrs.get("long_name", dim)
    axes, t = (
        canvas.panels(ax, 2 * data.sizes["response"], len(whose)),
        canvas.axis.locations(summary),
    )
    names = summary.indexes[dim].tolist()
    for rows, (name, family) in zip(
        axes.reshape(-1, 2 * len(whose)), families_of(fitted).items(), strict=True
    ):
        seen = shown_values(data, name, canvas.axis)
        shown = [
            averaged(seen.t[own[seen.subject]], seen.y[own[seen.subject]], pool=False)
            for own in whose
        ]
        if name in scalars_of(fitted):
            shown = [(t, np.full(len(t), y.mean() if len(y) else np.nan)) for _, y in shown]
        shown += [(t, own) for own in summary["estimate"].sel(response=name).values]
        points, values = zip(*shown, strict=True)
        canvas.row(rows, points, values, scale_label(fitted, name, family, latent=False))
        for panel, (kind, who) in zip(rows, product(["observed", "expected"], names), strict=True):
            label(panel, title=f"{noun} {who}, {kind}")
    return axes


@legible
def forecast(draws: Draws, new: xr.Dataset, subjects: Any, prob: float, ax: Any) -> np.ndarray:
    """Draw what to expect of new subjects over the whole range, given what each has shown."""
    given = reconcile(draws, new)
    chosen = _chosen(subjects, given.indexes["subject"].tolist(), "subject")
    t = default_locations(draws)
    # The subjects of a new group inform one another.
    needed = slice(None) if draws.model.levels else chosen
    summary = predict(draws, given.isel(subject=needed), t, prob)
    summary = summary.isel(subject=chosen) if draws.model.levels else summary
    if is_surface(given):
        whose = [np.arange(given.sizes["subject"]) == k for k in chosen]
        return _maps(draws.data, given, summary, "subject", whose, ax)
    timeline = Timeline(draws.data)
    seen = {name: shown_values(given, name, timeline.axis) for name in draws.model.names}
    axes, entries = (
        panels(ax, len(seen) + bool(draws.model.event), len(chosen), size=(3.1, 2.5)),
        dict[str, Any](),
    )
    for panel, name, family, k, own in _panels(draws.data, summary, "subject", axes[: len(seen)]):
        line, its = timeline.curve(panel, own), seen[name].subject == chosen[k]
        (dots,) = panel.plot(timeline.place(seen[name].t[its]), seen[name].y[its], "k.")
        entries |= {"observed": dots, f"expected, {percent(prob)} band": line}
        if not family.categories:
            ends = np.c_[own["obs_lower"], own["obs_upper"]]
            limits = panel.plot(
                timeline.place(timeline.axis.to_number(t)), ends, ":", color=COLORS[0], linewidth=1
            )
            entries[f"{percent(prob)} of new values"] = limits[0]
        visits = np.concatenate([x.t[x.subject == chosen[k]] for x in seen.values()])
        if len(visits):
            last: Any = timeline.place(visits.max(keepdims=True))[0]
            entries["last visit"] = panel.axvline(last, color="0.6", linewidth=0.8, zorder=0)
    legend(axes[0, 0], entries, fontsize="x-small")
    if draws.model.event:
        risks = risk(draws, given.isel(subject=needed), None, None, prob)
        _risks(axes[-1], timeline, risks.isel(subject=chosen) if draws.model.levels else risks)
    return axes


def _risks(axes: np.ndarray, timeline: Timeline, risks: xr.Dataset) -> None:
    """Draw each subject's risks (subject, cause, t), from its last visit on."""
    for k, panel in enumerate(axes):
        own = risks.isel(subject=k)
        own = own.isel(t=slice(max(int((own["t"] <= own["after"]).sum()) - 1, 0), None))
        causes = enumerate(own["cause"].values.tolist())
        lines = {cause: timeline.curve(panel, own.sel(cause=cause), c) for c, cause in causes}
        ends: Any = timeline.place(timeline.axis.to_number(risks["t"].values[[0, -1]]))
        panel.plot(ends, [0, 0], linewidth=0)
        panel.set_ylim(0, 1.02)
    label(axes[0], y=f"risk after the last visit,\n{percent(risks.attrs['prob'])} band")
    legend(axes[0], lines, fontsize="x-small")


def _same_height(axes: np.ndarray) -> None:
    limits = np.array([panel.get_ylim() for panel in axes])
    for panel in axes:
        panel.set_ylim(limits.min(), limits.max())
