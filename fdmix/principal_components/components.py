"""Principal components of the latent covariance, with labels."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from fdmix.bases import FPCA
from fdmix.data import (
    Members,
    checked_members,
    families_of,
    groupings,
    scalars_of,
    validate,
)
from fdmix.data.ranges import DOMAINS
from fdmix.errors import collect_warnings, warn
from fdmix.formula import complete_subjects
from fdmix.geometry.domains import is_plane
from fdmix.geometry.interpolation import linear
from fdmix.limits import check_memory
from fdmix.principal_components.grid import Grid
from fdmix.principal_components.latent import LatentCovariance, estimate, moments_of
from fdmix.principal_components.levels import split_by_level
from fdmix.principal_components.linked import relinked, without_ends
from fdmix.principal_components.observations import Observations
from fdmix.principal_components.residuals import Residuals
from fdmix.principal_components.scores import posterior_scores
from fdmix.specs import choice

Formulas = str | Mapping[str, str] | None
_SURFACE = ("response", "t", "response2", "t2")


def fpca(
    data: xr.Dataset,
    mean: Formulas = None,
    *,
    groups: str | Sequence[str] | None = None,
    domain: str = "shared",
    pve: float = 0.99,
    min_share: float | None = None,
    n_components: int | None = None,
    method: str = "exact",
    standardize: bool = True,
    t: Any = None,
    missing_covariates: str = "error",
) -> xr.Dataset:
    """Decompose the latent curves' covariance, K(t, t') = sum_k lambda_k theta_k(t) theta_k(t')'.

    Works on dense or sparse data, with any mix of families, and draws no random numbers.

    Parameters
    ----------
    data : Dataset
        From `from_dataframe`, `read_table`, `from_xarray` or `simulate`. A large one that Dask
        holds is read a part at a time.
    mean : str or {response: str}, optional
        A formula of covariates to residualise on. A smooth mean in t is always removed.
    groups : str or list, optional
        Columns that group the subjects, as for `fdmix.fit`. The covariance is then split by level.
    domain : {"shared", "own"}
        "own" keeps each response to the range of t over which it is observed, with NaN elsewhere.
    pve : float
        The share of variance that the components must explain together, the paper's P1.
    min_share : float, optional
        Keep adding components until one explains less than this share, the paper's P2.
    n_components : int, optional
        How many components to keep, whatever `pve` and `min_share` say.
    method : {"exact", "linear"}
        The exact inversion of the moments, or the paper's linearisation, which understates the
        covariance of binary and ordinal responses unless it is small.
    standardize : bool
        Whether each response is divided by its `scale` before the decomposition.
    t : array_like, optional
        The output grid. By default the data's locations, or 101 equally spaced ones if the
        subjects' locations are scattered. On a surface, a DataFrame or a dict of both columns.
    missing_covariates : {"error", "drop"}
        What to do with subjects who lack a covariate of `mean`, or a group.

    Returns
    -------
    Dataset
        ``latent_mean(response, t)``, averaged over subjects, ``covariance(response, t,
        response2, t2)`` and ``noise_variance(response)``, in each response's own latent units.
        ``eigenvalues(component)``, ``explained(component)`` as shares of all positive
        eigenvalues, ``eigenfunctions(component, response, t)``, orthonormal under the trapezoid
        rule, and ``scores(subject, component)``, for the responses over ``scale(response)``.
        With `groups` these describe the sum of all levels, and ``level_covariance``,
        ``level_eigenvalues``, ``level_explained`` and ``level_eigenfunctions`` each one, along a
        first dimension ``source``. Beyond a level's positive eigenvalues its functions are NaN.
        A surface's default grid has the coordinate ``weight(response, t)``, each point's area.

    Examples
    --------
    >>> pcs = fdmix.fpca(fdmix.simulate(seed=1), pve=0.95)
    >>> curves = pcs.latent_mean + pcs.scale * pcs.scores.dot(pcs.eigenfunctions)
    """
    spec = FPCA(
        pve, min_share=min_share, n_components=n_components, method=method, standardize=standardize
    )
    data = validate(data, lazy=True)
    formulas, data = _formulas(data, mean), _without_scalars(data)
    families = families_of(data)
    if choice("missing_covariates", missing_covariates, ("error", "drop")) == "drop":
        data = complete_subjects(data, formulas.__getitem__, groups)
    levels = list(groupings(data, groups))
    members = dict(zip([x.name for x in levels], checked_members(data, levels), strict=True))
    grid = Grid(data, choice("domain", domain, DOMAINS))
    numbers = grid.default if t is None else grid.checked(t)
    size = len(families) * len(numbers)
    n_surfaces = len(levels) + 2 if levels else 1
    check_memory(8 * n_surfaces * size**2, "The covariance", "Give a coarser output grid with t=.")

    responses = _residuals(data, grid, formulas, center_subjects=False)
    latent, parts = _estimate(responses, spec.method, members)
    weights, means = (
        posterior_scores(responses, latent),
        _latent_means(responses, latent, grid, numbers),
    )
    latent, parts, shifts = _on_links(responses, latent, parts)
    for p, positions in enumerate(grid.positions(numbers)):
        means[p] += linear(latent.nodes, shifts[p], positions)
    scale = latent.scale * grid.sizes**0.5 if spec.standardize else np.ones(len(families))
    rule = grid.quadrature(numbers)
    values, explained, rotation = _decompose(latent, grid, rule, scale, spec)
    root = _root(latent, grid, numbers)
    functions = root @ rotation / scale[:, None, None] / np.sqrt(values)
    scores = weights @ rotation
    variables = {
        "latent_mean": (("response", "t"), means),
        "covariance": (_SURFACE, _surface(root)),
        "eigenvalues": ("component", values),
        "explained": ("component", explained),
        "eigenfunctions": (("component", "response", "t"), functions.transpose(2, 0, 1)),
        "scores": (("subject", "component"), scores * np.sqrt(values)),
        "noise_variance": ("response", latent.noise_variance),
        "scale": ("response", scale),
    }
    coords = _coords(data, grid, numbers, len(values))
    if is_plane(numbers) and t is None:
        coords["weight"] = (("response", "t"), rule[1])
    if parts:
        variables |= _by_level(list(parts.values()), grid, numbers, scale, len(values))
        coords["source"] = list(parts)
    return xr.Dataset(variables, coords, {"method": spec.method})


def latent_basis(
    data: xr.Dataset,
    spec: FPCA,
    *,
    mean: Formulas,
    standardize: bool,
    center_subjects: bool,
    levels: Mapping[str, Members],
    domain: str = "shared",
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Return a numeric grid, and sqrt(eigenvalue) * eigenfunction (response, t, component) on it.

    The functions are in each response's own latent units, for "subject" and for each level. `data`
    is validated already. `mean` and `standardize` are the model's, and give way to `spec`.
    """
    with collect_warnings():  # the model has given them
        grid = Grid(data, domain)
    formulas = _formulas(data, mean if spec.mean is None else spec.mean)
    responses = _residuals(data, grid, formulas, center_subjects)
    latent, parts, _ = _on_links(responses, *_estimate(responses, spec.method, levels))
    scale = (
        latent.scale * grid.sizes**0.5
        if standardize and spec.standardize
        else np.ones(len(formulas))
    )
    functions, rule = {}, grid.quadrature(grid.default)
    for source, own in (parts or {"subject": latent}).items():
        # A level that shows no variance gets the total's functions, and the fit finds their size.
        own = own if own.root.size else latent
        rotation = _decompose(own, grid, rule, scale, spec)[2]
        functions[source] = np.array(own.root_at(grid.positions(grid.table))) @ rotation
    return grid.table, functions


def _without_scalars(data: xr.Dataset) -> xr.Dataset:
    if not (once := scalars_of(data)):
        return data
    if len(once) == data.sizes["response"]:
        raise ValueError("Every response is a Scalar, so there is no curve to decompose. Add one.")
    warn(
        f"fpca decomposes curves, and left out the Scalar(s) {once}. To relate them to the curves, "
        "use fdmix.fit, whose eigenfunctions() has them."
    )
    return data.drop_sel(response=once)


def _root(latent: LatentCovariance, grid: Grid, t: np.ndarray) -> np.ndarray:
    """Return the root (response, t, rank), with NaN where a response has no estimate."""
    return np.where(grid.covers(t)[..., None], latent.root_at(grid.positions(t)), np.nan)


def _estimate(
    responses: list[Residuals], method: str, levels: Mapping[str, Members]
) -> tuple[LatentCovariance, dict[str, LatentCovariance]]:
    moments = moments_of(responses, method)
    return split_by_level(responses, moments, method, levels) if levels else (estimate(moments), {})


def _on_links(
    responses: list[Residuals], latent: LatentCovariance, parts: dict[str, LatentCovariance]
) -> tuple[LatentCovariance, dict[str, LatentCovariance], np.ndarray]:
    """Return the estimates on the scales of any links, and the means' changes (response, node)."""
    factors, shifts = np.ones(latent.total_sd.shape), np.zeros(latent.total_sd.shape)
    noise = latent.noise_variance.copy()
    for p, response in enumerate(responses):
        if response.family.law.direct and not response.family.exact:
            mean, curves = _latent_mean(response, latent, p, latent.nodes), latent.root[p]
            own = relinked(response, mean, latent.total_sd[p], np.linalg.norm(curves, axis=1))
            factors[p], shifts[p], noise[p] = own.factor, own.mean - mean, own.noise_variance

    def changed(own: LatentCovariance) -> LatentCovariance:
        scale = own.scale * np.median(factors, axis=1)
        return replace(own, root=own.root * factors[..., None], noise_variance=noise, scale=scale)

    return changed(latent), {name: changed(own) for name, own in parts.items()}, shifts


def _surface(root: np.ndarray) -> np.ndarray:
    flat = np.concatenate(root)
    return (flat @ flat.T).reshape(root.shape[:2] * 2)


def _by_level(
    parts: list[LatentCovariance], grid: Grid, t: np.ndarray, scale: np.ndarray, count: int
) -> dict[str, Any]:
    """Return the variables that describe each level, with `count` components."""
    covariance = np.zeros((len(parts), *(len(scale), len(t)) * 2))
    values, shares = np.zeros((2, len(parts), count))
    functions = np.full((len(parts), count, len(scale), len(t)), np.nan)
    for k, part in enumerate(parts):
        if part.root.size:
            root = _root(part, grid, t)
            own = _decompose(part, grid, grid.quadrature(t), scale, FPCA(pve=1.0))
            covariance[k], n = _surface(root), min(count, len(own[0]))
            values[k, :n], shares[k, :n], rotation = (x[..., :n] for x in own)
            scaled = root @ rotation / scale[:, None, None] / np.sqrt(values[k, :n])
            functions[k, :n] = scaled.transpose(2, 0, 1)
    return {
        "level_covariance": (("source", *_SURFACE), covariance),
        "level_eigenvalues": (("source", "component"), values),
        "level_explained": (("source", "component"), shares),
        "level_eigenfunctions": (("source", "component", "response", "t"), functions),
    }


def _formulas(data: xr.Dataset, mean: Formulas) -> dict[str, str]:
    names = [str(name) for name in data["response"].values]
    if not isinstance(mean, Mapping):
        return dict.fromkeys(names, "1" if mean is None else mean)
    if unknown := [name for name in mean if name not in names]:
        raise ValueError(f"mean names the unknown response {unknown[0]!r}. The data hold {names}.")
    return {name: mean.get(name, "1") for name in names}


def _residuals(
    data: xr.Dataset, grid: Grid, formulas: Mapping[str, str], center_subjects: bool
) -> list[Residuals]:
    data = without_ends(data)
    sources = [
        Observations(data, name, family, formulas[name], axis)
        for (name, family), axis in zip(families_of(data).items(), grid.axes, strict=True)
    ]
    return [Residuals(*pair, center_subjects) for pair in zip(sources, grid.meshes, strict=True)]


def _decompose(
    latent: LatentCovariance,
    grid: Grid,
    rule: tuple[np.ndarray, np.ndarray],
    scale: np.ndarray,
    spec: FPCA,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the kept eigenvalues, their shares, and the rotation of the root that gives them."""
    t, weights = rule[0], rule[1][..., None]
    root = np.array(latent.root_at(grid.positions(t))) * (weights > 0) / scale[:, None, None]
    weighted = root * np.sqrt(weights)
    _, lengths, rotation = np.linalg.svd(np.concatenate(weighted), full_matrices=False)
    values = lengths[lengths > 1e-6 * lengths[0]] ** 2
    shares = values / values.sum()
    n = _count(shares, spec)
    functions = np.concatenate(root) @ rotation[:n].T
    signs = np.sign(functions[np.abs(functions).argmax(axis=0), np.arange(n)])
    return values[:n], shares[:n], rotation[:n].T * signs


def _count(shares: np.ndarray, spec: FPCA) -> int:
    """Return the paper's M: the first k whose cumulative share is >= P1 and own share < P2."""
    if spec.n_components is None:
        enough = (np.cumsum(shares) >= spec.pve) & (shares < (spec.min_share or np.inf))
        return int(np.argmax(enough)) + 1 if enough.any() else len(shares)
    if spec.n_components > len(shares):
        warn(
            f"n_components={spec.n_components}, but the covariance has only {len(shares)} positive "
            "eigenvalues, so only that many components are kept."
        )
    return min(spec.n_components, len(shares))


def _latent_means(
    responses: list[Residuals], latent: LatentCovariance, grid: Grid, t: np.ndarray
) -> np.ndarray:
    each = enumerate(zip(responses, grid.positions(t), strict=True))
    return np.where(grid.covers(t), [_latent_mean(x, latent, p, at) for p, (x, at) in each], np.nan)


def _latent_mean(
    response: Residuals, latent: LatentCovariance, p: int, positions: np.ndarray
) -> np.ndarray:
    """Return the marginal mean, on the scale that the covariance revealed."""
    mean = response.average_mean(positions)
    if response.family.free_noise:
        return mean
    total_sd = linear(latent.nodes, latent.total_sd[p], positions)
    return mean * (total_sd / response.marginal.sd(positions))


def _coords(data: xr.Dataset, grid: Grid, t: np.ndarray, n_components: int) -> dict[str, Any]:
    at = grid.axis.coords(grid.axis.from_number(t), data)
    return {
        "subject": data["subject"].variable,
        "response": data["response"].values,
        "response2": data["response"].values,
        **at,
        **grid.axis.second(at),
        "component": np.arange(1, n_components + 1),
    }
