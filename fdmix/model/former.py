"""The defaults of fdmix 0.1, which its archives and checkpoints keep."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from fdmix.bases import BSpline, FixedBasis, Polynomial
from fdmix.priors import Hierarchical, Priors

_PRIOR: dict[str, Any] = {"probit_sd": None, "linked": False}


def priors(given: Priors) -> Priors:
    """Return what the same arguments meant."""
    if not isinstance(given.covariance, Hierarchical):
        return given
    return replace(given, covariance=replace(given.covariance, **_PRIOR))


def stored_priors(values: Mapping[str, Any]) -> Mapping[str, Any]:
    """Return stored priors, with the options that did not exist yet turned off."""
    if values["covariance"]["kind"] != "Hierarchical":
        return values
    return {**values, "covariance": {**_PRIOR, **values["covariance"]}}


def default_basis(data: xr.Dataset) -> FixedBasis:
    """Return the one basis that all responses had."""
    n_locations = pd.Series(data["t"].values.ravel()).nunique()
    if n_locations < 4:
        return Polynomial(n_locations - 1)
    counts = data["y"].notnull().values.sum(axis=2)
    per_subject, n_responses = counts[counts > 0].mean(), counts.shape[1]
    wanted = min(2 + per_subject / 1.5, max(14, 1.4 * np.sqrt(per_subject)), 24, 48 / n_responses)
    return BSpline(min(max(round(wanted), 5), n_locations))
