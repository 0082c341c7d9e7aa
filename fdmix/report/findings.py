"""What a fit found: the means, and for each factor its levels' curves and their differences."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.ticker import MaxNLocator

from fdmix.geometry.domains import is_plane
from fdmix.plots import answers, estimates, event
from fdmix.plots.canvas import panels
from fdmix.report import markup, words
from fdmix.report.comparisons import Comparison, factor_levels
from fdmix.report.effects import Effects
from fdmix.results import Fit, curve_test, interval
from fdmix.results.checks.evidence import stated
from fdmix.results.fit import draws_of
from fdmix.results.population.contrasts import as_text
from fdmix.results.population.whom import levels_of, never_changes, own_covariates, subgroups_of
from fdmix.results.posterior.draws import Draws
from fdmix.results.posterior.locations import locations

_MOST_LEVELS, _MOST_ROWS, _MOST_STRETCHES = 8, 5, 3
_MOST_LOCATIONS = 30  # for scattered visits
_EDGE = 0.1  # the share of the observations at each end, among which no difference is quoted


def factors(draws: Draws) -> list[str]:
    """Return the covariates that put subjects in a few groups; first those that interact with t."""
    formulas, timed = [formula for _, formula, _ in draws.model.means], draws.model.axis.names
    found = [
        name
        for name in own_covariates(draws, [*{x: 0 for own in formulas for x in own.variables}])
        if not draws.courses[name].moves
        and 2 <= len(factor_levels(draws, name) or []) <= _MOST_LEVELS
    ]
    varying = {
        x for own in formulas for used in own.column_variables if timed & {*used} for x in used
    }
    return sorted(found, key=lambda name: name not in varying)


def arms(draws: Draws, names: list[str]) -> list[str]:
    """Return those of some factors that no subject changes."""
    return [x for x in names if never_changes(draws, x)]


def means(fit: Fit, by: str | None, *, survivors: bool = False) -> str:
    """Return the figure of the mean curves, of all subjects or of each level's."""
    draws = draws_of(fit)
    summary = interval(fit.mean(_locations(draws), by=by, survivors=survivors), words.PROB)
    axes = answers.mean(
        draws, _worded(draws, summary, by), "", subgroups_of(draws, by), _apart(draws)
    )
    caption = f"The model's means{f', by {words.column(draws, by)}' if by else ''}"
    if is_plane(draws.model.axis.domain):
        return markup.figure(axes, f"{caption}.")
    caption += " among those who are still event-free" * survivors
    caption += ", with 95% intervals. Dots are the plain averages of the data."
    if draws.model.event and not survivors:
        caption += " The curves are as if nobody had left, so the dots can lie off them."
    return markup.figure(axes, caption)


def survival(fit: Fit, by: str | None) -> str:
    """Return the figure of survival, with the numbers at risk."""
    draws, summary = draws_of(fit), interval(fit.survival(by=by), words.PROB)
    causes = " or ".join(words.cause(draws, name) for name in draws.outcomes.causes)
    caption = (
        f"The share who have not had {causes}{f', by {words.column(draws, by)}' if by else ''}. "
        "The smooth curves are the model's, with 95% intervals, and the steps are Kaplan and "
        "Meier's estimate. Neither is adjusted for other covariates."
    )
    panel = event.survival(draws, _worded(draws, summary, by), "", subgroups_of(draws, by), None)
    return markup.figure(panel, caption)


def _worded(draws: Draws, summary: xr.Dataset, by: str | None) -> xr.Dataset:
    """Return a summary whose subgroups have the labels that sentences give them."""
    if by is None:
        return summary
    dim = summary["estimate"].dims[0]
    return summary.assign_coords(
        {dim: [words.level(draws, by, x) for x in summary[dim].values.tolist()]}
    )


def own_effects(fit: Fit, name: str, source: str) -> str:
    """Return the figure of a random slope."""
    draws, summary = draws_of(fit), interval(fit.effect(name), words.PROB)
    each = fit.effect(name, group=source).mean(["chain", "draw"])
    axes = estimates.group_effects(
        fit.data, each, summary.assign_attrs(long_name="effect"), "", None
    )
    caption = (
        f"The effect of {words.column(draws, name)} in the population, with its 95% interval, "
        f"and for each {source}."
    )
    return markup.figure(axes, caption)


def differences(fit: Fit, name: str, effects: list[Effects]) -> str:
    """Return a factor's differences in words, and where they change along t in detail."""
    draws, items, rows = draws_of(fit), [], {}
    changing = [own.model.name for own in effects if own.varies(name)]
    if changing:
        values = fit.contrast(name, t=_locations(draws))
        tests = curve_test(values)
        band = interval(values, words.PROB, simultaneous=True)
    for own in effects:
        for compared, found in own.rows:
            if compared.name != name or compared.fixed:
                continue
            sentences = [_on_average(own, compared, found["difference"])]
            label = f"{as_text(compared.high)} vs {as_text(compared.low)}"
            if own.model.name in changing and label in band["contrast"]:
                where = {"response": own.model.name, "contrast": label}
                curve = band.sel(where) * own.factor
                chance = stated(float(tests["p_curve"].sel(where)), tests.attrs["least_p"])
                quoted, shown = _places(own, curve)
                sentences += _along_t(own, curve, chance, quoted)
                title = words.response(draws, own.model) + f", {own.units}" * bool(own.units)
                for k in shown:
                    rows[title, compared.label, _place(draws, curve, k)] = _at(curve, k)
            sentences += _for_a_subject(own, found)
            items.append(markup.item(f"{compared.label}.", " ".join(sentences)))
    text = f"<ul>{''.join(items)}</ul>"
    return text + _in_detail(draws, name, band, rows) if rows else text


def _in_detail(draws: Draws, name: str, band: xr.Dataset, rows: dict[Any, words.Estimate]) -> str:
    t, mark = (
        words.location(draws),
        "Dots mark" if is_plane(draws.model.axis.domain) else "A bar marks",
    )
    caption = (
        f"The difference by {words.column(draws, name)} at each {t}, adjusted for the other "
        f"covariates. The 95% band allows for looking at every {t}. {mark} where it excludes 0."
    )
    low, *others = (words.level(draws, name, x) for x in levels_of(draws, name) or [])
    band = band.assign_coords(contrast=[f"{high} vs {low}" for high in others])
    figure = markup.figure(answers.contrast(draws, band, "", "difference", _apart(draws)), caption)
    cells = {key: words.with_interval(own) for key, own in rows.items()}
    note = "The intervals are those of the band above, and so are wider than for a single look."
    return figure + markup.table(
        pd.Series(cells).to_frame("Difference"), f"Differences by {t}", note
    )


def _on_average(effects: Effects, compared: Comparison, found: words.Estimate) -> str:
    """Say what the table of effects has as one difference."""
    draws = effects.draws
    what = f"{effects.measure} of {words.response(draws, effects.model)}"
    if not np.isfinite(found).all():
        return f"The data cannot tell the difference in the {what}."
    lead = f"Averaged over {words.location(draws)}, the" if not effects.model.once else "The"
    high, low = (words.level(draws, compared.name, x) for x in (compared.high, compared.low))
    verdict = f"does not clearly differ between {high} and {low}"
    if found[1] > 0 or found[2] < 0:
        verdict = f"is {'higher' if found[1] > 0 else 'lower'} for {high} than for {low}"
    return f"{lead} {what} {verdict}: the difference is {_spelled(effects, found)}."


def _for_a_subject(effects: Effects, found: dict[str, words.Estimate]) -> Iterator[str]:
    """Give any ratio for a subject, and say so if it is not as clear as the difference."""
    law, ratio, (_, lower, upper) = effects.model.law, found.get("subject"), found["difference"]
    if law.ratio and ratio and np.isfinite(ratio).all():
        yield "For a given subject, the {} is {} ({} to {}).".format(
            law.ratio[1], *words.numbers(ratio, 1)
        )
        if (ratio[1] > 1 or ratio[2] < 1) != (lower > 0 or upper < 0):
            yield (
                "Of that ratio and the average difference, only one is clear. The population's "
                "average also depends on how much subjects vary."
            )


def _spelled(effects: Effects, found: words.Estimate) -> str:
    size, lower, upper = words.numbers(found)
    return f"{size} {effects.units}".strip() + f" (95% interval {lower} to {upper})"


def _side(curve: xr.Dataset) -> np.ndarray:
    return 1 * (curve["lower"].values > 0) - (curve["upper"].values < 0)


def _at(curve: xr.Dataset, k: int) -> words.Estimate:
    return curve["estimate"].item(k), curve["lower"].item(k), curve["upper"].item(k)


def _place(draws: Draws, curve: xr.Dataset, k: int) -> str:
    axis = draws.model.axis
    return f"{words.location(draws)} {axis.words(axis.locations(curve), 3, local=True)[k]}"


def _places(effects: Effects, curve: xr.Dataset) -> tuple[int | None, list[int]]:
    """Return where a difference is clearest, away from the data's ends, and a few more places."""
    t, inner = effects.draws.model.axis.locations(curve), curve["estimate"].notnull().values
    if not is_plane(t):
        seen = effects.draws.observed[effects.position].t
        low, high = np.quantile(seen, [_EDGE, 1 - _EDGE], method="nearest")
        inner = inner & ((low <= t) & (t <= high) | (len(t) <= _MOST_ROWS))
    places, clear = np.flatnonzero(inner), inner & (_side(curve) != 0)
    shown = places[np.linspace(0, len(places) - 1, _MOST_ROWS * inner.any()).round().astype(int)]
    if not clear.any():
        return None, sorted({*shown.tolist()})
    evidence = abs(curve["estimate"]) / (curve["upper"] - curve["lower"])
    quoted = int(np.argmax(np.where(clear, evidence, 0)))
    return quoted, sorted({*shown.tolist(), quoted})


def _along_t(effects: Effects, curve: xr.Dataset, chance: str, quoted: int | None) -> Iterator[str]:
    """Say where a contrast's simultaneous band excludes 0."""
    draws, side = effects.draws, _side(curve)
    axis, t = draws.model.axis, words.location(draws)
    if not side.any():
        yield f"At no single {t} is the difference clear, allowing for looking at all {chance}."
        return
    if is_plane(axis.domain):
        counts = {"higher": np.sum(side > 0), "lower": np.sum(side < 0)}
        found = [f"{x} at {n:,} of {len(side):,} points" for x, n in counts.items() if n]
    else:
        places = axis.words(axis.locations(curve), 3, local=True)
        starts = [0, *(np.flatnonzero(np.diff(side)) + 1).tolist()]
        found = [
            f"{'higher' if side[first] > 0 else 'lower'} at {t} "
            + " to ".join(dict.fromkeys([places[first], places[stop - 1]]))
            for first, stop in zip(starts, [*starts[1:], len(side)], strict=True)
            if side[first]
        ]
    if len(found) > _MOST_STRETCHES:
        found[_MOST_STRETCHES:] = ["different elsewhere too"]
    yield f"It is clearly {words.listed(found)} {chance}."
    if quoted is None:
        yield "That is at the edge of the data, where there are few observations."
    else:
        where = "Away from the ends of the data, the" if len(side) > 10 else "The"
        where = "The" if is_plane(axis.domain) else where
        yield (
            f"{where} evidence is strongest at {_place(draws, curve, quoted)}, where the "
            f"difference is {_spelled(effects, _at(curve, quoted))}."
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
