"""The one place that asks for a response's kind. A kernel compiles when a model first needs it."""

import numpy as np

from fdmix.sampler.likelihoods.half_lines import half_lines
from fdmix.sampler.likelihoods.intervals import intervals
from fdmix.sampler.likelihoods.known import known
from fdmix.sampler.likelihoods.observed import HALF_LINES, KNOWN, TRIALS, Bounds, Means
from fdmix.sampler.likelihoods.trials import trials
from fdmix.sampler.machinery.compilation import inline
from fdmix.sampler.machinery.lanes import LaneArray, Lanes


@inline
def dispatch(
    kind: int,
    task: int,
    observed: Bounds,
    means: Means,
    first: int,
    n: int,
    family: np.ndarray,
    by_family: LaneArray,
) -> Lanes:
    """Hand one of the tasks of `observed` to the kernel of a kind."""
    if kind == HALF_LINES:
        kernel = half_lines
    elif kind == KNOWN:
        kernel = known
    elif kind == TRIALS:
        kernel = trials
    else:
        kernel = intervals
    kernel(task, observed, means, first, n, family, by_family)
    return means.result[0]
