"""The distinct rows of some columns."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd


def distinct_rows(
    columns: Iterable[Any], n_rows: int, *, sort: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """Return the first row of each kind, and each row's kind. Missing values are alike.

    The kinds are numbered as they appear, or with `sort` by their values, if those have an order.
    """
    kind = np.zeros(n_rows, np.int64)
    for column in columns:
        ordered = sort and column.dtype.kind != "c"
        codes, found = pd.factorize(column, sort=ordered, use_na_sentinel=False)
        kind = pd.factorize(kind * len(found) + codes, sort=sort)[0] if kind.any() else codes
    first = np.zeros(kind.max(initial=-1) + 1, np.int64)
    first[kind[::-1]] = np.arange(n_rows)[::-1]
    return first, kind
