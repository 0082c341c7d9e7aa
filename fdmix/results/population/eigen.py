"""The eigenfunctions of each draw's covariance, aligned across draws and chains."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from scipy.optimize import linear_sum_assignment

from fdmix.errors import warn
from fdmix.geometry.domains import is_plane
from fdmix.geometry.quadrature import relative_sizes
from fdmix.model import LevelModel
from fdmix.model.scaling import latent_moments
from fdmix.results.posterior.chunks import CHUNK, lazy_array, split
from fdmix.results.posterior.draws import Draws
from fdmix.results.posterior.locations import check_result, locations, quadrature
from fdmix.specs import whole

_SHOWN_SHARE = 0.99


def eigenfunctions(draws: Draws, n_components: int | None, t: Any, group: str | None) -> xr.Dataset:
    """Return draws of the eigenfunctions, eigenvalues, explained shares and scores.

    With the scaled functions F (response x t, basis) and quadrature weights W, the coordinates
    R alpha, where R'R = F'WF, are those of a curve in an orthonormal basis. So the eigenvalues
    of the covariance operator are those of the small matrix R Sigma R'.
    """
    numbers, at = locations(draws, t)
    grid, widths = quadrature(draws, numbers)
    widths[[response.once for response in draws.model.responses]] = 0
    scale = _scale(draws)
    functions = draws.model.psi(grid) * (widths > 0)[..., None] / scale[:, None, None]
    root, inverse = _orthonormal(functions * np.sqrt(widths)[..., None])
    sigma = draws.covariance(group)
    covariance = root @ sigma @ root.T
    reference_values, reference = (x[..., ::-1] for x in np.linalg.eigh(covariance.mean(axis=0)))
    count = _count(n_components, reference_values)
    check_result(draws.count * count * len(scale) * len(numbers), "The eigenfunctions")
    on_grid = np.concatenate(functions) @ inverse @ reference
    reference = reference * np.sign(on_grid[np.abs(on_grid).argmax(axis=0), range(len(root))])
    values, vectors = _aligned(covariance, reference)
    _warn_if_close(vectors[..., :count].mT @ reference)
    vectors, shares = vectors[..., :count], values / values.sum(axis=1, keepdims=True)
    # Sigma R'v / lambda, not the inverse of R, is right also between the points of the grid.
    weights = sigma @ root.T @ vectors / values[:, None, :count]
    curves = weights.mT @ np.concatenate(draws.model.psi(numbers) / scale[:, None, None]).T
    curves = curves.reshape(*draws.shape, count, len(scale), -1)
    curves[..., ~draws.model.covers(numbers)] = np.nan
    variables = [
        draws.label(curves, ("component", "response", "t"), "eigenfunctions", **at),
        draws.label(draws.by_chain(values[:, :count]), ("component",), "eigenvalues"),
        draws.label(draws.by_chain(shares[:, :count]), ("component",), "explained"),
        _scores(draws, root.T @ vectors, group),
    ]
    coords = {"component": np.arange(1, count + 1), "scale": ("response", scale)}
    if is_plane(grid) and np.array_equal(grid, numbers):
        coords["weight"] = (("response", "t"), widths)
    return xr.Dataset({item.name: item for item in variables}).assign_coords(coords)


def _scale(draws: Draws) -> np.ndarray:
    """Return the standard deviation of each latent response, or 1 where it has no units.

    With own ranges, a shorter one makes it smaller, so that the responses count alike.
    """
    settings = draws.model.settings
    if not (settings.standardize and getattr(settings.basis, "standardize", True)):
        return np.ones(len(draws.observed))
    pairs = zip(draws.observed, draws.model.responses, strict=True)
    sds = np.array([latent_moments(cells, response.family)[1] for cells, response in pairs])
    curves = [p for p, response in enumerate(draws.model.responses) if not response.once]
    sds[curves] *= (
        relative_sizes([draws.model.responses[p].functions.domain for p in curves]) ** 0.5
    )
    return sds


def _orthonormal(weighted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return R (rank, basis) and its right inverse, whatever the units of the columns."""
    matrix = np.concatenate(weighted)
    size = np.linalg.norm(matrix, axis=0)
    size[size == 0] = 1
    _, lengths, rotation = np.linalg.svd(matrix / size, full_matrices=False)
    keep = lengths > 1e-7 * lengths[0]
    lengths, rotation = lengths[keep, None], rotation[keep]
    return lengths * rotation * size, (rotation / lengths / size).T


def _count(n_components: int | None, values: np.ndarray) -> int:
    if n_components is None:
        return int(np.argmax(np.cumsum(values) >= _SHOWN_SHARE * values.sum())) + 1
    return whole("n_components", n_components, 1, int(np.sum(values > 1e-12 * values[0])))


def _aligned(covariance: np.ndarray, reference: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each draw's eigenvalues and vectors, in the order and sign closest to `reference`."""
    values, vectors = np.linalg.eigh(covariance)
    for own_values, own, cosines in zip(values, vectors, reference.T @ vectors, strict=True):
        rows, order = linear_sum_assignment(cosines**2, maximize=True)
        own_values[:] = own_values[order]
        own[:] = own[:, order] * np.where(cosines[rows, order] < 0, -1, 1)
    return values, vectors


def _warn_if_close(cosines: np.ndarray) -> None:
    """Warn of components (draw, component, reference) that often turn towards another one.

    A squared cosine of 0.2 is a turn of 27 degrees. It is passed in 5% of the draws when the gap
    between two eigenvalues is about 2.5 times the uncertainty of the covariance between them.
    """
    often = np.triu((cosines**2 > 0.2).mean(axis=0) > 0.05, 1)
    if pairs := [f"{k + 1} and {j + 1}" for k, j in np.argwhere(often)]:
        warn(
            f"The eigenvalues of components {'; '.join(pairs[:4])} are too close to tell apart, so "
            "each of these eigenfunctions is a varying mixture, and only the space that they span "
            "together is well determined. Interpret them together, or lower n_components."
        )


def _scores(draws: Draws, projection: np.ndarray, group: str | None) -> xr.DataArray:
    """Return the subjects' scores, of their whole or their own curves, or a level's groups'."""
    level = None if group is None else draws.level(group)
    if level is None:
        dim, coords, parts = "subject", {}, draws.subject_chunks(draws.data)
        source: Callable[[slice], np.ndarray] = draws.curves if group is None else draws.alpha
        columns = slice(None if group is None else draws.model.n_basis)
    else:
        gamma, labels = draws.flat(f"gamma_{level.key}"), draws.posterior[level.key].values
        dim, coords, parts = (
            level.name,
            {level.name: labels},
            split(len(labels), CHUNK / gamma[:, 0].size),
        )
        source, columns = partial(_of_groups, gamma), level.columns
    x = _average_multipliers(draws, level)[:, draws.model.multiplier[columns]]
    block = partial(_scores_block, draws, source, x, projection[:, columns])
    values = lazy_array(block, *draws.shape, parts, projection.shape[2])
    return draws.label(values, (dim, "component"), "scores").assign_coords(coords)


def _average_multipliers(draws: Draws, level: LevelModel | None) -> np.ndarray:
    """Return those (curve, multiplier) of each subject or group, at which its score is taken."""
    owner = draws.owners[draws.sources.index(level.name) if level else -1].group
    sums = np.zeros((owner.max() + 1, draws.model.multiplier.max() + 1))
    sums[:, 0] = 1e-9
    for part in draws.subject_chunks(draws.data) if draws.model.slopes else ():
        for cells in draws.observed_in(part):
            np.add.at(sums, owner[part][cells.subject], np.asarray(cells.multipliers))
    return sums / sums[:, :1]


def _of_groups(gamma: np.ndarray, part: slice) -> np.ndarray:
    return gamma[:, part]


def _scores_block(
    draws: Draws,
    source: Callable[[slice], np.ndarray],
    x: np.ndarray,
    projection: np.ndarray,
    part: slice,
) -> np.ndarray:
    return draws.by_chain(source(part) * x[part] @ projection)
