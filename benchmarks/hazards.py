"""Shapes of hazard: survival beside Kaplan and Meier's estimate, and a ratio beside Cox's.

Subjects are followed for five years, and a drug multiplies their hazard by `RATIO`. Their one curve
says nothing about the event.
"""

import numpy as np
import pandas as pd
from statsmodels.duration.hazard_regression import PHReg
from statsmodels.duration.survfunc import SurvfuncRight

import fdmix
from benchmarks import common

RATIO, END = 0.6, 5.0
FINE = np.r_[0, np.geomspace(1e-9, 0.01, 300)[:-1], np.linspace(0.01, END, 5000)]
# The cumulative hazard without the drug.
SHAPES = {
    "constant": lambda t: 0.2 * t,
    "early": lambda t: 0.35 * (t * 52).clip(0, 1) + 0.05 * t,
    "late": lambda t: 0.02 * t + 2.5 * (t - 4.6).clip(0),
    "a spike": lambda t: 0.06 * t + 0.5 * ((t - 2.2) * 40).clip(0, 1),
    "Weibull 0.3": lambda t: (t / END) ** 0.3,
    "Weibull 4": lambda t: 2 * (t / END) ** 4,
}
CASES = [*SHAPES, "ties at yearly visits", "ties at quarterly visits", "late entry", "competing"]


def cohort(case, seed, n=600):
    """Return a row for each subject."""
    rng, drug = np.random.default_rng([seed, *case.encode()]), np.arange(n) % 2

    def times(shape):
        return np.interp(rng.exponential(size=n) / RATIO**drug, SHAPES[shape](FINE), FINE, 0, 9)

    time = times(case if case in SHAPES else "early" if case == "competing" else "constant")
    other = times("late") if case == "competing" else np.inf
    lost, entry = rng.uniform(2, 12, n).clip(0, END), np.zeros(n)
    if case.startswith("ties"):
        step = 1 if "yearly" in case else 0.25
        time, lost = np.ceil(time / step) * step, np.floor(lost / step) * step
    if case == "late entry":
        time, entry = times("Weibull 0.3"), rng.uniform(-2, 2, n).clip(0)
    end = np.minimum(np.minimum(time, other), lost)
    status = np.select([time == end, other == end], ["death", "other"], "alive")
    columns = {"id": np.arange(n), "drug": drug, "entry": entry, "end": end, "status": status}
    return pd.DataFrame(columns).query("entry < end")


def dataset(table, seed=0):
    rows = table.merge(pd.DataFrame({"t": [0.0, 1, 2, 3]}), "cross").assign(
        t=lambda x: x["t"] + x["entry"]
    )
    rows, rng = rows.query("t <= end"), np.random.default_rng(seed)
    y = rng.normal(size=table["id"].max() + 1)[rows["id"]] + rng.normal(size=len(rows))
    return fdmix.from_dataframe(rows.assign(y=y), subject="id", t="t", responses={"y": "gaussian"})


def fitted(table, seed, mean=None, **arguments):
    event = fdmix.Event("end", "status", mean, "entry", censored="alive")
    sampling = {"chains": 1, "tune": 60, "draws": 200, "seed": seed} | arguments
    model = {"mean": "1", "event": event, "basis": fdmix.Polynomial(0)}
    return common.quiet_fit(dataset(table, seed), **model, **sampling)


def kaplan_meier(table, t):
    # statsmodels counts one who enters at an event's time as at risk of it.
    peer = SurvfuncRight(table["end"], table["status"] != "alive", table["entry"] * (1 - 1e-12))
    return np.append(1, peer.surv_prob)[np.searchsorted(peer.surv_times, t, "right")]


def cox(table):
    """Return the drug's log hazard ratio for death, and its standard error."""
    died = table["status"] == "death"
    peer = PHReg(table["end"], table[["drug"]], died, table["entry"], ties="efron").fit()
    return peer.params[0], peer.bse[0]


def compared(case, seed):
    """Return the largest gap in survival, and that of the log ratio in Cox's standard errors."""
    table = cohort(case, seed)
    fit = fitted(table, seed, "drug")
    t = np.unique(np.r_[np.linspace(0, END, 101), np.quantile(table["end"], np.linspace(0, 1, 41))])
    t = t[t <= table["end"].max()]
    gap = abs(fit.survival(t).mean(("chain", "draw")) - kaplan_meier(table, t)).max().item()
    logs, (estimate, error) = (
        np.log(fit.hazard_ratios().sel(cause="death", term="drug")),
        cox(table),
    )
    result = {"gap": gap, "z": (logs.mean().item() - estimate) / error}
    flagged = "far from Kaplan and Meier" in set(fit.check()["check"])
    return result | {"width": logs.std().item() / error, "flagged": flagged}


def main():
    options = common.parser(__doc__, "jobs", replications=(10, "cohorts of each case")).parse_args()
    units = [{"case": case, "seed": seed} for seed in range(options.replications) for case in CASES]
    rows = [
        {"Hazard": case, "Largest gap, mean": common.average(own["gap"], 3)}
        | {
            "At most": f"{own['gap'].max():.3f}",
            "From Cox's, in its errors": common.average(own["z"], 2),
        }
        | {"sd over its error": common.average(own["width"], 2), "Findings": own["flagged"].sum()}
        for case, own in common.run_frame("hazards", compared, units, options).groupby(
            "case", sort=False
        )
    ]
    common.print_table(f"{options.replications} cohorts of 600 each", rows)


if __name__ == "__main__":
    main()
