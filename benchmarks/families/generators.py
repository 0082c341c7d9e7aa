"""Two arms of subjects whose curves are seen through any family, drawn with SciPy alone.

The mean has a peak, and the subjects' curves are sines and cosines, so no basis of fdmix's is the
true one. Each family's population mean comes from quadrature.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit, ndtr

import fdmix

EFFECT = 0.5
_SDS = np.array([0.6, 0.4, 0.3])
_CUTPOINTS = np.array([0, 1.2, 2.5])
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(60)


@dataclass(frozen=True)
class Kind:
    family: object
    draw: Callable  # (eta, n, rng) -> y
    mean: Callable  # eta -> the expected value, per trial or per unit of exposure
    levels: tuple  # of eta, where values are common and where they are rare or small
    more: tuple = ()  # further arguments of the fit


def _negative_binomial(eta, n, rng):
    return stats.nbinom.rvs(2, 2 / (2 + n * np.exp(eta)), random_state=rng)


def _beta(eta, n, rng):
    inside = stats.beta.rvs(15 * expit(eta), 15 * expit(-eta), random_state=rng).clip(
        1e-300, 1 - 1e-16
    )
    latent = rng.logistic(eta)
    return np.select([latent < -3, latent > 3], [0, 1], inside)


KINDS = {
    "logit": Kind(
        fdmix.Binary(link="logit"), lambda x, n, r: r.binomial(1, expit(x)), expit, (-0.5, -3.5)
    ),
    "ordinal logit": Kind(
        fdmix.Ordinal([0, 1, 2, 3], link="logit"),
        lambda x, n, r: np.searchsorted(_CUTPOINTS, r.logistic(x)),
        lambda x: expit(x[..., None] - _CUTPOINTS).sum(axis=-1),
        (1, -1.5),
    ),
    "binomial": Kind(fdmix.Binomial(), lambda x, n, r: r.binomial(n, expit(x)), expit, (-0.5, -4)),
    "binomial probit": Kind(
        fdmix.Binomial(link="probit"), lambda x, n, r: r.binomial(n, ndtr(x)), ndtr, (-0.5, -2.5)
    ),
    "Poisson": Kind(
        fdmix.Poisson("n"), lambda x, n, r: r.poisson(n * np.exp(x)), np.exp, (0.5, -4)
    ),
    "negative binomial": Kind(fdmix.NegativeBinomial("n"), _negative_binomial, np.exp, (0.5, -4)),
    "with zeros": Kind(
        fdmix.NegativeBinomial("n"),
        lambda x, n, r: _negative_binomial(x, n, r) * (r.random(len(x)) > 0.25),
        lambda x: 0.75 * np.exp(x),
        (1, -2),
        (("zeros", "1"),),
    ),
    "Student": Kind(
        fdmix.StudentT(), lambda x, n, r: x + 0.5 * r.standard_t(3, len(x)), lambda x: x, (0,)
    ),
    "gamma": Kind(fdmix.Gamma(), lambda x, n, r: r.gamma(3, np.exp(x) / 3), np.exp, (2,)),
    "beta": Kind(
        fdmix.Beta(),
        _beta,
        lambda x: expit(x - 3) + (expit(x + 3) - expit(x - 3)) * expit(x),
        (0, -2.5),
    ),
    "changing noise": Kind(
        fdmix.Gaussian(),
        lambda x, n, r: r.normal(x, 0.15 * n),
        lambda x: x,
        (0,),
        (("noise", "log(n)"),),
    ),
}


def shapes(t):
    return _SDS * np.stack(
        [np.ones_like(t), *(np.sqrt(2) * f(2 * np.pi * t) for f in (np.sin, np.cos))], -1
    )


def latent_mean(t, level):
    return level + 0.5 * t + 0.8 * np.exp(-(((t - 0.4) / 0.15) ** 2))


def true_mean(kind, t, level, arm):
    """Return the population's mean, for one trial or one unit of exposure."""
    eta = (
        latent_mean(t, level) + EFFECT * arm + np.outer(_NODES, np.linalg.norm(shapes(t), axis=-1))
    )
    return _WEIGHTS @ kind.mean(eta) / _WEIGHTS.sum()


def table(kind, n_subjects, n_locations, level, seed):
    rng = np.random.default_rng(seed)
    subject, t = (
        np.arange(n_subjects).repeat(n_locations),
        np.tile(np.linspace(0, 1, n_locations), n_subjects),
    )
    curves = np.sum(rng.normal(size=(n_subjects, 3))[subject] * shapes(t), axis=1)
    eta, n = latent_mean(t, level) + EFFECT * (subject % 2) + curves, rng.integers(1, 9, len(t))
    columns = {"subject": subject, "t": t, "arm": subject % 2, "n": n, "eta": eta}
    return pd.DataFrame(columns | {"y": kind.draw(eta, n, rng)})


def dataset(kind, rows):
    return fdmix.from_dataframe(
        rows.drop(columns="eta"), subject="subject", t="t", responses={"y": kind.family}
    )
