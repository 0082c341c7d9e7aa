"""The chains' states of fdmix 0.1, in its checkpoints and in archives of format 1.

Their alpha and their metric were laid out as that version's sampler packed its subjects. The rest
carries over by name, and the sampler draws alpha and tunes itself again from there.
"""

import numpy as np

from fdmix.chains.collector import Arrays

_NUMBERS = ("rng", "n_steps", "n_sweeps")
_PARAMETERS = (
    *("beta", "noise_variance", "cutpoints", "smooth_sd"),
    *("prior_df", "cross_weight", "hyper", "root"),
)


def migrated(state: Arrays, tune: int) -> Arrays:
    """Return a stored state in today's form. One of 0.1 that was still being tuned starts over."""
    if "subject_metric" not in state:
        return state
    iteration = state["iteration"] * (state["iteration"] >= tune)
    numbers = {name: state[name].reshape(()) for name in _NUMBERS}
    parameters = {name: state[name] for name in _PARAMETERS if state[name].size}
    return {"iteration": np.array(iteration)} | numbers | parameters
