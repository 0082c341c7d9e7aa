# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Quick start: do two signs of liver disease move together?
#
# The Mayo Clinic followed patients with primary biliary cirrhosis for up to 14 years. At each
# visit it measured serum bilirubin, a number, and noted whether the liver was enlarged
# (hepatomegaly), a yes or no. Is a patient with unusually high bilirubin also unusually likely
# to have an enlarged liver, at that time and years later?

# %%
import os

import fdmix

# Setting FDMIX_REDUCED shortens the chains, for a quick look.
reduced = bool(os.environ.get("FDMIX_REDUCED"))
sampling = {"draws": 200, "tune": 200, "chains": 2} if reduced else {}

# %% [markdown]
# ## The data
#
# fdmix starts from a long table, with one row per subject and location. Here the subjects are
# patients and the locations are years since enrolment.

# %%
visits = fdmix.datasets.load("pbcseq")
visits[["id", "year", "age", "sex", "log_bili", "hepato"]].head()

# %% [markdown]
# Name the subject, the location and each response's family. The other columns become
# covariates. Patients need not share their visit times, and responses may have gaps.

# %%
responses = {"log_bili": "gaussian", "hepato": "binary"}
data = fdmix.from_dataframe(visits, subject="id", t="year", responses=responses)
axes = fdmix.plots.data(data)

# %% [markdown]
# ## The fit
#
# Each response is a mean, given by a formula, plus the patient's own smooth curve, plus noise.
# `s(year)` is a spline whose smoothness is learned. The first fit after installing also compiles
# the sampler, and any fit warns if its chains are too short.

# %%
fit = fdmix.fit(data, mean="age + sex + s(year)", seed=1, **sampling)
fit

# %% [markdown]
# Coefficients are in the data's units, and on the probit scale for `hepato`. Rely on a row when
# `r_hat` is at most 1.01 and `ess_bulk` at least 400.

# %%
fit.summary().round(3)

# %% [markdown]
# The mean curves describe all enrolled patients as if each had stayed in the study. They can
# therefore differ from the averages of those still attending, who tend to be the healthier ones.

# %%
axes = fit.plot.mean()

# %% [markdown]
# Each patient has curves of their own, whose bands widen after their last visit.

# %%
axes = fit.plot.curves([2, 7, 11])

# %% [markdown]
# ## The answer
#
# The off-diagonal blocks on the left show how a patient's bilirubin at one time goes with their
# tendency to an enlarged liver at another. On the right is the probability that this
# correlation is positive.

# %%
axes = fit.plot.correlation()

# %% [markdown]
# Every result is an xarray object of posterior draws. Select from it by label, and let
# `fdmix.interval` summarise what is left.

# %%
correlation = fit.correlation(t=[0, 5]).sel(response="log_bili", response2="hepato")
for first, second in [(0, 0), (5, 5), (0, 5)]:
    found = fdmix.interval(correlation.sel(t=first, t2=second))
    print(
        f"Bilirubin in year {first}, enlarged liver in year {second}: correlation "
        f"{found.estimate:.2f} (95% interval {found.lower:.2f} to {found.upper:.2f})"
    )

# %% [markdown]
# These are correlations between the latent curves, free of visit-to-visit noise and adjusted
# for age and sex. A fit with `joint=False` would fix them at zero.
#
# Data: Murtaugh et al. (1994) and Therneau and Grambsch (2000), from the R package survival.
