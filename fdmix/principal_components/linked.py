"""From the estimate for a family's stand-in to the scale of its link.

The estimator knows only intervals with normal noise, so a family with a link goes through it as its
stand-in. At each node that estimate amounts to three moments of the stand-in's residual: its mean,
its spread, and the covariance of two replicates. Here the family's own law gets the mean, sd and
scale that give the same moments. The correlations between nodes stay as they are.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.special import ndtr

from fdmix.data import families_of, slabs
from fdmix.errors import warn
from fdmix.families import Context, Family
from fdmix.families.links import LOGISTIC_SD
from fdmix.principal_components.normal import truncate
from fdmix.principal_components.residuals import Residuals

# Those of the residual's classes, in the stand-in's sds.
_EDGES = np.linspace(-4, 4, 21).reshape(-1, 1, 1, 1)
_CURVES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(15)
_EXPOSURES = (np.arange(5) + 0.5) / 5  # quantiles
_STEPS, _NUDGE, _LONGEST = 20, 1e-4, 0.7
_MOST_LOST = 0.05
_SHARES = 1e-3, 0.97  # of the stand-in's variance that the curves may have, for this purpose


class Relinked(NamedTuple):
    """What changes at each node: the curves' sd by a factor, and the mean to a new value."""

    factor: np.ndarray
    mean: np.ndarray
    noise_variance: float


def without_ends(data: xr.Dataset) -> xr.Dataset:
    """Return the data without the zeros of an amount, and the ends of a proportion."""
    for p, (name, family) in enumerate(families_of(data).items()):
        if family.law.direct and not family.exposure and not family.categories:

            def ends(y: np.ndarray, family: Family = family) -> np.ndarray:
                return ~np.isnan(y) & ~family.tells(y, Context())

            y, one = data.variables["y"], slabs.only(data.isel(response=[p]), ())
            n_lost = slabs.by_subject(one, lambda x: ends(x["y"].values[:, 0]).sum(axis=1)).sum()
            share = n_lost / max(slabs.counts_of(one).sum(), 1)
            if family.law.is_share and share > _MOST_LOST:
                warn(
                    f"{share:.0%} of the values of {name!r} are exactly 0 or 1. FPCA leaves those "
                    "out, so it understates that response's variance. "
                    "fdmix.fit(data).eigenfunctions() uses them."
                )
            if n_lost:
                lost = xr.apply_ufunc(ends, y[:, p], dask="parallelized", output_dtypes=[bool])
                lost = lost & xr.Variable("response", np.arange(y.shape[1]) == p)
                data = data.assign(y=y.copy(data=y.where(~lost).data))
    return data


def relinked(response: Residuals, mean: np.ndarray, sd: np.ndarray, curves: np.ndarray) -> Relinked:
    """Return the changes, given the stand-in's mean, total sd and curves' sd at each node."""
    family, law, sample = response.family, response.family.law, response.source.sample
    exposure = response.source.context(sample.table, np.zeros(1)).exposure
    exposure = np.quantile(exposure, _EXPOSURES if np.ptp(exposure) else [0], method="nearest")
    # Categories have no units, so their cutpoints are those of the total sd at each node.
    stretch = sd / response.marginal.sd(response.mesh.nodes)
    rough = Context(response.marginal.cutpoints * stretch[:, None], exposure[:, None, None])
    unit = 1.0 if family.free_noise else 0.94 * LOGISTIC_SD
    others = tuple(x.value(x.mean) for x in law.others(sample.y))
    own = replace(rough, cutpoints=unit * rough.cutpoints, others=others)
    values = family.observe(mean + sd * _EDGES, rough)
    edges = (family.bounds(values, rough)[0] - mean) / sd
    ends = np.pad(edges, [(1, 1), *[(0, 0)] * 3], constant_values=(-np.inf, np.inf))
    is_empty = ends[:-1] >= ends[1:]
    classes = truncate(np.where(is_empty, 0, ends[:-1]), np.where(is_empty, 0, ends[1:]))

    def moments(below: np.ndarray) -> np.ndarray:
        """Return the three (node, moment), from P(Y < value) (value, exposure, curve, node)."""
        chances = np.diff(below, axis=0, prepend=0, append=1)
        first, second = (
            np.sum(chances * x, axis=0).mean(axis=0) for x in (classes.mean, classes.square)
        )
        average, square, spread = _WEIGHTS / _WEIGHTS.sum() @ np.array([first, first**2, second])
        return np.stack([average, np.log(square - average**2 + 1e-300), spread], axis=-1)

    def of_law(x: np.ndarray) -> np.ndarray:
        context = replace(own, scale=np.exp(x[:, 2]))
        return moments(law.below(values, x[:, 0] + np.outer(_CURVES, np.exp(x[:, 1])), context))

    share = np.clip((curves / sd) ** 2, *_SHARES)
    target = moments(ndtr((edges - np.outer(_CURVES, np.sqrt(share))) / np.sqrt(1 - share)))
    start = np.c_[unit * mean, np.log(unit * sd * np.sqrt(share)), -np.log(sd**2 * (1 - share))]
    x, count = start.copy(), 3 if law.scale_name else 2
    for _ in range(_STEPS):
        now = of_law(x)
        slopes = np.stack([of_law(x + nudge) - now for nudge in _NUDGE * np.eye(3)[:count]], -1)
        slopes, misses = slopes[:, :count] / _NUDGE, (target - now)[:, :count, None]
        # A scale that the moments do not tell, as that of Poisson counts, stays where it is.
        normal = slopes.mT @ slopes + np.diag([1e-10, 1e-10, 1e-4][:count])
        step = np.linalg.solve(normal, slopes.mT @ misses)[..., 0]
        x[:, :count] += step / np.maximum(abs(step).max(axis=1, keepdims=True) / _LONGEST, 1)
        if abs(step).max() < 1e-3:
            break
    context = replace(own, scale=np.exp(np.median(x[:, 2])))
    factor = np.exp(x[:, 1]) / (sd * np.sqrt(share))
    return Relinked(factor, x[:, 0], float(law.latent_variance(sample.y.mean(), context)))
