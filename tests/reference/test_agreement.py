"""fdmix, the paper's six steps in NumPy and JAGS sample one posterior."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import fdmix
from benchmarks import common, workloads
from benchmarks.samplers import reference
from benchmarks.samplers.model import Plan
from tests.reference import record_jags

# Among 62 normal differences, one exceeds 4 standard errors less than once in 250 times.
LARGEST_Z = 4


def with_missing_cells():
    workload = workloads.simulated(24, n_basis=5, n_locations=8, random_locations=True)
    table, rng = workload.table.copy(), np.random.default_rng(1)
    for number, response in enumerate(["continuous", "binary"], start=1):
        table.loc[(rng.random(len(table)) < 0.2) | (table["subject"] == number), response] = None
    table["group"] = table["subject"] % 2
    return replace(workload, table=table, terms=("t", "group"))


WORKLOADS = {
    "dense": lambda: workloads.simulated(24, n_basis=5, n_locations=8),
    "missing": with_missing_cells,
    "jags": record_jags.workload,
}


def fdmix_means(name, **changes):
    workload = WORKLOADS[name]()
    settings = workload.settings() | changes
    fit = common.quiet_fit(workload.data(), **settings, draws=4000, tune=300, chains=1, seed=1)
    return common.mean_and_error(workloads.fitted_quantities(fit))


def reference_means(name, draws=12_000):
    plan = Plan(budget=0, tune=300, least=draws)  # with few, its errors are underestimated
    return common.mean_and_error(reference.sample(WORKLOADS[name]().model(), "", plan).draws)


def jags_means():
    recorded = pd.read_csv(record_jags.MEANS)
    return recorded["mean"].to_numpy(), recorded["monte_carlo_error"].to_numpy()


def largest_z(first, second):
    return np.abs(common.z_scores(first, second)).max()


@pytest.mark.parametrize("name", ["dense", "missing"])
def test_fdmix_agrees_with_the_six_steps(name):
    assert largest_z(fdmix_means(name), reference_means(name, 3000)) < LARGEST_Z


@pytest.mark.parametrize(
    "means", [fdmix_means, pytest.param(reference_means, marks=pytest.mark.slow)]
)
def test_agrees_with_jags(means):
    assert largest_z(means("jags"), jags_means()) < LARGEST_Z


def test_a_slightly_different_prior_is_noticed():
    priors = replace(WORKLOADS["jags"]().settings()["priors"], covariance=fdmix.InverseWishart(12))
    assert largest_z(fdmix_means("jags", priors=priors), jags_means()) > LARGEST_Z
