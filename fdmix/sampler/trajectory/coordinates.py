"""The non-centred coordinates in which a trajectory moves.

There alpha = B z with B = L0 O U^-1, where L0 is the Cholesky factor of Sigma0, O is orthogonal
and U is lower triangular. All but z is one vector of *shared* parameters: beta, the log noise sds,
the log gaps between cutpoints, the hyperparameters, and U by rows with the logs of its diagonal.

O sorts each part's functions from the best observed to the worst, and interleaves the parts. So a
poorly known entry of U or z never moves what the data pin down, and steps can be several times as
long. It is the rotation that makes `Tuning.axes` @ F O lower triangular, with the F of
`priors.centre`. The T of `priors.wishart` is the triangular one among the roots like O U^-1.
"""

import math

from fdmix.sampler.machinery.compilation import inline, kernel
from fdmix.sampler.machinery.lanes import flat, lanes
from fdmix.sampler.machinery.linalg import packed, transform
from fdmix.sampler.machinery.matrices import (
    copy,
    factorise_product,
    invert,
    multiply,
    multiply_transposed,
    solve,
    transpose,
)
from fdmix.sampler.packing.rows import write_offsets
from fdmix.sampler.packing.state import Chain, Tuning
from fdmix.sampler.packing.structure import Structure
from fdmix.sampler.packing.tiles import Tiles
from fdmix.sampler.packing.workspace import Trajectory
from fdmix.sampler.priors.centre import write_centre


@inline
def offsets(chain: Chain) -> tuple[int, int, int, int]:
    """Return where the log sds, the log gaps, the hyperparameters and U start."""
    sds = len(chain.beta)
    gaps = sds + len(chain.noise_variance)
    hyper = gaps + len(chain.cutpoints)
    return sds, gaps, hyper, hyper + len(chain.hyper)


@kernel
def _write_turn(structure: Structure, chain: Chain, tuning: Tuning, path: Trajectory) -> float:
    """Write `path.centre`, `path.sorter` and `path.turn`; return the log hyperprior."""
    log_prior = write_centre(structure, path.position[offsets(chain)[2] :], path.centre)
    multiply(tuning.axes, path.centre.shapes, path.turn)
    factorise_product(path.turn, path.work, path.more_work)
    copy(tuning.axes, path.sorter)
    solve(path.more_work, path.sorter)
    multiply(path.sorter, path.centre.shapes, path.turn)
    return log_prior


@kernel
def enter(
    tiles: Tiles, structure: Structure, chain: Chain, tuning: Tuning, path: Trajectory
) -> None:
    """Write the chain's place to `path.position` and `path.z`."""
    sds, gaps, hyper, first = offsets(chain)
    x, whitener = path.position, path.root
    for j in range(sds):
        x[j] = chain.beta[j]
    for p in range(len(tiles.kind)):
        x[sds + p] = math.log(chain.noise_variance[p]) / 2
        for k in range(tiles.first_cutpoint[p] + 1, tiles.first_cutpoint[p + 1]):
            x[gaps + k] = math.log(chain.cutpoints[k] - chain.cutpoints[k - 1])
    for h in range(len(chain.hyper)):
        x[hyper + h] = chain.hyper[h]
    _write_turn(structure, chain, tuning, path)
    transpose(path.centre.root, path.work)
    invert(path.work, path.inverse)
    multiply(path.turn, path.inverse, whitener)
    multiply(whitener, chain.root, path.relative)
    factorise_product(path.relative, path.work, path.more_work)
    invert(path.more_work, path.inverse)
    for k in range(len(chain.root)):
        for j in range(k):
            x[first + packed(k) + j] = path.inverse[k, j]
        x[first + packed(k) + k] = math.log(path.inverse[k, k])
    solve(path.more_work, whitener)
    transform(whitener, chain.alpha, path.z)


@kernel
def leave(chain: Chain, path: Trajectory) -> None:
    """Move the chain to the position last unpacked, and to `path.alpha`."""
    sds, _, hyper, _ = offsets(chain)
    for j in range(sds):
        chain.beta[j] = path.position[j]
    for p in range(len(chain.noise_variance)):
        chain.noise_variance[p] = path.sds[p] * path.sds[p]
    for k in range(len(chain.cutpoints)):
        chain.cutpoints[k] = path.cutpoints[k]
    for h in range(len(chain.hyper)):
        chain.hyper[h] = path.position[hyper + h]
    transpose(path.bartlett, path.work)
    multiply(path.centre.root, path.work, chain.root)
    for k in range(len(chain.alpha) * len(chain.root)):
        lanes(chain.alpha)[k] = lanes(path.alpha)[k]


@kernel
def unpack(
    tiles: Tiles, structure: Structure, chain: Chain, tuning: Tuning, path: Trajectory
) -> float:
    """Write the model at `path.position`; return the log hyperprior."""
    sds, gaps, _, first = offsets(chain)
    x, cutpoints, upper = path.position, path.cutpoints, path.work
    write_offsets(tiles, x, path.offsets)
    for p in range(len(tiles.kind)):
        path.sds[p] = math.exp(x[sds + p])
        for k in range(tiles.first_cutpoint[p], tiles.first_cutpoint[p + 1]):
            is_first = k == tiles.first_cutpoint[p]
            cutpoints[k] = 0.0 if is_first else cutpoints[k - 1] + math.exp(x[gaps + k])
    log_prior = _write_turn(structure, chain, tuning, path) if structure.hierarchical else 0.0
    for k in range(len(upper)):
        for j in range(k):
            flat(upper)[j * upper.shape[1] + k] = flat(x)[first + packed(k) + j]
        upper[k, k] = math.exp(x[first + packed(k) + k])
    invert(upper, path.sorted_root)
    multiply_transposed(path.turn, path.sorted_root, path.work)
    factorise_product(path.work, path.relative, path.bartlett)
    multiply(path.centre.root, path.work, path.root)
    return log_prior
