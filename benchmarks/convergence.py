"""Whether fits with the default basis, priors and chains converge, and how long they take.

A fit has converged if every R-hat is at most 1.01 and every bulk ESS at least 400. With
`--release`, each stands beside that checkout's fit with the first candidate, in CPU seconds.
"""

import time

import numpy as np
from arviz_stats.base import array_stats
from scipy import stats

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


def canadian(folder):
    table = tables.shared(folder, "canadian_weather", "subject", "day")
    return tables.dataset(table, {"temp": "gaussian", "log10precip": "gaussian"}), None


def nhanes(folder):
    table = tables.shared(folder, "nhanes_activity", "subject", "minute")
    return tables.dataset(table, {"active": "binary"}), None


_USUAL = (standard, pbcseq, creighton, weather, pbcseq_six, bikeshare, gaad)
DENSE = {"canadian": canadian, "nhanes": nhanes}
CASES = {case.__name__: case for case in _USUAL} | DENSE


def diagnose(name, candidate, folder):
    """Return a fit's diagnostics, the ESS of what those leave out, and its wall and CPU seconds."""
    common.quiet_fit(fdmix.simulate(20, seed=1), draws=10, tune=10)  # compile outside the timings
    data, mean = CASES[name](folder)
    arguments = {"mean": mean, "seed": 1, "scheduler": "threads"}
    wall, cpu = time.perf_counter(), time.process_time()
    fit = common.quiet_fit(data, **arguments | common.candidate_arguments(candidate))
    seconds = {"wall": time.perf_counter() - wall, "cpu": time.process_time() - cpu}
    t = np.linspace(float(data["t"].min()), float(data["t"].max()), 5)
    unchecked = {"correlation": fit.correlation(t=t), "prior_df": fit.posterior.get("prior_df")}
    others = {name: _least_ess(draws) for name, draws in unchecked.items() if draws is not None}
    return seconds | {"diagnostics": fit.diagnostics(), "others": others}


def _least_ess(draws):
    values = np.moveaxis(draws.values.reshape(*draws.shape[:2], -1), 2, 0)
    return array_stats.ess(values[np.ptp(values, axis=(1, 2)) > 1e-9], method="bulk").min()


def in_checkout(name, candidate, folder, checkout):
    with common.using(checkout) as variables:
        function = "benchmarks.convergence:diagnose"
        return common.in_new_process(function, name, candidate, folder, variables=variables)


def row(result):
    table = result["diagnostics"]
    r_hat, ess = table["r_hat"].max(skipna=False), table["ess_bulk"].min(skipna=False)
    return {
        "Converged": "yes" if r_hat <= 1.01 and ess >= 400 else "no",
        "Seconds": f"{result['wall']:.1f}",
        "CPU s": f"{result['cpu']:.1f}",
        "Largest R-hat": f"{r_hat:.3f}",
        "Smallest ESS": f"{ess:.0f}",
    } | {f"ESS, {name}": f"{value:.0f}" for name, value in result["others"].items()}


def main():
    parser = common.parser(__doc__, "tables", "candidates", "release")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.set_defaults(jobs=1)  # each fit's chains already use the cores
    options = parser.parse_args()

    # Case by case, so that a machine whose speed drifts treats all alike.
    runs = [(options.candidates[0], options.release)] * bool(options.release)
    runs += [(candidate, None) for candidate in options.candidates]
    units = [
        {"name": name, "candidate": candidate, "folder": options.tables, "checkout": checkout}
        for name in options.cases
        for candidate, checkout in runs
    ]
    done = common.run_units("convergence", in_checkout, units, options)
    by_run = [done[k :: len(runs)] for k in range(len(runs))]
    earlier = by_run.pop(0) if options.release else []
    if earlier:
        rows = [{"Data": n} | row(own) for n, own in zip(options.cases, earlier, strict=True)]
        common.print_table("The release", rows)
    for candidate, results in zip(options.candidates, by_run, strict=True):
        rows = [{"Data": n} | row(own) for n, own in zip(options.cases, results, strict=True)]
        if earlier:
            gains = [old["cpu"] / new["cpu"] for old, new in zip(earlier, results, strict=True)]
            usual = [gain for n, gain in zip(options.cases, gains, strict=True) if n not in DENSE]
            rows.append({"Data": "Geometric mean, but for the dense"})
            for own, gain in zip(rows, [*gains, stats.gmean(usual)], strict=True):
                own["Times faster"] = f"{gain:.2f}"
        common.print_table(candidate or "Defaults", rows)


if __name__ == "__main__":
    main()
