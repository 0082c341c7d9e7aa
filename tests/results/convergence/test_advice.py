import numpy as np
import pytest

import fdmix
from fdmix.results.convergence.advice import likely_remedy
from tests.results.fits import dataset, gaussian_fit, quick_fit, table


def test_an_unidentified_basis_is_named_in_the_convergence_warning():
    data = dataset(table(40, 4), ["größe"])
    with pytest.warns(fdmix.FdmixWarning) as caught:
        fdmix.fit(data, "t", basis=fdmix.BSpline(4), draws=20, tune=20, seed=1, progress=False)
    (message,) = (str(w.message) for w in caught if w.category is fdmix.ConvergenceWarning)
    assert "refit with basis=fdmix.Polynomial(degree=1)" in message


def test_rare_events_are_named():
    rows = table(20).assign(größe=(np.arange(120) % 41 == 7).astype(int))
    advice = likely_remedy(quick_fit(dataset(rows))._draws, 1, 1.02, 300, 1000)
    assert "only 3 value(s) of 'größe'" in advice


@pytest.mark.parametrize(
    ("r_hat", "tune", "expected"),
    [
        (1.02, 50, "Run longer, as with fit = fit.extend(draws=300)."),
        (1.3, 50, "Refit with tune=1000"),
        (1.3, 1000, "basis={'second': fdmix.Polynomial(degree=1)}"),
    ],
)
def test_the_advice_follows_how_far_apart_the_chains_are(r_hat, tune, expected):
    advice = likely_remedy(gaussian_fit()._draws, 1, r_hat, 300, tune)
    assert expected in advice
    assert ("efit" in advice) == (r_hat > 1.05)
