"""Each subject's most probable scores, given its observations."""

import numpy as np

from fdmix.covariance.latent import LatentCovariance
from fdmix.covariance.normal import truncate
from fdmix.covariance.observations import BLOCK
from fdmix.covariance.residuals import Residuals

_MOST_STEPS = 30


def posterior_scores(
    responses: list[Residuals], latent: LatentCovariance, loadings: np.ndarray
) -> np.ndarray:
    """Return the mode (subject, component) of standard normal scores, by Newton's method.

    The curves are `loadings` (response, bin, component) times the scores. For Gaussian responses
    one step gives the conditional expectation, the best linear predictor.
    """
    n_subjects, size = len(responses[0].source.counts), loadings.shape[2]
    noise_sd = [_noise_sd(*pair) for pair in zip(responses, latent.noise_variance, strict=True)]
    loadings = loadings / np.array(noise_sd)[:, None, None]
    rows = np.concatenate(loadings)
    outer = (rows[:, :, None] * rows[:, None, :]).reshape(len(rows), -1)
    scores = np.zeros((n_subjects, size))
    for _ in range(_MOST_STEPS):
        parts = [
            _derivatives(response, latent, p, scores @ loadings[p].T, noise_sd[p])
            for p, response in enumerate(responses)
        ]
        slopes, curvatures = (np.hstack(part) for part in zip(*parts, strict=True))
        step = slopes @ rows - scores
        chunk = max(10 * BLOCK // size**2, 1)
        for start in range(0, n_subjects, chunk):
            some = slice(start, start + chunk)
            precision = (curvatures[some] @ outer).reshape(-1, size, size) + np.eye(size)
            step[some] = np.linalg.solve(precision, step[some, :, None])[..., 0]
        scores += step
        if all(response.family.exact for response in responses) or np.abs(step).max() < 1e-2:
            break
    return scores


def _noise_sd(response: Residuals, variance: float) -> float:
    """Return the noise, raised where it is so low that a few points would be fitted exactly."""
    if not response.family.free_noise:
        return 1.0
    counts = response.source.counts
    least = response.marginal.spread.mean() / (2 * counts[counts > 0].mean())
    return max(np.sqrt(variance), least)


def _derivatives(
    response: Residuals, latent: LatentCovariance, p: int, curves: np.ndarray, noise_sd: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the log likelihood's slope and curvature in `curves` (subject, bin) over noise."""
    if response.family.exact:
        sums = response.sums * latent.total_sd[p, 0] / noise_sd
        return sums - response.weights * curves, response.weights
    slope, curvature = np.zeros((2, *curves.shape))
    stretch = np.interp(response.mesh.bins, latent.nodes, latent.total_sd[p]) / noise_sd
    for block in response.source:
        bin_ = response.mesh.locate(block.position)
        curve = curves[block.subject, bin_]
        normal = truncate(*(end * stretch[bin_] - curve for end in response.standard_bounds(block)))
        np.add.at(slope.ravel(), block.subject * curves.shape[1] + bin_, normal.mean)
        np.add.at(curvature.ravel(), block.subject * curves.shape[1] + bin_, normal.information)
    return slope, curvature
