"""Where a chain starts."""

import math

import numpy as np
from scipy.special import ndtri

from fdmix.priors import InverseWishart
from fdmix.sampler.likelihoods.parameters import as_vector
from fdmix.sampler.machinery.lanes import aligned_zeros
from fdmix.sampler.packing.structure import Structure
from fdmix.sampler.packing.tiles import Places
from fdmix.sampler.priors.centre import centre_at
from fdmix.sampler.priors.wishart import DF_MULTIPLE
from fdmix.sampler.problem import Response
from fdmix.sampler.state.chain import Chain


def disperse(places: Places, structure: Structure, rng: np.random.Generator) -> Chain:
    """Return a stratum's random start, wider than the posterior but on the data's scale."""
    problem = places.problem.alone()
    beta, variances, cutpoints = [], [], [np.empty(0)]
    scales, others = np.ones(problem.n_basis), []
    for response in problem.responses[: problem.n_measured]:
        centre, sd = _location_and_scale(response)
        totals, count = response.totals, max(response.totals.count, 1)
        size = np.sqrt(np.diag(totals.design) / count)
        size[size < 1e-8] = 1  # a column without observations
        jitter = rng.normal(0, 0.5 * sd / math.sqrt(len(size) or 1), len(size))
        beta.append((jitter + centre * totals.constant) / size)
        variances.append(sd**2 * math.exp(rng.uniform(-2, 0)) if response.free_noise else 1.0)
        priors = response.direct.priors if response.direct else ()
        others += [mean + rng.uniform(-0.5, 0.5) for mean, width in priors if width]
        scales[response.basis_columns] = sd / math.sqrt(np.trace(totals.basis) / count or 1)
        if response.category is not None and response.n_cutpoints > 1:
            counts = totals.outcomes + 0.5
            quantiles = ndtri(np.cumsum(counts)[:-1] / counts.sum())
            cutpoints.append((quantiles - quantiles[0]) * rng.uniform(1, 2))
    for hazard in problem.responses[problem.n_measured :]:
        beta.append(np.zeros(hazard.design.shape[1]))
        events, trials = hazard.totals.outcomes
        beta[-1][0] = ndtri((events + 0.5) / (trials + 1)) + rng.normal(0, 0.2)
    sizes, prior = np.diff(structure.first_basis), problem.priors.covariance
    if isinstance(prior, InverseWishart):
        df = sizes + 2.0 if prior.df is None else np.full(len(sizes), prior.df)
    else:
        df = sizes + 2 + DF_MULTIPLE * sizes * np.exp(rng.uniform(-1, 1, len(sizes)))
    hyper = rng.uniform(-0.7, 0.7, structure.first_hyper[-1])
    hyper[structure.first_hyper[:-1]] += np.log(scales[structure.part_edges[:-1]])
    root = np.diag(scales * np.exp(rng.uniform(-0.7, 0.7, len(scales))))
    if structure.hierarchical:
        root = centre_at(structure, hyper).root.copy()
    named = {"noise_variance": np.array(variances), "cutpoints": np.concatenate(cutpoints)}
    named["association"] = np.zeros(len(places.tiles.parameters.association))
    named["family_parameters"] = np.array(others)
    chain = Chain(
        rng=rng.integers(2**64, size=1, dtype=np.uint64),
        beta=np.concatenate(beta),
        family=as_vector(places.tiles.parameters, named),
        smooth_sd=np.exp(rng.uniform(-1, 0.5, structure.smooth_term.max(initial=-1) + 1)),
        shape_sd=structure.ties.least_sd * np.exp(rng.random(len(structure.ties.smooth_of))),
        prior_df=df,
        cross_weight=np.exp(rng.uniform(-1, 0, len(sizes)) * structure.hierarchical),
        hyper=hyper,
        root=root,
        alpha=aligned_zeros(len(places.seats), problem.n_basis),
    )
    none = np.zeros(0)
    return chain._replace(beta=none, smooth_sd=none, shape_sd=none) if places.is_level else chain


def _location_and_scale(response: Response) -> tuple[float, float]:
    if response.direct or not response.free_noise or response.totals.count < 2:
        return 0.0, 1.0
    mean, square = response.totals.ends / response.totals.count
    variance = square - mean**2
    return float(mean), math.sqrt(variance) if variance > 1e-13 * square else 1.0
