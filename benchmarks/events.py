"""Models with an event: bias and coverage, held-out risks, the stretches, and the cost."""

import time
from dataclasses import replace

import numpy as np
import pandas as pd
from statsmodels.duration.hazard_regression import PHReg

import fdmix
from benchmarks import common, deaths, groups
from fdmix.selection.landmarks import Landmarks, without_outcomes

MARKERS = {"log_bili": "gaussian", "albumin": "gaussian", "hepato": "binary"}
DEATH = fdmix.Event("end", "death", "age")
WINDOWS = [(1, 3), (3, 5)]
DESIGNS = {
    "A curved mean": {},
    "A straight mean": {"power": 1},
    "The same, with a log hazard ratio of 2": {"power": 1, "log_ratio": 2},
}


def replicate(seed):
    data, test = deaths.Cohort.draw(300, [seed, 0]).dataset(), deaths.Cohort.draw(96, [seed, 1])
    arguments = {"draws": 600, "tune": 80, "chains": 1, "seed": seed}
    fit = common.quiet_fit(data, event=deaths.EVENT, **arguments)
    result = {"Mean, covered": groups.covers(fit.mean(), deaths.mean(deaths.VISITS)).mean()}
    result["At the last visit"] = groups.covers(fit.mean(5), 1).mean()
    ratios = np.log(fit.hazard_ratios().sel(term=["y", "drug"])).squeeze("cause")
    result["Log hazard ratio"] = float(ratios[..., 0].mean())
    result["Hazard ratios, covered"] = groups.covers(
        ratios, np.array([deaths.LOG_RATIO, deaths.DRUG])
    ).mean()
    new = test.dataset()
    for after, t in WINDOWS:
        alive = new["end"].values > after
        risk, truth = (
            fit.risk(new.isel(subject=alive), t, after).squeeze(),
            test.risk(after, t)[alive],
        )
        inside = (risk["lower"] <= truth) & (truth <= risk["upper"])
        result[f"Risk from {after} to {t}, covered"] = float(inside.mean())
    return result


def biases(design, seed):
    data = deaths.Cohort.draw(300, [seed, 0], **DESIGNS[design]).dataset()
    models = {"Without the event": {}, "With it": {"event": deaths.EVENT}}
    models["With it and Polynomial(1)"] = {"event": deaths.EVENT, "basis": fdmix.Polynomial(1)}
    arguments = {"draws": 250, "tune": 60, "chains": 1, "seed": seed}
    fits = {name: common.quiet_fit(data, **own, **arguments) for name, own in models.items()}
    return {name: float(fit.mean(5).mean()) - 1 for name, fit in fits.items()}


def bias(options):
    units = [{"design": x, "seed": k} for k in range(options.replications) for x in DESIGNS]
    fits, rows = common.run_frame("biases", biases, units, options).drop(columns="seed"), []
    for design, own in fits.set_index("design").groupby("design", sort=False):
        rows.append({"Design": design} | {name: common.average(x, 3) for name, x in own.items()})
        rows[-1]["Share left"] = common.ratio(own["With it"], own["Without the event"], 2)
    common.print_table("Bias of the mean at the last visit", rows)


def calibration(options):
    units = [{"seed": seed} for seed in range(options.replications)]
    fits = pd.DataFrame(common.run_units("events", replicate, units, options))
    rows = [{"Measure": name, "Mean": common.average(own, 3)} for name, own in fits.items()]
    common.print_table(f"Proportional hazards, {len(fits)} replications", rows)


def pbcseq(responses=MARKERS):
    table = fdmix.datasets.load("pbcseq")
    return table, fdmix.from_dataframe(table, subject="id", t="year", responses=responses)


def aids(folder):
    table = pd.read_csv(folder / "aids.csv").rename(columns={"patient": "id", "month": "year"})
    for name, level in {"drug": "ddI", "previous": "AIDS"}.items():
        table[name] = (table[name] == level).astype(int)
    return table, fdmix.from_dataframe(
        table, subject="id", t="year", responses={"sqrt_cd4": "gaussian"}
    )


def cox_risks(table, columns, training, window):
    """Return everyone's risk by a Cox model on the last values, fitted at the landmark."""
    last = table[table["year"] <= window[0]].groupby("id").last()
    x, own = (
        last[columns].fillna(last[columns].mean()).to_numpy(),
        training & (last["end"] > window[0]).to_numpy(),
    )
    end, death = last["end"].to_numpy()[own], last["death"].to_numpy()[own]
    beta = PHReg(end.clip(None, window[1]), x[own], death * (end <= window[1])).fit().params
    weights = np.exp(x @ beta)
    baseline = sum(1 / weights[own][end >= t].sum() for t in end[(death == 1) & (end <= window[1])])
    return -np.expm1(-baseline * weights)


def held_out_risks(name, fold, folder):
    (table, data), model, windows = {
        "pbcseq": lambda: (pbcseq(), {"mean": "age + s(t)", "event": DEATH}, [(2, 5), (5, 8)]),
        "aids": lambda: (
            aids(folder),
            {
                "mean": "previous + drug*s(t)",
                "event": fdmix.Event("end", "death", "drug + previous"),
            },
            [(2, 12), (6, 12), (12, 18)],
        ),
    }[name]()
    plan, training = (
        Landmarks.of(data, model["event"], windows),
        np.arange(data.sizes["subject"]) % 4 != fold,
    )
    known = data.assign(y=data["y"].copy(data=np.where(training[:, None, None], data["y"], np.nan)))
    fit = common.quiet_fit(
        without_outcomes(known, model["event"], training), **model, ess=200, chains=2, seed=1
    )
    columns = [*data["response"].values, *model["event"].mean.split(" + ")]
    cox = np.array([cox_risks(table, columns, training, window)[~training] for window in windows])
    return plan, {
        "fdmix": plan.risks(fit, data, np.flatnonzero(~training)),
        "Cox": cox.T[..., None],
    }


def held_out(options):
    rows = []
    for name in ("pbcseq", "aids"):
        units = [{"name": name, "fold": fold, "folder": options.tables} for fold in range(4)]
        plans, folds = zip(*common.run_units("risks", held_out_risks, units, options), strict=True)
        n, scores = len(plans[0].outcomes.time), {}
        for model in folds[0]:
            risks = np.empty((n, len(plans[0].windows), 1))
            for fold, own in enumerate(folds):
                risks[fold::4] = own[model]
            scores[model] = plans[0].scores(risks, np.arange(n))
        for window in scores["Cox"].index:
            row = {"Data": name, "Window": window, "At risk": scores["Cox"]["n"][window]}
            for model, own in scores.items():
                row |= {
                    f"Brier, {model}": f"{own['error'][window]:.4f}",
                    f"AUC, {model}": f"{own['auc'][window]:.3f}",
                }
            rows.append(row)
    common.print_table("Held-out risks", rows)


def bilirubin():
    data = pbcseq({"log_bili": "gaussian"})[1]
    return data.assign(failed=data["outcome"] != "alive")


def published(options):
    """Fit the first model of JMbayes2's documentation, which has a line for each patient."""
    event, basis = fdmix.Event("end", "failed", "sex"), fdmix.Polynomial(1)
    fit = common.quiet_fit(bilirubin(), mean="t*sex", event=event, basis=basis, seed=1)
    band = fdmix.interval(np.log(fit.hazard_ratios().sel(term="log_bili")).squeeze())
    print("Log hazard ratio of log bilirubin: {:.2f} ({:.2f} to {:.2f})".format(*band.values()))


def stretches(options):
    """Compare two long runs, in posterior standard deviations and in Monte Carlo errors."""
    data = bilirubin()
    event, results = fdmix.Event("end", "failed", "age + drug"), []
    for own in (event, replace(event, stretches=2 * event.stretches)):
        fit = fdmix.fit(data, event=own, draws=2500, seed=1, progress=False)
        ratios = np.log(fit.hazard_ratios().sel(term=["log_bili", "age", "drug"]))
        risk = fit.risk(t=5, after=2)
        results.append(
            {
                "Log hazard ratios": ratios,
                "Associations": fit.associations().sel(term=ratios["term"]),
                "Mean": fit.mean([0, 3, 6, 9, 12]),
                "Among survivors": fit.mean([3, 6, 9, 12], survivors=True),
                "Survival": fit.survival([1, 3, 6, 9, 12]),
                "Risks": (risk["estimate"], (risk["upper"] - risk["lower"]) / 3.92),
            }
        )
    rows = []
    for name, first in results[0].items():
        (one, sd), (other, _) = (
            x if isinstance(x, tuple) else (x.mean(["chain", "draw"]), x.std(["chain", "draw"]))
            for x in (first, results[1][name])
        )
        shifts = (other - one) / sd
        rows.append(
            {
                "Result": name,
                "Mean shift": f"{shifts.mean():.3f}",
                "Largest": f"{abs(shifts).max():.3f}",
            }
        )
    common.print_table("Halving the stretches, in posterior sd", rows)


def cpu(data, **arguments):
    began = time.process_time()
    fit = common.quiet_fit(data, **arguments)
    return time.process_time() - began, fit


def cost(options):
    data, pairs = pbcseq({"log_bili": "gaussian", "hepato": "binary"})[1], []
    model = {"mean": "age + sex + s(year)"}
    cpu(data, event=DEATH, draws=10, tune=10, chains=1)
    for seed in range(8):
        pairs.append([cpu(data, **model, event=x, ess=400, seed=seed)[0] for x in (DEATH, None)])
    own, plain = np.transpose(pairs)
    row = {"With the event": common.average(own, 1), "Without": common.average(plain, 1)}
    row |= {"Ratio": common.ratio(own, plain, 1), "Each seed's": np.sort(own / plain).round(1)}
    common.print_table("CPU seconds to an ESS of 400 on pbcseq", [row])
    seconds, fit = cpu(data, **model, event=DEATH, seed=1)
    table = fit.diagnostics()
    print(
        f"Defaults: {seconds:.0f} s, R-hat {table['r_hat'].max():.3f}, ESS "
        f"{table['ess_bulk'].min():.0f}"
    )
    cohorts = [deaths.Cohort.draw(n, 1).dataset() for n in (1000, 10_000)]
    arguments = {"event": deaths.EVENT, "draws": 100, "tune": 40, "chains": 1, "seed": 1}
    small, large = np.min([[cpu(own, **arguments)[0] for own in cohorts] for _ in range(2)], axis=0)
    print(f"10,000 subjects over 1,000: {large / small:.1f}")


def main():
    parser = common.parser(__doc__, "jobs", "tables", replications=(120, "cohorts"))
    common.run_parts(parser, bias, calibration, held_out, published, stretches, cost)


if __name__ == "__main__":
    main()
