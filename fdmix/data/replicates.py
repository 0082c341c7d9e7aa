"""Replicates that differ in a covariate, such as the species counted at one site and visit."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from fdmix.axes.line import TimeAxis
from fdmix.data.covariates import covariate_table
from fdmix.data.dataset import location_dim


def apart(data: xr.Dataset, names: Sequence[str], axis: TimeAxis) -> xr.Dataset:
    """Return data in which a subject's k-th replicates, in the order of `names`, are a subject.

    A covariate then has one value for each subject and location. If it has already, these are the
    data themselves.
    """
    if location_dim(data) != "obs" or not names:
        return data
    subject, cell = np.nonzero(data["t"].notnull().values)
    place = pd.factorize(axis.locations(data)[subject, cell])[0]
    visit = pd.factorize(subject * (place.max() + 1) + place)[0]
    if visit.max() + 1 == len(visit):
        return data
    table = covariate_table(data, names, subject, cell, axis)
    if (table.groupby(visit).nunique() <= 1).all(axis=None):
        return data
    rank = table.sort_values(list(names)).groupby(pd.Series(visit)).cumcount().sort_index()
    owners, own = np.unique(np.c_[subject, rank], axis=0, return_inverse=True)
    slot = pd.Series(own.ravel()).groupby(own.ravel()).cumcount().to_numpy()
    taken = np.full((len(owners), slot.max() + 1), -1)
    taken[own.ravel(), slot] = cell
    dims = ("subject", "obs")
    at = {"subject": xr.Variable("subject", owners[:, 0]), "obs": xr.Variable(dims, taken)}
    result = data.drop_vars(["subject", "obs"], errors="ignore").isel(at)
    t = result.variables["t"].where(xr.Variable(dims, taken >= 0))
    t.attrs = data["t"].attrs
    result = result.assign_coords(t=t, subject=data["subject"].values[owners[:, 0]])
    return result.transpose("subject", "response", "obs", ...)
