"""From a problem and the draws of its parameters to a run for `rounds`, and back."""

from dataclasses import replace

import numpy as np

from fdmix.sampler.conditional.rounds import fill_curves
from fdmix.sampler.conditional.steering import follow
from fdmix.sampler.likelihoods.observed import KNOWN
from fdmix.sampler.likelihoods.parameters import as_vector
from fdmix.sampler.machinery.lanes import aligned_zeros
from fdmix.sampler.packing.groups import strata_of
from fdmix.sampler.packing.tiles import Places, pack
from fdmix.sampler.problem import Level, Problem
from fdmix.sampler.state.chain import Chain, Trace, empty_draws, working_chain
from fdmix.sampler.state.run import run_for

Arrays = dict[str, np.ndarray]

_WARM_UP_SWEEPS, _SWEEPS_PER_DRAW = 200, 6


def draw_alpha(
    problem: Problem, draws: Arrays, seed: np.random.SeedSequence
) -> tuple[np.ndarray, np.ndarray]:
    """Sample the subjects of `problem`, for each of the draws, which hold every group's gamma.

    Returns
    -------
    alpha, alpha_mean : ndarray (draw, subject, basis)
        A draw, and its mean given the latent values, which is exact if these are all observed.
        With a direct response it is the draw again.
    """
    mean = np.empty((len(draws["beta"]), problem.n_subjects, problem.n_basis))
    alpha = _sample(problem, [], list(problem.levels), draws, seed, mean)[0].alpha
    return alpha.take(problem.order_shown, axis=2), mean.take(problem.order_shown, axis=2)


def draw_gamma(problem: Problem, draws: Arrays, seed: np.random.SeedSequence) -> Arrays:
    """Return each level's gamma (draw, group, basis), of which `draws` hold the first groups'.

    The others are sampled, given all of their subjects in `problem`.
    """
    result = {f"gamma_{level.name}": draws[f"gamma_{level.name}"] for level in problem.levels}
    known, unknown = [], []
    for level, gamma in zip(problem.levels, result.values(), strict=True):
        n = gamma.shape[1]
        if (level.group < n).any():
            known.append(replace(level, group=np.where(level.group < n, level.group, -1)))
        if n < level.n_groups:
            group = (level.group - n).clip(-1)
            unknown.append(replace(level, group=group, n_groups=level.n_groups - n))
    if not unknown:
        return result
    outs = _sample(problem, unknown, known, draws, seed, np.empty((len(draws["beta"]), 0, 0)))
    for level, out in zip(unknown, outs[1:], strict=False):
        name, gamma = f"gamma_{level.name}", out.alpha
        result[name] = np.hstack(
            [result[name], gamma if level.shown is None else gamma[..., level.shown]]
        )
    return result


def _sample(
    problem: Problem,
    drawn: list[Level],
    held: list[Level],
    draws: Arrays,
    seed: np.random.SeedSequence,
    mean: np.ndarray,
) -> list[Trace]:
    """Return each stratum's draws, with as many subjects as `mean` has room for."""
    curves = []
    for k, level in enumerate(held):
        used = np.unique(level.group[level.group >= 0])
        group = np.where(level.group < 0, -1, np.searchsorted(used, level.group))
        held[k], gamma = (
            replace(level, group=group, n_groups=len(used)),
            draws[f"gamma_{level.name}"],
        )
        curves.append(
            gamma[:, used] if level.shown is None else gamma[:, used][..., np.argsort(level.shown)]
        )
    subjects = pack(problem)
    strata = strata_of(subjects, drawn, held, with_beta=False)
    chains = [_blank(places, seed) for places in strata.places]
    sizes = [mean.shape[1], *(level.n_groups for level in [*drawn, *held])]
    outs = [empty_draws(chain, len(mean), size) for chain, size in zip(chains, sizes, strict=True)]
    names = ["sigma", *(f"sigma_{level.name}" for level in drawn)]
    for name, places, out in zip(names, strata.places, outs, strict=False):
        inside = np.argsort(places.problem.order_shown)
        out.root[:] = np.linalg.cholesky(draws[name][:, inside[:, None], inside])
    for gamma, out in zip(curves, outs[len(names) :], strict=True):
        out.alpha[:] = gamma
    out = outs[0]
    out.beta[:], out.sweeps[:] = draws["beta"], 1
    out.family[:] = as_vector(subjects.tiles.parameters, draws, len(mean))
    chains = list(map(working_chain, chains))
    if problem.has_direct:
        follow(strata, chains, outs, len(names))
        mean[:] = out.alpha if mean.size else 0
        return outs
    if len(strata.nests) > 1 or (subjects.tiles.kind != KNOWN).any():
        out.sweeps[:], out.sweeps[:1] = _SWEEPS_PER_DRAW, _WARM_UP_SWEEPS
    fill_curves(run_for(strata, chains, outs), len(names), mean)
    return outs


def _blank(places: Places, seed: np.random.SeedSequence) -> Chain:
    """Return a chain at zero, without what only the priors need."""
    size, none = places.problem.n_basis, np.zeros(0)
    return Chain(
        rng=np.random.default_rng(seed).integers(2**64, size=1, dtype=np.uint64),
        beta=np.zeros(places.tiles.n_beta),
        family=places.tiles.parameters.scale,
        **dict.fromkeys(["smooth_sd", "shape_sd", "prior_df", "cross_weight", "hyper"], none),
        root=np.zeros((size, size)),
        alpha=aligned_zeros(len(places.seats), size),
    )
