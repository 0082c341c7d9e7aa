# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # A two-arm trial, from a file to a table and a figure
#
# The Mayo Clinic randomised 312 patients with cirrhosis to penicillamine or placebo. Did the drug
# change log bilirubin, or the chance of an enlarged liver, in the first five years?
#
# The first cell only writes the file that a study would hand over: a row per patient and visit.

# %%
import os
import tempfile

import matplotlib.pyplot as plt

import fdmix

os.chdir(tempfile.mkdtemp())
visits = fdmix.datasets.load("pbcseq").query("year <= 5")
visits["arm"] = visits["trt"].map({0: "placebo", 1: "drug"})
visits[["id", "year", "arm", "age", "log_bili", "hepato"]].to_csv("trial.csv", index=False)

# %% [markdown]
# ## The model
#
# Each arm has a smooth curve of its own. Since the arms were randomised, any difference at year 0
# is chance.

# %%
responses = {"log_bili": "gaussian", "hepato": "binary"}
data = fdmix.read_table("trial.csv", subject="id", t="year", responses=responses)
ess = 100 if os.environ.get("FDMIX_REDUCED") else None
fit = fdmix.fit(data, "age + C(arm, reference='placebo')*s(year)", ess=ess, seed=1)

# %% [markdown]
# ## The table
#
# The differences are in log bilirubin, and in the probability of an enlarged liver. `p` allows for
# looking at all four times.

# %%
difference = fit.contrast("arm", t=[0, 1, 2, 4])
table = fdmix.interval(difference).assign(p=fdmix.curve_test(difference)["p"]).to_dataframe()
table.round(2).to_csv("table.csv")
table.round(2)

# %% [markdown]
# The drug's arm began with fewer enlarged livers, by chance, so the fair question is whether the
# difference changed since year 0.

# %%
change = difference.sel(t=[1, 2, 4]) - difference.sel(t=0)
fdmix.curve_test(change)["p_curve"].to_series().round(2)

# %% [markdown]
# Neither did, clearly. `fit.contrast("arm", "odds_ratio")` would give odds ratios.
#
# ## The figure
#
# A bar at the foot of a lower panel would mark the years in which the arms differ.

# %%
figure, axes = plt.subplots(2, 2, figsize=(9.5, 6.5), layout="constrained")
fit.plot.mean(by="arm", ax=axes[0])
fit.plot.contrast("arm", ax=axes[1])
figure.savefig("figure.pdf")

# %% [markdown]
# The curves rise above the observed means. They describe all 312 patients, and the dots only those
# who came, who were the healthier ones.
#
# ## Before it is sent

# %%
fit.check()

# %% [markdown]
# The finding on dropout belongs in the paper: the comparison assumes that leaving depends only on
# what had been measured. [An event](../events.md) would model the deaths. The others concern a few
# extreme values of bilirubin, and each spells the refit that shows whether they matter.
#
# Data: Murtaugh et al. (1994), from the R package survival.
