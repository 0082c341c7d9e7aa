"""The `Totals` of a problem's responses, and their sums over the slabs of a study."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fdmix.sampler.packing.profiles import offsets_of
from fdmix.sampler.packing.tiles import Places
from fdmix.sampler.problem import Problem, Response, Totals


def totals_of(places: Places) -> list[Totals]:
    """Return those of each response's own observations."""
    problem, gram = places.problem, places.tiles.grams.design[0]
    edges = offsets_of([response.design.shape[1] for response in problem.responses])
    return [
        _totals(response, problem.n_subjects, gram[start:stop, start:stop])
        for response, start, stop in zip(problem.responses, edges, edges[1:], strict=False)
    ]


def _totals(response: Response, n_subjects: int, design: np.ndarray) -> Totals:
    lower, upper, basis = response.lower, response.upper, response.basis
    is_open = [np.isinf(lower), np.isinf(upper)]
    outcomes: np.ndarray = np.zeros(0)
    ends = np.where(is_open[1], lower, upper)
    ends[np.isinf(ends)] = 0
    if response.repeats is not None and response.direct:
        outcomes = np.array([lower.sum(), upper.sum()])
    elif response.repeats is not None:
        outcomes = np.array([np.sum(lower == 0), response.repeats.sum()])
    elif response.category is not None:
        outcomes = np.bincount(response.category, minlength=response.n_cutpoints + 1)
    constant = (response.design == response.design[:1]).all(axis=0)
    for own in response.multiples or ():
        constant[own.columns] = False
    return Totals(
        n_subjects=n_subjects,
        count=len(ends),
        enough=response.least_dense,
        design=design,
        basis=basis.T * np.bincount(response.basis_row, minlength=len(basis)) @ basis,
        ends=np.array([ends.sum(), ends @ ends]),
        outcomes=outcomes,
        constant=constant,
        known=np.array_equal(lower, upper),
        one_sided=bool((is_open[0] | is_open[1]).all()),
        at_zero=not (ends.any() or lower[~is_open[0]].any()),
    )


def added(each: Sequence[Totals]) -> Totals:
    """Return one response's in a study, from those in its slabs."""
    rules: dict[str, Any] = {"enough": np.max}
    rules.update(
        (x, np.sum) for x in ("n_subjects", "count", "design", "basis", "ends", "outcomes")
    )
    rules.update((x, np.all) for x in ("constant", "known", "one_sided", "at_zero"))
    return Totals(**{name: rule([vars(x)[name] for x in each], 0) for name, rule in rules.items()})


def with_totals(problem: Problem, totals: Sequence[Totals]) -> Problem:
    """Return a problem whose responses have these."""
    pairs = zip(problem.responses, totals, strict=True)
    return replace(problem, responses=tuple(replace(own, totals=x) for own, x in pairs))
