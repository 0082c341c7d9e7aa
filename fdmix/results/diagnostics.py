"""Whether the chains can be trusted, and the table of estimates."""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from fdmix.errors import ConvergenceWarning, warn
from fdmix.model import Cells
from fdmix.results.advice import likely_remedy
from fdmix.results.chunks import CHUNK
from fdmix.results.draws import Draws
from fdmix.results.intervals import check_prob, quantiles
from fdmix.results.locations import as_words

MAX_R_HAT = 1.01
MIN_ESS = 400
_LEAST_DRAWS = 8
_SPREAD = 5


class _Quantity(NamedTuple):
    name: str
    group: str
    response: int
    values: np.ndarray
    penalised: bool = False


def summary(draws: Draws, prob: float) -> pd.DataFrame:
    """Return estimates, intervals and diagnostics of the parameters that a reader interprets."""
    prob = check_prob(prob)
    shown = [item for item in _parameters(draws) if not item.penalised]
    values = _stack(draws, shown)
    lower, upper = quantiles(values, [(1 - prob) / 2, (1 + prob) / 2])
    columns = {"estimate": values.mean(axis=1), "sd": values.std(axis=1)}
    columns |= {"lower": lower, "upper": upper} | _convergence(draws, values, tail=True)
    return pd.DataFrame(columns, pd.Index([item.name for item in shown], name="parameter"))


def checked(draws: Draws) -> Iterator[_Quantity]:
    """Yield the draws of everything whose convergence is judged."""
    return itertools.chain(_parameters(draws), _covariances(draws))


def diagnostics(draws: Draws, *, tail: bool = True) -> pd.DataFrame:
    """Return ESS and R-hat of the parameters and of the covariance surface."""
    return pd.concat(_tables(draws, tail=tail))


def _tables(draws: Draws, *, tail: bool) -> Iterator[pd.DataFrame]:
    quantities = checked(draws)
    while batch := list(itertools.islice(quantities, CHUNK // draws.count + 1)):
        columns = {"group": [item.group for item in batch]}
        columns |= _convergence(draws, _stack(draws, batch), tail=tail)
        yield pd.DataFrame(columns, pd.Index([item.name for item in batch], name="parameter"))


def r_hat_limit(ess: int) -> float:
    """Return the R-hat that fits an ESS. Four sound chains have one of about 1 + 4 / ESS."""
    return max(MAX_R_HAT, round(1 + 4 / ess, 3))


def reaches(draws: Draws, ess: int) -> bool:
    """Return whether every row of `diagnostics` has this bulk ESS, and an R-hat that fits it."""
    if draws.shape[1] < _LEAST_DRAWS:
        return False
    return all(_poor(table, ess).empty for table in _tables(draws, tail=False))


def autocorrelation_time(draws: Draws) -> float:
    """Return the most draws per effective draw. `prior_df`, with no R-hat to pass, counts half."""
    least = min(table["ess_bulk"].min() for table in _tables(draws, tail=False))
    if "prior_df" in draws.posterior:
        values = draws.flat("prior_df").T
        least = min(least, 2 * _convergence(draws, values, tail=False)["ess_bulk"].min())
    return draws.count / least


def _poor(table: pd.DataFrame, ess: int) -> pd.DataFrame:
    return table[(table["r_hat"] > r_hat_limit(ess)) | (table["ess_bulk"] < ess)]


def warn_unless_converged(draws: Draws, tune: int | None = None, wanted: int | None = None) -> None:
    """Say which quantities fall short of the ESS that is `wanted`, or differ between chains."""
    least, limit = wanted or MIN_ESS, r_hat_limit(wanted or MIN_ESS)
    length = draws.shape[1]
    if length < _LEAST_DRAWS:
        warn(
            f"With {length} draw(s) per chain, convergence (R-hat and ESS) cannot be judged. Run "
            "longer before using the results, as with fit.extend(draws=1000).",
            ConvergenceWarning,
        )
        return
    table = diagnostics(draws, tail=False)
    poor = _poor(table, least)
    if poor.empty:
        return
    r_hat, ess = table["r_hat"].max(), table["ess_bulk"].min()
    findings = [f"The chains stopped at their ceiling of {length:,} draws."] if wanted else []
    if r_hat > limit:
        findings.append(
            f"The chains disagree: R-hat is {r_hat:.3f} for {table['r_hat'].idxmax()!r}, and "
            f"should be at most {limit}."
        )
    if ess < least:
        findings.append(
            f"The draws are too few: the effective sample size (ESS) is {int(ess)} for "
            f"{table['ess_bulk'].idxmin()!r}, and should be at least {least}."
        )
    more = int(np.ceil(length * np.clip(1.5 * least / ess - 1, 1, 20) / 100) * 100)
    worst = table["r_hat"].idxmax() if r_hat > limit else table["ess_bulk"].idxmin()
    slowest = next(item.response for item in checked(draws) if item.name == worst)
    advice = likely_remedy(draws, slowest, r_hat, more, tune)
    warn(
        f"The results are not yet reliable ({', '.join(poor['group'].unique())}). "
        f"{' '.join(findings)} {advice} fit.diagnostics() has the details.",
        ConvergenceWarning,
    )


def _parameters(draws: Draws) -> Iterator[_Quantity]:
    """Yield each response's coefficients, smooth terms, learned noise and free cutpoints."""
    for p, response in enumerate(draws.responses):
        name, formula = response.model.name, response.model.formula
        for k, column in enumerate(formula.columns):
            penalised = formula.terms[k] in response.model.smooths
            yield _Quantity(f"{name}: {column}", "coefficients", p, response.beta[:, k], penalised)
        for term in response.model.smooths:
            size = _size(draws.observed[p], response.beta, np.array(formula.terms) == term)
            yield _Quantity(f"{name}: size of {term}", "coefficients", p, size)
        if response.model.family.free_noise:
            variance = draws.flat("noise_variance")[:, p]
            yield _Quantity(f"{name}: noise variance", "noise", p, variance)
        for k in range(1, response.model.n_cutpoints):
            label = draws.posterior["cutpoint"].values[draws.model.cutpoint_slices[p]][k]
            yield _Quantity(str(label), "cutpoints", p, response.cutpoints[:, k])


def _size(cells: Cells, beta: np.ndarray, own: np.ndarray) -> np.ndarray:
    """Return the root mean square, over the observations, of some columns' part of the mean."""
    design, share = cells.design[:, own], np.bincount(cells.design_row) / len(cells)
    moments = design.T @ (share[:, None] * design)
    return np.sqrt(np.abs((beta[:, own] @ moments * beta[:, own]).sum(axis=1)))


def _covariances(draws: Draws) -> Iterator[_Quantity]:
    """Yield the entries of the covariance surface at a few locations, but for structural zeros."""
    model = draws.model
    t = np.unique(np.linspace(model.axis.start, model.axis.stop, _SPREAD))
    labels = [f"{name}({where})" for name in model.names for where in as_words(t, model.axis)]
    psi = np.concatenate(model.psi(t))
    for i, left in enumerate(psi):
        row = left @ draws.flat("sigma") @ psi.T
        for j in (i + np.flatnonzero(row[0, i:])).tolist():
            yield _Quantity(f"cov[{labels[i]}, {labels[j]}]", "covariance", j // len(t), row[:, j])


def _stack(draws: Draws, quantities: list[_Quantity]) -> np.ndarray:
    return np.array([item.values for item in quantities]).reshape(len(quantities), draws.count)


def _convergence(draws: Draws, values: np.ndarray, *, tail: bool) -> dict[str, Any]:
    """Return ArviZ's diagnostics of `values` (quantity, draw), which also judge a lone chain."""
    from arviz_stats.base import array_stats  # takes a second to import

    chains, length = draws.shape
    names = ["ess_bulk", "ess_tail", "r_hat"] if tail else ["ess_bulk", "r_hat"]
    result = {name: np.full(len(values), np.nan) for name in names}
    if length < _LEAST_DRAWS or not len(values):
        return result
    values = values.reshape(len(values), chains, length)
    if tail:
        result["ess_tail"] = array_stats.ess(values, method="tail", prob=(0.05, 0.95))
    if length % 2:  # chains are split into halves, which leaves out the middle draw
        values = np.delete(values, length // 2, axis=-1)
    bulk = _normalised(values)
    folded = _normalised(np.abs(values - np.median(values, axis=(1, 2), keepdims=True)))
    with np.errstate(invalid="ignore", divide="ignore"):
        result["ess_bulk"] = array_stats.ess(bulk, method="mean")
        halves = np.stack([bulk, folded]).reshape(2, len(values), 2 * chains, -1)
        r_hat = np.fmax(*array_stats.rhat(halves, method="identity"))
    result["r_hat"] = np.where(np.isnan(r_hat), np.inf, r_hat)  # no chain has moved at all
    return result


def _normalised(values: np.ndarray) -> np.ndarray:
    """Return the normal scores of each quantity's ranks, as ArviZ does but several times faster."""
    size = values[0].size
    scores = ndtri((np.arange(2 * size + 1) / 2 + 1 / 8) / (size + 1 / 4))
    result = np.empty((len(values), size))
    for own, row in zip(result, values.reshape(result.shape), strict=True):
        order = np.argsort(row)
        starts = np.flatnonzero(np.diff(row[order], prepend=-np.inf, append=np.inf))
        own[order] = scores[starts[:-1] + starts[1:]].repeat(np.diff(starts))  # ties share a rank
    return result.reshape(values.shape)
