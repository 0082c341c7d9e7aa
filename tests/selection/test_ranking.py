import pickle
import signal
import sys
import threading

import dask
import numpy as np
import pytest
import xarray as xr

import fdmix
from fdmix.selection import jobs

pytestmark = pytest.mark.filterwarnings("ignore::fdmix.ConvergenceWarning")
QUICK = {"mean": "t", "draws": 40, "tune": 40, "chains": 1, "seed": 1, "progress": False}
FLAT, CURVED = fdmix.Polynomial(degree=0), fdmix.BSpline(n_basis=6)


@pytest.fixture(scope="module")
def data():
    return fdmix.simulate(40, seed=1).isel(response=[0], t=slice(0, None, 2))


def test_each_row_is_the_fit_that_fit_gives(data):
    ranking = fdmix.search(data, {"basis": [FLAT, CURVED]}, **QUICK)
    assert list(ranking.index) == list(ranking.fits) == [1, 0]
    assert list(ranking["basis"]) == [repr(CURVED), repr(FLAT)]
    direct = fdmix.fit(data, basis=CURVED, **QUICK)
    xr.testing.assert_identical(
        pickle.loads(pickle.dumps(ranking)).best.posterior, direct.posterior
    )
    expected = fdmix.compare(ranking.fits)
    np.testing.assert_allclose(ranking[["DIC", "delta"]], expected[["DIC", "delta"]])
    assert not ranking["converged"].any()


def test_cross_validation_finds_the_better_covariance(data):
    grid = {"flat": {"basis": FLAT}, "curved": {"basis": CURVED}}
    ranking = fdmix.search(data, grid, rank_by="cv", folds=2, **QUICK)
    assert list(ranking.index) == ["curved", "flat"]
    assert ranking.loc["flat", "delta"] > 3 * ranking.loc["flat", "delta_se"] > 0
    alone = fdmix.cross_validate(data, basis=FLAT, folds=2, **QUICK).iloc[0]
    for column in ("log_score", "log_score_se"):
        assert ranking.loc["flat", column] == pytest.approx(alone[column])


def test_a_failed_model_spares_the_others(data):
    with pytest.warns(fdmix.FdmixWarning, match=r"\[0\] failed.*height"):
        ranking = fdmix.search(data, [{"mean": "height"}, {}], basis=FLAT, **QUICK)
    assert list(ranking.fits) == [1]
    assert list(ranking["mean"]) == ["t", "height"]
    assert np.isnan(ranking.loc[0, "DIC"]) and "height" in ranking.loc[0, "error"]
    with pytest.raises(ValueError, match=r"(?s)height.*Every model"):
        fdmix.search(data, {"mean": ["height", "weight"]}, **QUICK)


def test_a_subject_that_one_model_drops_is_dropped_from_all(data):
    data = data.assign(age=("subject", [np.nan, *range(39)]))
    options = {"basis": FLAT, "missing_covariates": "drop", "rank_by": "cv", "folds": 2}
    with pytest.warns(fdmix.FdmixWarning, match="Dropped 1 subject|failed"):
        ranking = fdmix.search(data, {"mean": ["t", "age", "height"]}, **options, **QUICK)
    assert [fit.data.sizes["subject"] for fit in ranking.fits.values()] == [39, 39]


def test_warnings_name_their_model(data):
    data = data.assign(age=("subject", np.arange(40.0)))
    with pytest.warns(fdmix.FdmixWarning, match=r"In the model\(s\) \[1\]: .*forces the effect"):
        fdmix.search(data, {"mean": ["t", "age:bs(t, df=3)"]}, basis=FLAT, **QUICK)


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_ctrl_c_keeps_the_finished_models_and_stops_the_rest(data, monkeypatch):
    fit, started = jobs.fit, []

    def interrupt_the_second(data, **arguments):
        started.append(threading.current_thread())
        if len(started) == 2:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
            arguments["tune"] = 10**8
        return fit(data, **arguments)

    monkeypatch.setattr(jobs, "fit", interrupt_the_second)
    with dask.config.set(num_workers=1), pytest.warns(fdmix.FdmixWarning, match="Interrupted"):
        ranking = fdmix.search(data, {"seed": [1, 2, 3]}, basis=FLAT, **QUICK)
    assert list(ranking["error"]) == ["", "Interrupted.", "Interrupted."]
    assert len(ranking.fits) == 1
    started[1].join(60)
    assert len(started) == 2 and not started[1].is_alive()
