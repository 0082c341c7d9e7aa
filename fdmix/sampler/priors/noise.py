"""The priors of the noise, and of the gaps between cutpoints."""

from fdmix.sampler.machinery.compilation import inline
from fdmix.sampler.packing.structure import Structure

GAP_LOG_SD = 1.5  # a priori each gap is lognormal around 1


@inline
def gap_log_prior(log_gap: float) -> tuple[float, float]:
    """Return the log density of a log gap, and its derivative."""
    return -log_gap * log_gap / (2 * GAP_LOG_SD**2), -log_gap / GAP_LOG_SD**2


@inline
def noise_posterior(
    structure: Structure, p: int, count: int, squares: float
) -> tuple[float, float]:
    """Return the shape and scale of a noise variance's inverse gamma, given some residuals."""
    return structure.noise_shape + count / 2, structure.noise_scale[p] + squares / 2
