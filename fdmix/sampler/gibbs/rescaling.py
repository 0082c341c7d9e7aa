"""Moving a direct response's smooth terms together with their scales.

The Gibbs steps hold such a response, so to them even the finest coefficients are known, and these
pin the scale that is their sd. Here a scale changes, and each combination of the coefficients
follows it as far as the data let it: by the change in its sd given all else.
"""

import math

from fdmix.sampler.gibbs.smoothness import log_prior_of_term, tied_number
from fdmix.sampler.gibbs.stretch import log_likelihood
from fdmix.sampler.machinery.compilation import kernel
from fdmix.sampler.machinery.parts import part
from fdmix.sampler.machinery.random import accepts, normal, uniform
from fdmix.sampler.predictor import inherit_from_all, publish
from fdmix.sampler.priors.ties import write_covariance
from fdmix.sampler.state.run import Run, Stratum

_STEP = 0.5  # of a log scale


@kernel
def _of_response(run: Run, p: int) -> float:
    """Return the log likelihood of a response, and of the hazards that follow it."""
    subjects = run.strata[0]
    publish(subjects, subjects.chain.beta, subjects.chain.family)
    result = log_likelihood(run, p, 1.0)
    for hazard in range(subjects.tiles.first_hazard, len(subjects.tiles.kind)):
        result += log_likelihood(run, hazard, 1.0)
    return result


@kernel
def _follow(subjects: Stratum, term: int, before: tuple[float, float], shape_sd: float) -> float:
    """Rescale a term's coefficients from `scratch.other_beta`, and return the log Jacobian."""
    chain, plan, old = subjects.chain, subjects.tuning.metric.rescaling, subjects.scratch.other_beta
    result = 0.0
    for k in range(len(old)):
        if subjects.structure.smooth_term[k] == term:
            then = before[0] ** 2 + before[1] ** 2 * plan.shape_variance[k]
            now = chain.smooth_sd[term] ** 2 + shape_sd**2 * plan.shape_variance[k]
            factor = math.sqrt((1 / then + plan.information[k]) / (1 / now + plan.information[k]))
            along, result = 0.0, result + math.log(factor)
            for j in range(len(old)):
                along += plan.axes[k, j] * old[j]
            for j in range(len(old)):
                chain.beta[j] += (factor - 1) * along * plan.axes[k, j]
    return result


@kernel
def _propose(run: Run, term: int, p: int, likelihood: float) -> float:
    """Take a Metropolis step in one of a term's scales; return the log likelihood after it."""
    subjects = run.strata[0]
    structure, chain, old = subjects.structure, subjects.chain, subjects.scratch.other_beta
    tied, factor = tied_number(structure, term), math.exp(_STEP * normal(chain.rng))
    before = chain.smooth_sd[term], chain.shape_sd[tied] if tied >= 0 else 0.0
    gain, shape_sd = -likelihood - log_prior_of_term(structure, chain, term), before[1]
    for j in range(len(old)):
        old[j] = chain.beta[j]
    if tied >= 0 and uniform(chain.rng) < 0.3:
        if before[1] * factor < structure.ties.least_sd:
            return likelihood
        shape_sd = chain.shape_sd[tied] = before[1] * factor
    else:
        chain.smooth_sd[term] *= factor
    gain += _follow(subjects, term, before, shape_sd) + log_prior_of_term(structure, chain, term)
    proposed = _of_response(run, p)
    if accepts(chain.rng, gain + proposed):
        return proposed
    for j in range(len(old)):
        chain.beta[j] = old[j]
    chain.smooth_sd[term] = before[0]
    if tied >= 0:
        chain.shape_sd[tied] = before[1]
    return likelihood


@part
def rescale(run: Run) -> None:
    """Move each term that the metric names, twice."""
    subjects = run.strata[0]
    plan, likelihood = subjects.tuning.metric.rescaling, 0.0
    inherit_from_all(run)
    write_covariance(subjects.structure.ties, subjects.chain.root)
    for k in range(len(plan.terms)):
        if k == 0 or plan.responses[k] != plan.responses[k - 1]:
            likelihood = _of_response(run, plan.responses[k])
        for _ in range(2):
            likelihood = _propose(run, plan.terms[k], plan.responses[k], likelihood)
