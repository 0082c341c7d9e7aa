"""The standard normal on an interval, accurate however far out the interval lies.

Each function first reflects the interval so that its `near` end is the closer one to 0 and its
`far` end is positive. Then the mass is exp(-near^2 / 2) times a number that does not underflow.
"""

from fdmix.sampler.machinery.compilation import inline, kernel
from fdmix.sampler.machinery.lanes import LaneArray, Lanes, if_less, spread
from fdmix.sampler.machinery.special import (
    DENSITY_AT_0,
    bell,
    log,
    maximum,
    refined_tail_quantile,
    rough_tail_quantile,
    scaled_tail,
    tail_quantile,
)

OPEN = 1e30  # stands for an infinite end; its square is still a float


@inline
def reflect(low: Lanes, high: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """Return (sign, near, far): the interval times `sign` runs from near to far."""
    return if_less(low + high, 0.0, -1.0, 1.0), maximum(low, -high), maximum(high, -low)


@inline
def masses(near: Lanes, far: Lanes, bounded: bool) -> tuple[Lanes, Lanes, Lanes, Lanes, Lanes]:
    """Return the masses below, inside and above the interval, and the density at both ends.

    For near >= 0 all are divided by exp(-near^2 / 2), and the mass below is not computed.
    Without `bounded` the far end is taken to be open.
    """
    height = if_less(near, 0.0, bell(near * near), 1.0)
    beyond_near = height * scaled_tail(abs(near))
    far_height, above = spread(0.0), spread(0.0)
    if bounded:
        far_height = height * bell((far - near) * (far + near))
        above = far_height * scaled_tail(far)
    inside = maximum(if_less(near, 0.0, 1.0 - beyond_near, beyond_near) - above, 1e-150)
    return beyond_near, inside, above, DENSITY_AT_0 * height, DENSITY_AT_0 * far_height


@inline
def log_mass(near: Lanes, mass: Lanes) -> Lanes:
    """Return the log of a mass from `masses`, with its divisor put back."""
    return log(mass) - if_less(near, 0.0, 0.0, 0.5 * near * near)


@inline
def tail_of(near: Lanes, far: Lanes, bounded: bool, share: Lanes) -> tuple[Lanes, Lanes]:
    """Return the tail of the point with `share` of the mass above it, and 1 minus the variance.

    It is the log of the normal's smaller tail there, with the sign turned if the point is below 0.
    """
    below, inside, above, near_density, far_density = masses(near, far, bounded)
    above += share * inside
    below = if_less(near, 0.0, below + (1.0 - share) * inside, OPEN)
    log_tail = log_mass(near, if_less(below, above, below, above))
    mean = (near_density - far_density) / inside
    information = mean * mean + (far * far_density - near * near_density) / inside
    information = if_less(near, far, if_less(information, 1.0, information, 1.0), 1.0)
    return if_less(below, above, -log_tail, log_tail), information


@inline
def point_of(near: Lanes, far: Lanes, tail: Lanes, size: Lanes) -> Lanes:
    """Return that point, given the `tail_quantile` of its tail."""
    x = maximum(if_less(0.0, tail, -size, size), near)
    return if_less(far, x, far, x)


@inline
def quantile(near: Lanes, far: Lanes, bounded: bool, share: Lanes) -> tuple[Lanes, Lanes]:
    """Return the point with `share` of the interval's mass above it, and 1 minus the variance."""
    tail, information = tail_of(near, far, bounded, share)
    return point_of(near, far, tail, tail_quantile(-abs(tail))), information


@kernel
def write_sizes(tails: LaneArray, sizes: LaneArray, n: int) -> None:
    """Write the `tail_quantile` of many tails.

    A quantile is a long chain of steps that each wait for the last. In loops that are as short as
    these, the processor works on several at once.
    """
    for row in range(n):
        sizes[row] = rough_tail_quantile(-abs(tails[row]))
    for row in range(n):
        sizes[row] = refined_tail_quantile(sizes[row], -abs(tails[row]))
