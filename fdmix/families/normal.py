"""The law of the families that observe an interval of eta plus normal noise."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import erfcx, log_ndtr, ndtr, ndtri_exp

from fdmix.families.laws import Context, Law

if TYPE_CHECKING:
    from fdmix.families.base import Family


@dataclass(frozen=True)
class NormalNoise(Law):
    """The law of a `Family` whose W is eta plus normal noise."""

    family: "Family"

    direct = False
    typical_log_scale = -1.0
    has_units = True

    def __post_init__(self) -> None:
        free = self.family.free_noise
        own = {"scale_name": "sd" if free else None, "takes_zeros": self.family.takes_zeros}
        vars(self).update(own, saturates=not free, is_share=self.family.success is not None)

    def for_kernel(self, y: np.ndarray, context: Context) -> tuple[str, Any, Any]:
        """Return each interval as a finite end and a signed width."""
        lower, upper = np.broadcast_arrays(*self.family.bounds(y, context))
        if np.array_equal(lower, upper):
            return "normal", lower, 0.0
        closed = np.isfinite(lower)
        return (
            "normal_interval",
            np.where(closed, lower, upper),
            np.where(closed, upper - lower, lower),
        )

    def centre(self, y: np.ndarray, context: Context) -> tuple[float, float]:
        """Return a rough mean and standard deviation of W, if it has units.

        A bounded interval counts as its middle. Half lines are filled in by steps of EM for a
        censored normal; otherwise a count that is mostly 0 would get far too small a scale.
        """
        if not self.family.free_noise:
            return 0.0, 1.0
        values, side = rough_values(*self.family.bounds(y, context))
        center, scale = values.mean(), values.std() or 1.0
        if not side.any():
            return center, scale
        values = (values - center) / scale
        known = values[side == 0]
        sums = np.array([known.sum(), known @ known])
        half_lines, count = np.unique((values + 1j * side)[side != 0], return_counts=True)
        edge, side = half_lines.real, half_lines.imag
        mean, sd = 0.0, 1.0
        for _ in range(100):
            shift = side * sd * np.sqrt(2 / np.pi) / erfcx(side * (edge - mean) / (sd * np.sqrt(2)))
            filled = np.array([mean + shift, mean**2 + sd**2 + shift * (mean + edge)])
            mean, square = (sums + filled @ count) / len(values)
            sd = np.sqrt(square - mean**2)
        return center + scale * mean, scale * sd

    def mean(self, eta: np.ndarray, variance: Any, context: Context) -> np.ndarray:
        """Return E[h(W)]."""
        return self.family.expected(eta, np.sqrt(variance + context.scale**2), context)

    def chances(self, eta: np.ndarray, variance: Any, context: Context) -> np.ndarray:
        """Return each category's probability."""
        return self.family.probabilities(eta, np.sqrt(variance + context.scale**2), context)

    def log_density(self, y: np.ndarray, eta: np.ndarray, context: Context) -> np.ndarray:
        """Return the family's log likelihood."""
        return self.family.log_likelihood(y, eta, context.scale, context)

    def below(self, y: np.ndarray, eta: np.ndarray, context: Context) -> np.ndarray:
        """Return the chance that W is below the interval."""
        return ndtr((self.family.bounds(y, context)[0] - eta) / context.scale)

    def draw(self, eta: np.ndarray, context: Context, rng: Any, noise: Any = None) -> np.ndarray:
        """Return h(W)."""
        noise = rng.standard_normal(eta.shape) if noise is None else noise
        return self.family.observe(eta + context.scale * noise, context)

    def latent_variance(self, typical: float, context: Context) -> Any:
        """Return the noise's variance."""
        return context.scale**2

    def is_atom(self, y: np.ndarray, context: Context) -> Any:
        """Return the values whose interval is no point."""
        return np.not_equal(*self.family.bounds(y, context))

    def normal_scores(
        self, y: np.ndarray, eta: np.ndarray, context: Context, rng: np.random.Generator
    ) -> np.ndarray:
        """Return the standardised noise, drawn within its interval."""
        ends = self.family.bounds(y, context)
        low, high = ((end - eta) / context.scale for end in ends)
        if np.array_equal(*ends):
            return low
        # Reflected into the lower tail, where log_ndtr keeps its precision.
        sign, low, high = (
            np.where(low > -high, -1, 1),
            np.minimum(low, -high),
            np.minimum(high, -low),
        )
        top, share = log_ndtr(high), 1 - rng.random(high.shape)
        if np.isfinite(low).any():
            share += (1 - share) * np.exp(log_ndtr(low) - top)
        return sign * ndtri_exp(top + np.log(share)).clip(low, high)


def rough_values(lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each interval's middle, or a half line's end; and the side on which that is open."""
    side = np.isinf(upper).astype(float) - np.isinf(lower)
    return np.where(side == 0, (lower + upper) / 2, np.where(side > 0, lower, upper)), side
