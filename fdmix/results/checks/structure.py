"""Structure that the mean or the basis leaves out."""

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from fdmix.bases import MAX_BASIS, BSpline, FixedBasis, Fourier
from fdmix.formula import in_formula
from fdmix.geometry.domains import polynomials
from fdmix.model import Model, ResponseModel
from fdmix.model.checks import doubts_of_identity
from fdmix.model.identification import Visits, basis_argument
from fdmix.results.checks.evidence import (
    LEVEL,
    Finding,
    averages_by,
    least_p,
    normalised_sums,
    stated,
)
from fdmix.results.checks.residuals import N_SHAPES, Standardised
from fdmix.results.population.whom import MOST_VALUES, own_covariates
from fdmix.results.posterior.draws import Draws

_EFFECT_SHAPES = 3  # a level, a trend and a bend


def unidentified_bases(draws: Draws) -> Iterator[Finding]:
    """Find the responses whose curves can imitate their noise."""
    for name, cause, consequence, advice in doubts_of_identity(draws.model, draws.observed):
        finding = f"The basis of {name!r} is not identified. {consequence}"
        yield Finding(
            "basis not identified", name, finding, cause, advice or "Report fit.mean() alone."
        )


def small_bases(seen: Standardised) -> Iterator[Finding]:
    """Find the responses whose neighbouring residuals are alike."""
    draws, model = seen.draws, seen.draws.model
    for response, cells, noise in zip(model.responses, draws.observed, seen.noise, strict=True):
        pairs = np.flatnonzero((np.diff(cells.subject) == 0) & (np.diff(cells.t) != 0))
        products = noise[pairs] * noise[pairs + 1]
        z = normalised_sums(np.ones((1, len(pairs))), products)
        if not len(pairs) or (chance := least_p(z, len(pairs), len(model.names))) >= LEVEL:
            continue
        functions = response.functions
        larger = _larger(model, response, Visits(cells, response.family, functions.domain))
        advice = "The data identify no larger basis. Rely on the means, and not on the noise."
        if larger is not None:
            advice = f"Fit again with {basis_argument(model.names, {response.name: larger})}."
        yield Finding(
            "basis too small",
            response.name,
            f"The basis of {response.name!r} is too small: its {functions.size} function(s) leave "
            "structure in the residuals, so intervals for details of the curves are too narrow.",
            f"Neighbouring residuals have a correlation of {products.mean(dtype=float):.2f} "
            f"{stated(chance)}.",
            advice,
        )


def _larger(model: Model, response: ResponseModel, visits: Visits) -> FixedBasis | None:
    """Return a basis of the same kind, up to twice as large, that the data identify."""
    basis, size = response.functions.basis, response.functions.size
    default = visits.default_basis(model.n_curves)
    most = min(max(2 * size, default.size), size + MAX_BASIS - model.n_columns)
    for own in itertools.takewhile(lambda own: own.size > size, visits.descending(most)):
        own = replace(basis, n_basis=own.size) if isinstance(basis, BSpline | Fourier) else own
        if visits.suits(own):
            return own
    return None


def stiff_means(seen: Standardised) -> Iterator[Finding]:
    """Find a mean, or a covariate's effect, that changes along t as its formula cannot."""
    draws, model = seen.draws, seen.draws.model
    t, names = model.axis.name, model.axis.names
    tests = [
        (p, name)
        for p, response in enumerate(model.responses)
        for name in (None, *own_covariates(draws, response.formula.variables))
        if not (response.once or is_smooth(response, name, names))
        and len(np.unique(draws.observed[p].t)) > 1
    ]
    stiff = set()
    for p, name in tests:
        if p in stiff or (chance := _chance_of_mean(seen, p, name, len(tests))) >= LEVEL:
            continue
        response, term = model.responses[p], smooth_term(model)
        if name is None:
            stiff.add(p)  # which also bends every effect that goes with t
            what, where = "mean", ""
        else:
            what, where = f"effect of {name!r} on the mean", f" that differs with {name!r}"
            term = f"{in_formula(name)}:{term}"
        replaces = any(_involves(used, name, names) for used in response.formula.column_variables)
        yield Finding(
            "mean too stiff",
            response.name,
            f"The {what} of {response.name!r} changes along {t} in a way that the formula does "
            "not allow, so means and contrasts are wrong at some locations.",
            f"The subjects' departures from the mean share a pattern{where} {stated(chance)}.",
            f"Fit again with {mean_argument(model, term, response.name)}."
            + f" Take out the terms in {t} that the new one replaces." * replaces,
        )


def _involves(variables: tuple[str, ...], name: str | None, t: frozenset[str]) -> bool:
    """Return whether a column of the design is a function of t, alone or with one covariate."""
    return bool(t & {*variables}) and {*variables} - t == {name} - {None}


def is_smooth(response: ResponseModel, name: str | None, t: frozenset[str]) -> bool:
    """Return whether the mean, or else a covariate's effect, is a smooth function of t."""
    formula = response.formula
    return any(
        penalty >= 0 and (_involves(used, name, t) or (name is None and t & {*used}))
        for used, penalty in zip(formula.column_variables, formula.penalty, strict=True)
    )


def _chance_of_mean(seen: Standardised, p: int, name: str | None, n_tests: int) -> float:
    """Test the noise and each source's curves for a shape, common or following a column."""
    draws, cells = seen.draws, seen.draws.observed[p]
    weights, degrees = np.ones((1, len(cells))), slice(0, N_SHAPES)
    if name is not None:
        weights, degrees = centred_columns(seen.covariate(p, name)), slice(1, _EFFECT_SHAPES)
    shapes = polynomials(cells.t, draws.model.responses[p].functions.domain, N_SHAPES).T
    shapes[1:] -= shapes[1:].mean(axis=1, keepdims=True)
    sums = [np.vstack([normalised_sums(weights * x, seen.noise[p]) for x in shapes[degrees]])]
    sizes = [len(cells)]
    for source in seen.sources:
        own, owner = np.unique(source.owner[cells.subject], return_inverse=True)
        averages = averages_by(owner, weights)
        scores = source.scores[own, p, degrees].swapaxes(0, 1)
        sums.append(np.vstack([normalised_sums(averages.reshape(-1, len(own)), x) for x in scores]))
        sizes.append(len(own))
    each = zip(sums, sizes, strict=True)
    return min(least_p(z, size, n_tests * len(sums), two_sided=True) for z, size in each)


def centred_columns(values: pd.Series) -> np.ndarray:
    """Return a number's ranks, or the indicators of a factor's commonest levels: (column, cell)."""
    if values.dtype.kind == "f":
        columns = values.rank().to_numpy()[None]
    else:
        levels = values.value_counts().loc[lambda counts: counts > 0].index[:MOST_VALUES]
        columns = np.array([values == x for x in levels[: 1 if len(levels) == 2 else None]], float)
    return columns - columns.mean(axis=1, keepdims=True)


def smooth_term(model: Model) -> str:
    """Return `s(t)` as the user would write it."""
    return f"s({in_formula(model.axis.name if model.axis.name in model.axis.names else 't')})"


def mean_argument(model: Model, term: str, response: str | None = None) -> str:
    """Return the argument of `fdmix.fit` that adds a term to one response's mean, or to all."""
    formulas = {
        own.name: own.formula.formula + f" + {term}" * (response in (None, own.name))
        for own in model.responses
    }
    first, *others = dict.fromkeys(formulas.values())
    return f"mean={formulas if others else first!r}"
