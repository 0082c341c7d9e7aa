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

figure, axes = plt.subplots(2, 4, figsize=(11, 4.2), layout="constrained", sharex=True)
fit.plot.curves(PATIENTS, ax=axes[:, :3])
fit.plot.mean(ax=axes[:, 3])
for ax in axes.flat:
    ax.spines[["top", "right"]].set_visible(False)
figure.savefig(Path(__file__).parent / "_static" / "overview.png", dpi=130)
