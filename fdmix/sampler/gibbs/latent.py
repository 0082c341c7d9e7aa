"""The latent values W, and the noise variances given those. Only W's projections are kept."""

from fdmix.sampler.likelihoods.observed import DIRECT, KNOWN, LATENT
from fdmix.sampler.likelihoods.parameters import HOLD, LOG_SCALE, OFFSET, PLAIN, VARIANCE
from fdmix.sampler.machinery.compilation import kernel
from fdmix.sampler.machinery.lanes import total
from fdmix.sampler.machinery.linalg import add_multiple, clear
from fdmix.sampler.machinery.parts import part
from fdmix.sampler.machinery.random import gamma, start_stream
from fdmix.sampler.machinery.views import flat
from fdmix.sampler.predictor import (
    add_by_beta,
    inherit_from_all,
    load,
    project_table,
    publish,
    residual_squares,
    through_rows,
    write_pull,
)
from fdmix.sampler.state.blocks import add_blocks, each_block, tiles_in, wipe, write_totals
from fdmix.sampler.state.desk import Desk
from fdmix.sampler.state.run import Run, Stratum


@part
def _draw_block(run: Run, subjects: Stratum, desk: Desk, block: int) -> None:
    tiles, work, sums, grams = subjects.tiles, desk.exact, subjects.sums, subjects.tiles.grams
    wipe(sums.squares[block])
    wipe(sums.explained[block])
    for tile in tiles_in(subjects, block):
        start_stream(desk.means.rng, run.orders.key[0], subjects.first_tile + tile)
        alpha = subjects.chain.alpha
        add_multiple(load(run, subjects, desk, tile), 1.0, alpha[tile], alpha.shape[1])
        for p in range(len(tiles.kind)):
            if tiles.kind[p] != KNOWN:
                clear(work.by_x, len(tiles.source))
                squares = through_rows(LATENT, subjects, desk, work, tile, p, work.by_x)
                sums.squares[block, p] += total(squares)
                add_by_beta(tiles.rows.products, work, tile, work.beta_sums[p])
                for line in range(grams.first_line[p], grams.first_line[p + 1]):
                    subjects.projections.by_line[tile, line] = work.by_x[grams.line_column[line]]
            if tiles.parameters.link[tiles.parameters.first[p]] == VARIANCE:
                sums.explained[block, p] += total(write_pull(subjects, desk, tile, p))
    for p in range(len(tiles.kind)):
        write_totals(work.beta_sums[p], tiles.n_beta, sums.beta[block][p])
    write_totals(work.offset_sums, len(work.offsets), desk.by_offset)
    offsets = tiles.rows.offsets
    for table in range(len(offsets.column)):
        slope = project_table(subjects, table, desk.by_offset)
        sums.beta[block, offsets.response[table], offsets.column[table]] += slope
    write_totals(desk.family_sums, len(subjects.chain.family), sums.family[block])


@kernel
def draw_latent(run: Run) -> None:
    """Draw each W from its normal, truncated to its interval: the paper's step 2."""
    subjects = run.strata[0]
    tiles, sums, out = subjects.tiles, subjects.sums, subjects.projections
    publish(run, subjects.chain.beta, subjects.chain.family)
    inherit_from_all(run)
    each_block(run, subjects, _draw_block)
    by_beta, squares = add_blocks(sums.beta), add_blocks(sums.squares)
    for p in range(len(tiles.kind)):
        if tiles.kind[p] != KNOWN:
            out.squares[p] = squares[p]
            for j in range(tiles.n_beta):
                out.by_beta[p, j] = by_beta[p, j]
    if tiles.holds:
        _note_scores(subjects)


@part
def _note_scores(subjects: Stratum) -> None:
    """Use what the kernels of direct responses added up, beside W."""
    tiles, family, sums = subjects.tiles, subjects.chain.family, add_blocks(subjects.sums.family)
    parameters = tiles.parameters
    if subjects.tuning.seeking:
        for p in range(len(tiles.kind)):
            k = parameters.first[p]
            if tiles.kind[p] == DIRECT and tiles.counts[p]:
                count = sums[k + OFFSET]
                family[k + HOLD] = sums[k + HOLD] / count
                if parameters.link[k + LOG_SCALE] == PLAIN and subjects.tuning.adapting:
                    family[k + LOG_SCALE] += sums[k + LOG_SCALE] / count
    elif subjects.tuning.adapting:
        out = flat(subjects.tuning.information + tiles.n_pools)
        for k in range(len(family)):
            out[k] += sums[k]


@kernel
def draw_noise(subjects: Stratum) -> None:
    """Draw each learned noise variance from its inverse gamma, after `draw_latent`: step 6."""
    tiles, chain, explained = subjects.tiles, subjects.chain, add_blocks(subjects.sums.explained)
    parameters = tiles.parameters
    for p in range(len(tiles.kind)):
        k = parameters.first[p]
        if parameters.link[k] == VARIANCE:
            scale = parameters.scale[k] + max(residual_squares(subjects, p, explained[p]), 0.0) / 2
            chain.family[k] = scale / gamma(chain.rng, parameters.shape[k] + tiles.counts[p] / 2)
