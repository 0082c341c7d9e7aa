"""The defaults of earlier releases, which their archives and checkpoints keep."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from fdmix.bases import BSpline, FixedBasis, Polynomial
from fdmix.model.identification import Visits
from fdmix.priors import Hierarchical, Priors

# The options that each release lacked, with the values that turn them off.
_OF_PRIORS: dict[str, Any] = {"shape_sd": None}
_OF_HIERARCHY: dict[str, dict[str, Any]] = {
    "0.1": {"probit_sd": None, "linked": False, "guided": False, "centred": False},
    "0.2": {"guided": False, "centred": False},
}
RELEASES = tuple(_OF_HIERARCHY)
TUNE: dict[str | None, int] = {"0.1": 1000}


def priors(release: str, given: Priors) -> Priors:
    """Return what the same arguments meant."""
    if isinstance(given.covariance, Hierarchical):
        given = replace(given, covariance=replace(given.covariance, **_OF_HIERARCHY[release]))
    return replace(given, **_OF_PRIORS)


def stored_priors(values: Mapping[str, Any]) -> Mapping[str, Any]:
    """Return stored priors, with the options that did not exist yet turned off."""
    lacking = _OF_HIERARCHY["0.1"] if values["covariance"]["kind"] == "Hierarchical" else {}
    return {**_OF_PRIORS, **values, "covariance": {**lacking, **values["covariance"]}}


def default_basis(release: str, data: xr.Dataset, visits: Visits, n_curves: int) -> FixedBasis:
    """Return a response's basis, which its visits alone decided; in 0.1 all had the same."""
    if release != "0.1":
        return visits.default_basis(n_curves)
    n_locations = pd.Series(data["t"].values.ravel()).nunique()
    if n_locations < 4:
        return Polynomial(n_locations - 1)
    counts = data["y"].notnull().values.sum(axis=2)
    per_subject, n_responses = counts[counts > 0].mean(), counts.shape[1]
    wanted = min(2 + per_subject / 1.5, max(14, 1.4 * np.sqrt(per_subject)), 24, 48 / n_responses)
    return BSpline(min(max(round(wanted), 5), n_locations))
