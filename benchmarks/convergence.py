"""Whether fits with the default basis, priors and chains converge, and how long they take.

A fit has converged if every R-hat is at most 1.01 and every bulk ESS at least 400.
"""

import time

import fdmix
from benchmarks import common, tables


def standard(folder):
    return fdmix.simulate(250, cross_correlation=0.8, seed=1), None


def pbcseq(folder):
    return tables.dataset(tables.pbcseq(), {"bili": "gaussian", "hepato": "binary"}), "age + s(t)"


def creighton(folder):
    responses = {"cal": "gaussian", "bop": "binary"}
    return tables.dataset(tables.creighton(folder), responses), tables.CREIGHTON_MEAN


def weather(folder):
    return tables.dataset(tables.weather(), {"humid": "gaussian", "rain": "binary"}), None


def pbcseq_six(folder):
    responses = {"bili": "gaussian", "albumin": "gaussian", "hepato": "binary"}
    responses |= {"spiders": "binary", "edema": "ordinal", "stage": "ordinal"}
    return tables.dataset(tables.pbcseq(), responses), "age + s(t)"


def bikeshare(folder):
    responses = {
        "casual": "count",
        "registered": "count",
        "hum": "gaussian",
        "weathersit": "ordinal",
    }
    return tables.dataset(tables.bikeshare(folder), responses), None


def gaad(folder):
    data = fdmix.add_missingness(tables.dataset(tables.gaad(folder), {"cal": "gaussian"}), "cal")
    return data, "age + female + obese + smoker + hba1c_high + s(t)"


CASES = {
    case.__name__: case
    for case in (standard, pbcseq, creighton, weather, pbcseq_six, bikeshare, gaad)
}


def diagnose(name, candidate, folder):
    data, mean = CASES[name](folder)
    arguments = {"mean": mean, "seed": 1, "scheduler": "threads"}
    wall, cpu = time.perf_counter(), time.process_time()
    fit = common.quiet_fit(data, **arguments | common.candidate_arguments(candidate))
    return fit.diagnostics(), time.perf_counter() - wall, time.process_time() - cpu


def row(diagnostics, wall, cpu):
    r_hat, ess = diagnostics["r_hat"].max(skipna=False), diagnostics["ess_bulk"].min(skipna=False)
    by_group = diagnostics.groupby("group", sort=False)["ess_bulk"].min()
    return {
        "Converged": "yes" if r_hat <= 1.01 and ess >= 400 else "NO",
        "Seconds": f"{wall:.1f}",
        "CPU s": f"{cpu:.1f}",
        "Largest R-hat": f"{r_hat:.3f}",
        "Smallest ESS": f"{ess:.0f}",
    } | {f"ESS, {group}": f"{value:.0f}" for group, value in by_group.items()}


def main():
    parser = common.parser(__doc__, "tables", "candidates")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.set_defaults(jobs=1)  # each fit's chains already use the cores
    options = parser.parse_args()
    units = [
        {"name": name, "candidate": candidate, "folder": options.tables}
        for name in options.cases
        for candidate in options.candidates
    ]
    common.quiet_fit(fdmix.simulate(20, seed=1), draws=10, tune=10)  # compile outside the timings
    results = common.run_units("convergence", diagnose, units, options)
    rows = [
        {"Data": unit["name"], "Model": unit["candidate"] or "defaults"} | row(*result)
        for unit, result in zip(units, results, strict=True)
    ]
    common.print_table("Convergence", rows)


if __name__ == "__main__":
    main()
