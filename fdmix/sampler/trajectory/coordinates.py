"""The log posterior in non-centred coordinates, with W integrated out, and its gradient.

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
from fdmix.sampler.packing.workspace import Scratch
from fdmix.sampler.priors.centre import write_prior_root

POSITION, GRADIENT, SDS, CUTPOINTS = range(4)  # in scratch.vectors
PRIOR_ROOT, RELATIVE, ROOT, BY_ROOT = range(
    4
)  # L0, T, L0 T and the gradient by it, in scratch.matrices


@inline
def offsets(chain: Chain) -> tuple[int, int, int, int]:
    """Return where the log sds, the log gaps, the hyperparameters and T start."""
    sds = len(chain.beta)
    gaps = sds + len(chain.noise_variance)
    hyper = gaps + len(chain.cutpoints)
    return sds, gaps, hyper, hyper + len(chain.hyper)


@kernel
def enter(tiles: Tiles, structure: Structure, chain: Chain, scratch: Scratch) -> None:
    """Write the chain's place in the non-centred coordinates."""
    sds, gaps, hyper, relative = offsets(chain)
    x, matrices = scratch.vectors[POSITION], scratch.matrices
    for j in range(sds):
        x[j] = chain.beta[j]
    for p in range(len(tiles.kind)):
        x[sds + p] = math.log(chain.noise_variance[p]) / 2
        for k in range(tiles.first_cutpoint[p] + 1, tiles.first_cutpoint[p + 1]):
            x[gaps + k] = math.log(chain.cutpoints[k] - chain.cutpoints[k - 1])
    for h in range(len(chain.hyper)):
        x[hyper + h] = chain.hyper[h]
    write_prior_root(structure, chain.hyper, matrices[PRIOR_ROOT])
    for block in range(len(chain.prior_df)):
        start, stop = structure.first_basis[block], structure.first_basis[block + 1]
        invert(matrices[PRIOR_ROOT], matrices[3], start, stop)
        multiply(matrices[3], chain.root, matrices[RELATIVE], start, stop)
        invert(chain.root, matrices[3], start, stop)
        for k in range(start, stop):
            for j in range(start, k + 1):
                x[relative + packed(k) + j] = matrices[RELATIVE, k, j]
    transform(matrices[3], structure.block_start, chain.alpha, scratch.z)


@kernel
def leave(structure: Structure, chain: Chain, scratch: Scratch) -> None:
    """Move the chain to the position last unpacked."""
    sds, _, hyper, _ = offsets(chain)
    for j in range(sds):
        chain.beta[j] = scratch.vectors[POSITION, j]
    for p in range(len(chain.noise_variance)):
        chain.noise_variance[p] = scratch.vectors[SDS, p] * scratch.vectors[SDS, p]
    for k in range(len(chain.cutpoints)):
        chain.cutpoints[k] = scratch.vectors[CUTPOINTS, k]
    for h in range(len(chain.hyper)):
        chain.hyper[h] = scratch.vectors[POSITION, hyper + h]
    for k in range(len(chain.root)):
        for j in range(structure.block_start[k], k + 1):
            chain.root[k, j] = scratch.matrices[ROOT, k, j]
    for k in range(len(chain.alpha) * len(chain.root)):
        lanes(chain.alpha)[k] = lanes(scratch.alpha)[k]


@kernel
def unpack(tiles: Tiles, structure: Structure, chain: Chain, scratch: Scratch) -> float:
    """Work out the sds, cutpoints and roots at the position; return the log hyperprior."""
    sds, gaps, hyper, relative = offsets(chain)
    x, cutpoints, matrices = scratch.vectors[POSITION], scratch.vectors[CUTPOINTS], scratch.matrices
    for p in range(len(tiles.kind)):
        scratch.vectors[SDS, p] = math.exp(x[sds + p])
        for k in range(tiles.first_cutpoint[p], tiles.first_cutpoint[p + 1]):
            is_first = k == tiles.first_cutpoint[p]
            cutpoints[k] = 0.0 if is_first else cutpoints[k - 1] + math.exp(x[gaps + k])
    for k in range(len(chain.root)):
        for j in range(k + 1):
            matrices[RELATIVE, k, j] = matrices[ROOT, k, j] = x[relative + packed(k) + j]
    if not structure.hierarchical:
        return 0.0
    log_prior = write_prior_root(structure, x[hyper:], matrices[PRIOR_ROOT])
    for block in range(len(chain.prior_df)):
        start, stop = structure.first_basis[block], structure.first_basis[block + 1]
        multiply(matrices[PRIOR_ROOT], matrices[RELATIVE], matrices[ROOT], start, stop)
    return log_prior
