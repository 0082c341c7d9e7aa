"""The priors, as flat arrays for the kernels."""

from typing import NamedTuple

import numpy as np

from fdmix.priors import InverseWishart
from fdmix.sampler.problem import Problem


class Structure(NamedTuple):
    """Sigma's blocks and parts, and the priors' constants.

    A part's hyperparameters are its log scale, then the logits of its range and level if it has
    `factors`, then one for its correlation with each earlier part of its kind, its partners.
    """

    n_subjects: int
    first_basis: np.ndarray  # (block + 1,)
    block_start: np.ndarray  # (basis,): where the entry's block starts
    part_start: np.ndarray  # (basis,): where its part starts; without parts, its block
    first_part: np.ndarray  # (block + 1,); without a hierarchy there are no parts
    parts: np.ndarray  # (part, 5): start, size, position in `factors` or -1, partners, kin
    partners: np.ndarray  # (part, most partners): their starts
    first_hyper: np.ndarray  # (part + 1,)
    factors: np.ndarray  # (range, level, entry)
    smooth_term: np.ndarray  # (coefficient,): -1 where unpenalised
    hierarchical: bool
    scale: float
    concentration: float
    beta_sd: float
    smooth_sd: float
    noise_shape: float
    noise_scale: float


def structure_of(problem: Problem) -> Structure:
    """Return the priors of `problem` as flat arrays."""
    priors, prior = problem.priors, problem.priors.covariance
    hierarchical = not isinstance(prior, InverseWishart)
    sizes = [sum(part.size for part in block) for block in problem.blocks]
    first_basis = np.cumsum([0, *sizes])
    parts, partners, n_hyper = [], [], [0]
    factors: list[np.ndarray] = []
    for block, first in zip(problem.blocks if hierarchical else (), first_basis, strict=False):
        starts = first + np.cumsum([0, *(part.size for part in block)])
        for k, part in enumerate(block):
            kin = [j for j, b in enumerate(block) if (b.kind, b.size) == (part.kind, part.size)]
            partners.append([starts[j] for j in kin if j < k])
            offset = -1
            if part.factors is not None:
                offset = sum(table.shape[2] for table in factors)
                factors.append(part.factors.reshape(*part.factors.shape[:2], -1))
            parts.append([starts[k], part.size, offset, len(partners[-1]), len(kin)])
            n_hyper.append(1 + 2 * (offset >= 0) + len(partners[-1]))
    partner_table = np.zeros((len(parts), max(map(len, partners), default=0)), dtype=np.int64)
    for row, values in zip(partner_table, partners, strict=True):
        row[: len(values)] = values
    part_sizes = [part[1] for part in parts] or sizes
    smooth_term: list[int] = []
    for response in problem.responses:
        n_earlier = max(smooth_term, default=-1) + 1
        smooth_term += [term if term < 0 else term + n_earlier for term in response.penalty]
    return Structure(
        n_subjects=int(problem.n_subjects),
        first_basis=first_basis,
        block_start=np.repeat(first_basis[:-1], sizes),
        part_start=np.repeat(np.cumsum([0, *part_sizes[:-1]]), part_sizes),
        first_part=np.cumsum([0, *(len(block) * hierarchical for block in problem.blocks)]),
        parts=np.array(parts, dtype=np.int64).reshape(-1, 5),
        partners=partner_table,
        first_hyper=np.cumsum(n_hyper),
        factors=np.ascontiguousarray(np.dstack(factors)) if factors else np.zeros((0, 0, 0)),
        smooth_term=np.array(smooth_term, dtype=np.int64),
        hierarchical=hierarchical,
        scale=prior.scale,
        concentration=getattr(prior, "concentration", 1.0),
        beta_sd=priors.beta_sd,
        smooth_sd=priors.smooth_sd,
        noise_shape=priors.noise[0],
        noise_scale=priors.noise[1],
    )
