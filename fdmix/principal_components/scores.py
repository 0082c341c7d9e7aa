"""Each subject's most probable scores, given its observations."""

from itertools import repeat

import numpy as np

from fdmix.data import slabs
from fdmix.geometry.interpolation import linear
from fdmix.principal_components.latent import LatentCovariance
from fdmix.principal_components.normal import truncate
from fdmix.principal_components.observations import BLOCK, Block
from fdmix.principal_components.residuals import Residuals

_MOST_STEPS = 30


def posterior_scores(responses: list[Residuals], latent: LatentCovariance) -> np.ndarray:
    """Return the mode (subject, rank) of the root's standard normal weights, by Newton's method.

    For Gaussian responses one step gives the conditional expectation.
    """
    loadings = latent.root_at(response.mesh.bins for response in responses)
    noise_sd = [_noise_sd(*pair) for pair in zip(responses, latent.noise_variance, strict=True)]
    loadings = [own / sd for own, sd in zip(loadings, noise_sd, strict=True)]
    rows, data = np.concatenate(loadings), responses[0].source.data
    result, size = np.zeros((data.sizes["subject"], rows.shape[1])), slabs.slab_size(data)
    each = [repeat([]) if x.family.exact else x.source.in_slabs(size) for x in responses]
    for first, *blocks in zip(range(0, len(result), size), *each, strict=False):
        own = slice(first, first + size)
        scores, seen = result[own], []
        for p, response in enumerate(responses):
            seen.append(_intervals(response, latent, p, blocks[p], first, noise_sd[p]))
        for _ in range(_MOST_STEPS):
            parts = []
            for p, response in enumerate(responses):
                curves = scores @ loadings[p].T
                if response.family.exact:
                    sums = response.sums[own] * latent.total_sd[p, 0] / noise_sd[p]
                    parts.append((sums - response.weights[own] * curves, response.weights[own]))
                else:
                    parts.append(_derivatives(seen[p], curves))
            slopes, curvatures = (np.hstack(part) for part in zip(*parts, strict=True))
            step = _newton_step(rows, curvatures, slopes @ rows - scores)
            scores += step
            if all(response.family.exact for response in responses) or np.abs(step).max() < 1e-2:
                break
    return result


def _newton_step(rows: np.ndarray, curvatures: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    """Solve (I + rows' diag(curvatures[i]) rows) step[i] = gradient[i] for each subject i."""
    size = rows.shape[1]
    fullest = curvatures[curvatures.sum(axis=1).argmax()]  # shared by all whole Gaussian curves
    step = gradient @ np.linalg.inv(rows.T * fullest @ rows + np.eye(size))
    others = np.flatnonzero((curvatures != fullest).any(axis=1))
    if not len(others):
        return step
    outer, chunk = (
        (rows[:, :, None] * rows[:, None, :]).reshape(len(rows), -1),
        max(BLOCK // size**2, 50),
    )
    for start in range(0, len(others), chunk):
        some = others[start : start + chunk]
        precision = (curvatures[some] @ outer).reshape(-1, size, size) + np.eye(size)
        step[some] = np.linalg.solve(precision, gradient[some, :, None])[..., 0]
    return step


def _noise_sd(response: Residuals, variance: float) -> float:
    """Return the noise, raised where it is so low that a few points would be fitted exactly."""
    if not response.family.free_noise:
        return 1.0
    counts = response.source.counts
    least = response.marginal.spread.mean() / (2 * counts[counts > 0].mean())
    return max(np.sqrt(variance), least)


def _intervals(
    response: Residuals,
    latent: LatentCovariance,
    p: int,
    blocks: list[Block],
    first: int,
    noise_sd: float,
) -> list[tuple[np.ndarray, ...]]:
    """Return each block's places among a slab's (subject, bin), and its bounds over the noise."""
    stretch, found = linear(latent.nodes, latent.total_sd[p], response.mesh.bins) / noise_sd, []
    for block in blocks:
        bin_ = response.mesh.locate(block.position)
        place = (block.subject - first) * len(stretch) + bin_
        found.append((place, *(end * stretch[bin_] for end in response.standard_bounds(block))))
    return found


def _derivatives(
    intervals: list[tuple[np.ndarray, ...]], curves: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the log likelihood's slope and curvature in `curves` (subject, bin) over noise."""
    slope, curvature = np.zeros((2, *curves.shape))
    for place, lower, upper in intervals:
        curve = curves.ravel()[place]
        normal = truncate(lower - curve, upper - curve)
        np.add.at(slope.ravel(), place, normal.mean)
        np.add.at(curvature.ravel(), place, normal.information)
    return slope, curvature
