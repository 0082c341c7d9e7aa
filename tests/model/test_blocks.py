import numpy as np
import pytest
import xarray as xr

import fdmix
from fdmix.model import Settings, build_model
from fdmix.sampler import Sampler
from fdmix.sampler.priors.centre import centre_at
from tests.results.fits import dataset, quick_fit, table

NAMES = ["größe", "second", "mg/dL"]
BASES = dict(zip(NAMES, [fdmix.Polynomial(0), fdmix.Polynomial(1), fdmix.BSpline(4)], strict=True))


def by_name(problem, names):
    """Return what the sampler knows of each response, and of Sigma."""
    columns = {n: r.basis_columns.tolist() for n, r in zip(names, problem.responses, strict=True)}
    structure = Sampler(problem, tune=0).structures[0]
    return columns, structure.part_edges.tolist(), structure.factors.tobytes()


@pytest.mark.parametrize("basis", [None, BASES, fdmix.BSpline(4)])
@pytest.mark.parametrize("subject_intercept", [False, True])
def test_the_prior_does_not_depend_on_the_order(basis, subject_intercept):
    settings = Settings(basis=basis, subject_intercept=subject_intercept)
    first, second = (
        by_name(build_model(dataset(table(), names), settings)[2], names)
        for names in (NAMES, NAMES[::-1])
    )
    assert first == second


def test_the_results_do_not_depend_on_the_order():
    """Also that each draw's entries come back under their own labels."""
    options = {"basis": BASES, "draws": 500, "tune": 150, "subject_intercept": True}
    fits = [quick_fit(dataset(table(), names), **options) for names in (NAMES, NAMES[::-1])]
    for result in (lambda fit: fit.covariance([0, 1]), lambda fit: fit.curves(0.5).compute()):
        first, second = xr.align(*map(result, fits))
        both = ("chain", "draw")
        error = np.hypot(first.std(both), second.std(both)) / np.sqrt(200)
        assert (abs(first.mean(both) - second.mean(both)) < 4.5 * error).all()
    assert fits[0].posterior["basis"].values[3] == "größe: 1"
    fitted, anew = (fits[0].predict(new)["estimate"].compute() for new in (None, fits[0].data))
    assert (abs(fitted - anew) < 0.3 * fitted.std(("subject", "t"))).all()


@pytest.mark.parametrize("small", [fdmix.Polynomial(0), fdmix.Polynomial(2), fdmix.BSpline(5)])
@pytest.mark.parametrize("shape", [(-1.0, 0.0), (1.0, 1.5)])
def test_a_smaller_basis_is_correlated_like_the_projection_of_the_larger(small, shape):
    """With one shape for both, the smaller curve is rho times the projected larger one + noise."""
    bases = {"second": small, "mg/dL": fdmix.BSpline(10)}
    problem = build_model(dataset(table(5, 30), list(bases)), Settings(mean="1", basis=bases))[2]
    slope = 2.0
    hyper = np.array([0, *shape, 0, *shape[: 2 * (small.size > 1)], slope], dtype=float)
    root = centre_at(Sampler(problem, tune=0).structures[0], hyper).root
    t = (np.arange(400) + 0.5) / 400
    projection = np.linalg.lstsq(small.evaluate(t, (0, 1)), bases["mg/dL"].evaluate(t, (0, 1)))[0]
    own, projected = root[10:], projection @ root[:10]
    lengths = np.linalg.norm(own, axis=1) * np.linalg.norm(projected, axis=1)
    correlations = (own * projected).sum(axis=1) / lengths
    np.testing.assert_allclose(correlations, slope / np.hypot(1, slope), atol=0.01)
