"""What a likelihood's kernel is given, and what it is asked to do.

It works on one response in one tile: `n` slots from `first`, whose latent means it finds in
`Means`. `family` holds the response's own parameters, the noise variance first.
"""

from typing import NamedTuple

import numpy as np

from fdmix.sampler.machinery.compilation import inline
from fdmix.sampler.machinery.lanes import Lanes, if_less
from fdmix.sampler.machinery.truncated import OPEN, point_of, reflect
from fdmix.sampler.machinery.views import Counter, LaneVector, RoughLaneVector
from fdmix.sampler.problem import Response

# The kinds:
KNOWN, HALF_LINES, INTERVALS, CATEGORIES, TRIALS, DIRECT = range(6)

# The tasks, and what each leaves in `result`:
LOG_DENSITY = 0  # the log likelihood of `exact`
SCORE = 1  # replace `rough` by its derivatives, and add those by the parameters to `by_family`
LATENT = 2  # replace `exact` by a draw of W, which is 0 in padding; the sum of its squares


class Bounds(NamedTuple):
    """The observations. A *slot* is one of them for each subject in a tile; see `ends_of`."""

    lower: LaneVector  # (slot,)
    upper: LaneVector
    rough_lower: RoughLaneVector
    rough_upper: RoughLaneVector


class Means(NamedTuple):
    """One thread's latent means, and what else a kernel writes."""

    exact: LaneVector  # (row,)
    rough: RoughLaneVector  # (row,)
    tails: LaneVector  # (row,): on the way to W, from `truncated.tail_of`
    sizes: LaneVector  # (row,): from `truncated.write_sizes`
    result: LaneVector  # (1,)
    rng: Counter
    information: LaneVector  # (row,): each one's share of a known value's precision
    adapting: bool  # whether `LATENT` writes that
    seeking: bool  # as in `Tuning`


@inline
def set_latent(means: Means, row: int, low: Lanes, high: Lanes, sd: float) -> Lanes:
    """Replace a mean by its W, from its tail and size; return the square of that."""
    mean, weight = means.exact[row], 1 / sd
    sign, near, far = reflect((low - mean) * weight, (high - mean) * weight)
    z = point_of(near, far, means.tails[row], means.sizes[row])
    means.exact[row] = value = if_less(high - low, 1.5 * OPEN, mean + sd * sign * z, 0.0)
    return value * value


def kind_of(response: Response) -> int:
    """Return what a response's intervals look like, which decides the arithmetic they need."""
    if response.direct:
        return DIRECT
    if response.repeats is not None:
        return TRIALS
    if response.n_cutpoints > 1:
        return CATEGORIES
    if own := response.totals:
        return KNOWN if own.known else HALF_LINES if own.one_sided else INTERVALS
    if np.array_equal(response.lower, response.upper):
        return KNOWN
    one_sided = np.isinf(response.lower) | np.isinf(response.upper)
    return HALF_LINES if one_sided.all() else INTERVALS


def ends_of(response: Response) -> tuple[np.ndarray, np.ndarray]:
    """Return each observation's `lower` and `upper`. Padding has the whole line.

    Both ends of a category are its number. A hazard has the number of its trials in `lower`,
    negative if they had no event.
    """
    if response.repeats is not None and not response.direct:
        return np.where(response.lower == 0, 1, -1) * response.repeats, 0 * response.repeats
    if response.n_cutpoints > 1 and response.category is not None:
        return response.category, response.category
    return response.lower.clip(-OPEN), response.upper.clip(-OPEN, OPEN)
