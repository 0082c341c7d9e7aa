"""The table that describes the study: who was in it, and what was seen of them."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from fdmix.data import slabs
from fdmix.data.covariates import covariate_units
from fdmix.data.dataset import response_title
from fdmix.geometry.domains import is_plane, parts
from fdmix.report import markup, words
from fdmix.report.comparisons import factor_levels
from fdmix.results.population.whom import never_changes, observed_values, own_covariates
from fdmix.results.posterior.draws import Draws
from fdmix.results.posterior.tables import rounded

# A label, and how to fill its cell for the subjects who are marked.
Row = tuple[str, Callable[[np.ndarray], str]]
_MOST_LEVELS, _MANY_VISITS = 8, 30


def study(draws: Draws, arm: str | None) -> str:
    """Return a sentence and the table, with a column for each level of `arm` and one for all."""
    columns = {"All": np.ones(len(draws.counts), bool)}
    if arm is not None:
        first, levels = _first_values(draws, arm), factor_levels(draws, arm) or []
        columns = {
            words.level(draws, arm, x) + " ": (first == x).to_numpy() for x in levels
        } | columns
    rows = [*_sizes(draws), *_covariates(draws, arm), *_outcomes(draws)]
    cells = [[fill(who) if who.any() else "" for who in columns.values()] for _, fill in rows]
    table = pd.DataFrame(cells, [label for label, _ in rows], [*columns])
    title = "The subjects" + (f", by {words.column(draws, arm)}" if arm else "")
    return markup.element("p", _opening(draws)) + markup.table(table, title, _note(draws))


def _opening(draws: Draws) -> str:
    model = draws.model
    seen = parts(np.concatenate([cells.t for cells in draws.observed]))
    ranges = [
        "{} from {} to {} {}".format(
            side.name if is_plane(model.axis.domain) else words.location(draws),
            *side.words([t.min(), t.max()], 3, local=True),
            side.units * (side.kind == "numbers"),
        ).strip()
        for side, t in zip(model.axis.sides, seen, strict=True)
    ]
    names = words.listed(response_title(draws.data, name) for name in model.names)
    count = len(draws.counts)
    return f"The study measured {names} on {count:,} subjects, with {words.listed(ranges)}."


def _planned(draws: Draws) -> bool:
    """Return whether the data are a grid that is mostly filled, so that a gap is a missed visit."""
    return "t" in draws.data.dims and draws.counts.max(axis=1).mean() >= draws.data.sizes["t"] / 2


def _note(draws: Draws) -> str:
    if _planned(draws):
        return (
            f"A value counts as missing at any {words.location(draws)} at which other subjects "
            f"have one{', also after the event' * bool(draws.model.event)}."
        )
    return "A value counts as missing if the subject has a record there without it."


def _sizes(draws: Draws) -> Iterator[Row]:
    yield "Subjects", lambda who: f"{who.sum():,}"
    for level, members in zip(draws.model.levels, draws.members, strict=True):
        yield f"Groups: {level.name}", partial(_distinct, members.group)
    curves = [not own.once for own in draws.model.responses]

    def count(slab: xr.Dataset) -> np.ndarray:
        seen = slab["y"].notnull().values[:, curves].any(axis=1).sum(axis=1)
        return np.c_[seen, slab["t"].notnull().sum("obs") if "obs" in slab.dims else seen]

    visits, records = slabs.by_subject(slabs.only(draws.data, ()), count).T
    is_dense = is_plane(draws.model.axis.domain) or np.median(visits) > _MANY_VISITS
    noun = "Points" if is_dense else "Visits"
    yield f"{noun} per subject, median (range)", partial(_median, visits)
    for model, counts in zip(draws.model.responses, draws.counts.T, strict=True):
        due = np.ones_like(counts) if model.once else records
        if _planned(draws) and not model.once:
            due = np.full(len(counts), len(draws.observed_locations[model.name]))
        title = response_title(draws.data, model.name)
        yield f"{title}: values", partial(_share, counts, None)
        yield f"{title}: missing", partial(_share, due - counts, due)


def _covariates(draws: Draws, arm: str | None) -> Iterator[Row]:
    names = own_covariates(draws, draws.model.covariates)
    for name in (name for name in names if name != arm):
        title, first = words.column(draws, name), _first_values(draws, name)
        title += " at first" * (not never_changes(draws, name))
        known = first.notna().to_numpy()
        if (levels := factor_levels(draws, name)) is None:
            units = covariate_units(draws.data, name)
            yield f"{title}{f' ({units})' * bool(units)}, mean (sd)", partial(_mean, first)
        elif len(levels) > _MOST_LEVELS:
            yield f"{title}: levels", partial(_distinct, first.factorize()[0])
        else:
            for level in levels:
                label = f"{title} = {words.bare_level(level)}"
                yield label, partial(_share, (first == level).to_numpy(bool, na_value=False), known)


def _outcomes(draws: Draws) -> Iterator[Row]:
    if draws.model.event is None:
        return
    (entry, time, cause, causes), axis = draws.outcomes, draws.model.axis
    everyone = np.ones(len(time), int)
    for k, name in enumerate(causes):
        yield f"Outcome: {words.cause(draws, name)}", partial(_share, cause == k, everyone)
    yield "Outcome: censored", partial(_share, cause < 0, everyone)
    units = axis.units or words.location(draws) if axis.kind == "numbers" else "days"
    yield f"Follow-up ({units}), median (range)", partial(_median, time - entry)


def _first_values(draws: Draws, name: str) -> pd.Series:
    values = observed_values(draws, name)
    return values[~values.index.duplicated()].reindex(np.arange(len(draws.counts)))


def _distinct(codes: np.ndarray, who: np.ndarray) -> str:
    return f"{len(np.unique(codes[who & (codes >= 0)])):,}"


def _share(counts: np.ndarray, among: np.ndarray | None, who: np.ndarray) -> str:
    total = counts[who].sum()
    if among is None or not total:
        return f"{total:,}"
    share = total / among[who].sum()
    return f"{total:,} ({share:.{int(share < 0.0995)}%})"


def _mean(values: pd.Series, who: np.ndarray) -> str:
    own, spread = values[who].astype(float), values.astype(float).std() / 3
    return f"{rounded(own.mean(), spread)} ({rounded(own.std(), spread)})"


def _median(values: np.ndarray, who: np.ndarray) -> str:
    each = np.quantile(values[who], [0.5, 0, 1])
    return "{} ({} to {})".format(*(f"{x:,.0f}" if x >= 100 else f"{x:.3g}" for x in each))
