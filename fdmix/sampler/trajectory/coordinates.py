"""The non-centred coordinates in which a trajectory moves.

There alpha = L0 T z, where L0 is the Cholesky factor of Sigma0 and T is lower triangular. All but
z is one vector of *shared* parameters: beta, the log noise sds, the log gaps between cutpoints,
the hyperparameters, and T by rows.
"""

import math

from fdmix.sampler.machinery.compilation import inline, kernel
from fdmix.sampler.machinery.lanes import lanes
from fdmix.sampler.machinery.linalg import invert, multiply, packed, transform
from fdmix.sampler.packing.state import Chain
from fdmix.sampler.packing.structure import Structure
from fdmix.sampler.packing.tiles import Tiles
from fdmix.sampler.packing.workspace import Trajectory
from fdmix.sampler.priors.centre import write_prior_root


@inline
def offsets(chain: Chain) -> tuple[int, int, int, int]:
    """Return where the log sds, the log gaps, the hyperparameters and T start."""
    sds = len(chain.beta)
    gaps = sds + len(chain.noise_variance)
    hyper = gaps + len(chain.cutpoints)
    return sds, gaps, hyper, hyper + len(chain.hyper)


@kernel
def enter(tiles: Tiles, structure: Structure, chain: Chain, path: Trajectory) -> None:
    """Write the chain's place to `path.position` and `path.z`."""
    sds, gaps, hyper, relative = offsets(chain)
    x = path.position
    for j in range(sds):
        x[j] = chain.beta[j]
    for p in range(len(tiles.kind)):
        x[sds + p] = math.log(chain.noise_variance[p]) / 2
        for k in range(tiles.first_cutpoint[p] + 1, tiles.first_cutpoint[p + 1]):
            x[gaps + k] = math.log(chain.cutpoints[k] - chain.cutpoints[k - 1])
    for h in range(len(chain.hyper)):
        x[hyper + h] = chain.hyper[h]
    write_prior_root(structure, chain.hyper, path.prior_root)
    for block in range(len(chain.prior_df)):
        start, stop = structure.first_basis[block], structure.first_basis[block + 1]
        invert(path.prior_root, path.inverse, start, stop)
        multiply(path.inverse, chain.root, path.relative, start, stop)
        invert(chain.root, path.inverse, start, stop)
        for k in range(start, stop):
            for j in range(start, k + 1):
                x[relative + packed(k) + j] = path.relative[k, j]
    transform(path.inverse, structure.block_start, chain.alpha, path.z)


@kernel
def leave(structure: Structure, chain: Chain, path: Trajectory) -> None:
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
    for k in range(len(chain.root)):
        for j in range(structure.block_start[k], k + 1):
            chain.root[k, j] = path.root[k, j]
    for k in range(len(chain.alpha) * len(chain.root)):
        lanes(chain.alpha)[k] = lanes(path.alpha)[k]


@kernel
def unpack(tiles: Tiles, structure: Structure, chain: Chain, path: Trajectory) -> float:
    """Write the sds, cutpoints and roots at `path.position`; return the log hyperprior."""
    sds, gaps, hyper, relative = offsets(chain)
    x, cutpoints = path.position, path.cutpoints
    for p in range(len(tiles.kind)):
        path.sds[p] = math.exp(x[sds + p])
        for k in range(tiles.first_cutpoint[p], tiles.first_cutpoint[p + 1]):
            is_first = k == tiles.first_cutpoint[p]
            cutpoints[k] = 0.0 if is_first else cutpoints[k - 1] + math.exp(x[gaps + k])
    for k in range(len(chain.root)):
        for j in range(k + 1):
            path.relative[k, j] = path.root[k, j] = x[relative + packed(k) + j]
    if not structure.hierarchical:
        return 0.0
    log_prior = write_prior_root(structure, x[hyper:], path.prior_root)
    for block in range(len(chain.prior_df)):
        start, stop = structure.first_basis[block], structure.first_basis[block + 1]
        multiply(path.prior_root, path.relative, path.root, start, stop)
    return log_prior
