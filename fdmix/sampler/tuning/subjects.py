"""Each subject's own metric, which whitens its z given all that is shared."""

from collections.abc import Iterable

import numpy as np

from fdmix.sampler.machinery.lanes import WIDTH, aligned_zeros
from fdmix.sampler.machinery.products import triangle_positions, triangle_size
from fdmix.sampler.packing.tiles import Places


def subject_metric(
    places: Places, root: np.ndarray, everyone: Iterable[tuple[np.ndarray, np.ndarray]]
) -> np.ndarray:
    """Return `Metric.subjects`, from some subjects at a time and their information.

    That is on their curves, which start with alpha = root @ z.
    """
    size = len(root)
    rows, columns = np.tril_indices(size)
    positions = triangle_positions(size)[rows, columns]
    metric = aligned_zeros(len(places.seats), triangle_size(size), dtype=np.float32)
    for subjects, information in everyone:
        hessian = root.T @ information[:, :size, :size] @ root + np.eye(size)
        inverse = _inverted(np.linalg.cholesky(hessian))
        tile, lane = np.divmod(places.position[subjects, None], WIDTH)
        metric[tile, positions, lane] = inverse[:, rows, columns]
    return metric


def _inverted(lower: np.ndarray) -> np.ndarray:
    """Return the inverses of many triangles, by rows. NumPy's own would treat them as full."""
    result = np.zeros_like(lower)
    for k in range(lower.shape[1]):
        result[:, k, :k] = -(lower[:, k, None, :k] @ result[:, :k, :k])[:, 0]
        result[:, k, k] = 1
        result[:, k] /= lower[:, k, k, None]
    return result
