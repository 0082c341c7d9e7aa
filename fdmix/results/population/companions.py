"""Covariates that are made of another one, and stay as they are when that one is set."""

from collections.abc import Collection, Iterator

import numpy as np
import pandas as pd

from fdmix.data import covariate_table
from fdmix.errors import warn
from fdmix.formula import in_formula
from fdmix.geometry.domains import parts
from fdmix.results.posterior.draws import Draws

_MOST_ROWS, _MOST_LEVELS, _FEWEST = 1000, 12, 10
_EXACT = 1e-4  # of the variance, which rounding may leave


def warn_of_companions(draws: Draws, names: Collection[str]) -> None:
    """Warn where a formula has a column, such as a product, that the set `names` determine."""
    axis = draws.model.axis
    pairs = {
        (name, other): None
        for _, formula, _ in draws.model.means
        for name in names
        for other in formula.variables
        if name in formula.variables and other not in {*names, *axis.names}
    }
    if not pairs:
        return
    data = draws.excerpt().data
    subject, cell = np.nonzero(data["y"].notnull().values.any(axis=1))
    some = np.random.default_rng(0).permutation(len(cell))[:_MOST_ROWS]
    used = dict.fromkeys([*names, *(other for _, other in pairs), "t"])
    table = covariate_table(data, used, subject[some], cell[some], axis)
    table = table.set_axis(subject[some]).dropna()
    for name, other in pairs:
        if table[other].dtype.kind == "f" and _follows(table, name, other):
            warn(
                f"{other!r} follows from {name!r} in the data, as a product or a power does. It "
                f"keeps its values when {name!r} is set, so this is only a part of the effect of "
                f"{name!r}. Write it in the formula in terms of {name!r}, as in "
                f"{in_formula(name)}:t, and fit again; or set it too, with covariates=."
            )


def _follows(table: pd.DataFrame, name: str, other: str) -> bool:
    """Tell whether `other` is a function of `name` and at most one more column."""
    x, z = table[name], table[other]
    # What a subject repeats is no further evidence.
    units = z.reset_index().drop_duplicates().iloc[:, 1]
    if (units != units.mode()[0]).sum() < _FEWEST / 2:
        return False
    for _, own in z.groupby(x, observed=True) if z.nunique() > 2 else ():  # a dose that some get
        many = z.index[z != own.iloc[0]].nunique() > z.index.difference(own.index).size / 2
        if own.nunique() == 1 and own.index.nunique() >= _FEWEST and many:
            return True
    distinct = table[[name, other]].drop_duplicates()
    is_number = x.dtype.kind == "f" and len(distinct) >= _FEWEST
    if is_number and abs(distinct.rank().corr().to_numpy()[0, 1]) > 1 - 1e-9:  # as for a log
        return True
    of_x = np.column_stack([*_columns(x)])
    for third in table.columns.difference([name, other]):
        alone = np.column_stack([*_columns(table[third])])
        both = (alone[:, :, None] * of_x[:, None]).reshape(len(z), -1)
        if (
            len(units) >= both.shape[1] + _FEWEST
            and _left(both, z) < _EXACT < _left(alone, z) / 100
        ):
            return True
    return False


def _columns(values: pd.Series) -> Iterator[np.ndarray]:
    """Yield a column's indicators if it has few values, or else a parabola."""
    codes, levels = pd.factorize(values)
    if len(levels) <= _MOST_LEVELS:
        yield from np.eye(len(levels))[codes].T
        return
    yield np.ones(len(codes))
    for x in parts(values.to_numpy()) if values.dtype.kind in "fc" else ():
        yield from ((x - x.mean()) / (x.std() or 1)) ** np.c_[[1, 2]]


def _left(design: np.ndarray, values: pd.Series) -> float:
    """Return the share of the variance that least squares leave."""
    z = (values - values.mean()).to_numpy()
    return float(np.square(z - design @ np.linalg.lstsq(design, z)[0]).sum() / (z @ z))
