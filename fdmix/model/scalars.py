"""A value measured once: one observation, a constant function, and a regression on the curves.

One value cannot tell a subject's own constant from its noise. So the prior leaves that constant
next to nothing of its own: it is what the curves say about the value, and the noise is the rest. A
group shows its constant in many subjects, so there it may differ from what its curves say.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr
from scipy import linalg

from fdmix.bases import Polynomial
from fdmix.data import TimeAxis
from fdmix.data.covariates import has_covariate, subject_values
from fdmix.families import Family
from fdmix.formula import needed_columns, variables, without
from fdmix.geometry import domains
from fdmix.model.functions import Functions
from fdmix.model.scaling import rounded
from fdmix.model.settings import Settings
from fdmix.sampler import Part, Regression

CONSTANT = Polynomial(0)
_SLOPES = {False: 8, True: 15}  # on each curve, and on each surface
_NODES = 60
_DF, _SLOPE = 3.0, 0.15  # of a `Regression`: its degrees of freedom, and the size of its features
_UNIT = {False: 0.01, True: 0.5}  # and its unit, for subjects and for groups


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
    each = [
        # Among subjects, an earlier scalar's constant only repeats what the curves say.
        np.zeros((0, part.size)) if part.regression and not of_groups else _features(own, part)
        for own, part in earlier
    ]
    features = _SLOPE * linalg.block_diag(np.zeros((0, 0)), *each)
    return Part(1, -1, name=name, regression=Regression(rounded(features), _DF, _UNIT[of_groups]))


def _features(functions: Functions | None, part: Part) -> np.ndarray:
    """Return (feature, entry): a curve's first cosine coefficients, or its first components."""
    count = min(part.size, _SLOPES[functions is not None and domains.is_plane(functions.domain)])
    if functions is None or functions.table is not None:
        return np.eye(part.size)[:count] / (1 + np.c_[:count])
    t, waves = functions.nodes(_NODES), domains.degrees(count, functions.domain)
    each = zip(domains.parts(domains.to_unit(t, functions.domain)), waves.T, strict=True)
    cosines = np.prod([np.cos(np.pi * np.outer(x, k)) for x, k in each], axis=0)
    return (
        cosines.T
        @ functions.basis_values(t)
        / np.linalg.norm(cosines, axis=0)[:, None]
        / len(t) ** 0.5
    )
