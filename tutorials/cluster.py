# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # A cohort on a cluster: how does daily activity change with age?
#
# In studies such as NHANES, thousands of people wear a device for a week, and it records whether
# they are active in each minute. This tutorial fits such a cohort without ever loading it. The
# workers of a Dask cluster each read their own share from a file, and the answer comes from an
# archive.
#
# The cohort is simulated, so that we know the truth, and it is small, so that this page runs in a
# few minutes. The calls are the same for 12,000 people, who take 40 minutes or more on two cores.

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
sampling = {"draws": 20, "tune": 20, "chains": 1} if reduced else {"ess": 100}

scratch = tempfile.TemporaryDirectory()
folder = Path(scratch.name)

# %% [markdown]
# ## The file
#
# Each of 120 people has a rhythm of their own, and each of their days departs from it. Ten years of
# age lower the latent curve by 0.1.

# %%
rng = np.random.default_rng(1)
hour, age = np.arange(1440) / 60, rng.uniform(20, 80, 120).round()
waves = np.array([hour**0, np.sin(hour * np.pi / 12), np.cos(hour * np.pi / 12)])
rhythm = 0.3 * rng.normal(size=(120, 1, 3)) + 0.25 * rng.normal(size=(120, 7, 3))
usual = -1.6 + 1.4 * np.exp(-(((hour - 14) / 6.5) ** 4)) - 0.01 * (age[:, None, None] - 50)
active = rng.normal(usual + rhythm @ waves) > 0

cohort = xr.Dataset(
    {"active": (("person", "day", "hour"), active.astype("int8")), "age": ("person", age)},
    {"person": np.arange(120), "day": np.arange(1, 8), "hour": hour},
)
cohort.to_netcdf(folder / "cohort.nc")

# %% [markdown]
# ## Reading it lazily
#
# With `chunks`, xarray leaves the values on disk, and so does `from_xarray`. Each day is one
# subject. Chunk along the people, so that a chunk holds whole curves.

# %%
stored = xr.open_dataset(folder / "cohort.nc", chunks={"person": 20})
data = fdmix.from_xarray(
    stored, subject=["person", "day"], t="hour", responses={"active": "binary"}
)
print(data["y"].data)

# %% [markdown]
# ## One chain on several workers
#
# `shards=2` spreads each chain over two shares of the days. These two workers are processes on this
# machine. A cluster from dask-jobqueue takes their place with no other change, and so does
# `LocalCluster`, which Windows needs. A cohort as small as this one would be faster without a
# cluster, and would give the same draws.
#
# With `checkpoint`, the same call resumes after a crash, on any number of workers.

# %%
cluster = SubprocessCluster(n_workers=2, threads_per_worker=1, dashboard_address="127.0.0.1:0")
with cluster, Client(cluster, direct_to_workers=True) as client:
    fit = fdmix.fit(
        data,
        "age + s(t)",
        groups="person",
        scheduler=client,
        shards=2,
        checkpoint=folder / "run.checkpoint",
        keep_alpha=False,
        seed=1,
        **sampling,
    )
fit

# %% [markdown]
# ## The archive
#
# The fit still reads its data from the cohort's file. An archive has a copy of them, and is an
# ordinary NetCDF file with ArviZ's groups. With `chunks`, `open_fit` leaves those data on disk.

# %%
fit.to_netcdf(folder / "fit.nc")
stored.close()
opened = fdmix.open_fit(folder / "fit.nc", chunks={})
print(f"The archive takes {(folder / 'fit.nc').stat().st_size / 1e6:.1f} MB.")

# %% [markdown]
# ## The answer
#
# The coefficient of age is on the probit scale, and its true value for ten years is -0.1.

# %%
found = fdmix.interval(10 * opened.effect("age", t=[12]).squeeze())
print(f"Ten years: {found.estimate:.3f} (95% interval {found.lower:.3f} to {found.upper:.3f})")

# %% [markdown]
# The mean gives the probability of being active, averaged over people and days. Summed over the
# day, it is the expected number of active minutes.

# %%
axes = opened.plot.mean(by={"age": [30, 70]})

# %%
mean = opened.mean(t=hour[5::10], by={"age": [30, 70]}).squeeze()
minutes = fdmix.interval(1440 * mean.mean("t"))
minutes.to_pandas()[["estimate", "lower", "upper"]].round()

# %% [markdown]
# Results for single days are lazy too. This computes the curves of two days, and no others.

# %%
axes = opened.plot.curves(["0/1", "1/1"])
scratch.cleanup()
