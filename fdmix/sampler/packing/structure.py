"""The priors, as flat arrays for the kernels."""

from typing import Annotated, Any, NamedTuple

import numpy as np

from fdmix.priors import GUIDED, LEVELS, RANGES, InverseWishart
from fdmix.sampler.machinery.matrices import padded
from fdmix.sampler.machinery.views import FlagTable, Indices, Matrices, Matrix, Table, Vector
from fdmix.sampler.packing.ties import Ties, ties_of, working_ties
from fdmix.sampler.problem import Part, Problem


class Structure(NamedTuple):
    """Sigma's blocks and parts, and the priors' constants.

    A part's hyperparameters are its log scale, then a logit for each grid of its `factors`: the
    range, the level and the guides' share. Then comes a slope on each earlier part of its kind, its
    partners, or on each feature of its `Regression`. Slopes b have the prior (length + b'b)^-power.
    A *probit* is a response whose coefficients have the prior G / v of `priors.coefficients`.
    """

    n_subjects: int
    first_basis: Indices  # (block + 1,)
    block_start: Indices  # (basis,): where the entry's block starts
    part_start: Indices  # (basis,): where its part starts; without parts, its block
    first_part: Indices  # (block + 1,); without a hierarchy there are no parts
    part_edges: Indices  # (part + 1,): where each starts in alpha, and the last stops
    shape_table: Indices  # (part,): a position in `factors`, or -1 for independent entries
    n_logits: Indices  # (part,)
    length: Vector  # (part,)
    power: Vector  # (part,)
    unit: Vector  # (part,): that of its `Regression`, or else 0
    n_slopes: Indices  # (part,)
    partners: Table  # (part, most partners)
    links: Table  # (part, earlier part): a position in `factors`, or -1 for the identity
    features: Matrix  # (hyperparameter, basis): what a regression's slope multiplies
    first_hyper: Indices  # (part + 1,)
    factors: Annotated[np.ndarray, "f8", 4, False]  # (guides' share or 1, range, level, entry)
    grid: Indices  # (3,): the numbers of ranges, levels and guides' shares
    smooth_term: Indices  # (coefficient,): -1 where unpenalised
    probit_response: Indices  # (probit,)
    probit_columns: FlagTable  # (probit, basis): whether it uses that entry of alpha
    probit_start: Indices  # (probit,): of its coefficients
    probit_stop: Indices  # (probit,)
    probit_gram: Matrix  # (coefficient, coefficient): each G
    probit_eigenvalue: Vector  # (coefficient,): those of each G
    moments: Matrices  # (probit, basis, basis): the mean of psi psi' over its observations
    other_variance: Vector  # (probit,): 1 for the noise; `share_variance` adds other levels'
    ties: Ties
    hierarchical: bool
    scale: float
    beta_sd: float
    smooth_sd: float


def structure_of(problem: Problem) -> Structure:
    """Return the priors of `problem` as flat arrays."""
    priors, prior = problem.priors, problem.priors.covariance
    hierarchical = not isinstance(prior, InverseWishart)
    sizes = [sum(part.size for part in block) for block in problem.blocks]
    first_basis = np.cumsum([0, *sizes])
    block_start = np.repeat(first_basis[:-1], sizes)
    parts = _parts(problem, hierarchical)
    part_sizes = np.diff(parts["part_edges"]).tolist() or sizes
    smooth_term: list[int] = []
    for response in problem.responses:
        n_earlier = max(smooth_term, default=-1) + 1
        smooth_term += [term if term < 0 else term + n_earlier for term in response.penalty]
    return Structure(
        n_subjects=int(problem.n_subjects),
        first_basis=first_basis,
        block_start=block_start,
        part_start=np.repeat(np.cumsum([0, *part_sizes[:-1]]), part_sizes),
        first_part=np.cumsum([0, *(len(block) * hierarchical for block in problem.blocks)]),
        **parts,
        smooth_term=np.array(smooth_term, dtype=np.int64),
        **_probits(problem),
        ties=ties_of(problem, np.array(smooth_term, dtype=np.int64)),
        hierarchical=hierarchical,
        scale=prior.scale,
        beta_sd=priors.beta_sd,
        smooth_sd=priors.smooth_sd,
    )


def working_structure(structure: Structure) -> Structure:
    """Return one with its own copy of what the kernels change."""
    return structure._replace(
        other_variance=structure.other_variance.copy(), ties=working_ties(structure.ties)
    )


def _parts(problem: Problem, hierarchical: bool) -> dict[str, Any]:
    """Return the fields that describe Sigma0."""
    blocks = problem.blocks if hierarchical else ()
    n_logits = np.array([len(_grids(part)) for block in blocks for part in block], np.int64)
    grid = len(GUIDED) if (n_logits > 2).any() else 1, len(RANGES), len(LEVELS)
    tables = [np.zeros((*grid, 0))]

    def stored(table: np.ndarray | None) -> int:
        if table is None:
            return -1
        tables.append(np.broadcast_to(table, grid + table.shape[-2:]).reshape(*grid, -1))
        return sum(earlier.shape[-1] for earlier in tables[:-1])

    n_parts = sum(map(len, blocks))
    shape_table, n_slopes = np.zeros((2, n_parts), np.int64)
    partners, links = np.full((2, n_parts, n_parts), -1, np.int64)
    edges = np.cumsum([0, *(part.size for block in blocks for part in block)])
    features = np.zeros((len(hyper_labels(blocks)), problem.n_basis))
    (length, power), unit, n_hyper = np.ones((2, n_parts)), np.zeros(n_parts), [0]
    concentration = getattr(problem.priors.covariance, "concentration", 1.0)
    for block in blocks:
        first = len(n_hyper) - 1
        for k, part in enumerate(block, first):
            earlier, own = _partners(block, k - first), part.regression
            shape_table[k], n_slopes[k] = (
                stored(part.factors),
                len(own.features if own else earlier),
            )
            partners[k, : len(earlier)] = np.add(first, earlier)
            for j, link in zip(earlier, part.links or (), strict=False):
                links[k, first + j] = stored(link)
            power[k] = concentration + (len(_kin(block, part)) - 1) / 2  # LKJ's
            if own:
                length[k], unit[k] = own.df + n_slopes[k], own.unit
                features[sum(n_hyper) + 1 :][: n_slopes[k], edges[first] : edges[k]] = own.features
                power[k] = length[k] / 2
            n_hyper.append(len(_roles(block, k - first)))
    return {
        "part_edges": edges,
        "shape_table": shape_table,
        "n_logits": n_logits,
        "length": length,
        "power": power,
        "unit": unit,
        "n_slopes": n_slopes,
        "partners": partners,
        "links": links,
        "features": features,
        "first_hyper": np.cumsum(n_hyper),
        "factors": np.ascontiguousarray(np.concatenate(tables, axis=-1)),
        "grid": np.roll(grid, -1),
    }


def _kin(block: tuple[Part, ...], part: Part) -> list[int]:
    return [j for j, other in enumerate(block) if other.kind == part.kind and not other.regression]


def _partners(block: tuple[Part, ...], k: int) -> list[int]:
    return [] if block[k].regression else [j for j in _kin(block, block[k]) if j < k]


def _grids(part: Part) -> list[str]:
    count = 0 if part.factors is None else part.factors.ndim - 2
    return [*part.shape_names, "guides' share"][:count]


def _roles(block: tuple[Part, ...], k: int) -> list[str]:
    part, partners = block[k], _partners(block, k)
    shape = [f"logit of the {name}" for name in _grids(part)]
    slopes = [f"slope on {block[j].name}" for j in partners]
    if part.regression:
        slopes = [f"slope {q + 1}" for q in range(len(part.regression.features))]
    return ["log sd", *shape, *slopes]


def hyper_labels(blocks: tuple[tuple[Part, ...], ...]) -> list[str]:
    """Return the names of the hierarchical prior's hyperparameters."""
    return [
        f"{part.name}: {role}"
        for block in blocks
        for k, part in enumerate(block)
        for role in _roles(block, k)
    ]


def _probits(problem: Problem) -> dict[str, Any]:
    """Return the fields that describe the prior of the probits' coefficients."""
    sd = getattr(problem.priors.covariance, "probit_sd", None)
    edges = np.cumsum([0, *(response.design.shape[1] for response in problem.responses)])
    gram, eigenvalues = np.zeros((edges[-1], edges[-1])), np.zeros(edges[-1])
    spans: list[tuple[int, int, int]] = []
    used = np.zeros((len(problem.responses), problem.n_basis), bool)
    moments = np.zeros((len(problem.responses), problem.n_basis, problem.n_basis))
    for p, response in enumerate(problem.responses):
        (start, stop), count = edges[p : p + 2], response.totals.count / response.stride
        if sd is None or response.free_noise or not count or p >= problem.n_measured:
            continue
        plain = response.penalty < 0
        plain[len(plain) - (sum(response.direct.sides) if response.direct else 0) :] = False
        own = response.totals.design * np.outer(plain, plain) / count / sd**2
        gram[start:stop, start:stop] = own
        eigenvalues[start:stop] = np.linalg.eigvalsh(own).clip(0)
        columns = np.ix_(response.basis_columns, response.basis_columns)
        moments[len(spans)][columns] = response.totals.basis / count
        used[len(spans), response.basis_columns] = True
        spans.append((p, start, stop))
    responses, starts, stops = np.array(spans, dtype=np.int64).reshape(-1, 3).T.copy()
    return {
        "probit_response": responses,
        "probit_columns": used[: len(spans)],
        "probit_start": starts,
        "probit_stop": stops,
        "probit_gram": gram,
        "probit_eigenvalue": eigenvalues,
        "moments": padded(moments[: len(spans)]),
        "other_variance": np.ones(len(spans)),
    }
