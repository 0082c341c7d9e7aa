"""NumPyro's NUTS, in double precision like the other samplers."""

import time

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer import NUTS

from benchmarks.samplers.density import KEPT, Backend, Density
from benchmarks.samplers.model import Chain

jax.config.update("jax_enable_x64", True)
BACKEND = Backend(
    jnp, jax.scipy.special.erfc, jnp.linalg.cholesky, jax.scipy.linalg.solve_triangular
)


def sample(model, form, plan):
    density = Density(model, form)
    began = time.process_time()
    # Shallow trees keep warm-up cheap while the mass matrix is still the identity.
    kernel = NUTS(potential_fn=lambda free: -density(BACKEND, **free), max_tree_depth=(7, 10))
    start = jax.tree.map(jnp.asarray, density.start(plan.start))
    state = kernel.init(jax.random.PRNGKey(plan.seed), plan.tune, init_params=start)
    step = jax.jit(lambda state: kernel.sample(state, (), {}))
    jax.block_until_ready(step(step(state)))  # the first state's types may differ from the rest's
    ready = time.process_time()

    for _ in range(plan.tune):
        state = jax.block_until_ready(step(state))
    tuned = time.process_time()
    kept = []
    while len(kept) < plan.least or time.process_time() - ready < plan.budget:
        state = step(state)
        kept.append([np.array(state.z[name]) for name in KEPT])
    seconds = time.process_time() - ready
    draws = density.draws(*map(np.array, zip(*kept, strict=True)))
    return Chain(draws, seconds, tuned - ready, ready - began)
