"""A covariate whose effect within a curve is not its effect between curves.

The model takes the random curves to be unrelated to the covariates. Where they follow a subject's
average of one, the estimate is a mixture of two effects (Mundlak 1978).
"""

from collections.abc import Iterator

import numpy as np

from fdmix.data import location_dim
from fdmix.data.covariates import is_per_subject
from fdmix.formula import in_formula
from fdmix.geometry.domains import polynomials
from fdmix.results.checks.evidence import (
    LEVEL,
    Finding,
    averages_by,
    least_p,
    normalised_sums,
    stated,
)
from fdmix.results.checks.residuals import N_SHAPES, Standardised
from fdmix.results.checks.structure import centred_columns, is_smooth, mean_argument, smooth_term
from fdmix.results.population.whom import own_covariates

_LEAST_SHARE = 0.01  # of a covariate's variance, within and between


def two_effects(seen: Standardised) -> Iterator[Finding]:
    """Find the covariates that change along t, and whose averages go with the curves."""
    draws, model = seen.draws, seen.draws.model
    tests = [
        (p, name)
        for p, response in enumerate(model.responses)
        for name in own_covariates(draws, response.formula.variables)
        if not (response.once or is_per_subject(draws.data, name))
    ]
    for p, name in tests:
        if (chance := _chance(seen, p, name, len(tests))) >= LEVEL:
            continue
        response, average = model.responses[p], f"{name}_mean"
        term = in_formula(average)
        term += f"*{smooth_term(model)}" * is_smooth(response, name, model.axis.names)
        values, levels = f"data[{name!r}]", response.formula.codings_of(name)
        if levels:
            values = f"({values} == {levels[0][1][-1]!r}).where({values}.notnull())"
        yield Finding(
            "within and between",
            response.name,
            f"The effect of {name!r} on {response.name!r} within a curve differs from that between "
            "curves. The estimate is mostly the first, so it need not match plain averages.",
            f"Each curve's level is related to its own average of {name!r} {stated(chance)}.",
            f"To fit both, add data[{average!r}] = {values}.mean({location_dim(draws.data)!r}), "
            "and fit again with "
            f"{mean_argument(model, term, response.name)}. The effect between curves is then the "
            "sum of the two.",
        )


def _chance(seen: Standardised, p: int, name: str, n_tests: int) -> float:
    draws, cells = seen.draws, seen.draws.observed[p]
    # Without its trend in t, an average says nothing of how long a subject stayed.
    trend = polynomials(cells.t, draws.model.responses[p].functions.domain, N_SHAPES)
    x = centred_columns(seen.covariate(p, name)).T
    total, x = np.square(x).sum(), x - trend @ np.linalg.lstsq(trend, x)[0]
    chances = [1.0]
    for source in seen.sources:
        own, owner = np.unique(source.owner[cells.subject], return_inverse=True)
        averages = averages_by(owner, x.T)
        between = np.square(averages[:, owner]).sum()
        if min(between, np.square(x).sum() - between) > _LEAST_SHARE * total:
            averages -= averages.mean(axis=1, keepdims=True)
            scores = source.scores[own, p].swapaxes(0, 1)
            z = np.vstack([normalised_sums(averages, shape) for shape in scores])
            chances.append(least_p(z, len(own), n_tests * len(seen.sources), two_sided=True))
    return min(chances)
