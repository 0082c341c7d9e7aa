import json

import numpy as np
import pytest

import fdmix
from fdmix.priors import LEVELS, RANGES, matern_factors
from fdmix.specs import from_dict


@pytest.mark.parametrize("priors", [fdmix.Priors(), fdmix.Priors.paper()])
def test_priors_survive_json_and_their_repr(priors):
    assert from_dict(json.loads(json.dumps(priors.to_dict()))) == priors
    assert eval(repr(priors), {name: getattr(fdmix, name) for name in dir(fdmix)}) == priors


def test_shapes_give_a_level_plus_a_matern_process():
    basis, t = fdmix.BSpline(20), np.linspace(2, 12, 30)
    loadings = basis.evaluate(t, (2, 12)) @ matern_factors(basis, (2, 12))[15, 3]
    d = np.sqrt(3) * np.abs(t[:, None] - t) / (10 * RANGES[15])
    expected = LEVELS[3] + (1 - LEVELS[3]) * (1 + d) * np.exp(-d)
    np.testing.assert_allclose(loadings @ loadings.T, expected, atol=1e-3)


@pytest.mark.parametrize(
    "options", [{"beta_sd": 0}, {"noise": 0.1}, {"noise": (1, -1)}, {"covariance": "diagonal"}]
)
def test_bad_options_are_named(options):
    with pytest.raises((TypeError, ValueError), match=next(iter(options))):
        fdmix.Priors(**options)
