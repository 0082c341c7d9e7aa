import numpy as np
import pytest
from numpy.testing import assert_allclose

import fdmix
from tests.plots.drawn import band


@pytest.fixture(scope="module")
def pcs():
    return fdmix.fpca(fdmix.simulate(60, seed=1), n_components=4)


def test_eigenfunctions_of_fpca_have_no_bands(pcs):
    for p, ax in enumerate(fdmix.plots.eigenfunctions(pcs)):
        lines = ax.lines[:-1]
        assert_allclose([line.get_ydata() for line in lines], pcs["eigenfunctions"][:3, p])
        assert len({line.get_linestyle() for line in lines}) == 3
        assert not ax.collections


def test_a_selection_can_be_plotted(pcs):
    (ax,) = fdmix.plots.eigenfunctions(pcs.isel(component=3, response=1))
    assert_allclose(ax.lines[0].get_ydata(), pcs["eigenfunctions"][3, 1])


def test_scree(pcs):
    ax = fdmix.plots.scree(pcs)
    assert_allclose([bar.get_height() for bar in ax.patches], pcs["explained"])
    assert_allclose(ax.lines[0].get_ydata(), np.cumsum(pcs["explained"]))


def test_eigenfunctions_of_a_fit_have_bands(fit):
    draws = fit.eigenfunctions(1)["eigenfunctions"].isel(component=0, response=0)
    pointwise = band(fit.plot.eigenfunctions(1, prob=0.8)[0])
    assert_allclose(pointwise, draws.quantile([0.1, 0.9], ["chain", "draw"]))
    lower, upper = band(fit.plot.eigenfunctions(1, prob=0.8, simultaneous=True)[0])
    assert ((lower - 1e-12 <= draws) & (draws <= upper + 1e-12)).all("t").mean() >= 0.8


def test_other_input_is_refused(pcs):
    with pytest.raises(TypeError, match=r"result of fdmix\.fpca"):
        fdmix.plots.scree(fdmix.simulate(5, seed=1))
    with pytest.raises(ValueError, match="n_components must be from 1 to 4"):
        fdmix.plots.eigenfunctions(pcs, 5)
