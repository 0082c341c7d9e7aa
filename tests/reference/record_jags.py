"""Write jags.csv, JAGS's posterior means for one small model, and its data in jags_data.csv.

Run `PYTHONPATH=. python tests/reference/record_jags.py` from the project's root. It needs `jags`.
"""

from pathlib import Path

import pandas as pd

from benchmarks import common, workloads
from benchmarks.samplers import jags, reference
from benchmarks.samplers.model import Plan

DATA = Path(__file__).with_name("jags_data.csv")
MEANS = Path(__file__).with_name("jags.csv")


def workload():
    return workloads.Workload(pd.read_csv(DATA), "continuous", "binary", ("t", "t_squared"), 4)


def main():
    table = workloads.simulated(20, n_locations=8, seed=1).table
    table.loc[::7, "continuous"] = table.loc[::5, "binary"] = None
    table.round(4).to_csv(DATA, index=False)

    model = workload().model()
    plan = Plan(budget=0, least=60_000, states=reference.states(model, 1))
    draws = jags.sample(model, "glm", plan).draws[5000:]
    mean, error = common.mean_and_error(draws)
    means = pd.DataFrame({"mean": mean, "monte_carlo_error": error}, index=_names())
    means.to_csv(MEANS, index_label="quantity", float_format="%.5g")


def _names():
    responses = ["continuous", "binary"]
    beta = [f"beta {name} t^{power}" for name in responses for power in range(3)]
    points = [f"{name}({t:.2f})" for name in responses for t in workloads.PROBE]
    covariance = [f"K {a} {b}" for k, a in enumerate(points) for b in points[k:]]
    return [*beta, "noise variance", *covariance]


if __name__ == "__main__":
    main()
