"""Each subject's own metric, which whitens its z given all that is shared.

It is a lower triangle, whose transpose moves z. Its rows are stored in panels, each as wide as its
last row. Reading it takes much of a large study's time, so two entries share one number.
"""

from collections.abc import Iterable

import numpy as np

from fdmix.sampler.machinery.lanes import WIDTH, aligned_zeros, paired
from fdmix.sampler.machinery.products import HEIGHT, whole_panels
from fdmix.sampler.packing.tiles import Places


def subject_metric(
    places: Places, root: np.ndarray, everyone: Iterable[tuple[np.ndarray, np.ndarray]]
) -> np.ndarray:
    """Return `Metric.subjects`, from some subjects at a time and their information.

    That is on their curves, which start with alpha = root @ z.
    """
    size = len(root)
    whole = whole_panels(size)
    panel, column = np.nonzero(np.arange(whole) < np.arange(HEIGHT, whole + 1, HEIGHT)[:, None])
    rows, columns = np.add.outer(HEIGHT * panel, [0, 2]).ravel(), np.repeat(column, 2)
    metric = aligned_zeros(len(places.seats), len(rows), dtype=np.float32)
    for subjects, information in everyone:
        hessian = root.T @ information[:, :size, :size] @ root + np.eye(size)
        inverse = np.pad(_inverted(np.linalg.cholesky(hessian)), [(0, 0), *[(0, whole - size)] * 2])
        tile, lane = np.divmod(places.position[subjects], WIDTH)
        metric[tile, :, lane] = paired(inverse[:, rows, columns], inverse[:, rows + 1, columns])
    return metric


def _inverted(lower: np.ndarray) -> np.ndarray:
    """Return the inverses of many triangles, by rows. NumPy's own would treat them as full."""
    result = np.zeros_like(lower)
    for k in range(lower.shape[1]):
        result[:, k, :k] = -(lower[:, k, None, :k] @ result[:, :k, :k])[:, 0]
        result[:, k, k] = 1
        result[:, k] /= lower[:, k, k, None]
    return result
