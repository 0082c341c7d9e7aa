"""Columns outside the model whose groups have similar curves.

A fit keeps no such column, so they are tested once, when it is made, and it keeps the verdict.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import chdtrc, fdtrc, ndtri

from fdmix.data.covariates import subject_values
from fdmix.data.dataset import RESERVED
from fdmix.formula import in_formula
from fdmix.model.dependence import FEWEST_GROUPS
from fdmix.results.checks.evidence import LEVEL, Finding, stated
from fdmix.results.checks.residuals import shape_weights
from fdmix.results.checks.structure import mean_argument
from fdmix.results.event.hazards import outcomes_of
from fdmix.results.posterior.draws import Draws

_SHAPES = ("level", "trend", "bend")
_LEAST_SHARE = 0.01  # of the variance between curves
_MOST_LISTED, _DRAWS = 5, 100


class Likeness(NamedTuple):
    """How much the curves that share a value of a column resemble each other."""

    column: str
    n_groups: int
    response: str
    shape: str
    share: float
    p: float


def candidates(data: xr.Dataset, used: xr.Dataset) -> dict[str, np.ndarray]:
    """Return each unused column that groups the `used` subjects anew, as codes; -1 if missing."""
    found: dict[bytes, tuple[str, np.ndarray]] = {}
    for name, variable in data.variables.items():
        if name not in RESERVED and name not in used.variables and variable.dims == ("subject",):
            rows = data.indexes["subject"].get_indexer(used.indexes["subject"])
            with suppress(TypeError):  # such as a column of lists
                codes = pd.factorize(subject_values(data, str(name))[0].iloc[rows])[0]
                if 1 <= codes.max() < np.sum(codes >= 0) - 1:
                    found.setdefault(codes.tobytes(), (variable.attrs.get("column", name), codes))
    return {str(name): codes for name, codes in found.values()}


def likenesses(
    draws: Draws, states: Sequence[Mapping[str, np.ndarray]], columns: Mapping[str, np.ndarray]
) -> tuple[Likeness, ...]:
    """Return what is clear among the `candidates`, given the chains' last `states`."""
    if draws.model.event:
        happened = outcomes_of(draws).cause >= 0
        columns = {name: own for name, own in columns.items() if not _tells(own, happened)}
    if not columns:
        return ()
    if "alpha" in draws.posterior:
        alpha = draws.posterior["alpha"].values[:, :: draws.count // _DRAWS + 1].mean(axis=(0, 1))
    else:
        alpha = np.mean([state["alpha"] for state in states], axis=0) * draws.model.units["alpha"]
    means = [*(gamma.mean(axis=0) for gamma in draws.inheritance.gamma), alpha]
    found: dict[str, list[Likeness]] = {name: [] for name in columns}
    for source, mean, owner in zip(draws.sources, means, draws.owners, strict=True):
        scores = shape_weights(draws, source)[:, : len(_SHAPES)] @ mean.T
        for name, codes in columns.items():
            group = np.zeros(len(mean), np.int64)
            group[owner.group] = codes
            if (group[owner.group] == codes).all():
                found[name] += _tests(draws, name, group, scores)
    best = [
        min(large, key=lambda x: (x.p, -x.share))
        for own in found.values()
        if (
            large := [
                x._replace(p=x.p * len(own) * len(found)) for x in own if x.share >= _LEAST_SHARE
            ]
        )
    ]
    return tuple(
        sorted((x for x in best if x.p < LEVEL), key=lambda x: (x.p, -x.share))[:_MOST_LISTED]
    )


def _tells(codes: np.ndarray, happened: np.ndarray) -> bool:
    """Return whether a column is an outcome too: most events are in groups that all had one."""
    known = codes >= 0
    sizes, events = (np.bincount(codes[known], x) for x in (None, happened[known]))
    return bool(events[(events == sizes) & (sizes > 1)].sum() > happened.sum() / 2)


def _tests(draws: Draws, name: str, group: np.ndarray, scores: np.ndarray) -> Iterator[Likeness]:
    """Analyse the variance of each of the scores (response, shape, curve), by their ranks."""
    known = group >= 0
    _, group, sizes = np.unique(group[known], return_inverse=True, return_counts=True)
    n, between, within = len(group), len(sizes) - 1, len(group) - len(sizes)
    for response, own in zip(draws.model.names, scores[..., known], strict=True):
        for shape, values in zip(_SHAPES, own, strict=True):
            if not (between and within and np.ptp(values)):
                continue
            values = ndtri((pd.Series(values).rank().to_numpy() - 0.5) / n)
            values -= values.mean()
            means = np.bincount(group, values) / sizes
            rest = np.sum((values - means[group]) ** 2)
            ratio = sizes @ means**2 / between / max(rest / within, 1e-12)
            share = (ratio - 1) / (ratio - 1 + (n - sizes @ sizes / n) / between)
            p = fdtrc(between, within, ratio) if _in_their_means(values, group) else 1
            yield Likeness(name, len(sizes), response, shape, float(share), float(p))


def _in_their_means(values: np.ndarray, group: np.ndarray) -> bool:
    """Return whether groups differ by their own spread too, which is small where visits are few.

    A group's squared sum over its sum of squares has the mean 1, and a variance that follows from
    turning the signs at random. Their total is matched with a chi-square.
    """
    sums, squares, fourths = (np.bincount(group, values**power) for power in (1, 2, 4))
    used = squares > 1e-12
    df = np.sum(1 - fourths[used] / squares[used] ** 2)
    return bool(chdtrc(df, max(df + np.sum(sums[used] ** 2 / squares[used] - 1), 0)) < 0.05)


def unused_columns(draws: Draws, found: Sequence[Likeness]) -> Iterator[Finding]:
    """Put the verdicts in words."""
    for own in found:
        name = own.column
        factor = mean_argument(draws.model, f"C({in_formula(name)})")
        level = f"{name!r} added to groups" if draws.model.levels else f"groups={name!r}"
        advice = f"Fit again with {factor}."
        if own.n_groups >= FEWEST_GROUPS:
            advice = f"Fit again with {level}, or if it is a quantity, with it in the mean."
        yield Finding(
            "ignored groups",
            own.response,
            f"Subjects who share a value of {name!r} have similar curves, but the model leaves "
            "that column out, so intervals may be too narrow, or effects confounded.",
            f"Its {own.n_groups:,} groups hold about {own.share:.0%} of the variance in the "
            f"{own.shape} of {own.response!r} {stated(own.p)}.",
            f"{advice} Leave it out if it is itself an outcome.",
        )
