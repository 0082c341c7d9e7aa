"""Whether the default model's intervals cover the truth in trials with few visits.

Each replication draws its design: the visits, whether they are jittered, the subjects, whether the
outcome is rare, and whether a Gaussian response stands beside it. The latent values have a plain
random intercept, or serial correlation with no independent noise at all. The model is
"arm + age + s(t)". Monte Carlo errors are in brackets.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtr

import fdmix
from benchmarks import common, tables
from benchmarks.calibration import inside

FAMILIES = ("binary", "ordinal", "count")
TRUTHS = ("intercept", "serial")
DESIGNS = {
    "visits": (2, 3, 4, 6, 10, 30),
    "jitter": (0.0, 0.15),  # of the gap between visits
    "subjects": (30, 150),
    "outcome": ("common", "rare"),
    "beside": ("nothing", "gaussian"),
}
_STEPS = {"binary": np.zeros(1), "ordinal": np.array([0, 0.6, 1.3])}
_COUNT_SD = 0.9


@dataclass(frozen=True)
class Trial:
    """A truth whose latent values have variance 1 around `center`."""

    family: str
    truth: str
    visits: int
    jitter: float
    subjects: int
    outcome: str
    beside: str

    def center(self, arm, age, t):
        level = {"common": 0.1, "rare": -1.6}[self.outcome]
        if self.family in ("count", "poisson"):
            level = {"common": 1.8, "rare": -0.5}[self.outcome]
        return level + 0.4 * (arm - 0.5) + 0.2 * age + 0.5 * np.sin(2 * t) - 0.35

    def deviations(self, t, rng):
        """Return latent values (subject, visit) less their centre."""
        if self.truth == "intercept":
            correlation = 0.55 + 0.45 * np.eye(self.visits)
        else:
            correlation = 0.25 + 0.75 * np.exp(-np.abs(t[..., None] - t[:, None]) / 0.5)
        return (np.linalg.cholesky(correlation) @ rng.standard_normal((*t.shape, 1)))[..., 0]

    def observe(self, center, deviations, rng):
        if self.family in _STEPS:
            return np.digitize(center + deviations, _STEPS[self.family])
        rate = np.exp(_COUNT_SD * (center + deviations))
        return rng.poisson(rate) if self.family == "poisson" else np.floor(rate)

    def expected(self, center):
        if self.family == "poisson":
            return np.exp(_COUNT_SD * center + _COUNT_SD**2 / 2)
        steps = _STEPS.get(self.family, np.log(np.arange(1, 2000)) / _COUNT_SD)
        return ndtr(center[..., None] - steps).sum(axis=-1)

    def draw(self, rng):
        shape = self.subjects, self.visits
        t = (np.arange(self.visits) + rng.uniform(-1, 1, shape) * self.jitter) / (self.visits - 1)
        t[0, [0, -1]] = 0, 1  # a fit then spans the planned visits
        arm, age = np.arange(self.subjects)[:, None] % 2, rng.standard_normal((self.subjects, 1))
        own, other = self.deviations(t, rng), self.deviations(t, rng)
        columns = {"subject": np.arange(self.subjects)[:, None], "t": t, "arm": arm, "age": age}
        columns["y"] = self.observe(self.center(arm, age, t), own, rng)
        columns["gaussian"] = t + 0.3 * arm + 0.5 * own + other
        return pd.DataFrame({k: np.broadcast_to(v, shape).ravel() for k, v in columns.items()})


def replicate(family, truth, replication, subjects, candidate, draws, tune):
    rng = np.random.default_rng([replication, *f"{family} {truth}".encode()])
    design = {name: values[rng.integers(len(values))] for name, values in DESIGNS.items()}
    design["subjects"] = subjects or design["subjects"]
    trial = Trial(family, truth, **design)
    while (table := trial.draw(rng))["y"].nunique() < 2:
        pass
    responses = {"y": "count" if family == "poisson" else family}
    if family == "ordinal":
        responses["y"] = fdmix.Ordinal(levels=range(len(_STEPS[family]) + 1))
    if trial.beside == "gaussian":
        responses["gaussian"] = "gaussian"
    sampling = {"draws": draws, "tune": tune, "chains": 1, "seed": replication}
    with common.ignoring(fdmix.FdmixWarning):  # separation and empty levels are part of the test
        data = tables.dataset(table, responses)
        arguments = {"mean": "arm + age + s(t)"} | common.candidate_arguments(candidate)
        fit = common.quiet_fit(data, **arguments, **sampling)
    t, age = np.linspace(0, 1, min(trial.visits, 6)), table["age"].to_numpy()[:: trial.visits, None]
    true = [trial.expected(trial.center(arm, age, t)).mean(axis=0) for arm in (0, 1)]
    control, treated = (fit.mean(t, {"arm": arm}).sel(response="y") for arm in (0, 1))
    difference = (treated - control).mean("t")
    return {name.title(): value for name, value in design.items()} | {
        "mean": inside(fdmix.interval((control + treated) / 2), np.mean(true, axis=0)).mean(),
        "difference": inside(fdmix.interval(difference), np.mean(true[1] - true[0])),
        "bias": float(difference.mean() / np.mean(true[1] - true[0])),
    }


def row(label, fits):
    return {
        "Trials": label,
        "Number": len(fits),
        "Marginal mean": common.average(100 * fits["mean"], 1),
        "Treatment difference": common.average(100 * fits["difference"], 1),
        "Median of estimate over truth": f"{fits['bias'].median():.2f}",
    }


def main():
    parser = common.parser(
        __doc__,
        *("jobs", "candidates"),
        replications=(400, "trials per family and truth"),
        subjects=(0, "a number of subjects for all trials"),
        draws=(500, "draws of each fit's one chain"),
        tune=(100, "warm-up iterations"),
    )
    parser.add_argument("--families", nargs="+", choices=[*FAMILIES, "poisson"], default=FAMILIES)
    parser.add_argument("--truths", nargs="+", choices=TRUTHS, default=TRUTHS)
    options = parser.parse_args()
    shared = {name: getattr(options, name) for name in ("subjects", "draws", "tune")}
    for candidate in options.candidates:
        units = [
            dict(family=family, truth=truth, replication=replication, candidate=candidate, **shared)
            for replication in range(options.replications)
            for family in options.families
            for truth in options.truths
        ]
        fits = common.run_frame("short_series", replicate, units, options)
        rows = [row(", ".join(key), own) for key, own in fits.groupby(["family", "truth"])]
        for name in DESIGNS:
            rows += [row(f"{name}: {key}", own) for key, own in fits.groupby(name.title())]
        rows.append(row("all", fits))
        common.print_table(f"Coverage of 95% intervals, {candidate or 'defaults'}", rows)


if __name__ == "__main__":
    main()
