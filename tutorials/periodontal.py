# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # The periodontal analysis: do attachment loss and bleeding go together?
#
# Tidemann-Miller, Reich and Staicu treat a mouth as a curve over 28 teeth, with two responses
# at each tooth: clinical attachment loss (`cal`, in mm) and bleeding on probing (`bop`, yes or
# no). This tutorial repeats their analysis: eight models, a DIC table and three figures.
#
# **These are not the paper's data.** Its 197 patients are not public, so two other tables stand
# in, and no number here should be expected to match the paper's.
#
# | | The paper | Creighton | GAAD |
# |---|---|---|---|
# | Patients | Gullah African Americans | A university's dental clinic | Gullah African Americans |
# | Binary response | Bleeding | Bleeding | None; a pocket of 4 mm stands in |
# | Covariates | Age, sex, BMI, smoking, HbA1c | Age, sex, diabetes, tobacco | The paper's five |
# | An absent tooth | Taken as missing at random | Often just not released | No site measured |
#
# Creighton's release holds mostly decayed or filled teeth, and its `cal` equals the pocket depth
# in most rows. Both tables need `pip install ".[datasets]"`. They are downloaded on first use,
# or read from the folder that `FDMIX_DATA` names.

# %%
import itertools
import os

import pandas as pd

import fdmix

# Setting FDMIX_REDUCED takes fewer patients and shorter chains, for a quick look.
reduced = bool(os.environ.get("FDMIX_REDUCED"))
sampling = {"draws": 100, "tune": 100, "chains": 2} if reduced else {"draws": 600, "tune": 300}
most_patients = 200 if reduced else None

# %% [markdown]
# ## The data
#
# As in the paper, a patient needs at least 14 measured teeth, and the patients' covariates are
# standardised. Positions 1 to 14 run along the upper jaw and 15 to 28 back along the lower one.
# `d` is a tooth's signed distance from the front of the mouth.


# %%
def prepare(name, binary, covariates):
    teeth = fdmix.datasets.load(name)
    counts = teeth.groupby("subject")["cal"].count()
    teeth = teeth[teeth["subject"].isin(counts.index[counts >= 14][:most_patients])].copy()

    patients = teeth.groupby("subject")[covariates].first()
    teeth[covariates] = (teeth[covariates] - patients.mean()) / patients.std()
    teeth["lower_jaw"] = (teeth["position"] > 14).astype(int)
    teeth["d"] = teeth["position"] - 7.5 - 14 * teeth["lower_jaw"]

    print(f"{len(patients):,} patients, {teeth['cal'].count():,} teeth")
    responses = {"cal": "gaussian", binary: "binary"}
    return fdmix.from_dataframe(teeth, subject="subject", t="position", responses=responses)


covariates = ["age", "female", "diabetes", "tobacco"]
creighton = prepare("periodontal", "bop", covariates)
axes = fdmix.plots.data(creighton)

# %% [markdown]
# ## Eight models
#
# All eight use estimated eigenfunctions as their basis, with uncorrelated scores. They differ in
# three ways: whether each patient has intercepts, how much variance the eigenfunctions must
# explain, and whether the responses are decomposed jointly or one by one.
#
# The settings are the paper's and not fdmix's defaults: its priors, its linearised estimator of
# the covariance, and no covariates in that estimate. At full size the page takes about 20 minutes
# of CPU time, and some fits warn of an R-hat just over 1.01 for the covariance of `bop`. That is
# too little to change a ranking; to publish one of those fits, extend it.


# %%
def paper_model(data, covariates, subject_intercept, pve, joint):
    return fdmix.fit(
        data,
        mean=" + ".join([*covariates, "lower_jaw", "d", "I(d**2)"]),
        basis=fdmix.FPCA(pve=pve, method="linear", mean="1"),
        covariance="diagonal",
        subject_intercept=subject_intercept,
        joint=joint,
        priors=fdmix.Priors.paper(),
        standardize=False,
        keep_alpha=reduced,  # at full size, eight fits' draws of alpha would take gigabytes
        progress=False,
        seed=1,
        **sampling,
    )


choices = itertools.product([True, False], [0.99, 0.95], [True, False])
fits = {k: paper_model(creighton, covariates, *choice) for k, choice in enumerate(choices, 1)}

# %% [markdown]
# The models are numbered as in the paper's Table 2, whose DIC is set beside ours. Only the
# rankings can be compared.

# %%
table = fdmix.compare(fits).sort_index().drop(columns="basis")
table["paper's DIC"] = [9371, 9459, 9850, 9650, 11043, 11418, 11299, 11482]
table.round(dict.fromkeys(["Dbar", "pD", "DIC", "delta"], 0))

# %% [markdown]
# Each choice can be judged on the four pairs of models that differ in nothing else. With all
# patients, the first two agree with the paper and the last does not: separate decompositions win
# every pair. At the same threshold they are the more flexible, as their larger `pD` shows, so this
# does not mean that the responses are unrelated.

# %%
both = table.set_index(["subject_intercept", "pve", "joint"])[["DIC", "paper's DIC"]]
questions = {
    "Patient intercepts": ("subject_intercept", True, False),
    "99% in place of 95%": ("pve", 0.99, 0.95),
    "A joint decomposition": ("joint", True, False),
}
for question, (level, this, other) in questions.items():
    here, paper = (both.xs(this, level=level) < both.xs(other, level=level)).sum()
    print(f"{question}: the smaller DIC in {here} of 4 pairs here, and {paper} in the paper")
print(f"The best model is number {table['DIC'].idxmin()} here, and number 1 in the paper.")

# %% [markdown]
# ## The three figures
#
# Like the paper's, they show model 1, the best joint one. First, the coefficients: in mm for `cal`
# and on the probit scale for `bop`, per standard deviation of a patient's covariate. With all
# patients, tobacco goes with more loss and more bleeding, and age with more loss and less bleeding.

# %%
fit = fits[1]
axes = fit.plot.coefficients([*covariates, "lower_jaw"])

# %% [markdown]
# Second, two patients' expected attachment loss and probability of bleeding, over what was seen.

# %%
axes = fit.plot.curves(creighton["subject"].values[:2])

# %% [markdown]
# Third, the correlation between any two teeth, within and between the responses, leaving out the
# patient intercepts. Only `cal` can be centred on each patient's mean before the decomposition,
# so the eigenfunctions of `bop` still carry part of a patient's overall level.

# %%
axes = fit.plot.correlation(intercept=False)

# %% [markdown]
# That answers the question twice: with the intercepts, which hold a patient's general state, and
# for the pattern over the teeth that is left without them. The two go together in both, modestly.

# %%
for name, intercept in {"With the intercepts": True, "Without them": False}.items():
    between = fit.correlation(intercept=intercept).sel(response="cal", response2="bop")
    same_tooth = between.where(between["t"] == between["t2"]).mean(["t", "t2"])
    found = fdmix.interval(same_tooth)
    print(
        f"{name}, cal and bop at the same tooth correlate by {found.estimate:.2f} on average "
        f"(95% interval {found.lower:.2f} to {found.upper:.2f})."
    )

# %% [markdown]
# The eigenfunctions are estimated first and then held fixed, so these intervals leave out their
# uncertainty. fdmix's default B-spline basis has no such first step.
#
# ## The paper's five covariates, on GAAD
#
# GAAD comes from the paper's study population and has its covariates, though BMI only as obese
# or not. It does not record bleeding, so model 1 is fitted to `cal` and to whether a tooth has a
# pocket of 4 mm or more.

# %%
five = ["age", "female", "obese", "smoker", "hba1c_high"]
gaad = prepare("gaad", "pocket4", five)
gaad_fit = paper_model(gaad, five, subject_intercept=True, pve=0.99, joint=True)
terms = [*five, "lower_jaw"]
axes = gaad_fit.plot.coefficients(terms)

# %% [markdown]
# Only `cal` can be held against the paper. An effect is called unclear where its 95% interval
# includes zero. Only age differs: it points the same way, but is unclear here.

# %%
effects = fdmix.interval(gaad_fit.coefficients().sel(response="cal", term=terms))
effects = pd.DataFrame({name: effects[name] for name in ("estimate", "lower", "upper")}, terms)
effects["here"] = "unclear"
effects.loc[effects["lower"] > 0, "here"] = "more loss"
effects.loc[effects["upper"] < 0, "here"] = "less loss"
effects["paper"] = ["more loss", "less loss", "unclear", "more loss", "more loss", "less loss"]
print(f"{(effects['here'] == effects['paper']).sum()} of {len(terms)} findings agree.")
effects.round(2)

# %% [markdown]
# Both analyses take absent teeth as missing at random, though teeth are often lost to the very
# disease being measured. `fdmix.add_missingness(gaad, "cal")` adds absence as a third response.
#
# Data: Calhoun, Su, Nunn and Fan (2018), from the R package MST; Lee, Sinha, Mai, Zhang and
# Bandyopadhyay, from the R package BSTN.
