"""The paper's simulation study: four scenarios by four models, with its priors and estimator.

The models are bivariate (B) or univariate (U), on FPCA or B-spline (BSP) bases. Each fit is one
chain, doubled in length until the marginal means have the ESS that was asked for.
"""

import numpy as np
from scipy import stats

import fdmix
from benchmarks import common
from benchmarks.generators import GRID, PAPER, RESPONSES, Sample, oracle_error

MODELS = {
    "BFPCA": {"joint": True, "basis": fdmix.FPCA(pve=0.99, method="linear")},
    "BBSP": {"joint": True, "basis": fdmix.BSpline(n_basis=8)},
    "UFPCA": {"joint": False, "basis": fdmix.FPCA(pve=0.99, method="linear")},
    "UBSP": {"joint": False, "basis": fdmix.BSpline(n_basis=8)},
}
DIGITS = {"MISE": 3, "CI length": 2, "95% coverage": 1, "MSPE": 1}
MOST_DOUBLINGS = 5
NOTE = """
Monte Carlo errors are in brackets. ** and * mark better and worse than BFPCA by the Wilcoxon
rank-sum test at 5%. *** marks a coverage more than 1.96 Monte Carlo errors from 95."""


def replicate(name, replication, n_new, model, draws, tune, ess):
    sample = Sample.draw(name, replication, n_new)
    settings = {"mean": "t + I(t**2)", "priors": fdmix.Priors.paper(), "standardize": False}
    sampling = {"draws": draws, "tune": tune, "chains": 1, "seed": replication}
    fit = common.quiet_fit(sample.data, **MODELS[model], **settings, **sampling)
    for doublings in range(MOST_DOUBLINGS + 1):
        omega = fit.mean(t=GRID).values[0]
        reached = common.bulk_ess(omega[:, :, ::7].reshape(len(omega), -1)).min()
        if reached >= ess or doublings == MOST_DOUBLINGS:
            break
        with common.ignoring(fdmix.ConvergenceWarning):
            fit = fit.extend(draws=len(omega), scheduler="synchronous", progress=False)

    error, margin = omega.mean(axis=0) - PAPER[name].marginal_mean(), 1.96 * omega.std(axis=0)
    prediction = fit.predict(sample.given).compute()
    return {
        "MISE": np.trapezoid(error**2, GRID),
        "CI length": 2 * margin.mean(axis=1),
        "95% coverage": np.mean(np.abs(error) <= margin, axis=1),
        "MSPE": sample.squared_error(prediction["estimate"]),
        "predictive": sample.coverage(prediction),
        "ess": reached,
        "draws": len(omega),
    }


def mark(metric, values, baseline):
    if metric == "95% coverage":
        return " ***" if abs(values.mean() - 0.95) > 1.96 * stats.sem(values) else ""
    test = stats.ranksums(values, baseline)
    return "" if test.pvalue >= 0.05 else " **" if test.statistic < 0 else " *"


def table_row(results, baseline):
    row = {}
    for p, response in enumerate(RESPONSES):
        for metric, digits in DIGITS.items():
            values, others = (np.stack(frame[metric])[:, p] for frame in (results, baseline))
            marks = mark(metric, values, others).replace("*", r"\*")
            row[f"{metric}, {response}"] = common.average(100 * values, digits) + marks
    return row


def prediction_row(results, oracle):
    errors = np.stack(results["MSPE"])
    return {
        "MSPE over oracle": common.ratio(errors[:, 0], oracle[:, 0]),
        "Brier over oracle": common.ratio(errors[:, 1], oracle[:, 1]),
        "95% prediction intervals cover": common.average(100 * results["predictive"], 1),
        "Smallest ESS": f"{results['ess'].min():.0f}",
        "Mean draws": f"{results['draws'].mean():.0f}",
    }


def main():
    options = common.parser(
        __doc__,
        "jobs",
        replications=(100, "data sets per scenario"),
        new_subjects=(20, "test subjects per data set"),
        draws=(200, "draws before any doubling"),
        tune=(60, "warm-up iterations"),
        ess=(100, "the bulk ESS that the marginal means must reach"),
    ).parse_args()
    samples = [
        {"name": name, "replication": replication, "n_new": options.new_subjects}
        for replication in range(options.replications)
        for name in PAPER
    ]
    sampling = {"draws": options.draws, "tune": options.tune, "ess": options.ess}
    units = [dict(sample, model=model, **sampling) for sample in samples for model in MODELS]
    fits = common.run_frame("paper_study", replicate, units, options)
    oracles = np.array(common.run_units("oracle", oracle_error, samples, options))

    first, second = [], []
    for position, name in enumerate(PAPER):
        by_model = dict(list(fits[fits["name"] == name].groupby("model", sort=False)))
        oracle = oracles[position :: len(PAPER)]
        for model, results in by_model.items():
            label = {"Scenario": name, "Model": model}
            first.append(label | table_row(results, by_model["BFPCA"]))
            second.append(label | prediction_row(results, oracle))
        first.append(
            {"Scenario": name, "Model": "Oracle"}
            | {f"MSPE, {r}": common.average(100 * oracle[:, p], 1) for p, r in enumerate(RESPONSES)}
        )
    common.print_table(f"Table 1, in hundredths, from {options.replications} replications", first)
    print(NOTE)
    common.print_table("Prediction of the same test subjects, and the chains", second)


if __name__ == "__main__":
    main()
