"""What a fit found: the means, and for each factor its levels' curves and their contrasts."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.ticker import MaxNLocator

from fdmix.geometry.domains import is_plane
from fdmix.plots import answers
from fdmix.plots.canvas import panels
from fdmix.plots.components import band_name
from fdmix.report import markup
from fdmix.report.tables import contrast_rows, contrast_table
from fdmix.results import Fit, interval
from fdmix.results.checks.evidence import stated
from fdmix.results.fit import draws_of
from fdmix.results.population.whom import levels_of, own_covariates, subgroups_of
from fdmix.results.posterior.draws import Draws
from fdmix.results.posterior.locations import locations
from fdmix.results.posterior.tables import rounded

_MOST_LEVELS, _MOST_ROWS, _MOST_STRETCHES = 8, 5, 4
_MOST_LOCATIONS = 30  # for scattered visits
_PROB = 0.95
_OBSERVED = (
    "Dots are the observed means, which lie off the curves where subjects who were seen differ "
    "from those who were not."
)


def factors(draws: Draws) -> list[str]:
    """Return the covariates that put subjects in a few groups; first those that interact with t."""
    model, timed = draws.model, draws.model.axis.names
    formulas = [response.formula for response in model.responses]
    found = [
        name
        for name in own_covariates(draws, [*{x: 0 for own in formulas for x in own.variables}])
        if not draws.courses[name].moves
        and 2 <= len(levels := levels_of(draws, name) or []) <= _MOST_LEVELS
        and (len(levels) == 2 or any(own.codings_of(name) for own in formulas))
    ]
    varying = {
        x for own in formulas for used in own.column_variables if timed & {*used} for x in used
    }
    return sorted(found, key=lambda name: name not in varying)


def means(fit: Fit, by: str | None) -> str:
    """Return the figure of the mean curves, of all subjects or of each level's."""
    draws, summary = draws_of(fit), interval(fit.mean(_locations(draws_of(fit)), by=by), _PROB)
    subgroups = subgroups_of(draws, by)
    axes = answers.mean(draws, summary, band_name(_PROB, False), subgroups, _apart(draws))
    what, note = ("surfaces", "") if is_plane(draws.model.axis.domain) else ("curves", _OBSERVED)
    return markup.figure(axes, f"Mean {what}{f' by {by}' * bool(by)}. {note}".strip())


@dataclass(frozen=True, eq=False)
class Differences:
    """The contrasts of one factor, computed once for two places in the page."""

    fit: Fit
    name: str

    @cached_property
    def _values(self) -> xr.DataArray:
        return self.fit.contrast(self.name, t=_locations(draws_of(self.fit)))

    @cached_property
    def _table(self) -> xr.Dataset:
        return contrast_table(self._values, _PROB, simultaneous=False)

    def shown(self) -> str:
        """Return them in words and as a figure."""
        draws, table = draws_of(self.fit), self._table
        verdicts = "".join(
            markup.element("li", _verdict(draws, table.sel(response=response, contrast=label)))
            for response in draws.model.names
            for label in table["contrast"].values
        )
        band = interval(self._values, _PROB, simultaneous=True)
        axes = answers.contrast(draws, band, band_name(_PROB, True), "difference", _apart(draws))
        caption = (
            f"Everyone's mean at each level of {self.name}, less that at the reference. "
            f"{'Dots mark' if is_plane(draws.model.axis.domain) else 'A bar marks'} where the band "
            "excludes 0."
        )
        return f"<ul>{verdicts}</ul>{markup.figure(axes, caption)}"

    def listed(self) -> str:
        """Return them as a table, at a few locations."""
        places = np.linspace(0, self._table.sizes["t"] - 1, _MOST_ROWS).round().astype(int)
        few = self._table.isel(t=np.unique(places))
        constant = (few["estimate"] == few["estimate"].isel(t=0)).all("t").to_series()
        note = (
            "Differences of means or of probabilities, with 95% pointwise intervals. p allows for "
            "looking at the whole curve."
        )
        rows = _merged(contrast_rows(self.fit, few).drop(columns="sd"), constant)
        return markup.element("p", note) + markup.table(rows)


def _merged(rows: pd.DataFrame, constant: pd.Series) -> pd.DataFrame:
    """Give one row to a contrast that is the same at all locations."""
    labels = [(*key[:2], "all" if constant[key[:2]] else key[2]) for key in rows.index]
    rows = rows.set_axis(pd.MultiIndex.from_tuples(labels, names=rows.index.names))
    return rows[~rows.index.duplicated()]


def _verdict(draws: Draws, own: xr.Dataset) -> str:
    """Say where one contrast of one response differs from 0."""
    axis, lead = draws.model.axis, f"{own['response'].item()}, {own['contrast'].item()}"
    if own["estimate"].isnull().all():
        return f"{lead}: not known."
    if not own["sd"].any():
        return f"{lead}: no difference, by the formula."
    chance = stated(float(own["p_curve"]), own.attrs["least_p"])
    side = np.where(own["p"] < 1 - _PROB, np.sign(own["estimate"]), 0)
    if not side.any():
        return f"{lead}: no clear difference at any {axis.name} {chance}."
    words, starts = axis.words(axis.locations(own), 3, local=True), [0]
    starts += (np.flatnonzero(np.diff(side)) + 1).tolist()
    stretches = [
        f"{'higher' if side[first] > 0 else 'lower'} at {axis.name} "
        + " to ".join(dict.fromkeys([words[first], words[stop - 1]]))
        for first, stop in zip(starts, [*starts[1:], len(side)], strict=True)
        if side[first]
    ]
    if is_plane(axis.domain):
        counts = {"higher": np.sum(side > 0), "lower": np.sum(side < 0)}
        stretches = [f"{x} at {n:,} of {len(side):,} points" for x, n in counts.items() if n]
    more = ", and elsewhere" * (len(stretches) > _MOST_STRETCHES)
    k = int(np.argmax(np.where(side, abs(own["estimate"]), 0)))
    size, lower, upper = (
        rounded(own[x].item(k), own["sd"].item(k)) for x in ("estimate", "lower", "upper")
    )
    same = bool((own["estimate"] == own["estimate"][k]).all())
    return (
        f"{lead}: {', '.join(stretches[:_MOST_STRETCHES])}{more} {chance}. The difference is "
        f"{size} (95% interval {lower} to {upper}) {'throughout' if same else f'at {words[k]}'}."
    )


def _locations(draws: Draws) -> Any:
    """Return the default locations, or fewer, round ones where those are not the data's own."""
    numbers, at = locations(draws, None)
    coordinate = at["t"]
    if is_plane(numbers) or draws.model.settings.domain == "own":
        return None
    if "t" in draws.data.dims or np.isin(coordinate.values, draws.data["t"].values).all():
        return coordinate.values
    ticks = MaxNLocator(_MOST_LOCATIONS, steps=[1, 2, 5, 10]).tick_values(numbers[0], numbers[-1])
    inner = [x for x in ticks if numbers[1] < x < numbers[-2]]
    return draws.model.axis.from_number(np.r_[numbers[0], inner, numbers[-1]])


def _apart(draws: Draws) -> list[Any] | None:
    """Return a figure's one panel for each response, so that they wrap on a narrow screen."""
    if is_plane(draws.model.axis.domain):
        return None
    return [panels(None, 1, size=(4.9, 3.1))[0] for _ in draws.responses]
