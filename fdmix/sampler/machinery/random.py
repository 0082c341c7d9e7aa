"""Random numbers from a counter, `rng[0]`, so that a chain's whole state is plain arrays.

The steps for what is shared count on from the chain's own. A pass over the subjects takes one
*key* from it, which gives each tile a counter. So no order of the tiles can change a draw.
"""

import math

import numpy as np

from fdmix.sampler.machinery.compilation import inline, kernel
from fdmix.sampler.machinery.lanes import SPLITMIX, WIDTH, LaneArray, Lanes, splitmix, sqrt
from fdmix.sampler.machinery.special import circle, log

_STREAM_BITS = 36  # a tile may take 2^36 numbers in one pass
_ROUNDS = tuple((np.uint64(multiplier), np.uint64(shift)) for multiplier, shift in SPLITMIX)


@inline
def uniform_lanes(rng: np.ndarray) -> Lanes:
    """Return a uniform inside (0, 1) in each lane."""
    rng[0] += np.uint64(WIDTH)
    return splitmix(rng[0] - np.uint64(WIDTH))


@inline
def normal_lanes(rng: np.ndarray) -> Lanes:
    """Return a standard normal in each lane."""
    return sqrt(abs(2.0 * log(uniform_lanes(rng)))) * circle(uniform_lanes(rng))[0]


@kernel
def fill_normal(rng: np.ndarray, out: LaneArray, n: int) -> None:
    """Fill out[:n] with standard normals, by Box and Muller's method."""
    for k in range(0, n, 2):
        radius = sqrt(abs(2.0 * log(uniform_lanes(rng))))
        cosine, sine = circle(uniform_lanes(rng))
        out[k] = radius * cosine
        if k + 1 < n:
            out[k + 1] = radius * sine


@kernel
def next_key(rng: np.ndarray) -> int:
    """Return 64 random bits."""
    word = rng[0]
    rng[0] += np.uint64(1)
    for multiplier, shift in _ROUNDS:
        word *= multiplier
        word ^= word >> shift
    return word


@inline
def start_stream(rng: np.ndarray, key: int, tile: int) -> None:
    """Set a counter to the start of a tile's numbers."""
    rng[0] = key + np.uint64(tile << _STREAM_BITS)


@kernel
def uniform(rng: np.ndarray) -> float:
    """Return one uniform inside (0, 1)."""
    return (np.int64(next_key(rng) >> np.uint64(12)) + 0.5) * 2.0**-52


@kernel
def normal(rng: np.ndarray) -> float:
    """Return one standard normal."""
    return math.sqrt(-2 * math.log(uniform(rng))) * math.cos(2 * math.pi * uniform(rng))


@kernel
def gamma(rng: np.ndarray, shape: float) -> float:
    """Return one gamma variate of scale 1, by Marsaglia and Tsang's method; NaN for shape <= 0."""
    if not shape > 0:
        return math.nan
    boost = math.exp(math.log(uniform(rng)) / shape) if shape < 1 else 1.0
    d = shape + (2 / 3 if shape < 1 else -1 / 3)
    while True:
        z = normal(rng)
        v = 1 + z / math.sqrt(9 * d)
        v = v * v * v
        if v > 0 and math.log(uniform(rng)) < 0.5 * z * z + d * (1 - v + math.log(v)):
            return boost * d * v


@kernel
def accepts(rng: np.ndarray, log_ratio: float) -> bool:
    """Decide on a Metropolis proposal; NaN rejects."""
    return math.log(uniform(rng)) < log_ratio
