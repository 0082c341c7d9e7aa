"""Priors for the coefficients, the noise and the covariance of the subjects' curves."""

from dataclasses import dataclass, field
from functools import lru_cache
from typing import Self

import numpy as np

from fdmix.bases import FixedBasis, Tensor
from fdmix.geometry import domains
from fdmix.geometry.domains import Domain
from fdmix.specs import Spec, choice, positive

# The Matern ranges (as shares of the domain) and the shares of a constant level between which
# the hierarchical prior interpolates. Each is uniform over its grid a priori.
RANGES = np.geomspace(0.03, 3.0, 25)
LEVELS = 1 - np.geomspace(1.0, 0.05, 9)
# Around a centred process, the level needs its whole range.
CENTRED_LEVELS = 1 / (1 + np.exp(-np.linspace(-2.5, 4.5, len(LEVELS))))
# On a surface the second grid holds the range along the second axis, and the level is fixed.
SECOND_RANGES = np.geomspace(RANGES[0], RANGES[-1], len(LEVELS))
SURFACE_LEVEL = 0.25
# The third grid, of the share that goes to the shapes which the data suggest, if there are any.
GUIDED = 1 - np.geomspace(1.0, 0.005, 6)


@dataclass(frozen=True, repr=False)
class InverseWishart(Spec):
    """Sigma ~ IW(df, scale * I), as in `scipy.stats.invwishart`.

    It applies to each block of Sigma that the model estimates. For a single variance it is the
    inverse gamma with shape df / 2 and scale `scale` / 2.

    Parameters
    ----------
    df : float, optional
        By default the block's size plus 2, which makes the prior mean `scale` times I. Below the
        size minus 1 the prior is improper, and needs more subjects than basis functions.
    scale : float
    """

    df: float | None = None
    scale: float = 1.0

    def __post_init__(self) -> None:
        self._store(scale=positive("scale", self.scale))
        if self.df is not None:
            self._store(df=positive("df", self.df))


@dataclass(frozen=True, repr=False, kw_only=True)
class Hierarchical(Spec):
    """Sigma ~ IW(nu, (nu - M - 1) Sigma0), with Sigma0 and nu learned from the data.

    Sigma0 makes each response a constant level plus a Matern process, projected on its basis, and
    correlates the responses. A large nu pulls Sigma towards Sigma0; where the data disagree, nu
    falls. The covariance between responses is pulled further, by a learned weight, so that
    unrelated responses cost little.

    Parameters
    ----------
    scale : float
        Each response's standard deviation in Sigma0 is half-t with 3 degrees of freedom and this
        scale.
    concentration : float
        The responses' correlations in Sigma0 are LKJ with this parameter: 1 is uniform, and more
        favours unrelated responses.
    probit_sd : float or None
        The unpenalised coefficients of a binary or ordinal response also have Zellner's g-prior,
        on the population's scale: each term moves the probit of its probability by about this
        much. It keeps the latent variance from growing where the data hardly limit it. None
        leaves `Priors.beta_sd` alone to apply.
    linked : bool
        Whether Sigma0 also correlates responses that have different bases. With False it does
        not, and the results can depend on the order of the responses.
    guided : bool
        Whether a learned share of Sigma0 goes to shapes that the data suggest. These are the
        mean's peaks and, for a level of groups, the main ways in which its subjects differ.
    centred : bool
        Whether the Matern process of a level of groups has its average taken out. Otherwise smooth
        curves bring a large constant with them, and the variance of a few groups runs high.
    """

    scale: float = 2.0
    concentration: float = 1.0
    probit_sd: float | None = 1.5
    linked: bool = True
    guided: bool = True
    centred: bool = True

    def __post_init__(self) -> None:
        self._store(
            scale=positive("scale", self.scale),
            concentration=positive("concentration", self.concentration),
        )
        for name in ("linked", "guided", "centred"):
            self._store(**{name: choice(name, getattr(self, name), (False, True))})
        if self.probit_sd is not None:
            self._store(probit_sd=positive("probit_sd", self.probit_sd))


@dataclass(frozen=True, repr=False, kw_only=True)
class Priors(Spec):
    """The priors of a model. With `standardize=True` they apply to scaled responses and columns.

    Parameters
    ----------
    beta_sd : float
        Each unpenalised coefficient is N(0, beta_sd^2).
    noise : (float, float)
        Shape and scale of the inverse gamma prior on each learned noise variance.
    covariance : Hierarchical or InverseWishart
        The prior on Sigma, the covariance of the subjects' basis coefficients.
    smooth_sd : float
        The root mean square of each `s(...)` term's curvature is half-normal with this scale.
    shape_sd : float or None
        A smooth mean or effect in t may also follow any shape in which the subjects differ, such
        as a peak of varying height. Its prior sd in those shapes is a learned multiple of the
        subjects' sd, and this is the least multiple. With None the prior only smooths, which can
        flatten such a peak.
    """

    beta_sd: float = 10.0
    noise: tuple[float, float] = (0.01, 0.001)
    covariance: Hierarchical | InverseWishart = field(default_factory=Hierarchical)
    smooth_sd: float = 2.0
    shape_sd: float | None = 1.0

    def __post_init__(self) -> None:
        if np.shape(self.noise) != (2,):
            raise ValueError(f"noise must be a pair (shape, scale), not {self.noise!r}.")
        if not isinstance(self.covariance, Hierarchical | InverseWishart):
            raise TypeError(
                "covariance must be fdmix.Hierarchical() or fdmix.InverseWishart(df, scale), "
                f"not {self.covariance!r}."
            )
        self._store(
            beta_sd=positive("beta_sd", self.beta_sd),
            noise=tuple(positive("noise", value) for value in self.noise),
            smooth_sd=positive("smooth_sd", self.smooth_sd),
        )
        if self.shape_sd is not None:
            self._store(shape_sd=positive("shape_sd", self.shape_sd))

    @classmethod
    def paper(cls) -> Self:
        """Return the priors of Tidemann-Miller, Reich and Staicu; the one on Sigma is improper."""
        covariance = InverseWishart(df=0.1, scale=10)
        return cls(beta_sd=10, noise=(0.1, 0.1), covariance=covariance, shape_sd=None)


@lru_cache(maxsize=16)
def matern_factors(basis: FixedBasis, domain: Domain, centred: bool = False) -> np.ndarray:
    """Return Cholesky factors (range, level, basis, basis2) of the shapes that Sigma0 can take.

    Each is the covariance of the least-squares coefficients of a process with variance 1: a
    constant level plus a Matern process of smoothness 3/2, which may be `centred` on its average.
    For a surface, the second range takes the place of the level, and nothing is centred.
    """
    if isinstance(basis, Tensor):
        return np.linalg.cholesky(_surface_shapes(basis, domain) + 1e-6 * np.eye(basis.size))
    project, distance = _projector(basis, domain)
    scaled = (np.sqrt(3) * distance / length_scale for length_scale in RANGES)
    kernels = ((1 + d) * np.exp(-d) for d in scaled)
    matern = np.array([project @ (_centre(x) if centred else x) @ project.T for x in kernels])
    constant = np.outer(project.sum(axis=1), project.sum(axis=1))
    level = (CENTRED_LEVELS if centred else LEVELS)[:, None, None]
    shapes = (1 - level) * matern[:, None] + level * constant
    return np.linalg.cholesky(shapes + 1e-6 * np.eye(basis.size))


def _centre(kernel: np.ndarray) -> np.ndarray:
    """Return the covariance of a process less its average, scaled to a mean variance of 1."""
    kernel = kernel - kernel.mean(axis=0) - kernel.mean(axis=1, keepdims=True) + kernel.mean()
    return kernel / kernel.diagonal().mean()


def guided_factors(factors: np.ndarray, guides: np.ndarray) -> np.ndarray:
    """Return `matern_factors` for each share of some guides (guide, basis), as a first axis."""
    shares = GUIDED[:, None, None, None, None]
    return np.linalg.cholesky((1 - shares) * (factors @ factors.mT) + shares * (guides.T @ guides))


def _projector(basis: FixedBasis, domain: Domain) -> tuple[np.ndarray, np.ndarray]:
    """Return the least-squares projection (basis, node) from a fine grid, and its distances."""
    length = basis.cycle or domain[1] - domain[0]
    grid = (np.arange(4 * basis.size + 40) + 0.5) / (4 * basis.size + 40)
    project = np.linalg.pinv(basis.evaluate(domain[0] + grid * length, domain))
    distance = np.abs(grid[:, None] - grid)
    if basis.cycle:
        distance = np.sin(np.pi * distance) / np.pi  # the chord keeps the kernel positive definite
    return project, distance


def _surface_shapes(basis: Tensor, domain: Domain) -> np.ndarray:
    """Return the covariances. The kernel depends on two lags alone, so the sums run over those."""
    sums, distances = [], []
    for own, (low, high) in zip(basis.margins, domains.parts(domain), strict=True):
        project, distance = _projector(own, (low, high))
        lags = abs(np.subtract.outer(*[np.arange(len(distance))] * 2))
        sums.append(np.array([project @ (lags == k) @ project.T for k in range(len(lags))]))
        distances.append(np.sqrt(3) * distance[0])
    first, second = distances[0] / RANGES[:, None], distances[1] / SECOND_RANGES[:, None]
    d = np.hypot(first[:, None, :, None], second[:, None, :])
    kernels = SURFACE_LEVEL + (1 - SURFACE_LEVEL) * (1 + d) * np.exp(-d)
    whole = np.einsum("rsxy,xik,yjl->rsijkl", kernels, *sums, optimize=True)
    i, j = basis.pairs
    return whole[:, :, i[:, None], j[:, None], i, j]


def link(projection: np.ndarray, own: np.ndarray | None, earlier: np.ndarray | None) -> np.ndarray:
    """Return the pairing Q (range, level, size, earlier size) of two bases' whitened coefficients.

    With whitened coefficients z of the earlier basis, Q z are those of the same curve in the later
    one, which is no larger. The rows of Q are orthonormal, so a response keeps its own prior.

    Parameters
    ----------
    projection : array (size, earlier size)
        The least-squares coefficients of the earlier functions.
    own, earlier : array (range, level, ...) or None
        Their `matern_factors`, or None for independent coefficients.
    """
    paired = projection[None, None] if earlier is None else projection @ earlier
    if own is not None:
        if own.ndim > paired.ndim:  # the pairing follows the earlier basis's grids alone
            own = own[0]
        middle = own[len(RANGES) // 2, len(LEVELS) // 2] if earlier is None else own
        paired = np.linalg.solve(middle, paired)
    left, _, right = np.linalg.svd(paired, full_matrices=False)
    return left @ right
