"""A mean that the far tail of the latent distribution carries, as an exponential's can be."""

from collections.abc import Iterator

import numpy as np

from fdmix.results.checks.evidence import Finding
from fdmix.results.draws import Draws

_MOST_RATIO = 3
_CELLS, _DRAWS = 4000, 20


def inflated_means(draws: Draws) -> Iterator[Finding]:
    """Find the responses whose mean over the observed cells is far above that of their values."""
    if all(response.family.other_scale is None for response in draws.model.responses):
        return
    few = draws.thinned(_DRAWS)
    for response, seen in zip(few.responses, few.observed, strict=True):
        family, name, curve = response.model.family, response.model.name, response.curve
        if family.other_scale is None:
            continue
        cells = seen[np.unique(np.linspace(0, len(seen) - 1, _CELLS).astype(int))]
        psi, sigma = curve.evaluate(cells.t), few.sigma()[:, curve.columns[:, None], curve.columns]
        sd = np.sqrt(np.sum(psi @ sigma * psi, axis=2).T + response.sd**2)
        mean = cells.design[cells.design_row] @ response.beta.T
        with np.errstate(over="ignore"):
            implied = np.median(
                family.expected(mean, sd, response.context(cells.exposure)).mean(axis=0)
            )
        if implied > _MOST_RATIO * seen.y.mean():
            yield Finding(
                "inflated mean",
                name,
                f"The means and predictions of {name!r} rest on a tail that the data do not show, "
                "and may be far too large.",
                f"The model's mean is {implied:.3g}, where that of the values is "
                f"{seen.y.mean():.3g}.",
                f"Try responses={{{name!r}: fdmix.{family.other_scale!r}}}, or use scale='latent'.",
            )
