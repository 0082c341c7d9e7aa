# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Sparse visits: what do early tests say about later oedema, and death?
#
# Patients in the Mayo Clinic's cirrhosis trial came at times of their own, a handful of times
# each. This tutorial joins two blood tests, a yes/no finding and an ordered grade in one model.
# It then asks how well a new patient's first two years foretell oedema in the years after,
# and what their risk of death is.

# %%
import os

import matplotlib.pyplot as plt
import pandas as pd

import fdmix

# Setting FDMIX_REDUCED shortens the chains, for a quick look.
reduced = bool(os.environ.get("FDMIX_REDUCED"))
sampling = {"draws": 150, "tune": 200, "chains": 2} if reduced else {}

# %% [markdown]
# ## Four responses of three families
#
# The table codes oedema as 0, 0.5 or 1, here called none, mild and severe. `Ordinal` takes labels
# in their order, and assumes nothing about the distances between them.

# %%
grades = {0: "none", 0.5: "mild", 1: "severe"}
visits = fdmix.datasets.load("pbcseq")
visits["oedema"] = visits["edema"].map(grades)

responses = {
    "log_bili": "gaussian",
    "albumin": "gaussian",
    "hepato": "binary",
    "oedema": fdmix.Ordinal(levels=list(grades.values())),
}
columns = {"subject": "id", "t": "year", "responses": responses}
print(f"The median patient has {visits.groupby('id').size().median():.0f} visits.")

# %% [markdown]
# Every fourth patient is set aside. With no common grid of times, the Dataset takes the ragged
# layout: `y(subject, response, obs)`, with the times in `t(subject, obs)`.

# %%
set_aside = visits["id"] % 4 == 0
data = fdmix.from_dataframe(visits[~set_aside], **columns)
axes = fdmix.plots.data(data)

# %%
fit = fdmix.fit(data, mean="age + s(year)", seed=1, **sampling)
fit.summary().round(3)

# %% [markdown]
# Before trusting a model, see whether it can reproduce the data that it was given.

# %%
axes = fit.plot.predictive_check()

# %% [markdown]
# ## How patients differ
#
# The first eigenfunction is the main way in which patients depart from the mean, in all four
# responses at once. Responses in which it has the same sign move together. Its band comes from
# decomposing every posterior draw of the covariance.

# %%
axes = fit.plot.eigenfunctions(1)

# %%
share = fdmix.interval(fit.eigenfunctions(1)["explained"]).squeeze()
print(f"It explains {share.estimate:.0%} of the variance ({share.lower:.0%} to {share.upper:.0%}).")

# %% [markdown]
# ## Predicting for new patients
#
# `predict` conditions each new patient on whatever they have observed, with no refit. Blanking
# the cells after year 2 keeps the times of the later visits, so predictions land on them. The
# model does not extrapolate, so visits beyond the fitted range are left out.

# %%
in_range = visits["year"] <= visits.loc[~set_aside, "year"].max()
new = fdmix.from_dataframe(visits[set_aside & in_range], **columns)
early = new["t"] <= 2

known = {
    "age alone": new.assign(y=new["y"].where(False)),
    "early oedema": new.assign(y=new["y"].where(early & (new["response"] == "oedema"))),
    "all four early responses": new.assign(y=new["y"].where(early)),
}
risks = {
    name: 1 - fit.predict(given)["probability"].sel(response="oedema", level="none")
    for name, given in known.items()
}

# %% [markdown]
# ## The answer
#
# The Brier score is the mean squared difference between the predicted probability of any oedema
# and what was seen at the later visits. Smaller is better.

# %%
later = new["y"].sel(response="oedema").where(~early)
seen = (later > 0).where(later.notnull())
scores = pd.Series({name: float(((risk - seen) ** 2).mean()) for name, risk in risks.items()})
print(f"{int(seen.count())} later visits of {int(seen.notnull().any('obs').sum())} patients")
print(f"The best forecast uses {scores.idxmin()}.")
scores.to_frame("Brier score").round(3)

# %%
risk = risks["all four early responses"]
groups = [risk.values[seen.values == outcome] for outcome in (0, 1)]
figure, ax = plt.subplots(figsize=(6, 3), layout="constrained")
ax.hist(groups, bins=10, range=(0, 1), color=["#0072B2", "#D55E00"], label=["none", "oedema"])
ax.set(xlabel="predicted probability of oedema", ylabel="later visits")
legend = ax.legend(title="seen")

# %% [markdown]
# One split of so few patients gives only a rough ranking; `fdmix.cross_validate` adds standard
# errors.
#
# ## Patients who die
#
# The later visits are those of survivors. So far the model assumes that leaving depends only on
# what was observed, and `fit.check()` says that dropout follows the last values. An event makes
# death part of the model: its hazard follows each response's current curve. A transplant counts
# as censoring here; `status="outcome", censored="alive"` would make it a competing risk.

# %%
death = fdmix.Event(time="end", status="death", mean="age + drug")
blood = data.sel(response=["log_bili", "albumin"])
joint = fdmix.fit(blood, mean="age + s(year)", event=death, seed=1, **sampling)
axes = joint.plot.hazard_ratios()

# %% [markdown]
# There are now two means. Had nobody died, bilirubin would have kept rising. Among the survivors
# it stays nearly level, as the observed means do, since those with high values die.

# %%
figure, axes = plt.subplots(2, 2, figsize=(8.5, 6), sharey="col", layout="constrained")
joint.plot.mean(ax=axes[0])
axes = joint.plot.mean(survivors=True, ax=axes[1])

# %% [markdown]
# Three patients who were set aside, from their first two years: the curves to expect, and the
# risk of death. `risk` gives the numbers, and looks at nothing later than `after`.

# %%
three = new.sel(subject=[4, 8, 16], response=["log_bili", "albumin"])
axes = joint.plot.forecast(three.assign(y=three["y"].where(three["t"] <= 2)))
joint.risk(three, t=[5, 8], after=2).to_dataframe().round(2)

# %% [markdown]
# Data: Murtaugh et al. (1994) and Therneau and Grambsch (2000), from the R package survival.
