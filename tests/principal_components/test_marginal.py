import numpy as np
import pytest
import statsmodels.api as sm

import fdmix
from fdmix.data import TimeAxis
from fdmix.principal_components.marginal import fit_marginal
from fdmix.principal_components.observations import Observations
from tests.principal_components.curves import COVARIANCE, T, make

SD = np.sqrt(np.diag(COVARIANCE) + 1)


def marginal(data, family, formula, df):
    return fit_marginal(Observations(data, "y0", family, formula, TimeAxis.of(data)), df)


@pytest.mark.parametrize(
    ("family", "model"), [(fdmix.Gaussian(), sm.OLS), (fdmix.Binary(), sm.Probit)]
)
def test_a_straight_trend_equals_the_plain_regression(family, model):
    data, _ = make([family])
    design = sm.add_constant(np.tile(T, data.sizes["subject"]))
    reference = model(data["y"].values.ravel(), design).fit(disp=0).params
    trend = marginal(data, family, "1", df=1).trend
    np.testing.assert_allclose([trend[0], trend[-1] - trend[0]], reference, atol=1e-4)


def test_censored_values_give_the_latent_effect_and_spread():
    family = fdmix.Censored(upper=0.5)
    fitted = marginal(make([family], 1500, effect=1)[0], family, "x", df=9)
    # With 1,500 subjects the standard errors are about 0.035 and 3%.
    assert fitted.coefficients[1] == pytest.approx(1, abs=0.14)
    np.testing.assert_allclose(fitted.sd(T), SD, rtol=0.12)


def test_cutpoints_keep_their_proportions():
    family = fdmix.Ordinal([0, 1, 2, 3])
    fitted = marginal(make([family], 1500)[0], family, "1", df=9)
    assert fitted.cutpoints[2] / fitted.cutpoints[1] == pytest.approx(2.5, rel=0.05)
    assert np.corrcoef(fitted.sd(T), SD)[0, 1] > 0.9
