"""Scalars that have more in common than the curves and the covariates explain."""

import itertools
from collections.abc import Iterator

import numpy as np

from fdmix.results.checks.evidence import LEVEL, Finding, least_p, normalised_sums, stated
from fdmix.results.checks.residuals import Standardised


def related_scalars(seen: Standardised) -> Iterator[Finding]:
    """Find the pairs whose noise is correlated."""
    model, observed = seen.draws.model, seen.draws.observed
    pairs = list(itertools.combinations([p for p, x in enumerate(model.responses) if x.once], 2))
    for p, q in pairs if model.settings.joint else ():
        both, i, j = np.intersect1d(observed[p].subject, observed[q].subject, return_indices=True)
        z = normalised_sums(np.ones((1, len(both))), seen.noise[p][i] * seen.noise[q][j])
        if len(both) and (chance := least_p(z, len(both), len(pairs), two_sided=True)) < LEVEL:
            one, other = model.names[p], model.names[q]
            yield Finding(
                "related scalars",
                one,
                f"{one!r} and {other!r} are related beyond what the curves explain, which the "
                "model leaves out. Their correlation with each other is wrong, and so is a "
                "prediction of one that knows the other. Predictions from the curves alone hold.",
                f"Their residuals are {'positively' if z.mean() > 0 else 'negatively'} correlated "
                f"{stated(chance)}.",
                f"To predict {one!r} given {other!r}, read {other!r} as a covariate, and put it in "
                "the mean.",
            )
