"""NumPyro's NUTS, in double precision like the other samplers.

Its own warm-up needs hundreds of draws, so its mass matrix comes from the plan's
states, and Robbins-Monro steps tune its step size.
"""

import time

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from numpyro.infer import NUTS

from benchmarks.samplers.density import KEPT, TREE_DEPTH, Backend, Density
from benchmarks.samplers.model import Chain

jax.config.update("jax_enable_x64", True)
BACKEND = Backend(
    jnp, jax.scipy.special.erfc, jnp.linalg.cholesky, jax.scipy.linalg.solve_triangular
)
STEP_SIZE_TUNE = 50
TARGET_ACCEPTANCE = 0.8


def sample(model, form, plan):
    density = Density(model, form)
    points = [density.parameters(state) for state in plan.states]
    variances = np.var([ravel_pytree(point)[0] for point in points], axis=0)
    tune = min(plan.tune, STEP_SIZE_TUNE)

    began = time.process_time()
    kernel = NUTS(
        potential_fn=jax.jit(lambda free: -density(BACKEND, **free)),
        step_size=0.05,
        inverse_mass_matrix=variances,
        adapt_step_size=False,
        adapt_mass_matrix=False,
        max_tree_depth=TREE_DEPTH,
    )
    start = jax.tree.map(jnp.asarray, points[-1])
    state = kernel.init(jax.random.PRNGKey(plan.seed), 0, init_params=start)
    step = jax.jit(lambda state: kernel.sample(state, (), {})).lower(state).compile()
    ready = time.process_time()

    for k in range(tune):
        state = step(state)
        change = np.exp(2 * (float(state.accept_prob) - TARGET_ACCEPTANCE) / np.sqrt(k + 1))
        size = np.float64(state.adapt_state.step_size) * change
        state = state._replace(adapt_state=state.adapt_state._replace(step_size=size))
    tuned = time.process_time()
    kept = []
    while len(kept) < plan.least or time.process_time() - ready < plan.budget:
        state = step(state)
        kept.append([np.array(state.z[name]) for name in KEPT])
    seconds = time.process_time() - ready
    draws = density.draws(*map(np.array, zip(*kept, strict=True)))
    return Chain(draws, seconds, tuned - ready, ready - began)
