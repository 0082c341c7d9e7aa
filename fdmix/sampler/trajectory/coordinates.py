"""The non-centred coordinates in which a trajectory moves.

There alpha = B z with B = L0 O U^-1, where L0 is the Cholesky factor of Sigma0, O is orthogonal
and U is lower triangular. All but z is one vector of *shared* parameters: beta, the families' free
coordinates, the hyperparameters, and U by rows with the logs of its diagonal.

O sorts each part's functions from the best observed to the worst, and interleaves the parts. So a
poorly known entry of U or z never moves what the data pin down, and steps can be several times as
long. It is the rotation that makes `Metric.axes` @ F O lower triangular, with the F of
`priors.centre`. The T of `priors.wishart` is the triangular one among the roots like O U^-1.
"""

import math

from fdmix.sampler.likelihoods.parameters import write_family, write_free
from fdmix.sampler.machinery.compilation import inline, kernel
from fdmix.sampler.machinery.linalg import assign, packed
from fdmix.sampler.machinery.matrices import (
    copy,
    factorise_product,
    invert,
    multiply,
    multiply_transposed,
    n_lanes,
    solve,
    transpose,
)
from fdmix.sampler.machinery.views import lanes
from fdmix.sampler.priors.centre import write_centre
from fdmix.sampler.state.chain import Chain, Metric
from fdmix.sampler.state.run import Stratum


@inline
def starts(chain: Chain) -> tuple[int, int, int]:
    """Return where the families' coordinates, the hyperparameters and U start."""
    hyper = len(chain.beta) + len(chain.family)
    return len(chain.beta), hyper, hyper + len(chain.hyper)


@kernel
def _write_turn(stratum: Stratum, metric: Metric) -> float:
    """Write `path.centre`, `path.sorter` and `path.turn`; return the log hyperprior."""
    path = stratum.path
    log_prior = write_centre(
        stratum.structure, path.position[starts(stratum.chain)[1] :], path.centre
    )
    multiply(metric.axes, path.centre.shapes, path.turn)
    factorise_product(path.turn, path.work, path.more_work)
    copy(metric.axes, path.sorter)
    solve(path.more_work, path.sorter)
    multiply(path.sorter, path.centre.shapes, path.turn)
    return log_prior


@kernel
def enter(stratum: Stratum, metric: Metric) -> None:
    """Write the chain's place to `path.position`, and what turns its alpha into z."""
    chain, path = stratum.chain, stratum.path
    (family, hyper, first), x = starts(chain), path.position
    for j in range(family):
        x[j] = chain.beta[j]
    write_free(stratum.tiles.parameters, chain.family, x[family:])
    for h in range(len(chain.hyper)):
        x[hyper + h] = chain.hyper[h]
    _write_turn(stratum, metric)
    transpose(path.centre.root, path.work)
    invert(path.work, path.inverse)
    multiply(path.turn, path.inverse, path.whitener)
    multiply(path.whitener, chain.root, path.relative)
    factorise_product(path.relative, path.work, path.more_work)
    invert(path.more_work, path.inverse)
    for k in range(len(chain.root)):
        for j in range(k):
            x[first + packed(k) + j] = path.inverse[k, j]
        x[first + packed(k) + k] = math.log(path.inverse[k, k])
    solve(path.more_work, path.whitener)


@kernel
def leave(stratum: Stratum) -> None:
    """Move the chain's shared parameters to the position last unpacked."""
    chain, path = stratum.chain, stratum.path
    for j in range(len(chain.beta)):
        chain.beta[j] = path.position[j]
    for k in range(len(chain.family)):
        chain.family[k] = path.family[k]
    for h in range(len(chain.hyper)):
        chain.hyper[h] = path.position[starts(chain)[1] + h]
    transpose(path.bartlett, path.work)
    multiply(path.centre.root, path.work, chain.root)


@kernel
def unpack(stratum: Stratum, metric: Metric) -> float:
    """Write the model at `path.position`; return the log hyperprior."""
    path, (family, _, first) = stratum.path, starts(stratum.chain)
    x, upper, size = path.position, path.work, len(path.work)
    write_family(stratum.tiles.parameters, x[family:], path.family)
    log_prior = _write_turn(stratum, metric) if stratum.structure.hierarchical else 0.0
    for k in range(size):
        for j in range(k):
            upper[j, k] = x[first + packed(k) + j]
        upper[k, k] = math.exp(x[first + packed(k) + k])
    invert(upper, path.sorted_root)
    multiply_transposed(path.turn, path.sorted_root, path.work)
    factorise_product(path.work, path.relative, path.bartlett)
    multiply(path.centre.root, path.work, path.root)
    transpose(path.root, path.work)
    assign(lanes(path.rough_root), lanes(path.root), n_lanes(path.root.size))
    assign(lanes(path.rough_transpose), lanes(path.work), n_lanes(path.root.size))
    return log_prior
