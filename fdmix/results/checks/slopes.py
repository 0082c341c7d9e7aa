"""Effects that differ between groups, and groups whose variation differs with a covariate.

Under a right model, the noise and the curves within a group are unrelated to a covariate. Their
sum with it is then standard normal in every group. A slope that was left out makes it large.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from fdmix.data import covariate_table
from fdmix.geometry.domains import polynomials
from fdmix.model import Model
from fdmix.results.checks.evidence import (
    LEVEL,
    Finding,
    averages_by,
    chi_square_score,
    least_p,
    normalised_sums,
    stated,
)
from fdmix.results.checks.residuals import N_SHAPES, Curves, Standardised
from fdmix.results.checks.structure import centred_columns
from fdmix.results.population.whom import own_covariates
from fdmix.results.posterior.draws import Draws

_FEWEST = 4  # groups within which a covariate changes
_LEAST_RATIO = 1.3  # of the curves' sds
_BROAD_SHAPES = 3


def missing_slopes(seen: Standardised) -> Iterator[Finding]:
    """Test each covariate of a mean, for each level or the subjects, if it has no slope there."""
    draws, model, found = seen.draws, seen.draws.model, set()
    tests = [
        (p, name, [k for k, own in enumerate(model.of_sources) if name not in own.sloped])
        for p, response in enumerate(model.responses)
        for name in own_covariates(draws, response.formula.variables)
        if not response.once
    ]
    n_tests = sum(len(places) for *_, places in tests)
    for p, name, places in tests:
        cells, response = draws.observed[p], model.names[p]
        values = seen.covariate(p, name)
        x, codes = centred_columns(values).T, values.factorize()[0]
        for k in (k for k in places if (k, name) not in found):
            source, owner = draws.sources[k], seen.sources[k].owner[cells.subject]
            advice = f"Fit again with {_argument(model, source, name)}."
            those = "subjects" if source == "subject" else f"groups of {source!r}"
            if _is_constant(codes, owner):
                chance, ratio = _unequal(seen.sources[k], p, x, owner, n_tests)
                row = (
                    "unequal variation",
                    f"How much the {those} differ in {response!r} depends on {name!r}, so "
                    "intervals are too narrow where they differ more, and too wide elsewhere.",
                    f"Their curves' sd is at least {ratio:.2g} times as large at some values as at "
                    f"others {stated(chance)}.",
                )
            else:
                chance = _differing(seen, p, k, x, _shapes(draws, p, name, x[:, 0]), n_tests)
                row = (
                    "missing slope",
                    f"The effect of {name!r} on {response!r} differs between the {those}, so its "
                    "interval may be far too narrow.",
                    f"Within each of them, the residuals rise or fall with {name!r} "
                    f"{stated(chance)}.",
                )
            if chance < LEVEL:
                found.add((k, name))
                yield Finding(row[0], response, *row[1:], advice)


def _argument(model: Model, source: str, name: str) -> str:
    each = {"subject": model.sloped} | {level.name: level.model.sloped for level in model.levels}
    lists = {key: [*own, *[name] * (key == source)] for key, own in each.items()}
    return f"slopes={ {key: own if own[1:] else own[0] for key, own in lists.items() if own}!r}"


def _is_constant(codes: np.ndarray, owner: np.ndarray) -> bool:
    return len(np.unique(owner * (codes.max() + 1) + codes)) == len(np.unique(owner))


def _unequal(
    curves: Curves, p: int, x: np.ndarray, owner: np.ndarray, n_tests: int
) -> tuple[float, float]:
    """Return the p of Levene's test of the curves' shapes, and their largest ratio of sds."""
    used, position = np.unique(owner, return_inverse=True)
    x, scores = averages_by(position, x.T).T, curves.scores[used, p].swapaxes(0, 1).astype(float)
    x, chance, ratio = x - x.mean(axis=0), 1.0, 1.0
    for shape in (own for own in scores if own.any()):
        z = normalised_sums(x.T, abs(shape) - abs(shape).mean(axis=0))
        own = least_p(z, len(used), n_tests * N_SHAPES, two_sided=True)
        side = x[:, abs(z.mean(axis=1)).argmax()] > 0
        if own < chance and side.any():
            low, high = sorted(np.sqrt(np.square(shape[half]).mean()) for half in (side, ~side))
            chance, ratio = (own, high / low) if high > _LEAST_RATIO * low else (chance, ratio)
    return chance, ratio


def _differing(
    seen: Standardised, p: int, k: int, x: np.ndarray, shapes: np.ndarray, n_tests: int
) -> float:
    """Return the p of the sums in one source's groups, of all that varies within them."""
    cells = seen.draws.observed[p]
    owner = seen.sources[k].owner[cells.subject]
    inner = np.unique(cells.subject, return_inverse=True)[1]
    within = x - averages_by(inner, x.T).T[inner]
    each = [_excess(within * shape[:, None], seen.noise[p], owner) for shape in shapes]
    for curves in seen.sources:
        own = curves.owner[cells.subject]
        if curves is seen.sources[k] or not _is_constant(owner, own):
            continue
        used, first, position = np.unique(own, return_index=True, return_inverse=True)
        group = np.unique(owner[first], return_inverse=True)[1]
        averages = averages_by(position, x.T)
        terms = curves.scores[used, p].swapaxes(0, 1)
        if curves is seen.subjects:  # whose basis may miss a peak, which is then in the noise
            terms = averages_by(position, shapes * seen.deviations[p])[..., None]
        centred = (averages - averages_by(group, averages)[:, group]).T
        each += [_excess(centred, own, group) for own in terms]
    tested = [own for own in each if own]
    return min((least_p(z, n, n_tests * len(tested)) for z, n in tested), default=1.0)


def _shapes(draws: Draws, p: int, name: str, x: np.ndarray) -> np.ndarray:
    """Return where along t an effect may differ (shape, cell): broadly, or as it is large."""
    cells, response = draws.observed[p], draws.responses[p]
    formula, beta = response.model.formula, response.beta.mean(axis=0)
    table = covariate_table(
        draws.data, formula.variables, cells.subject, cells.cell, draws.model.axis
    )
    ends = (table[name].iloc[np.full(len(x), k)].array for k in (x.argmin(), x.argmax()))
    low, high = (
        (design @ beta)[row]
        for design, row in (formula.distinct(table.assign(**{name: end})) for end in ends)
    )
    broad = polynomials(cells.t, response.model.functions.domain, _BROAD_SHAPES).T
    return np.vstack([broad, high - low]) if np.ptp(high - low) > 1e-9 else broad


def _excess(x: np.ndarray, terms: np.ndarray, group: np.ndarray) -> tuple[np.ndarray, int] | None:
    """Return the normal score (draw,) of the groups' squared sums of x terms, and their number."""
    squares: list[np.ndarray] = []
    for column in x.T:
        kept = np.flatnonzero(abs(column) > 1e-9)
        if len(np.unique(group[kept])) >= _FEWEST and terms.any():
            rows = np.unique(group[kept], return_inverse=True)[1]
            weights = sparse.csr_array((column[kept], (rows, kept)), (rows.max() + 1, len(column)))
            squares += [np.square(weights @ terms) / (weights.power(2) @ np.square(terms) + 1e-300)]
    if not squares:
        return None
    count = len(values := np.vstack(squares))
    return chi_square_score(values.sum(axis=0), count), count
