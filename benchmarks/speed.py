"""fdmix beside the NumPy reference, PyMC with nutpie, NumPyro and JAGS on the same posteriors.

The measure is the smallest bulk ESS per CPU second, with warm-up and without compilation, over
beta, the noise variance and the covariance surface at five locations. Each run is one chain in a
new process, pinned to one core (Linux). A peer runs in the parameterisation that did best in a
pilot (NumPyro's pilots choose for both NUTS samplers). It starts from a draw of fdmix's,
which it is not charged for.
"""

import itertools
import os
import queue
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

import matplotlib.pyplot as plt
import numpy as np

from benchmarks import common, workloads
from benchmarks.samplers import density, jags
from benchmarks.samplers.model import Plan, from_precision

ROUGH = 100  # an ESS below this is itself poorly estimated
UNTESTABLE = 10  # and below this, so is the Monte Carlo error
LARGEST_Z = 4.5  # of about 65 differences of posterior means, in Monte Carlo errors
PILOT_TUNE = 20
LEAST_TUNE = 100
N_STATES = 100


@dataclass(frozen=True)
class Sampler:
    label: str
    module: str
    pilot: str | None = None  # for a peer, the sampler whose pilots choose its form
    needs_environment: bool = False


SAMPLERS = {
    "fdmix": Sampler("fdmix", "workloads"),
    "reference": Sampler("NumPy reference", "samplers.reference"),
    "nutpie": Sampler("PyMC, nutpie", "samplers.pymc_nutpie", "numpyro", needs_environment=True),
    "numpyro": Sampler("NumPyro", "samplers.numpyro_nuts", "numpyro", needs_environment=True),
    "jags": Sampler("JAGS", "samplers.jags", "jags"),
}
FORMS = {"numpyro": density.FORMS, "jags": jags.FORMS}
WORKLOADS = {
    "standard": lambda folder: workloads.simulated(),
    "pbcseq": lambda folder: workloads.pbcseq(),
    "creighton": workloads.creighton,
    "weather": lambda folder: workloads.weather(),
}


class Runner:
    def __init__(self, options):
        self.options = options
        self.workloads = {name: WORKLOADS[name](options.tables) for name in options.workloads}
        self.cores = queue.SimpleQueue()
        for core in sorted(os.sched_getaffinity(0)):
            self.cores.put(core)
        self.states = {name: workloads.states(w, N_STATES) for name, w in self.workloads.items()}

    def pilots(self, workload, name):
        """Return the figures of a short run of each form."""
        forms = [form for form in FORMS[name] if form in self.options.forms] or FORMS[name]
        plan = Plan(self.options.pilot, PILOT_TUNE, seed=0)
        return {form: self._figures(workload, name, form, plan, fresh=False) for form in forms}

    def run(self, workload, name, pilots):
        """Return the figures of a full run. A peer warms up for about a quarter of its budget."""
        options = self.options
        form, plan = "", Plan(options.own_budget, options.tune)
        if pilots:
            form, pilot = max(pilots.items(), key=lambda item: item[1]["pilot_rate"])
            tune = max(int(options.budget / 4 / pilot["seconds_per_draw"]), LEAST_TUNE)
            plan = Plan(options.budget, min(tune, options.tune))
        return self._figures(workload, name, form, plan, fresh=name in options.rerun)

    def _figures(self, workload, name, form, plan, fresh):
        def compute():
            chain = self._chain(workload, name, form, plan)
            variance = posterior_variance(self.workloads[workload].model(), self.states[workload])
            return {"form": form} | measure(chain, variance)

        folder, key = self.options.output / "speed", (workload, name, form, plan)
        return common.cached(folder, key, compute, self.options.fresh or fresh)

    def _chain(self, workload, name, form, plan):
        sampler, problem = SAMPLERS[name], self.workloads[workload]
        if sampler.needs_environment and not self.options.peers:
            raise SystemExit("Give --peers, or leave nutpie and numpyro out of --samplers.")
        core = self.cores.get()
        try:
            print(f"{workload}: {sampler.label} {form}, {plan.budget:g} s", file=sys.stderr)
            return common.in_new_process(
                f"benchmarks.{sampler.module}:sample",
                problem if name == "fdmix" else problem.model(),
                form,
                replace(plan, states=self.states[workload]) if sampler.pilot else plan,
                environment=self.options.peers if sampler.needs_environment else None,
                core=core,
            )
        finally:
            self.cores.put(core)


def posterior_variance(model, states):
    names = ("beta", "noise_variance", "precision")
    draws = (np.array([getattr(state, name) for state in states]) for name in names)
    return from_precision(model, *draws).var(axis=0)


def measure(chain, variance):
    # ArviZ gives a chain that never moved its full length.
    ess = np.minimum(common.bulk_ess(chain.draws), len(np.unique(chain.draws[:, 0])))
    sampling_seconds = chain.seconds - chain.tune_seconds
    jumps = np.sum(np.diff(chain.draws, axis=0) ** 2, axis=0) / (4 * variance)
    return {
        "draws": len(chain.draws),
        "seconds": chain.seconds,
        "seconds_per_draw": sampling_seconds / len(chain.draws),
        "ess": ess.min(),
        "rate": ess.min() / chain.seconds,
        "warm_rate": ess.min() / sampling_seconds,
        # A pilot is too short for an ESS. Squared jumps give that of a slow autoregression.
        "pilot_rate": np.sort(jumps)[: len(jumps) // 4].mean() / sampling_seconds,
        "means": common.mean_and_error(chain.draws),
    }


def report(workload, results):
    standard = max(results, key=lambda name: results[name]["ess"])
    rows = []
    for name, result in results.items():
        largest = np.abs(common.z_scores(result["means"], results[standard]["means"])).max()
        verdict = f"{'yes' if largest < LARGEST_Z else 'NO'} ({largest:.1f})"
        if result["ess"] < UNTESTABLE:
            verdict = f"too few effective draws to tell ({largest:.1f})"
        row = {
            "Sampler": SAMPLERS[name].label,
            "Form": result["form"],
            "Draws": f"{result['draws']:,}",
            "CPU s": f"{result['seconds']:.1f}",
            "Smallest ESS": f"{result['ess']:,.0f}" + " (rough)" * int(result["ess"] < ROUGH),
            "ESS per s": _figure(result["rate"]),
            "After warm-up": _figure(result["warm_rate"]),
            f"Agrees with {SAMPLERS[standard].label} (largest z)": verdict * (name != standard),
        }
        if "fdmix" in results:
            row["fdmix is faster by"] = _figure(results["fdmix"]["rate"] / result["rate"])
        rows.append(row)
    common.print_table(workload, rows)


def report_pilots(pilots):
    rows = [
        {"Workload": workload, "Sampler": SAMPLERS[name].label}
        | {form: _figure(pilot["pilot_rate"]) for form, pilot in by_form.items()}
        for (workload, name), by_form in pilots.items()
    ]
    if rows:
        common.print_table("Pilots: ESS per s of the slowest quarter, from squared jumps", rows)


def _figure(value):
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def plot(results, path):
    figure, axes = plt.subplots(
        1,
        len(results),
        figsize=(1.8 + 2.4 * len(results), 2.8),
        sharex=True,
        sharey=True,
        squeeze=False,
        layout="constrained",
    )
    for ax, (workload, by_sampler) in zip(axes[0], results.items(), strict=True):
        for name, result in by_sampler.items():
            point = result["rate"], SAMPLERS[name].label
            colour = "#0072B2" if name == "fdmix" else "#555555"
            ax.plot(*point, "o", color=colour, mfc="white" if result["ess"] < ROUGH else colour)
            ax.annotate(_figure(point[0]), point, (0, 6), textcoords="offset points", ha="center")
        ax.set(title=workload, xscale="log", ylim=(len(by_sampler) - 0.5, -0.8), xmargin=0.15)
        ax.grid(axis="y", color="0.9")
        ax.spines[["top", "right"]].set_visible(False)
    figure.supxlabel(f"Smallest bulk ESS per CPU second (hollow: ESS under {ROUGH})", size="medium")
    figure.savefig(path, dpi=150)


def main():
    parser = common.parser(
        __doc__,
        *("jobs", "tables", "peers"),
        budget=(100.0, "CPU seconds for a peer's run, which always ends warm-up and has 50 draws"),
        pilot=(10.0, "CPU seconds for each form's pilot"),
        own_budget=(20.0, "CPU seconds for fdmix and for the reference"),
        tune=(300, "warm-up iterations, at most"),
    )
    parser.add_argument("--workloads", nargs="+", choices=WORKLOADS, default=list(WORKLOADS))
    parser.add_argument("--samplers", nargs="+", choices=SAMPLERS, default=list(SAMPLERS))
    parser.add_argument("--rerun", nargs="+", choices=SAMPLERS, default=[], help="though stored")
    forms = [*density.FORMS, *jags.FORMS]
    parser.add_argument("--forms", nargs="+", choices=forms, default=forms, help="for the pilots")
    options = parser.parse_args()

    runner = Runner(options)
    piloted = [name for name in FORMS if any(SAMPLERS[s].pilot == name for s in options.samplers)]
    with ThreadPoolExecutor(options.jobs) as pool:
        keys = list(itertools.product(options.workloads, piloted))
        pilots = dict(zip(keys, pool.map(lambda key: runner.pilots(*key), keys), strict=True))
        report_pilots(pilots)
        runs = pool.map(
            lambda key: runner.run(*key, pilots.get((key[0], SAMPLERS[key[1]].pilot))),
            itertools.product(options.workloads, options.samplers),
        )
        results = {}
        for workload in options.workloads:
            results[workload] = {name: next(runs) for name in options.samplers}
            report(workload, results[workload])
    plot(results, options.output / "speed.png")


if __name__ == "__main__":
    main()
