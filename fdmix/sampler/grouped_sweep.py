"""The sweep of a model with groups, and its loops. Other models never compile them."""

import numpy as np

from fdmix.sampler.gibbs.coefficients import update_mean
from fdmix.sampler.gibbs.covariance import update_sigma
from fdmix.sampler.gibbs.groups import draw_gamma, integrate_nest, write_messages
from fdmix.sampler.gibbs.latent import draw_latent
from fdmix.sampler.gibbs.noise import draw_noise
from fdmix.sampler.gibbs.stretch import choose_stretch, sd_gain, stretch, stretch_curves
from fdmix.sampler.gibbs.subjects import draw_alpha, project_subjects
from fdmix.sampler.machinery.compilation import entry, kernel
from fdmix.sampler.machinery.lanes import WIDTH, lanes
from fdmix.sampler.machinery.pointers import Several, by_pointer
from fdmix.sampler.machinery.random import accepts
from fdmix.sampler.packing.groups import Messages, inherit
from fdmix.sampler.packing.state import Chain, Draws, Tuning
from fdmix.sampler.packing.structure import Structure
from fdmix.sampler.packing.tiles import Tiles
from fdmix.sampler.packing.workspace import Scratch
from fdmix.sampler.priors.coefficients import share_variance
from fdmix.sampler.sweep import (
    Subjects,
    adapt_step,
    count_sweep,
    load_draw,
    load_subjects,
    next_gain,
    store_draw,
    store_subjects,
)
from fdmix.sampler.trajectory.groups import move_level, move_together
from fdmix.sampler.trajectory.integrator import move_jointly


@kernel
def _share(structure: Structure, chain: Chain, scratch: Scratch, levels: Several) -> None:
    share_variance(structure, chain.root, scratch.work, levels, np.bool_(False))


@kernel
def _stretch(
    tiles: Tiles,
    structure: Structure,
    chain: Chain,
    tuning: Tuning,
    scratch: Scratch,
    levels: Several,
    messages: Messages,
) -> None:
    """Stretch each probit at every level, if the levels' own priors accept the subjects' choice."""
    inherit(levels, messages.nests[0], messages.seats, scratch.inherited)
    _share(structure, chain, scratch, levels)
    for probit in range(len(tuning.stretched)):
        if tuning.stretched[probit]:
            shift, gain = choose_stretch(tiles, structure, chain, scratch, probit), 0.0
            for k in range(len(levels)):
                gain += sd_gain(levels[k].structure, levels[k].chain, probit, shift)
            if accepts(chain.rng, gain):
                stretch(tiles, structure, chain, probit, shift)
                for k in range(len(levels)):
                    stretch_curves(levels[k].structure, levels[k].chain, probit, shift)


@kernel
def _draw_subjects(
    tiles: Tiles, chain: Chain, scratch: Scratch, levels: Several, messages: Messages
) -> None:
    inherit(levels, messages.nests[0], messages.seats, scratch.inherited)
    project_subjects(tiles, chain, scratch)
    draw_alpha(tiles, chain, scratch, 1.0)


@kernel
def sweep(subjects: Subjects, levels: Several, messages: Messages) -> tuple[float, int]:
    """Update everything once. Unless a probit's curves are large, the trajectory holds gamma."""
    tiles, panels, structure = subjects.tiles, subjects.panels, subjects.structure
    chain, tuning, scratch, path = subjects.chain, subjects.tuning, subjects.scratch, subjects.path
    gain, every, seats = next_gain(tuning), messages.nests[0], messages.seats
    if len(tuning.stretched):
        outcome = move_together(tiles, panels, structure, chain, tuning, path, levels, seats)
        _stretch(tiles, structure, chain, tuning, scratch, levels, messages)
        inherit(levels, every, seats, scratch.inherited)
    else:
        inherit(levels, every, seats, scratch.inherited)
        for k in range(path.inherited.size // WIDTH):
            lanes(path.inherited)[k] = lanes(path.rough_inherited)[k] = lanes(scratch.inherited)[k]
        _share(structure, chain, scratch, levels)
        outcome = move_jointly(tiles, panels, structure, chain, tuning, path)
    adapt_step(tuning, gain, outcome[0])
    draw_latent(tiles, chain, scratch, tuning.information)
    write_messages(tiles, chain, scratch, messages)
    _share(structure, chain, scratch, levels)
    for nest in range(len(messages.nests)):
        order, depth = messages.nests[nest], messages.depths[nest]
        integrate_nest(tiles, scratch, levels, messages, nest)
        update_mean(structure, chain, scratch)
        for place in range(depth - 1, -1, -1):
            level = levels[order[place]]
            draw_gamma(levels, order[place:depth], chain.beta)
            adapt_step(level.tuning, gain, move_level(level, chain))
            update_sigma(level.structure, level.chain, level.tuning, level.scratch, chain, gain)
            _share(structure, chain, scratch, levels)
    _draw_subjects(tiles, chain, scratch, levels, messages)
    update_sigma(structure, chain, tuning, scratch, chain, gain)
    draw_noise(tiles, structure, chain, scratch)
    return outcome


@entry
def run(one: Several, levels: Several, messages: Messages) -> int:
    """Do as `sweep.run`, and fill each level's `out` too."""
    subjects, mail = one[0], by_pointer(messages)
    out = subjects.out
    for draw in range(len(out.sweeps)):
        for _ in range(int(out.sweeps[draw])):
            count_sweep(out, draw, sweep(subjects, levels, mail))
        finite = store_draw(subjects.chain, subjects.tuning, subjects.position, out, draw)
        for k in range(len(levels)):
            level = levels[k]
            finite &= store_draw(level.chain, level.tuning, level.position, level.out, draw)
        if not finite:
            return draw
    return len(out.sweeps)


@entry
def run_conditional(
    tiles: Tiles,
    chain: Chain,
    scratch: Scratch,
    draws: Draws,
    levels: Several,
    messages: Messages,
    n_drawn: int,
) -> None:
    """Fill `out.alpha` of the first `n_drawn` levels, given each draw of the rest."""
    data, state, space = by_pointer(tiles), by_pointer(chain), by_pointer(scratch)
    given, mail = by_pointer(draws), by_pointer(messages)
    for draw in range(len(draws.sweeps)):
        load_draw(given, draw, state)
        for k in range(n_drawn):
            load_draw(levels[k].out, draw, levels[k].chain)
        for k in range(n_drawn, len(levels)):
            load_subjects(levels[k].out.alpha[draw], levels[k].position, levels[k].chain.alpha)
        for _ in range(int(draws.sweeps[draw])):
            draw_latent(data, state, space, scratch.latent[:0])
            write_messages(data, state, space, mail)
            for nest in range(len(messages.nests)):
                order, depth = messages.nests[nest], messages.depths[nest]
                integrate_nest(data, space, levels, mail, nest)
                for place in range(depth - 1, -1, -1):
                    draw_gamma(levels, order[place:depth], chain.beta)
            _draw_subjects(data, state, space, levels, mail)
        for k in range(n_drawn):
            store_subjects(levels[k].chain.alpha, levels[k].position, levels[k].out.alpha[draw])
