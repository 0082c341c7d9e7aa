"""How fdmix's cost grows with chains, subjects and locations, and what starting it costs.

Every figure comes from a new process, on the standard workload's model. Run it on an idle Linux
machine with at least two cores.
"""

import os
import resource
import subprocess
import sys
import tempfile
import time

import numpy as np

import fdmix
from benchmarks import common, workloads
from benchmarks.samplers import reference
from benchmarks.samplers.model import Plan

N_LOCATIONS = 30
REPEATS = 2


def timed_fit(data, clock=time.process_time, **sampling):
    settings = workloads.settings("t + I(t**2)", n_basis=8)
    began = clock()
    fit = common.quiet_fit(data, **settings, **{"chains": 1, "seed": 1, **sampling})
    return fit, clock() - began


def first_fit():
    """Compile, so that no timing has to."""
    timed_fit(fdmix.simulate(250, seed=1), draws=10, tune=10)


def first_fits():
    """Return the CPU seconds of a first fit with the defaults, and then of one with groups."""
    data, seconds = fdmix.simulate(250, seed=1), []
    for groups in (None, "clinic"):
        clinics, began = data.assign(clinic=data["subject"] % 10), time.process_time()
        with common.ignoring(fdmix.FdmixWarning):
            common.quiet_fit(clinics, groups=groups, draws=10, tune=10, chains=1, seed=1)
        seconds.append(time.process_time() - began)
    return seconds


def peak_mib():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def chain_seconds(draws):
    """Return the shortest wall times of one chain and of two, taken in turn.

    Each chain has one thread, and too little tuning to choose a pace of its own.
    """
    first_fit()
    data = fdmix.simulate(250, seed=1)

    def seconds(chains):
        sampling = {"draws": draws, "tune": 40, "chains": chains, "threads": 1}
        return timed_fit(data, time.perf_counter, **sampling, scheduler="threads")[1]

    return np.min([[seconds(1), seconds(2)] for _ in range(REPEATS)], axis=0)


def thread_seconds(n_subjects, n_locations, draws):
    """Return the wall seconds of a sweep on one thread and on two: the least of a few turns."""
    data = fdmix.simulate(n_subjects, n_locations=n_locations, seed=1)
    fit = timed_fit(data, draws=2, tune=20, keep_alpha=False, threads=2)[0]

    def seconds(threads, more):
        began = time.perf_counter()
        with common.ignoring(fdmix.FdmixWarning):
            fit.extend(more, scheduler="synchronous", threads=threads, progress=False)
        return time.perf_counter() - began

    turns = [
        [[seconds(n, more) for more in (2, 2 + draws)] for n in (1, 2)] for _ in range(REPEATS)
    ]
    return np.diff(np.min(turns, axis=0))[:, 0] / draws


def ess_seconds(n_subjects, chains):
    """Return the CPU seconds to an ESS of 100 for each chain, and the gradients of a draw."""
    first_fit()
    data = fdmix.simulate(n_subjects, seed=1)
    fit, seconds = timed_fit(data, chains=chains, ess=100 * chains, keep_alpha=False)
    return seconds, float(fit.sample_stats["gradients"].mean())


def sweep_cost(n_subjects, n_locations, ragged, draws):
    """Return the cost of a sweep, from the difference between a short chain and a longer one."""
    first_fit()
    idle = peak_mib()
    data = fdmix.simulate(n_subjects, n_locations=n_locations, random_locations=ragged, seed=1)
    short = timed_fit(data, draws=10, tune=20)[1]
    fit, long = timed_fit(data, draws=10 + draws, tune=20)
    stats = fit.sample_stats.isel(draw=slice(10, None)).sum()
    sweeps = float(stats["sweeps"])
    return (long - short) / sweeps, float(stats["gradients"]) / sweeps, peak_mib(), idle


def large_fit(n_subjects):
    """Return the wall seconds of each step, and the process's peak memory by its end."""
    first_fit()
    data = fdmix.simulate(n_subjects, seed=1)
    sampling = {"draws": 5, "tune": 10, "chains": 4, "scheduler": "threads", "keep_alpha": False}
    fit, seconds = timed_fit(data, time.perf_counter, **sampling)
    figures = {"fit, 4 chains of 10 + 5 draws": (seconds, peak_mib())}
    steps = {
        "curves, mean over draws": lambda: fit.curves().mean(["chain", "draw"]).values,
        "predict": lambda: fit.predict().compute()["estimate"].values,
        "dic": lambda: fit.dic().to_numpy(),
    }
    for name, step in steps.items():
        began = time.perf_counter()
        if not np.isfinite(step()).all():
            raise ValueError(f"{name} is not finite")
        figures[name] = time.perf_counter() - began, peak_mib()
    return figures


def _child(function, *arguments, **where):
    return common.in_new_process(f"benchmarks.scaling:{function.__name__}", *arguments, **where)


def parallel(options):
    one, two = _child(chain_seconds, 20 * options.draws)
    return [{"One chain, s": f"{one:.2f}", "Two, s": f"{two:.2f}", "Ratio": f"{two / one:.2f}"}]


def threads(options):
    rows = []
    for size in (10 * options.subjects, N_LOCATIONS), (options.subjects, 20 * N_LOCATIONS):
        one, two = _child(thread_seconds, *size, options.draws)
        rows.append(
            {"Subjects": f"{size[0]:,}", "Locations": size[1], "ms per sweep": f"{1e3 * one:.1f}"}
            | {"On two threads": f"{1e3 * two:.1f}", "Times faster": f"{one / two:.2f}"}
        )
    return rows


def same_ess(options):
    rows = []
    for chains in (1, 4):
        costs = {n: _child(ess_seconds, n * options.subjects, chains) for n in (2, 20)}
        rows += [
            {"Chains": chains, "Subjects": f"{n * options.subjects:,}", "CPU s": f"{seconds:.1f}"}
            | {"Ratio": f"{seconds / costs[2][0]:.1f}", "Gradients per draw": f"{gradients:.0f}"}
            for n, (seconds, gradients) in costs.items()
        ]
    return rows


def growth(options):
    n, rows = options.subjects, []
    for ragged in (False, True):
        sizes = [(n, N_LOCATIONS), (10 * n, N_LOCATIONS), (n, 10 * N_LOCATIONS)]
        costs = [_child(sweep_cost, *size, ragged, options.draws) for size in sizes]
        base_seconds, _, base_peak, base_idle = costs[0]
        for size, (seconds, gradients, peak, idle) in zip(sizes, costs, strict=True):
            rows.append(
                {
                    "Layout": "ragged" if ragged else "grid",
                    "Subjects": f"{size[0]:,}",
                    "Locations": size[1],
                    "ms per sweep": f"{1e3 * seconds:.2f}",
                    "Time ratio": f"{seconds / base_seconds:.1f}",
                    "ns per observation": f"{1e9 * seconds / (2 * np.prod(size)):.0f}",
                    "Gradients per sweep": f"{gradients:.1f}",
                    "Peak MiB": f"{peak:.0f}",
                    "Above a tiny fit": f"{peak - idle:.0f}",
                    "Its ratio": f"{(peak - idle) / max(base_peak - base_idle, 1):.1f}",
                }
            )
    return rows


def large(options):
    return [
        {
            "Subjects": f"{options.most_subjects:,}",
            "Step": name,
            "Seconds": f"{seconds:.1f}",
            "Peak GiB so far": f"{peak / 1024:.2f}",
        }
        for name, (seconds, peak) in _child(large_fit, options.most_subjects).items()
    ]


def compilation(options):
    rows = []

    def measure(label, variables):
        plain, grouped = _child(first_fits, variables=variables)
        rows.append({"Step": label, "CPU s": f"{plain:.1f}", "Then with groups": f"{grouped:.1f}"})

    if options.release:
        with tempfile.TemporaryDirectory() as cache, common.using(options.release) as variables:
            measure("the release, empty cache", variables | {"NUMBA_CACHE_DIR": cache})
    with tempfile.TemporaryDirectory() as cache:
        variables = {"NUMBA_CACHE_DIR": cache, "PYTENSOR_FLAGS": f"base_compiledir={cache}"}
        for label in ("fdmix, first fit, empty cache", "fdmix, first fit of a later process"):
            measure(label, variables)
        if options.peers:
            model = workloads.simulated().model()
            plan = Plan(0, tune=10, least=5, states=reference.states(model, 5))
            chain = common.in_new_process(
                "benchmarks.samplers.pymc_nutpie:sample",
                *(model, "centred", plan),
                environment=options.peers,
                variables=variables,
            )
            rows.append({"Step": "nutpie, empty cache", "CPU s": f"{chain.compile_seconds:.1f}"})
    return rows


def imports(options):
    def seconds(statement, folder, cache):
        variables = os.environ | {"PYTHONPYCACHEPREFIX": cache, "PYTHONDONTWRITEBYTECODE": ""}
        began = time.perf_counter()
        subprocess.run([sys.executable, "-c", statement], cwd=folder, env=variables, check=True)
        return time.perf_counter() - began

    statements = ["import xarray", "import fdmix", "from fdmix import fit"]
    runs = {f"`{text}`": (text, common.ROOT) for text in statements}
    if options.release:
        runs["The same in the release"] = statements[-1], options.release
    with tempfile.TemporaryDirectory() as cache:  # the first round fills it with bytecode
        rounds = [[seconds(*run, cache) for run in runs.values()] for _ in range(REPEATS + 2)]
    best = np.min(rounds, axis=0)
    return [
        {"Statement": text, "Seconds": f"{value:.2f}", "Ratio": f"{value / best[0]:.2f}"}
        for text, value in zip(runs, best, strict=True)
    ]


PARTS = {
    part.__name__: part
    for part in (parallel, threads, same_ess, growth, large, compilation, imports)
}


def main():
    parser = common.parser(
        __doc__,
        *("peers", "release"),
        subjects=(1000, "subjects before the tenfold growth"),
        most_subjects=(100_000, "subjects of the large fit"),
        draws=(100, "draws over which a sweep is timed; the parallel chains make 20 times as many"),
    )
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    options = parser.parse_args()
    for name in options.parts:
        key = (
            name,
            options.subjects,
            options.most_subjects,
            options.draws,
            options.peers,
            options.release,
        )
        rows = common.cached(
            options.output / "scaling", key, lambda name=name: PARTS[name](options), options.fresh
        )
        common.print_table(name.capitalize(), rows)


if __name__ == "__main__":
    main()
