# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # A cluster and an archive: when is the day warmest, and when driest?
#
# This tutorial samples on a Dask cluster, saves the fit as NetCDF, shuts the cluster down, and
# answers its question from the file alone. The data are a year of hourly temperature and
# relative humidity at New York's JFK airport, each day being one subject.

# %%
import os
import tempfile
from pathlib import Path

import numpy as np
import xarray as xr
from distributed import Client, SubprocessCluster

import fdmix

# Setting FDMIX_REDUCED shortens the chains, for a quick look.
reduced = bool(os.environ.get("FDMIX_REDUCED"))
sampling = {"draws": 150, "tune": 150, "chains": 2} if reduced else {}

table = fdmix.datasets.load("weather").query("origin == 'JFK'")
responses = {"temp": "gaussian", "humid": "gaussian"}
data = fdmix.from_dataframe(table, subject="airport_day", t="hour", responses=responses)

# %% [markdown]
# ## Sampling on a cluster
#
# While a `Client` is open, `fit` sends its chains to the workers. These two workers are
# processes on this machine. A cluster from dask-jobqueue takes their place with no other change,
# and so does `LocalCluster`, which Windows needs.
#
# With `checkpoint`, the same call picks up where it stopped after a crash or a kill. The draws
# depend on the seed alone, and not on the workers or on interruptions.

# %%
scratch = tempfile.TemporaryDirectory()
folder = Path(scratch.name)
cluster = SubprocessCluster(n_workers=2, threads_per_worker=1, dashboard_address="127.0.0.1:0")

with cluster, Client(cluster):
    fit = fdmix.fit(data, seed=1, checkpoint=folder / "run.checkpoint", **sampling)

fit.to_netcdf(folder / "jfk.nc")
print(f"The archive takes {(folder / 'jfk.nc').stat().st_size / 1e6:.0f} MB.")

# %% [markdown]
# ## The archive
#
# It is an ordinary NetCDF file with ArviZ's groups, so a colleague can read it without fdmix.

# %%
with xr.open_datatree(folder / "jfk.nc") as stored:
    print("Groups:", ", ".join(stored.children))
    print(stored["posterior"].to_dataset().data_vars)

# %% [markdown]
# `open_fit` gives back the whole `Fit`. With `chunks`, the largest array, the draws of each day's
# coefficients, stays on disk until it is needed. An opened fit can even go on sampling.

# %%
opened = fdmix.open_fit(folder / "jfk.nc", chunks={"subject": 100})
longer = opened.extend(draws=100)
print(f"From {opened.posterior.sizes['draw']} to {longer.posterior.sizes['draw']} draws per chain")
axes = longer.plot.trace()

# %% [markdown]
# ## The answer
#
# The mean curves can be evaluated between the hours. Finding the extreme of each draw's curve
# gives the posterior of its time.

# %%
axes = longer.plot.mean(simultaneous=True)

# %%
mean = longer.mean(t=np.linspace(0, 23, 23 * 12 + 1))
warmest = mean.sel(response="temp", drop=True).idxmax("t")
driest = mean.sel(response="humid", drop=True).idxmin("t")

for name, hours in {"Warmest": warmest, "Driest": driest, "Difference": warmest - driest}.items():
    found = fdmix.interval(hours)
    print(f"{name}: {found.estimate:.1f} h (95% interval {found.lower:.1f} to {found.upper:.1f})")

scratch.cleanup()

# %% [markdown]
# The model takes the days as independent. Weather and seasons carry over from one day to the
# next, so the bands for the level of the curves are too narrow.
#
# Data: Hadley Wickham's R package nycflights13.
