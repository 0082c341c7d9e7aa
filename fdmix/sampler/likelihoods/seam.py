"""The one place that picks a response's kernel. Each compiles when a model first needs it."""

from typing import Any

import numpy as np

from fdmix.sampler.likelihoods.direct import kernel_for
from fdmix.sampler.likelihoods.features import features
from fdmix.sampler.likelihoods.half_lines import half_lines
from fdmix.sampler.likelihoods.intervals import intervals
from fdmix.sampler.likelihoods.known import known
from fdmix.sampler.likelihoods.observed import HALF_LINES, KNOWN, TRIALS, Bounds, Means
from fdmix.sampler.likelihoods.trials import trials
from fdmix.sampler.machinery.compilation import inline
from fdmix.sampler.machinery.lanes import LaneArray, Lanes
from fdmix.sampler.machinery.parts import part_at
from fdmix.sampler.problem import Response


def kernel_of(response: Response, kind: int) -> Any:
    """Return the part that does the tasks of `observed` for a response of some kind."""
    if response.direct and response.direct.features:
        return features
    if response.direct:
        sides, categories = response.stride > 1, response.n_cutpoints > 1
        return kernel_for(response.direct.kernel, sides=sides, categories=categories)
    return {HALF_LINES: half_lines, KNOWN: known, TRIALS: trials}.get(kind, intervals)


@inline
def dispatch(
    kernel: int,
    task: int,
    observed: Bounds,
    means: Means,
    first: int,
    n: int,
    family: np.ndarray,
    by_family: LaneArray,
) -> Lanes:
    """Hand one of those tasks to the kernel at an address."""
    part = part_at(kernel, (task, observed, means, first, n, family, by_family))
    part(task, observed, means, first, n, family, by_family)
    return means.result[0]
