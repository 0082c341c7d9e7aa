"""Finding the columns of a design that earlier ones determine."""

from collections.abc import Iterator
from typing import Any

import numpy as np


def dependences(design: np.ndarray, has_intercept: bool) -> Iterator[tuple[int, np.ndarray]]:
    """Yield each such column, with weights of it and earlier ones that give 0 in every row."""
    shift = np.zeros(design.shape[1])
    if has_intercept:  # so that a large offset is not taken for a constant
        shift[1:] = design[0, 1:]
    sizes = np.linalg.norm(design - shift, axis=0)
    sizes[sizes == 0] = 1
    rows: Any = np.linalg.qr((design - shift) / sizes, "r")
    kept = list(range(len(sizes)))
    rows = np.pad(rows, [(0, len(sizes) - len(rows)), (0, 0)])
    while (small := np.flatnonzero(abs(np.diag(rows)) < 1e-9)).size:
        k, weights = small[0], np.zeros(len(sizes))
        weights[kept[: k + 1]] = np.append(-np.linalg.solve(rows[:k, :k], rows[:k, k]), 1)
        weights = np.where(abs(weights) > 1e-6, weights / sizes, 0)
        weights[0] -= weights @ shift
        if has_intercept and abs(weights[0]) < 1e-9 * (abs(weights) @ abs(shift) + 1 / sizes[0]):
            weights[0] = 0
        yield kept.pop(k), weights
        rows = np.linalg.qr(np.delete(rows, k, axis=1), "r")
