"""Whether the chains can be trusted, and the table of estimates."""

import itertools
from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fdmix.errors import ConvergenceWarning, warn
from fdmix.families.links import ODDS
from fdmix.geometry import domains
from fdmix.model import Cells, ResponseModel
from fdmix.model.sides import PARTS
from fdmix.results.convergence import mixing
from fdmix.results.convergence.advice import likely_remedy
from fdmix.results.event.hazards import associations, event_of, hazard_ratios
from fdmix.results.population.contrasts import as_text
from fdmix.results.population.effects import slope_sds
from fdmix.results.population.levels import average_shares
from fdmix.results.posterior.chunks import CHUNK
from fdmix.results.posterior.draws import Draws
from fdmix.results.posterior.intervals import check_prob, quantiles
from fdmix.results.posterior.tables import Noted
from fdmix.specs import choice

MAX_R_HAT = 1.01
MIN_ESS = 400
_LEAST_DRAWS = 8
_SPREAD, _SEARCHED = 5, 10_000
_SIZE_NOTE = "A smooth term's size is never negative, so its interval is no test of an effect."
_RATIO_NOTE = (
    "A ratio is for a given subject, with the other terms held fixed. For the population's, use "
    "fit.contrast."
)
_NO_RATIO_NOTE = (
    "No link here gives a ratio. Use fit.contrast, or a family such as fdmix.Binary(link='logit') "
    "or fdmix.NegativeBinomial()."
)
_HAZARD_NOTE = "A hazard ratio also holds the responses' current values fixed."


class _Quantity(NamedTuple):
    name: str
    group: str
    response: int
    values: np.ndarray
    penalised: bool = False
    is_size: bool = False
    kind: str = ""  # what its exponential is, if that has a name


def summary(draws: Draws, prob: float, exponentiate: bool = False) -> pd.DataFrame:
    """Return estimates, intervals and diagnostics of the parameters that a reader interprets."""
    prob = check_prob(prob)
    shown = [item for item in _parameters(draws) if not item.penalised]
    if choice("exponentiate", exponentiate, (False, True)):
        shown = _with_hazard_ratios(draws, shown)
    values = _stack(draws, shown)
    lower, upper = quantiles(values, [(1 - prob) / 2, (1 + prob) / 2])
    columns = {"estimate": values.mean(axis=1), "sd": values.std(axis=1)}
    columns |= {"lower": lower, "upper": upper} | _convergence(draws, values, tail=True)
    notes = [f"{line}." for line in codings(draws)]
    if exponentiate:
        columns = _as_ratios(columns, values, np.array([item.kind for item in shown]))
        notes += [_RATIO_NOTE if any(item.kind for item in shown) else _NO_RATIO_NOTE]
        notes += [_HAZARD_NOTE] * bool(draws.model.event)
    table = Noted(columns, pd.Index([item.name for item in shown], name="parameter"))
    sizes = [item.name for item in shown if item.is_size]
    table.attrs = {"notes": notes + [_SIZE_NOTE] * bool(sizes), "sizes": sizes}
    return table


def _with_hazard_ratios(draws: Draws, shown: list[_Quantity]) -> list[_Quantity]:
    """Return the rows with the log of each hazard ratio in place of its probit coefficient."""
    if not draws.model.event:
        return shown
    ratios, logs = hazard_ratios(draws), {}
    for c, label in enumerate(event_of(draws).labels):
        for k in np.flatnonzero(ratios["is_ratio"].values):
            own = ratios.isel(cause=c, term=k)
            kind = "hazard ratio" + f" per {own['per'].item():g}" * (own["per"].item() != 1)
            logs[f"{label}: {own['term'].item()}"] = np.log(own.values).ravel(), kind
    return [
        x._replace(values=logs[x.name][0], kind=logs[x.name][1]) if x.name in logs else x
        for x in shown
    ]


def _as_ratios(columns: dict[str, Any], values: np.ndarray, kinds: np.ndarray) -> dict[str, Any]:
    """Return the table's columns with the rows that have a kind of ratio exponentiated."""
    own = kinds != ""
    with np.errstate(over="ignore", invalid="ignore"):
        for name in ("estimate", "lower", "upper"):
            columns[name][own] = np.exp(columns[name][own])
        columns["sd"][own] = np.exp(values[own]).std(axis=1)
    return columns | {"kind": np.where(own, kinds, "as is")}


def codings(draws: Draws) -> list[str]:
    """Return a line with each factor's reference, and one with each binary response's event."""
    references: dict[str, dict[str, list[str]]] = {}
    for user, formula, _ in draws.model.means:
        for name in formula.variables:
            for _, levels in formula.codings_of(name):
                references.setdefault(name, {}).setdefault(repr(levels[0]), []).append(user)
    factors = [
        f"{name} = {level}" + f" (for {', '.join(users)})" * (len(own) > 1)
        for name, own in references.items()
        for level, users in own.items()
    ]
    events = [
        f"{response.name} = {response.family.success!r}"
        for response in draws.model.responses
        if response.family.success is not None
    ]
    lines = {"Reference": factors, "Probability of": events}
    return [f"{key}: {'; '.join(own)}" for key, own in lines.items() if own]


def checked(draws: Draws) -> Iterator[_Quantity]:
    """Yield the draws of everything whose convergence is judged."""
    return itertools.chain(_parameters(draws), _covariances(draws))


def diagnostics(
    draws: Draws, *, tail: bool = True, only: Collection[str] | None = None
) -> pd.DataFrame:
    """Return ESS and R-hat of the parameters and of the covariance surface, or `only` of some."""
    tables = []
    for batch in _batches(draws, only):
        columns = {"group": [item.group for item in batch]}
        columns |= _convergence(draws, _stack(draws, batch), tail=tail)
        names = pd.Index([item.name for item in batch], name="parameter")
        tables.append(pd.DataFrame(columns, names))
    return pd.concat(tables)


def _batches(draws: Draws, only: Collection[str] | None = None) -> Iterator[list[_Quantity]]:
    quantities = (item for item in checked(draws) if only is None or item.name in only)
    while batch := list(itertools.islice(quantities, CHUNK // (4 * draws.count) + 1)):
        yield batch


def r_hat_limit(ess: int) -> float:
    """Return the R-hat that fits an ESS. Four sound chains have one of about 1 + 4 / ESS."""
    return max(MAX_R_HAT, round(1 + 4 / ess, 3))


def reaches(draws: Draws, ess: int) -> bool:
    """Return whether every row of `diagnostics` has this bulk ESS, and an R-hat that fits it."""
    if draws.shape[1] < _LEAST_DRAWS:
        return False
    return all(
        mixing.bulk_ess(values).min() >= ess and mixing.r_hat(values).max() <= r_hat_limit(ess)
        for values in _by_chain(draws)
    )


def autocorrelation_time(draws: Draws) -> float:
    """Return the most draws per effective draw. `prior_df`, with no R-hat to pass, counts half."""
    least = min(mixing.bulk_ess(values).min() for values in _by_chain(draws))
    for name, item in draws.posterior.items():
        if str(name).startswith("prior_df"):
            least = min(least, 2 * mixing.bulk_ess(np.moveaxis(item.values, 2, 0)).min())
    return float(draws.count / least)


def _by_chain(draws: Draws) -> Iterator[np.ndarray]:
    """Yield all that is checked, as arrays (quantity, chain, draw)."""
    return (_stack(draws, batch).reshape(-1, *draws.shape) for batch in _batches(draws))


def _poor(table: pd.DataFrame, ess: int) -> pd.DataFrame:
    return table[(table["r_hat"] > r_hat_limit(ess)) | (table["ess_bulk"] < ess)]


class Shortfall(NamedTuple):
    """How the chains fall short."""

    groups: list[str]  # of the quantities that do; none if the draws are too few to tell
    evidence: str
    advice: str


def shortfall(
    draws: Draws, least: int, tune: int | None, table: pd.DataFrame | None = None
) -> Shortfall | None:
    """Say which quantities of the `diagnostics` lack the `least` ESS, or differ between chains."""
    limit, length = r_hat_limit(least), draws.shape[1]
    if length < _LEAST_DRAWS:
        return Shortfall(
            [],
            f"With {length} draw(s) per chain, convergence (R-hat and ESS) cannot be judged.",
            "Run longer before using the results, as with fit.extend(draws=1000).",
        )
    table = diagnostics(draws, tail=False) if table is None else table
    poor = _poor(table, least)
    if poor.empty:
        return None
    r_hat, ess = table["r_hat"].max(), table["ess_bulk"].min()
    findings = []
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
    return Shortfall(poor["group"].unique().tolist(), " ".join(findings), advice)


def warn_unless_converged(draws: Draws, tune: int | None = None, wanted: int | None = None) -> None:
    """Warn of the `shortfall` from the ESS that is `wanted`, if there is one."""
    if (found := shortfall(draws, wanted or MIN_ESS, tune)) is None:
        return
    message = f"{found.evidence} {found.advice}"
    if found.groups:
        ceiling = f"The chains stopped at their ceiling of {draws.shape[1]:,} draws. " * bool(
            wanted
        )
        message = (
            f"The results are not yet reliable ({', '.join(found.groups)}). {ceiling}{message} "
            "fit.diagnostics() has the details."
        )
    warn(message, ConvergenceWarning)


def _parameters(draws: Draws) -> Iterator[_Quantity]:
    """Yield each response's coefficients, smooth terms, learned noise and free cutpoints.

    With groups, the shares of its variance follow. The hazards' coefficients come last.
    """
    shares = average_shares(draws) if draws.model.levels else None
    for p, response in enumerate(draws.responses):
        name = response.model.name
        for part in ("mean", *PARTS):
            yield from _coefficients(draws, p, part)
        for parameter, values in zip(response.model.learned, response.learned.T, strict=True):
            yield _Quantity(f"{name}: {parameter.name}", "noise", p, values)
        if response.model.family.free_noise and not response.model.parameters:
            variance = draws.flat("noise_variance")[:, p]
            yield _Quantity(f"{name}: noise variance", "noise", p, variance)
        for k in range(1, response.model.n_cutpoints):
            label = draws.posterior["cutpoint"].values[draws.model.cutpoint_slices[p]][k]
            yield _Quantity(str(label), "cutpoints", p, response.cutpoints[:, k])
        if shares is not None:
            for source, share in zip(draws.sources, shares[:, p].T, strict=False):
                yield _Quantity(f"{name}: share of {source}", "variance shares", p, share)
        for label, sd in slope_sds(draws, p):
            yield _Quantity(f"{name}: {label}", "slopes", p, sd)
    if draws.model.event:
        yield from _hazards(draws)


def _coefficients(draws: Draws, p: int, part: str) -> Iterator[_Quantity]:
    """Yield those of one of a response's formulas, and the sizes of its smooth terms."""
    response, cells = draws.responses[p], draws.observed[p]
    if not (own := response.part(part)):
        return
    (formula, beta), law, name = own, response.model.law, response.model.name
    group, design, kinds = "coefficients", cells.design, law.ratio or ("", "")
    if part != "mean" and cells.side is not None:
        name, group = f"{part} of {name}", part
        design = cells.side[:, response.model.side_columns(part)]
        kinds = ODDS if part == "zeros" else (f"{law.scale_name}", f"ratio of {law.scale_name}s")
    levels = formula.baseline_columns
    for k, column in enumerate(formula.columns):
        if column not in formula.unknown:
            penalised, kind = formula.terms[k] in formula.smooths, kinds[column not in levels]
            yield _Quantity(f"{name}: {column}", group, p, beta[:, k], penalised, kind=kind)
    for term in formula.smooths:
        used = np.array(formula.terms) == term
        size = _size(design[:, used], cells.design_row, beta[:, used])
        yield _Quantity(f"{name}: size of {term}", group, p, size, is_size=True)


def _hazards(draws: Draws) -> Iterator[_Quantity]:
    values = associations(draws)
    terms = list(zip(values["term"].values, values["penalised"].values.tolist(), strict=True))
    causes = values.values.reshape(draws.count, *values.shape[2:]).transpose(1, 2, 0)
    for label, own in zip(event_of(draws).labels, causes, strict=True):
        for (name, penalised), row in zip(terms, own, strict=True):
            yield _Quantity(f"{label}: {name}", "hazards", 0, row, penalised)


def _size(design: np.ndarray, row: np.ndarray, beta: np.ndarray) -> np.ndarray:
    """Return the root mean square, over the observations, of some columns' part of the mean."""
    share = np.bincount(row) / len(row)
    moments = design.T @ (share[:, None] * design)
    return np.sqrt(np.abs((beta @ moments * beta).sum(axis=1)))


def _covariances(draws: Draws) -> Iterator[_Quantity]:
    """Yield each level's covariance surface at a few locations, but for structural zeros."""
    model = draws.model
    spots = [_spots(x, cells) for x, cells in zip(model.responses, draws.observed, strict=True)]
    owner = np.repeat(np.arange(len(spots)), list(map(len, spots)))
    labels = [
        response.name + f"({where})" * (not response.once)
        for response, t in zip(model.responses, spots, strict=True)
        for where in model.axis.words(t)
    ]
    psi = np.concatenate([model.psi(t)[p] for p, t in enumerate(spots)])
    for source in draws.sources:
        sigma, of = draws.covariance(source), f"{source}: " if model.levels else ""
        for i, left in enumerate(psi):
            row = left @ sigma @ psi.T
            for j in (i + np.flatnonzero(row[0, i:])).tolist():
                name = f"{of}cov[{labels[i]}, {labels[j]}]"
                yield _Quantity(name, "covariance", int(owner[j]), row[:, j])
        own = level.model if (level := draws.level(source)) else model
        for covariate in own.sloped:
            values = draws.values_of(covariate).tolist()
            for value in (min(values), max(values)) if isinstance(values[0], float) else values:
                sigma = draws.covariance(source, {covariate: value})
                for label, p, row in zip(labels, owner.tolist(), psi, strict=True):
                    name = f"{of}var[{label}] at {covariate} = {as_text(value)}"
                    yield _Quantity(name, "covariance", p, sigma @ row @ row)


def _spots(response: ResponseModel, cells: Cells) -> np.ndarray:
    """Return a few locations from all over a response's domain."""
    domain = response.functions.domain
    if response.once:
        return np.array(domain[:1])
    if not domains.is_plane(domain):
        return np.unique(np.linspace(*domain, _SPREAD))
    wanted = domains.lattice(domain, np.array([0.1, 0.5, 0.9]))[::2]
    points = np.unique(cells.t[:: len(cells) // _SEARCHED + 1])
    return np.unique(points[domains.nearest(points, wanted)[1]])


def _stack(draws: Draws, quantities: list[_Quantity]) -> np.ndarray:
    return np.array([item.values for item in quantities]).reshape(len(quantities), draws.count)


def _convergence(draws: Draws, values: np.ndarray, *, tail: bool) -> dict[str, Any]:
    """Return the diagnostics of `values` (quantity, draw), which also judge a lone chain."""
    measures = {"ess_bulk": mixing.bulk_ess, "ess_tail": mixing.tail_ess, "r_hat": mixing.r_hat}
    if not tail:
        del measures["ess_tail"]
    if draws.shape[1] < _LEAST_DRAWS or not len(values):
        return {name: np.full(len(values), np.nan) for name in measures}
    return {name: measure(values.reshape(-1, *draws.shape)) for name, measure in measures.items()}
