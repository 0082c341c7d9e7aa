"""PyMC with nutpie's sampler, compiled by numba."""

import contextlib
import time

import numpy as np
import nutpie
import pymc as pm
import pytensor.tensor as pt

from benchmarks.samplers.density import KEPT, TREE_DEPTH, Backend, Density
from benchmarks.samplers.model import Chain

BACKEND = Backend(pt, pt.erfc, pt.linalg.cholesky, pt.linalg.solve_triangular)
MOST_DRAWS = 100_000


def sample(model, form, plan):
    density = Density(model, form)
    start = density.parameters(plan.states[-1])
    began = time.process_time()
    with pm.Model() as graph:
        free = {name: pm.Flat(name, shape=np.shape(value)) for name, value in start.items()}
        pm.Potential("posterior", density(BACKEND, **free))
    compiled = nutpie.compile_pymc_model(graph, initial_points=start, jitter_rvs=set())
    ready = time.process_time()

    chain = {"draws": 0, "tuned": ready}

    def watch(progress):
        chain["draws"] = progress[0].finished_draws - plan.tune
        if chain["draws"] <= 0:
            chain["tuned"] = time.process_time()

    running = nutpie.sample(
        compiled,
        draws=MOST_DRAWS,
        tune=plan.tune,
        chains=1,
        cores=1,
        maxdepth=TREE_DEPTH,
        seed=plan.seed,
        save_warmup=False,
        progress_bar=False,
        progress_callback=watch,
        blocking=False,
    )
    with contextlib.suppress(TimeoutError):
        running.wait(timeout=0.1)  # raises if the chain could not start
    while chain["draws"] < plan.least or (
        chain["draws"] < MOST_DRAWS and time.process_time() - ready < plan.budget
    ):
        time.sleep(0.1)
    seconds = time.process_time() - ready
    posterior = running.abort().posterior
    draws = density.draws(*(posterior[name].values[0] for name in KEPT))
    return Chain(draws, seconds, chain["tuned"] - ready, ready - began)
