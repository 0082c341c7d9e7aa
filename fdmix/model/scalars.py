"""A value measured once: one observation, a constant function, and a regression on the curves.

One value cannot tell a subject's own constant from its noise. So the prior leaves that constant
next to nothing of its own: it is what the curves say about the value, and the noise is the rest. A
group shows its constant in many subjects, so there it may differ from what its curves say.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from fdmix import domains
from fdmix.bases import Polynomial
from fdmix.data import TimeAxis
from fdmix.data.covariates import has_covariate, subject_values
from fdmix.families import Family
from fdmix.formula import needed_columns, variables, without
from fdmix.model.functions import Functions
from fdmix.model.settings import Settings
from fdmix.sampler import Part, Regression

CONSTANT = Polynomial(0)
_SLOPES = {False: 8, True: 15}  # on each curve, and on each surface
_DECAY = 1.0
_FAINT = 0.02  # of a curve's sd: a feature below it is hardly measured, and would act as noise
_NODES = (np.arange(60) + 0.5) / 60
# A `Regression`'s degrees of freedom and the length of its first row: for subjects, and for groups.
_PRIOR = {False: (1e4, 100.0), True: (4.0, 1.0)}


def check_scalars(settings: Settings, once: Sequence[str], names: Sequence[str]) -> None:
    """Refuse the settings that have no meaning with these scalars among the responses."""
    if not once:
        return
    if len(once) == len(names):
        raise ValueError(
            f"Every response is a Scalar, so there is no curve to relate {once[0]!r} to. Add one, "
            "or use an ordinary regression."
        )
    if settings.event:
        raise ValueError(
            f"An event's hazard follows curves, but {once[0]!r} is a Scalar. Leave it out of the "
            "responses, and put it in the event's mean as a covariate."
        )
    if settings.covariance == "diagonal" and settings.joint:
        raise ValueError(
            f"covariance='diagonal' would leave the Scalar {once[0]!r} unrelated to the curves. "
            "Use the default covariance, or joint=False if that is meant."
        )
    for given in (settings.basis, *settings.groups.values()):
        for name, basis in given.items() if isinstance(given, Mapping) else ():
            if name in once and basis not in (None, CONSTANT):
                raise ValueError(
                    f"The Scalar {name!r} is constant along t, so it takes no basis. Leave it out "
                    "of that dict."
                )


def scalar_mean(
    data: xr.Dataset, name: str, family: Family, formula: str, axis: TimeAxis, *, own: bool
) -> str:
    """Return a formula without what changes within a subject; refuse that in a scalar's `own`."""
    changing = [
        column
        for column in needed_columns(formula, family)
        if column in axis.names
        or (has_covariate(data, column) and subject_values(data, column)[1].any())
    ]
    refused = [x for x in changing if x == family.exposure or (own and x in variables(formula))]
    if refused:
        raise ValueError(
            f"The Scalar {name!r} has one value per subject, so it cannot depend on "
            f"{refused[0]!r}, which changes within subjects. Use a column that does not."
        )
    return without(formula, changing)


def scalar_part(
    name: str, earlier: Sequence[tuple[Functions | None, Part]], *, of_groups: bool
) -> Part:
    """Return a scalar's part of Sigma, given those before it in its block and their functions."""
    df, length = _PRIOR[of_groups]
    rows = [
        (position, length * row)
        for position, (functions, part) in enumerate(earlier)
        if of_groups or not part.regression
        for row in _features(functions, part)
    ]
    partners, tables = zip(*rows, strict=True) if rows else ((), ())
    return Part(1, -1, name=name, regression=Regression(df, partners, tables))


def _features(functions: Functions | None, part: Part) -> list[np.ndarray]:
    """Return rows (range, level, 1, size) that read a part's whitened entries, the smoothest first.

    They are its curve's cosine coefficients, or its components, with a length that falls as their
    frequency rises.
    """
    count = min(part.size, _SLOPES[functions is not None and domains.is_plane(functions.domain)])
    if functions is None or part.factors is None:
        rows, frequency = np.eye(part.size)[None, None, :count], np.arange(count)
    else:
        t = domains.lattice(functions.domain, _NODES)
        t, waves = t[functions.covers(t)], domains.degrees(count, functions.domain)
        each = zip(domains.parts(domains.to_unit(t, functions.domain)), waves.T, strict=True)
        cosines = np.prod([np.cos(np.pi * np.outer(x, k)) for x, k in each], axis=0)
        rows = cosines.T @ functions.basis_values(t) @ part.factors
        rows /= np.hypot(np.linalg.norm(rows, axis=-1, keepdims=True), _FAINT * len(t))
        frequency = np.linalg.norm(waves, axis=1)
    return np.split((rows / (1 + frequency[:, None]) ** _DECAY).round(9), count, axis=2)
