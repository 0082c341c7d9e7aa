"""What the data must offer for a model to be estimable."""

from collections.abc import Iterator, Sequence

import numpy as np

from fdmix.bases import MAX_BASIS, FixedBasis
from fdmix.data import Members
from fdmix.errors import warn
from fdmix.families import Family
from fdmix.formula import MeanFormula, separating_terms
from fdmix.model.cells import Cells
from fdmix.model.identification import Visits, basis_argument
from fdmix.model.model import Model
from fdmix.model.response import ResponseModel
from fdmix.priors import Hierarchical, InverseWishart
from fdmix.specs import plain

_FEWEST_REPEATS = 20
_SLIPS = 0.1  # of the subjects, in whom a value that is measured once may have been mistyped


def check_values(name: str, family: Family, y: np.ndarray) -> None:
    """Refuse a response that is never observed or constant, and warn of a level never taken."""
    seen = y[~np.isnan(y)]
    advice = "Leave it out, as in data.drop_sel(response=[...])."
    if not seen.size:
        raise ValueError(f"The response {name!r} has no observed value. {advice}")
    if seen.min() == seen.max():
        value = plain(family.categories.get(seen[0], seen[0]))
        raise ValueError(
            f"The response {name!r} is constant: every observed value is {value!r}, so there is "
            f"nothing to model. {advice}"
        )
    if unseen := [label for value, label in family.categories.items() if value not in seen]:
        warn(
            f"The response {name!r} never takes the level(s) {unseen}. They are kept, with a "
            "probability near 0. To remove them, leave them out of the family's levels."
        )


def check_size(n_basis: int) -> None:
    """Refuse more basis functions than a sweep can handle."""
    if n_basis > MAX_BASIS:
        raise ValueError(
            f"The responses have {n_basis:,} basis functions together, over the limit of "
            f"{MAX_BASIS}. Use a smaller basis for each, basis=fdmix.FPCA(), or fewer responses "
            "or slopes."
        )


def check_proper(model: Model, seen: np.ndarray, members: Sequence[Members]) -> None:
    """Refuse an improper prior on Sigma where subjects or groups are too few to make up for it.

    `seen` are the subjects who have observations.
    """
    prior = model.settings.priors.covariance
    if not isinstance(prior, InverseWishart) or prior.df is None:
        return
    counts = [("subjects", model, len(seen))] + [
        (f"groups of {level.name!r}", level.model, len(np.unique(own.group[seen])))
        for level, own in zip(model.levels, members, strict=True)
    ]
    for what, own, count in counts:
        size = max(own.block_sizes)
        if prior.df <= size - 1 and count <= size:
            raise ValueError(
                f"The prior {prior!r} is improper for {size} basis functions, and then needs more "
                f"{what} than functions, but the data have {count}. Use the default priors, "
                f"df above {size - 1}, or a smaller basis."
            )


def unidentified(model: Model, cells: Sequence[Cells]) -> dict[str, FixedBasis]:
    """Return the responses whose basis can imitate their noise, each with one that cannot."""
    return {
        response.name: visits.default_basis(model.n_curves)
        for response, visits in _visits(model, cells)
        if visits.counts.max() > 1
        and isinstance(basis := response.functions.basis, FixedBasis)
        and not visits.identifies(basis)
    }


def _visits(model: Model, cells: Sequence[Cells]) -> Iterator[tuple[ResponseModel, Visits]]:
    for response, seen in zip(model.responses, cells, strict=True):
        yield response, Visits(seen, response.family, response.functions.domain)


def check_identified(model: Model, cells: Sequence[Cells]) -> None:
    """Warn where the data cannot tell a response's curves from its noise."""
    for _, *sentences in doubts_of_identity(model, cells):
        warn(" ".join(sentences).strip())


def doubts_of_identity(model: Model, cells: Sequence[Cells]) -> Iterator[tuple[str, str, str, str]]:
    """Yield each such response, with the cause, the consequence, and any way out."""
    smaller = unidentified(model, cells)
    for response, visits in _visits(model, cells):
        loose = (
            "Its noise variance, covariance and curves then come from the prior; its mean holds."
            if visits.is_graded
            else "The size of its coefficients and of its covariance then comes from the prior; "
            "the probabilities of fit.mean() hold."
        )
        if response.once and isinstance(model.settings.priors.covariance, Hierarchical):
            continue  # whose prior settles the split
        if visits.counts.max() == 1 and not visits.has_known_noise:
            cause = (
                f"No subject has more than one value of {response.name!r}, so the data cannot "
                "identify how its variance splits between subjects and noise."
            )
            yield response.name, cause, loose, ""
        elif response.name in smaller:
            cause = (
                f"The data cannot identify the basis {response.functions.basis!r} of "
                f"{response.name!r}: with {visits.counts.mean():.3g} observations per subject, its "
                f"{response.functions.size} functions can imitate the noise."
            )
            advice = (
                f"Use {basis_argument(model.names, smaller)}, which is the default for these data."
            )
            yield response.name, cause, loose, advice


def check_estimable(name: str, formula: MeanFormula, cells: Cells) -> MeanFormula:
    """Refuse collinear terms. Return the formula that knows its empty cells, with a warning."""
    formula = formula.require_independent(cells.design, but_for_cells=True)
    if formula.unknown:
        term = formula.terms[formula.columns.index(formula.unknown[-1])]
        warn(
            f"The response {name!r} is never observed in some combination of the levels in {term}. "
            "Its results that depend on that will be NaN, and the others hold."
        )
    return formula


def check_separation(name: str, family: Family, formula: MeanFormula, cells: Cells) -> bool:
    """Warn if the likelihood keeps rising as some coefficients go to infinity, and tell if so."""
    if named := separating_terms(formula, cells.design, cells.design_row, *cells.bounds(family)):
        warn(
            f"The response {name!r} is separated by {', '.join(named)}: for some of the values it "
            "is always at its lowest, or always at its highest. The fit is finite, but the size "
            "of these coefficients comes from the prior. Remove the term or merge its levels, "
            "or choose the priors with care."
        )
    return bool(named)


def check_changes(name: str, family: Family, cells: Cells) -> None:
    """Warn of a scalar that was read as a curve."""
    within = np.diff(cells.subject) == 0
    changing = np.unique(cells.subject[1:][within & (np.diff(cells.y) != 0)])
    # Those who keep the commonest value say nothing: a rare outcome leaves most subjects at 0.
    values, counts = np.unique(cells.y, return_counts=True)
    telling = np.unique(cells.subject[1:][within & (cells.y[1:] != values[counts.argmax()])])
    if within.sum() >= _FEWEST_REPEATS and len(changing) <= len(telling) * _SLIPS:
        but = f", but for {len(changing):,}" * bool(len(changing))
        warn(
            f"{name!r} never changes within a subject{but}. Each repeat counts as an observation, "
            "so its results are too certain. If it is measured once, read it as "
            f"fdmix.Scalar({family.name!r})."
        )
