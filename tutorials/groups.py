# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Groups: three airports under one sky
#
# New York's three airports each record a day's humidity and temperature, hour by hour. That makes
# three curves a day, which are far from independent: the airports share their weather. This
# tutorial shows what ignoring that does to two questions. Is February drier than January? And is
# one airport more humid than another?

# %%
import os

import pandas as pd

import fdmix

# Setting FDMIX_REDUCED shortens the chains, for a quick look.
reduced = bool(os.environ.get("FDMIX_REDUCED"))
sampling = {"draws": 100, "tune": 60, "chains": 2} if reduced else {"ess": 400}

# %% [markdown]
# A subject is one airport on one date. Both columns stay in the data as covariates.

# %%
hours = fdmix.datasets.load("weather").query("month <= 2")
hours["date"] = hours["airport_day"].str[4:]
hours["february"] = hours["month"] == 2

columns = {
    "subject": ["date", "origin"],
    "t": "hour",
    "responses": {"humid": "gaussian", "temp": "gaussian"},
}
data = fdmix.from_dataframe(hours, **columns)
model = {"mean": "february + origin + s(hour)", "basis": fdmix.BSpline(7), "seed": 1, **sampling}

# %% [markdown]
# ## With and without groups
#
# `groups="date"` gives each date a curve of its own, which its three airports share. Without it,
# fdmix warns.

# %%
fit = fdmix.fit(data, groups="date", **model)
independent = fdmix.fit(data, **model)

# %%
rows = ["humid: february", "humid: origin[T.JFK]"]
fits = {"dates as groups": fit, "independent curves": independent}
pd.concat({name: own.summary().loc[rows, ["estimate", "sd"]] for name, own in fits.items()}).round(
    2
)

# %% [markdown]
# The month is a property of the date, so three airports tell little more about it than one would.
# Independent curves count each date three times, and make that standard deviation too small. The
# airports are compared within a date, where the weather cancels, and there independent curves
# throw precision away.
#
# ## Where the variance lies

# %%
axes = fit.plot.variance_shares()

# %% [markdown]
# Each level has its own eigenfunctions. Those of the dates show how whole days differ.

# %%
axes = fit.plot.eigenfunctions(2, group="date")

# %%
axes = fit.plot.curves(["2013-01-15", "2013-01-16", "2013-02-11"], group="date")

# %% [markdown]
# ## Predicting within a new group
#
# Suppose that LaGuardia's instruments fail in the first week of March. Those dates are new to the
# fit, so `predict` learns each one's curve from the other two airports.

# %%
march = fdmix.datasets.load("weather").query("month == 3 and day <= 7")
march = march.assign(date=march["airport_day"].str[4:], february=True)
new = fdmix.from_dataframe(march, **columns)
failed = new["origin"] == "LGA"
given = new.assign(y=new["y"].where(~failed))

for name, own in fits.items():
    error = (own.predict(given)["estimate"] - new["y"]).sel(response="humid").where(failed)
    print(f"{name}: off by {float(abs(error).mean()):.1f} points of humidity on average")

# %% [markdown]
# Consecutive dates are not independent either, which this model ignores. Weeks as a further level,
# `groups="week/date"`, would allow for much of that.
#
# Data: Hadley Wickham's R package nycflights13.
