"""Each law against SciPy's distributions, and its mean against quadrature."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import integrate, stats
from scipy.special import expit, ndtr

import fdmix
from fdmix.families import Context, WithZeros, as_family
from fdmix.families.links import logistic_mean

ETA = 0.4
CONTEXT = Context(np.array([0.0, 0.7, 2.0]), 6.0, 2.5, (4.0,), -0.8)
ENDS = replace(CONTEXT, others=(-1.5, 2.0))
MEAN = 6 * np.exp(ETA)


def table(values, chances):
    return stats.rv_discrete(values=(values, chances))


CASES = {
    "logit": (fdmix.Binary(link="logit").law, Context(), stats.bernoulli(expit(ETA))),
    "ordinal": (
        fdmix.Ordinal([1, 2, 4, 7], link="logit").law,
        CONTEXT,
        table([1, 2, 4, 7], np.diff(stats.logistic(ETA).cdf([-np.inf, 0, 0.7, 2, np.inf]))),
    ),
    "binomial": (fdmix.Binomial(), CONTEXT, stats.binom(6, expit(ETA))),
    "probit": (fdmix.Binomial(link="probit"), CONTEXT, stats.binom(6, ndtr(ETA))),
    "poisson": (fdmix.Poisson(), CONTEXT, stats.poisson(MEAN)),
    "negative binomial": (fdmix.NegativeBinomial(), CONTEXT, stats.nbinom(2.5, 2.5 / (2.5 + MEAN))),
    "zeros": (
        WithZeros(fdmix.Poisson()),
        CONTEXT,
        table(k := np.arange(80), expit(-0.8) * (k == 0) + expit(0.8) * stats.poisson(MEAN).pmf(k)),
    ),
    "student": (fdmix.StudentT(), CONTEXT, stats.t(4, ETA, 2.5)),
    "gamma": (fdmix.Gamma(), CONTEXT, stats.gamma(2.5, scale=np.exp(ETA) / 2.5)),
    "beta": (
        fdmix.Beta(),
        replace(CONTEXT, others=(-40.0, 40.0)),
        stats.beta(2.5 * expit(ETA), 2.5 * expit(-ETA)),
    ),
    "normal": (fdmix.Gaussian().law, CONTEXT, stats.norm(ETA, 2.5)),
}
MIXED = {
    "ordered beta": (fdmix.Beta(), ENDS),
    "gamma with zeros": (WithZeros(fdmix.Gamma()), CONTEXT),
    "rounded with zeros": (WithZeros(fdmix.Count().law), replace(CONTEXT, scale=0.5)),
}
EVERY = {name: own[:2] for name, own in CASES.items()} | MIXED


@pytest.mark.parametrize("name", CASES)
def test_a_law_is_scipys_distribution(name):
    law, context, peer = CASES[name]
    y, eta = np.unique(peer.ppf(np.linspace(0.01, 0.99, 30))), np.array(ETA)
    is_discrete = np.all(law.is_atom(y, context))
    density = peer.logpmf if is_discrete else peer.logpdf
    np.testing.assert_allclose(law.log_density(y, eta, context), density(y), rtol=1e-9)
    below = peer.cdf(y - 0.5 * is_discrete)
    np.testing.assert_allclose(law.below(y, eta, context), below, atol=1e-12)
    assert law.mean(eta, 0.0, context) * (6 if law.per_trial else 1) == pytest.approx(peer.mean())


@pytest.mark.parametrize("name", EVERY)
def test_draws_have_the_laws_mean_and_standard_normal_scores(name):
    (law, context), rng = EVERY[name], np.random.default_rng(1)
    eta = rng.normal(ETA, 0.8, 40_000)
    y = law.draw(eta, context, rng)
    assert stats.kstest(law.normal_scores(y, eta, context, rng), "norm").pvalue > 1e-3
    shown = y / (6 if law.per_trial else 1)
    assert abs(shown.mean() - law.mean(np.array(ETA), 0.64, context)) < 4 * stats.sem(shown)


@pytest.mark.parametrize("name", EVERY)
def test_the_mean_integrates_over_the_curves(name):
    (law, context), z = EVERY[name], np.linspace(-12, 12, 4001)
    for eta, sd in (0.3, 0.5), (-6, 1.5), (2, 3):
        expected = np.trapezoid(law.mean(eta + sd * z, 0.0, context) * stats.norm.pdf(z), z)
        assert law.mean(np.array(eta), sd**2, context) == pytest.approx(expected, rel=1e-3)


def test_an_ordered_beta_has_its_ends_and_a_whole_mass():
    law, eta = fdmix.Beta(), np.array(ETA)
    ends = np.exp(law.log_density(np.array([0.0, 1.0]), eta, ENDS))
    np.testing.assert_allclose(ends, [expit(-1.5 - ETA), expit(ETA - 2)])
    inside = integrate.quad(lambda y: np.exp(law.log_density(np.array(y), eta, ENDS)), 0, 1)[0]
    assert ends.sum() + inside == pytest.approx(1)


def test_a_rare_probability_keeps_its_digits():
    z = np.linspace(-12, 12, 4001)
    for eta, sd in (-12, 0.5), (-30, 3), (-40, 20):
        expected = np.trapezoid(expit(eta + sd * z) * stats.norm.pdf(z), z)
        assert logistic_mean(np.array(eta), sd**2) == pytest.approx(expected, rel=1e-3)


def test_the_levels_chances_are_the_means_of_their_indicators():
    law, z = CASES["ordinal"][0], np.linspace(-9, 9, 2001)
    each = np.exp(law.log_density(np.array([1, 2, 4, 7]), ETA + 1.5 * z[:, None], CONTEXT))
    expected = np.trapezoid(each * stats.norm.pdf(z)[:, None], z, axis=0)
    np.testing.assert_allclose(law.chances(np.array(ETA), 2.25, CONTEXT), expected, atol=2e-5)


@pytest.mark.parametrize(
    "family",
    [
        *(
            fdmix.Binary("ill", "logit"),
            fdmix.Ordinal([1, 2], "logit"),
            fdmix.Binomial("k", "probit"),
        ),
        *(
            fdmix.Poisson("days"),
            fdmix.NegativeBinomial(),
            fdmix.StudentT(4),
            fdmix.Gamma(),
            fdmix.Beta(),
        ),
    ],
    ids=repr,
)
def test_a_spec_survives_json_and_prints_as_its_call(family):
    assert as_family(family.to_dict()) == family == eval(f"fdmix.{family!r}")
