"""How often `curve_test` and `check` raise an alarm, rightly and wrongly; the report's time."""

import time
from dataclasses import replace

import matplotlib
import numpy as np
import pandas as pd
from scipy import stats

import fdmix
from benchmarks import common, tables
from benchmarks.trials import FAMILIES, FAULTY, Trial
from fdmix.report.page import render

EFFECTS = (0.4, 0.8)


def fitted(trial, seed, ess):
    with common.ignoring(fdmix.FdmixWarning):
        arguments = {"ess": ess, "chains": 2, "seed": seed} | trial.model
        return common.quiet_fit(trial.dataset(seed), **arguments)


def p_values(fit):
    return fdmix.curve_test(fit.contrast("arm"))["p_curve"].values[:, 0]


def right_model(seed):
    fit = fitted(Trial.random(seed), seed, 300)
    residuals = [own[~np.isnan(own)] for own in fit.residuals().transpose("response", ...).values]
    return {
        "families": fit.data["response"].values.tolist(),
        "p": p_values(fit),
        "residuals": [own.astype(np.float32) for own in residuals],
        "findings": fit.check()["check"].unique().tolist(),
        "outliers": fit.outliers()["p"].values,
    }


def with_effect(seed, effect):
    trial = replace(Trial.random(seed), effect=effect)
    return {"families": list(trial.families), "p": p_values(fitted(trial, seed, 300))}


def with_fault(name, seed):
    found = fitted(FAULTY[name], seed, 100).check()["check"]
    return {"found": FAULTY[name].fault in set(found), "others": set(found) - {FAULTY[name].fault}}


def percent(values):
    return common.average(100 * np.asarray(values, float), 1)


def right_models(options):
    units = [{"seed": seed} for seed in range(options.replications)]
    fits = common.run_frame("right", right_model, units, options)
    units = [{"seed": s, "effect": x} for s in range(options.replications // 6) for x in EFFECTS]
    effects = common.run_frame("effects", with_effect, units, options).explode(["families", "p"])
    each, rows = fits.explode(["families", "p", "residuals"]), []
    for name in [*FAMILIES, "all"]:
        own, other = (x if name == "all" else x[x["families"] == name] for x in (each, effects))
        pooled = np.concatenate([*own["residuals"]]).astype(float)
        row = {"Response": name, "Curves": len(own), "False alarms": percent(own["p"] < 0.05)}
        row |= {f"Power, {x}": percent(at["p"] < 0.05) for x, at in other.groupby("effect")}
        row |= {"Residuals' mean": f"{pooled.mean():z.3f}", "sd": f"{pooled.std():.3f}"}
        row["Beyond 3"] = f"{100 * np.mean(abs(pooled) > 3):.2f}"
        row["Rejected as normal"] = percent(
            [stats.kstest(x, "norm")[1] < 0.05 for x in own["residuals"]]
        )
        rows.append(row)
    common.print_table("curve_test and residuals, in percent", rows)
    found, p = fits["findings"].explode().value_counts().to_dict(), np.concatenate(fits["outliers"])
    row = {
        "Studies": len(fits),
        "With a finding": percent(fits["findings"].map(bool)),
        "Which": found,
    }
    row |= {f"Subjects with p < {x}": f"{100 * np.mean(p < x):.2f}" for x in (0.05, 0.001)}
    common.print_table("check and outliers under right models, in percent", [row])


def faults(options):
    units = [
        {"name": x, "seed": seed} for seed in range(options.replications // 15) for x in FAULTY
    ]
    fits = common.run_frame("faults", with_fault, units, options)
    rows = [
        {"Fault, response": name, "Found": f"{own['found'].sum()} of {len(own)}"}
        | {"Other findings": own["others"].explode().value_counts().to_dict()}
        for name, own in fits.groupby("name", sort=False)
    ]
    common.print_table("Studies with one fault", rows)


def report(options):
    """Time a default fit and its report in turn, on the clock and with all cores."""
    matplotlib.use("agg")
    visits, rows = fdmix.datasets.load("pbcseq"), []
    responses = {"log_bili": "gaussian", "hepato": "binary"}
    pbcseq = tables.dataset(visits.rename(columns={"id": "subject", "year": "t"}), responses)
    trial = Trial(("gaussian", "binary"))
    studies = {
        "pbcseq": (pbcseq, "age + sex + s(t)"),
        "The paper's generator, 250 subjects": (fdmix.simulate(250, seed=1), "s(t)"),
        "A trial of 100 subjects": (trial.dataset(1), trial.model["mean"]),
    }
    render(common.quiet_fit(trial.dataset(1), draws=10, tune=10), "")
    for name, (data, mean) in studies.items():
        seconds = []
        for seed in range(3):
            began = time.perf_counter()
            fit = fdmix.fit(data, mean, seed=seed, progress=False)
            between = time.perf_counter()
            render(fit, name)
            seconds.append({"Fit, s": between - began, "Report, s": time.perf_counter() - between})
        row = pd.DataFrame(seconds).assign(Ratio=lambda x: x["Report, s"] / x["Fit, s"]).median()
        rows.append({"Study": name} | row.round(2).to_dict())
    common.print_table("The report beside a default fit", rows)


def main():
    parser = common.parser(__doc__, "jobs", replications=(300, "right models"))
    common.run_parts(parser, right_models, faults, report)


if __name__ == "__main__":
    main()
