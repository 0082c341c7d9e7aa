"""How long fits with the default basis, priors and chains take to reach an ESS of 400.

A fit has converged if every R-hat is at most 1.01 and every bulk ESS at least 400. With
`--release`, each stands beside that checkout's fit with the first candidate, in CPU seconds.
"""

import time

import numpy as np
from scipy import stats

import fdmix
from benchmarks import common, real


def diagnose(name, candidate, folder, seed):
    """Return a fit's diagnostics, the sweeps and gradients of each chain, and its CPU seconds."""
    data, model = real.CASES[name](folder)
    arguments = model | {"seed": seed} | common.candidate_arguments(candidate)
    with common.ignoring(fdmix.FdmixWarning):
        common.quiet_fit(data, **arguments | {"ess": None, "draws": 2, "tune": 20, "chains": 1})
        began = time.process_time()  # after compiling
        fit = common.quiet_fit(data, **arguments)
        seconds = time.process_time() - began
    work = fit.sample_stats[["sweeps", "gradients"]].sum("draw").mean()
    return {"cpu": seconds, "diagnostics": fit.diagnostics()} | {
        name: float(count) for name, count in work.items()
    }


def in_checkout(name, candidate, folder, checkout, seed):
    with common.using(checkout) as variables:
        function = "benchmarks.convergence:diagnose"
        return common.in_new_process(function, name, candidate, folder, seed, variables=variables)


def median_seconds(results):
    return np.median([result["cpu"] for result in results])


def row(results):
    """Describe the fit with the first seed, and the times with all."""
    table, seconds = results[0]["diagnostics"], median_seconds(results)
    r_hat, ess = table["r_hat"].max(skipna=False), table["ess_bulk"].min(skipna=False)
    described = {
        "Converged": "yes" if r_hat <= 1.01 and ess >= 400 else "no",
        "CPU s": f"{seconds:.1f}",
        "Sweeps": f"{results[0]['sweeps']:.0f}",
        "Gradients": f"{results[0]['gradients']:.0f}",
        "Largest R-hat": f"{r_hat:.3f}",
        "Smallest ESS": f"{ess:.0f}",
        "Slowest row": table["ess_bulk"].idxmin(),
    }
    if len(results) > 1:
        described["Slowest seed"] = f"{max(result['cpu'] for result in results) / seconds:.2f}"
    return described


def main():
    parser = common.parser(
        __doc__, "jobs", "tables", "candidates", "release", seeds=(1, "fits of each study")
    )
    parser.add_argument("--cases", nargs="+", choices=real.CASES, default=list(real.CASES))
    parser.set_defaults(candidates=["ess=400"])
    options = parser.parse_args()

    # Case by case, so that a machine whose speed drifts treats all alike.
    runs = [(options.candidates[0], options.release)] * bool(options.release)
    runs += [(candidate, None) for candidate in options.candidates]
    units = [
        {"name": name, "candidate": candidate, "folder": options.tables}
        | {"checkout": checkout, "seed": seed}
        for name in options.cases
        for candidate, checkout in runs
        for seed in range(1, options.seeds + 1)
    ]
    done = iter(common.run_units("convergence", in_checkout, units, options))
    by_case = {
        name: [[next(done) for _ in range(options.seeds)] for _ in runs] for name in options.cases
    }
    for k, (candidate, checkout) in enumerate(runs):
        rows = {name: {"Data": name} | row(results[k]) for name, results in by_case.items()}
        if options.release and not checkout:
            gains = {n: median_seconds(x[0]) / median_seconds(x[k]) for n, x in by_case.items()}
            for label, names in {"usual": real.USUAL, "slow": real.SLOW}.items():
                if among := [gains[name] for name in names if name in by_case]:
                    gains[f"Geometric mean of the {label}"] = stats.gmean(among)
            for name, gain in gains.items():
                rows.setdefault(name, {"Data": name})["Times faster"] = f"{gain:.2f}"
        title = "The release" if checkout else candidate or "Defaults"
        common.print_table(title, list(rows.values()))


if __name__ == "__main__":
    main()
