import json

import numpy as np
import pytest
from scipy import stats

import fdmix
from fdmix.families import Context, InvalidValue, as_family

CASES = [
    (fdmix.Gaussian(), Context()),
    (fdmix.Binary(event="ill"), Context()),
    (fdmix.Ordinal([0, 0.5, 2]), Context(np.array([0, 1.3]))),
    (fdmix.Ordinal(["low", "mid", "high"]), Context(np.array([0, 0.4]))),
    (fdmix.Count(), Context()),
    (fdmix.Count(exposure="days"), Context(exposure=7.0)),
    (fdmix.Count("sqrt", "days"), Context(exposure=2.5)),
    (fdmix.Censored(-0.5, 1.5), Context()),
    (fdmix.Censored(upper=1), Context()),
]
each_family = pytest.mark.parametrize(("family", "context"), CASES, ids=lambda x: repr(x)[:25])
Z = stats.norm.ppf((np.arange(400_000) + 0.5) / 400_000)


@each_family
def test_an_observation_bounds_its_latent_value(family, context):
    latent = 2 * Z[::100]
    lower, upper = family.bounds(family.observe(latent, context), context)
    assert ((lower <= latent) & (latent <= upper)).all()


@each_family
@pytest.mark.parametrize(("mean", "sd"), [(-1.0, 1.0), (0.7, 0.5), (2.5, 0.3)])
def test_expected_value_matches_quadrature(family, context, mean, sd):
    expected = family.observe(mean + sd * Z, context).mean()
    assert family.expected(np.array(mean), sd, context) == pytest.approx(expected, 2e-4, 1e-4)


@each_family
def test_likelihood_matches_frequencies_and_densities(family, context):
    values, counts = np.unique(family.observe(0.3 + 0.8 * Z, context), return_counts=True)
    likelihood = np.exp(family.log_likelihood(values, np.array(0.3), 0.8, context))
    lower, upper = family.bounds(values, context)
    expected = np.where(lower == upper, stats.norm.pdf(values, 0.3, 0.8), counts / len(Z))
    np.testing.assert_allclose(likelihood, expected, atol=1e-5)


def test_likelihood_keeps_its_digits_in_the_tails():
    result = fdmix.Binary().log_likelihood(np.array([1, 0]), np.array([-40, 40]), 1, Context())
    np.testing.assert_allclose(result, stats.norm.logsf(40))


@each_family
def test_json_round_trip(family, context):
    assert as_family(json.loads(json.dumps(family.to_dict()))) == family


def test_labels_are_read_whatever_their_case():
    raw = np.array(["Yes", " no", True, 0, "Y", "FALSE"], dtype=object)
    assert fdmix.Binary().encode(raw).tolist() == [1, 0, 1, 0, 1, 0]
    assert fdmix.Binary(event=2).encode(np.array([1, 2, 2])).tolist() == [0, 1, 1]
    assert fdmix.Ordinal(["low", "high"]).encode(np.array(["HIGH", "low "])).tolist() == [1, 0]
    assert fdmix.Ordinal([3, 2, 1]).encode(np.array([1, 3])).tolist() == [2, 0]
    assert fdmix.Ordinal().resolve(np.array([10.0, 2.0, 2.0])).levels == (2, 10)


@pytest.mark.parametrize(
    ("family", "values", "message", "position"),
    [
        (fdmix.Gaussian(), [1, np.inf], "inf is not finite", 1),
        (fdmix.Binary(), [1, 1, 2], r"Binary\(event=2\)", 2),
        (fdmix.Binary(event="a"), ["a", "b", "c", "b"], "'c' is a third label", 2),
        (fdmix.Binary(event="x"), ["a", "b"], "'x' is not among", 0),
        (fdmix.Count(), [1, -1], "-1.0 is not a count", 1),
        (fdmix.Count(), [0.5], "0.5 is not a count", 0),
        (fdmix.Ordinal([1, 2]), [1, 3], "3 is not among the levels", 1),
        (fdmix.Ordinal(), ["1", "low"], "'low' is not a number", 1),
        (fdmix.Censored(upper=10), [10, 11], "11.0 is beyond the limits", 1),
    ],
)
def test_a_value_outside_the_support_is_named(family, values, message, position):
    with pytest.raises(InvalidValue, match=message) as caught:
        family.resolve(np.array(values)).encode(np.array(values))
    assert caught.value.position == position


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: as_family("weibull"), "Unknown family 'weibull'"),
        (lambda: as_family("censored"), "needs a limit"),
        (lambda: fdmix.Censored(2, 1), "must be below"),
        (lambda: fdmix.Ordinal(["a", "A"]), "repeats a level"),
        (lambda: fdmix.Count("cube"), "'log' or 'sqrt'"),
    ],
)
def test_bad_options_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()
