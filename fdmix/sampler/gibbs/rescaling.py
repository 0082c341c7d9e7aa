"""Moving a direct response's smooth terms together with their scales.

The Gibbs steps hold such a response, so to them even the finest coefficients are known, and these
pin the scale that is their sd. Here a scale changes, and the coefficients follow it as far as the
data let them: they keep their values when whitened by the prior and the measured information.
"""

import math

from fdmix.sampler.gibbs.smoothness import isolate, log_marginal, log_prior_of_term, tied_number
from fdmix.sampler.gibbs.stretch import log_likelihood
from fdmix.sampler.machinery.compilation import kernel
from fdmix.sampler.machinery.matrices import copy
from fdmix.sampler.machinery.parts import part
from fdmix.sampler.machinery.random import accepts, normal, uniform
from fdmix.sampler.predictor import inherit_from_all, publish
from fdmix.sampler.priors.ties import write_covariance
from fdmix.sampler.state.run import Run, Stratum

_STEP = 0.7  # of a log scale


@kernel
def _of_response(run: Run, p: int) -> float:
    """Return the log likelihood of a response, and of the hazards that follow it."""
    subjects = run.strata[0]
    publish(run, subjects.chain.beta, subjects.chain.family)
    result = log_likelihood(run, p, 1.0)
    for hazard in range(subjects.tiles.first_hazard, len(subjects.tiles.kind)):
        result += log_likelihood(run, hazard, 1.0) if p < subjects.tiles.first_hazard else 0.0
    return result


@kernel
def _factorise(subjects: Stratum, term: int, count: int) -> float:
    """Leave the factor of the term's precision, and return the log of its determinant."""
    scratch, result = subjects.scratch, 0.0
    log_marginal(subjects.structure, subjects.chain, scratch, term, count)
    for k in range(count):
        result += math.log(scratch.beta_factor[k, k])
    return result


@kernel
def _propose(run: Run, term: int, count: int, p: int, likelihood: float) -> float:
    """Take a Metropolis step in one of a term's scales; return the log likelihood after it."""
    subjects = run.strata[0]
    structure, chain, scratch = subjects.structure, subjects.chain, subjects.scratch
    old, white, places = scratch.other_beta, subjects.path.gradient, scratch.term_place
    tied, factor = tied_number(structure, term), math.exp(_STEP * normal(chain.rng))
    is_shape = tied >= 0 and uniform(chain.rng) < 0.3
    scale = chain.shape_sd[tied:] if is_shape else chain.smooth_sd[term:]
    before, upper = scale[0], scratch.beta_factor
    if is_shape and before * factor < structure.ties.least_sd:
        return likelihood
    gain = _factorise(subjects, term, count) - log_prior_of_term(structure, chain, term)
    for j in range(len(old)):
        old[j] = chain.beta[j]
        if places[j] >= 0:
            white[places[j]] = 0.0
            for k in range(j, len(old)):
                white[places[j]] += (
                    upper[places[j], places[k]] * chain.beta[k] if places[k] >= 0 else 0
                )
    scale[0] *= factor
    gain -= _factorise(subjects, term, count)
    for j in range(len(old) - 1, -1, -1):
        if places[j] >= 0:
            value = white[places[j]]
            for k in range(j + 1, len(old)):
                value -= upper[places[j], places[k]] * chain.beta[k] if places[k] >= 0 else 0
            chain.beta[j] = value / upper[places[j], places[j]]
    gain += log_prior_of_term(structure, chain, term)
    proposed = _of_response(run, p)
    if accepts(chain.rng, gain + proposed - likelihood):
        return proposed
    scale[0] = before
    for j in range(len(old)):
        chain.beta[j] = old[j]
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
        copy(plan.information, subjects.scratch.beta_likelihood)
        count = isolate(subjects.structure, subjects.chain, subjects.scratch, plan.terms[k])
        for _ in range(2):
            likelihood = _propose(run, plan.terms[k], count, plan.responses[k], likelihood)
