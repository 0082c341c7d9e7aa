"""Which change is likely to help chains that have not converged."""

import numpy as np

from fdmix.model import Cells
from fdmix.model.checks import unidentified
from fdmix.model.identification import Visits, basis_argument
from fdmix.results.posterior.draws import Draws
from fdmix.sampler import LEAST_TUNING

_FEW_EVENTS = 10
_LONG_TUNING = 1000
_FAR_APART = 1.05  # an R-hat that a few times the draws will not mend


def likely_remedy(draws: Draws, slowest: int, r_hat: float, more: int, tune: int | None) -> str:
    """Return the advice, given the response that mixes worst and the draws that seem to lack."""
    model, longer = draws.model, f"fit = fit.extend(draws={more})"
    if smaller := unidentified(model, draws.observed):
        names = " and ".join(map(repr, smaller))
        return (
            f"The likely cause is that the data cannot identify the basis of {names}: "
            f"refit with {basis_argument(model.names, smaller)}. Longer chains, as with {longer}, "
            "will help little."
        )
    response, cells = model.responses[slowest], draws.observed[slowest]
    advice = f"Run longer, as with {longer}."
    if (events := _rarer(cells)) < _FEW_EVENTS:
        return (
            f"{advice} The likely cause is that only {events} value(s) of {response.name!r} differ "
            "from the rest, so fewer terms in its mean should help too."
        )
    if r_hat <= _FAR_APART:
        return advice
    if tune is not None and tune < LEAST_TUNING:
        return f"Refit with tune={_LONG_TUNING}, since {tune} is too short to adapt. Or: {advice}"
    if tune is not None and tune < _LONG_TUNING:
        advice = (
            f"Refit with tune={_LONG_TUNING}, in case the chains started too far off. Or: {advice}"
        )
    if not model.settings.standardize:
        return f"{advice} If R-hat stays high, refit with standardize=True."
    if response.functions.size > 1:
        visits = Visits(cells, response.family, response.functions.domain)
        smaller = {response.name: visits.at_most(response.functions.size // 2)}
        return f"{advice} If R-hat stays high, refit with {basis_argument(model.names, smaller)}."
    return f"{advice} If R-hat stays high, use fewer terms in the mean of {response.name!r}."


def _rarer(cells: Cells) -> int:
    """Return how many observations differ from the most common value."""
    return len(cells) - int(np.unique(cells.y, return_counts=True)[1].max())
