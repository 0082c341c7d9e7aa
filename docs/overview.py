"""Draw the figure of the README, docs/_static/overview.png. Run it as `make figure`."""

from pathlib import Path

import matplotlib.pyplot as plt

import fdmix

PATIENTS = [2, 7, 11]
NAMES = {"log_bili": "log bilirubin", "hepato": "enlarged liver"}

visits = fdmix.datasets.load("pbcseq").rename(columns=NAMES | {"id": "patient"})
responses = {"log bilirubin": "gaussian", "enlarged liver": "binary"}
data = fdmix.from_dataframe(visits, subject="patient", t="year", responses=responses)
fit = fdmix.fit(data, mean="age + sex + s(year)", seed=1)

figure = plt.figure(figsize=(11, 4), layout="constrained")
left, right = figure.subfigures(1, 2, width_ratios=[3, 2], wspace=0.04)

axes = fit.plot.curves(PATIENTS, ax=left.subplots(2, 3, sharex=True, sharey="row"))
for ax in axes.flat:
    ax.spines[["top", "right"]].set_visible(False)
    ax.label_outer()
for ax in axes[1]:
    ax.set_title("")

_, unused = plt.subplots()  # takes the second panel, the probability of a positive correlation
fit.plot.correlation(ax=[right.subplots(), unused])
figure.savefig(Path(__file__).parent / "_static" / "overview.png", dpi=130)
