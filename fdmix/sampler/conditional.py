"""Sampling subjects and groups, given their observations and draws of the parameters."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from fdmix.sampler import grouped_sweep, sweep
from fdmix.sampler.event import Event, with_draws
from fdmix.sampler.machinery.lanes import aligned_zeros
from fdmix.sampler.machinery.pointers import Several
from fdmix.sampler.packing.groups import groups_for, messages_for, nests_of, places_of
from fdmix.sampler.packing.layouts import POINTS
from fdmix.sampler.packing.places import Places
from fdmix.sampler.packing.state import Chain, Draws, empty_draws, some_draws, working_chain
from fdmix.sampler.packing.tiles import pack
from fdmix.sampler.packing.workspace import scratch_for
from fdmix.sampler.problem import Level, Problem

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
    """
    places = Places(problem, *pack(problem))
    chain, given = _subjects(places, draws, seed, problem.n_subjects, exact=True)
    inherited = np.zeros((len(given.beta), problem.n_subjects, problem.n_inherited))
    for level in problem.levels:
        inherited[..., level.columns] += _gamma(level, draws)[:, level.group]
    mean, scratch = np.empty_like(given.alpha), scratch_for(places.tiles, chain)

    def arguments(part: slice) -> tuple[Any, ...]:
        return chain, scratch, places.position, some_draws(given, part), inherited[part], mean[part]

    _loop(sweep.run_conditional, places, chain, given, arguments)
    return given.alpha.take(problem.order_shown, axis=2), mean.take(problem.order_shown, axis=2)


def draw_gamma(problem: Problem, draws: Arrays, seed: np.random.SeedSequence) -> Arrays:
    """Return each level's gamma (draw, group, basis), of which `draws` hold the first groups'.

    The others are sampled, given all of their subjects in `problem`.
    """
    result = {f"gamma_{level.name}": draws[f"gamma_{level.name}"] for level in problem.levels}
    known, unknown = [], []
    for level, gamma in zip(problem.levels, result.values(), strict=True):
        n = gamma.shape[1]
        if n:
            known.append(
                replace(level, group=np.where(level.group < n, level.group, -1), n_groups=n)
            )
        if n < level.n_groups:
            group = (level.group - n).clip(-1)
            unknown.append(replace(level, group=group, n_groups=level.n_groups - n))
    if not unknown:
        return result
    subjects, nests = Places(problem, *pack(problem)), nests_of(unknown)
    chain, given = _subjects(subjects, draws, seed, 0, exact=len(nests) == 1)
    levels = Several()
    for k, level in enumerate([*unknown, *known]):
        places = places_of(level, subjects)
        own, out = _blank(places, chain.rng, draws[f"sigma_{level.name}"], level.n_groups)
        if k >= len(unknown):
            out.alpha[:] = _gamma(level, draws)
        levels.append(groups_for(level, subjects, places, own, out))
    tiles, messages = subjects.tiles, messages_for(subjects.tiles, nests, len(levels))
    scratch = scratch_for(tiles, chain)

    def arguments(part: slice) -> tuple[Any, ...]:
        own = some_draws(given, part), with_draws(levels, part)
        return chain, scratch, *own, messages, len(unknown)

    _loop(grouped_sweep.run_conditional, subjects, chain, given, arguments)
    for level, drawn in zip(unknown, levels, strict=False):
        name, gamma = f"gamma_{level.name}", drawn.out.alpha
        result[name] = np.hstack(
            [result[name], gamma if level.shown is None else gamma[..., level.shown]]
        )
    return result


def _loop(
    entry: Any, places: Places, chain: Chain, given: Draws, arguments: Callable[[slice], Any]
) -> None:
    """Call an entry with the tiles and the `arguments` for all draws."""
    if places.problem.n_causes:
        Event(places).run_conditional(entry, chain, given, arguments)
    else:
        entry(places.tiles, *arguments(slice(None)))


def _gamma(level: Level, draws: Arrays) -> np.ndarray:
    """Return a level's draws in the sampler's order."""
    gamma = draws[f"gamma_{level.name}"]
    return gamma if level.shown is None else gamma[..., np.argsort(level.shown)]


def _blank(places: Places, rng: np.ndarray, sigma: np.ndarray, n_kept: int) -> tuple[Chain, Draws]:
    """Return a working chain at zero, and draws that have only their Sigma."""
    problem, tiles = places.problem, places.tiles
    chain = Chain(
        rng=rng,
        beta=np.zeros(len(tiles.owner)),
        noise_variance=np.zeros(len(tiles.kind)),
        cutpoints=np.zeros(tiles.first_cutpoint[-1]),
        **dict.fromkeys(["smooth_sd", "shape_sd"], np.zeros(0)),
        **dict.fromkeys(["prior_df", "cross_weight", "hyper"], np.zeros(0)),
        association=np.zeros(problem.n_causes * problem.n_measured),
        root=np.zeros((problem.n_basis, problem.n_basis)),
        alpha=aligned_zeros(len(tiles.present), problem.n_basis),
    )
    given, inside = empty_draws(chain, len(sigma), n_kept), np.argsort(problem.order_shown)
    given.root[:] = np.linalg.cholesky(sigma[:, inside[:, None], inside])
    return working_chain(chain)._replace(rng=rng), given


def _subjects(
    places: Places, draws: Arrays, seed: np.random.SeedSequence, n_kept: int, *, exact: bool
) -> tuple[Chain, Draws]:
    """Return the subjects' chain and given draws; `exact` is whether one sweep does, given W."""
    rng = np.random.default_rng(seed).integers(2**64, size=1, dtype=np.uint64)
    chain, given = _blank(places, rng, draws["sigma"], n_kept)
    given.beta[:], given.association[:] = draws["beta"], draws.get("association", 0)
    given.noise_variance[:] = places.problem.with_unit_noise(draws["noise_variance"])
    given.cutpoints[:], given.sweeps[:] = draws["cutpoints"], 1
    if not exact or (places.tiles.kind != POINTS).any():
        given.sweeps[:], given.sweeps[:1] = _SWEEPS_PER_DRAW, _WARM_UP_SWEEPS
    return chain, given
