"""Whether the default model's intervals cover the truth, and how well it predicts.

It runs the paper's four scenarios and two generators that suit the prior badly. Candidates for
other defaults see the same data sets. Monte Carlo errors are in brackets.
"""

import re

import numpy as np

import fdmix
from benchmarks import common
from benchmarks.generators import GRID, RESPONSES, TRUTHS, Sample, oracle_error

N_COMPONENTS = 2
WORST_FOR_JOINT = "n = 50, correlation 0"  # where separate models are fitted too


def replicate(name, replication, n_new, candidate, joint, draws, tune):
    sample = Sample.draw(name, replication, n_new)
    sampling = {"draws": draws, "tune": tune, "chains": 1, "seed": replication}
    arguments = common.candidate_arguments(candidate)
    fit = common.quiet_fit(sample.data, **arguments, joint=joint, **sampling)
    prediction = fit.predict(sample.given).compute()
    result = {"error": sample.squared_error(prediction["estimate"])}
    if joint:
        result |= mean_coverage(fit, TRUTHS[name]) | eigenfunction_coverage(fit, TRUTHS[name])
        result["predictive"] = sample.coverage(prediction)
    return result


def inside(band, truth):
    return (band["lower"].values <= truth) & (truth <= band["upper"].values)


def mean_coverage(fit, truth):
    draws, omega = fit.mean(t=GRID).compute(), truth.marginal_mean()
    return {
        "pointwise": inside(fdmix.interval(draws), omega).mean(axis=1),
        "whole": inside(fdmix.interval(draws, simultaneous=True), omega).all(axis=1),
        "mise": np.trapezoid((draws.mean(["chain", "draw"]).values - omega) ** 2, GRID),
    }


def eigenfunction_coverage(fit, truth):
    with common.ignoring(fdmix.FdmixWarning):  # close eigenvalues count like any others
        components = fit.eigenfunctions(n_components=N_COMPONENTS, t=GRID)
    band = fdmix.interval(components["eigenfunctions"]).compute()
    functions = truth.eigenfunctions(components["scale"].values)[:N_COMPONENTS]
    sign = np.sign(np.sum(functions * band["estimate"].values, axis=(1, 2), keepdims=True))
    return {"eigenfunctions": inside(band, sign * functions).mean(axis=(1, 2))}


def exact_coverage(name, replications):
    """Return what exact intervals cover in the same data sets, which shows these data sets' luck.

    They are those of the continuous response's sample mean on the grid, given the true covariance.
    """
    truth = TRUTHS[name]
    if truth.sparse:
        return {}
    loadings = truth.loadings(GRID)[0]
    covariance = (loadings @ loadings.T + np.eye(len(GRID))) / truth.n_subjects
    null = np.random.default_rng(0).multivariate_normal(0 * GRID, covariance, 20_000)
    means = [Sample.draw(name, k, 2).data["y"].values[:, 0].mean(0) for k in range(replications)]
    z, null = (abs(x) / np.sqrt(np.diag(covariance)) for x in (means - truth.mean(GRID)[0], null))
    pointwise, whole = np.mean(z < 1.96), np.mean(z.max(1) < np.quantile(null.max(1), 0.95))
    return {"Exact: mean, whole curve": f"{100 * pointwise:.1f}, {100 * whole:.1f}"}


def _columns(title, labels, values, factor=100, digits=1):
    values = factor * np.stack(values)
    return {f"{title}, {x}": common.average(values[:, k], digits) for k, x in enumerate(labels)}


def coverage_row(joint):
    return (
        _columns("Mean", RESPONSES, joint["pointwise"])
        | _columns("Whole curve", RESPONSES, joint["whole"])
        | _columns("Eigenfunction", range(1, N_COMPONENTS + 1), joint["eigenfunctions"])
        | {"New continuous value": common.average(100 * joint["predictive"], 1)}
    )


def accuracy_row(joint, separate, oracle):
    row = _columns("100 MISE", RESPONSES, joint["mise"], digits=3)
    errors = np.stack(joint["error"])
    rivals = {"oracle": oracle} | (
        {"separate": np.stack(separate["error"])} if len(separate) else {}
    )
    for rival, others in rivals.items():
        for p, score in enumerate(["MSPE", "Brier"]):
            row[f"{score} over {rival}"] = common.ratio(errors[:, p], others[:, p])
    return row


def main():
    parser = common.parser(
        __doc__,
        *("jobs", "candidates"),
        replications=(300, "data sets per generator"),
        new_subjects=(20, "test subjects per data set"),
        draws=(400, "draws of each fit's one chain"),
        tune=(100, "warm-up iterations"),
    )
    parser.add_argument("--generators", nargs="+", default=[""], help="patterns for their names")
    options = parser.parse_args()
    names = [name for name in TRUTHS if any(re.search(x, name) for x in options.generators)]
    if not names:
        parser.error(f"the generators are {list(TRUTHS)}")
    samples = [
        {"name": name, "replication": replication, "n_new": options.new_subjects}
        for replication in range(options.replications)
        for name in names
    ]
    units = [
        dict(sample, candidate=candidate, joint=joint, draws=options.draws, tune=options.tune)
        for sample in samples
        for candidate in options.candidates
        for joint in (True, False)
        if joint or sample["name"] == WORST_FOR_JOINT
    ]
    fits = common.run_frame("calibration", replicate, units, options)
    oracles = np.array(common.run_units("oracle", oracle_error, samples, options))

    coverage, accuracy = [], []
    for (name, candidate), results in fits.groupby(["name", "candidate"], sort=False):
        label = {"Generator": name, "Model": candidate or "defaults"}
        joint, separate = results[results["joint"]], results[~results["joint"]]
        oracle = oracles[names.index(name) :: len(names)]
        coverage.append(label | coverage_row(joint) | exact_coverage(name, len(joint)))
        accuracy.append(label | accuracy_row(joint, separate, oracle))
    common.print_table(f"Coverage of 95% intervals, {options.replications} replications", coverage)
    common.print_table("Error of the mean, and of the joint model's predictions", accuracy)


if __name__ == "__main__":
    main()
