# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Counts and weather: can other sensors stand in for a rain gauge?
#
# LaGuardia airport records each hour's rain in whole hundredths of an inch: a count, and mostly
# zero. It also records humidity, and visibility up to a limit of 10 miles. If the gauge fails
# for a day, how much do the other two say about the rain that fell?

# %%
import os

import matplotlib.pyplot as plt
import pandas as pd

import fdmix

# Setting FDMIX_REDUCED shortens the chains, for a quick look.
reduced = bool(os.environ.get("FDMIX_REDUCED"))
sampling = {"draws": 100, "tune": 150, "chains": 2} if reduced else {}

# %% [markdown]
# ## From an xarray Dataset
#
# Gridded data often come as a Dataset with one variable per quantity, as from
# `xarray.open_dataset`. This one is made from the table that ships with fdmix. It keeps to one
# airport, because subjects should be independent and neighbouring airports share their weather.

# %%
table = fdmix.datasets.load("weather").query("origin == 'LGA'")
table["date"] = pd.to_datetime(table[["month", "day"]].assign(year=2013))
table["gauge"] = (100 * table["precip"]).round()

station = table.set_index(["date", "hour"])[["gauge", "humid", "visib"]].to_xarray()
for name, units in {"gauge": "0.01 in", "humid": "%", "visib": "miles"}.items():
    station[name].attrs["units"] = units
station

# %% [markdown]
# Each day is a subject. A count is a rounded transform of the latent curve, and not a Poisson
# variable; the square root keeps a few downpours from dominating the mean. A visibility of 10
# means "10 or more", which `Censored` says. The units carry over to the plots.

# %%
responses = {
    "gauge": fdmix.Count(transform="sqrt"),
    "humid": "gaussian",
    "visib": fdmix.Censored(upper=10),
}
data = fdmix.from_xarray(station, subject="date", t="hour", responses=responses)
axes = fdmix.plots.data(data)

# %% [markdown]
# ## The fit
#
# `data` is a plain Dataset too, so xarray splits it. The model sees every other day, which also
# weakens the dependence between one day and the next.

# %%
train, test = data.isel(subject=slice(0, None, 2)), data.isel(subject=slice(1, None, 2))
fit = fdmix.fit(train, seed=1, **sampling)
axes = fit.plot.correlation()

# %% [markdown]
# ## The answer
#
# On the other days, hide the gauge and predict it. A response that is absent from the new data
# is predicted from those that are there. The forecast to beat is the mean curve, which knows
# nothing about the day.

# %%
predicted = fit.predict(test.sel(response=["humid", "visib"])).sel(response="gauge")
measured = test["y"].sel(response="gauge")
recorded = measured.notnull()
usual = fdmix.interval(fit.mean())["estimate"].sel(response="gauge")

totals = pd.DataFrame(
    {
        "measured": measured.sum("t"),
        "from the other sensors": predicted["estimate"].where(recorded).sum("t"),
        "from the mean curve": usual.where(recorded).sum("t"),
    },
    index=test["subject"].to_index(),
)
for name in totals.columns[1:]:
    error = ((totals[name] - totals["measured"]) ** 2).mean() ** 0.5
    print(f"Daily rain {name}: root mean square error {error / 100:.2f} in")

# %% [markdown]
# Whether it rains and how much are two questions. Take two days at random, and ask how often the
# prediction puts the wetter one first; guessing would be right half of the time.

# %%
pairs = totals.merge(totals, how="cross", suffixes=("", " b")).query("measured > `measured b`")
in_order = pairs["from the other sensors"] > pairs["from the other sensors b"]
one_dry = pairs["measured b"] == 0
print(f"A wet day and a dry day: {in_order[one_dry].mean():.0%} in the right order")
print(f"Two wet days: {in_order[~one_dry].mean():.0%}")

# %%
wettest = totals["measured"].idxmax()
day = predicted.sel(subject=wettest)

figure, (left, right) = plt.subplots(1, 2, figsize=(8.5, 3.2), layout="constrained")
left.scatter(totals["from the other sensors"], totals["measured"], s=12, color="#0072B2")
left.axline((0, 0), slope=1, color="0.6", linewidth=1)
left.set(xlabel="predicted (0.01 in)", ylabel="measured (0.01 in)", title="daily totals")
right.fill_between(day["t"], day["obs_lower"], day["obs_upper"], alpha=0.2, label="95% interval")
right.plot(day["t"], day["estimate"], color="#0072B2", label="predicted")
right.plot(day["t"], measured.sel(subject=wettest), "k.", label="measured")
right.set(xlabel="hour", ylabel="rain (0.01 in)", title=f"the wettest day, {wettest:%d %B}")
legend = right.legend()

# %% [markdown]
# Damp, murky air says more about whether it rains than about how hard. The two sensors can flag
# a wet day, but they do not replace the gauge in a storm.
#
# Data: Hadley Wickham's R package nycflights13.
