import os
import sys
import threading
import time
from functools import partial

import pytest
import xarray as xr
from distributed import Client, LocalCluster, get_client
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal

import fdmix
from benchmarks.deaths import EVENT, Cohort
from fdmix.chains import Sampling, run, run_chains
from fdmix.chains.cluster import ClusterPool
from fdmix.errors import ClusterLostError
from tests.chains.toy import Logged, Walk, unbroken

pytestmark = pytest.mark.filterwarnings("ignore::fdmix.ConvergenceWarning")
SAMPLING = Sampling(draws=40, tune=5, chains=2, seed=5)


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def assert_nothing_left(client):
    def held(dask_worker):
        return [
            name for name in map(str, [*dask_worker.plugins, *dask_worker.data]) if "fdmix" in name
        ]

    scheduler = client.cluster.scheduler
    for _ in range(500):  # futures are released by message
        left = [*scheduler.tasks, *(name for names in client.run(held).values() for name in names)]
        if not left:
            break
        time.sleep(0.02)
    assert not left
    assert not [name for name in scheduler.worker_plugins if "fdmix" in name]


def test_the_active_client_gets_the_data_once_per_worker(client, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(run, "_MOST_GROWTH", 2)
    sampler = Logged(tmp_path)
    with client.as_current():
        result = run_chains(sampler, SAMPLING)
    assert_array_equal(result.draws["x"], unbroken(Walk(), SAMPLING))
    assert sampler.receivers() == dict.fromkeys(client.run(os.getpid).values(), 1)
    assert "45/45" in capsys.readouterr().err
    assert_nothing_left(client)


def test_one_seed_gives_one_fit_on_every_scheduler(client):
    data = fdmix.simulate(20, seed=1).isel(t=slice(0, None, 5))
    first, *others = (
        fdmix.fit(data, draws=30, tune=60, chains=2, seed=2, scheduler=scheduler, progress=False)
        for scheduler in ("synchronous", "threads", client)
    )
    for other in others:
        xr.testing.assert_identical(first.posterior, other.posterior)


def test_an_event_gives_the_same_draws_on_a_cluster(client):
    data = Cohort.draw(30, 0).dataset()
    options = {"event": EVENT, "draws": 10, "tune": 10, "chains": 2, "seed": 1, "progress": False}
    here, there = (fdmix.fit(data, **options, scheduler=x) for x in ("synchronous", client))
    xr.testing.assert_identical(here.posterior, there.posterior)


@pytest.mark.thorough
def test_search_and_folds_match_those_on_threads(client):
    data = fdmix.simulate(20, seed=1).isel(t=slice(0, None, 5))
    grid = {"mean": ["t", "unknown", "1"]}
    options = {"draws": 20, "tune": 20, "chains": 1, "seed": 2, "folds": 2, "progress": False}
    with pytest.warns(fdmix.FdmixWarning, match=r"\[1\] failed"), client.as_current():
        remote = fdmix.search(data, grid, rank_by="cv", **options)
        local = fdmix.search(data, grid, rank_by="cv", scheduler="threads", **options)
    assert_frame_equal(remote, local)
    xr.testing.assert_identical(remote.best.posterior, local.best.posterior)
    assert_nothing_left(client)


@pytest.mark.parametrize(
    ("version", "message"), [(None, "cannot import fdmix"), ("0.0.1", r"has fdmix 0\.0\.1")]
)
def test_a_worker_without_this_fdmix_is_named(client, version, message):
    def pretend():
        sys.real_fdmix = __import__("fdmix")
        sys.modules["fdmix"] = version and type(sys)("fdmix")
        if version:
            sys.modules["fdmix"].__version__ = version

    client.run(pretend)
    try:
        with pytest.raises(RuntimeError, match=f"worker at tcp://127.0.0.1:.* {message}.* Install"):
            run_chains(Walk(), SAMPLING, scheduler=client, progress=False)
    finally:
        client.run(lambda: sys.modules.update(fdmix=sys.real_fdmix))
    assert_nothing_left(client)


def test_tasks_that_fill_every_thread_can_each_run_chains(client):
    sampler, sampling = Walk(), SAMPLING

    def task(_):
        return run_chains(sampler, sampling, scheduler=get_client(), progress=False).draws["x"]

    for future in client.map(task, range(3)):
        assert_array_equal(future.result(timeout=120), unbroken(Walk(), SAMPLING))


@pytest.mark.parametrize("lost", [pytest.param("scheduler", marks=pytest.mark.thorough), "client"])
def test_a_lost_scheduler_leaves_the_draws_so_far(lost, monkeypatch):
    def advance(pool, record, n, threads):
        if record.n_draws:
            close = (
                own.close if lost == "client" else partial(cluster.sync, cluster.scheduler.close)
            )
            threading.Timer(0.05, close).start()
        return original(pool, record, n, threads)

    original, sampling = run._advance, Sampling(draws=4000, tune=5, chains=1, seed=5)
    monkeypatch.setattr(run, "_advance", advance)
    options = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None}
    with (
        LocalCluster(n_workers=1, processes=False, **options) as cluster,
        Client(cluster, set_as_default=False, timeout=1) as own,
        pytest.warns(fdmix.FdmixWarning, match="scheduler was lost.*fit.extend"),
    ):
        x = run_chains(Walk(pause=0.01), sampling, scheduler=own, progress=False).draws["x"]
    assert 0 < x.shape[1] < 4000
    assert_array_equal(x, unbroken(Walk(), sampling)[:, : x.shape[1]])


def test_tasks_submitted_while_the_client_closes_are_not_awaited_for_ever(client, monkeypatch):
    def submit(pool, tasks):
        futures = original(pool, tasks)
        own.futures.clear()  # as if it had cancelled all that it knew of just before these came
        own.close()
        return futures

    original, own = ClusterPool._submit, Client(client.cluster, set_as_default=False)
    monkeypatch.setattr(ClusterPool, "_submit", submit)
    with pytest.raises(ClusterLostError):
        ClusterPool(own, len).map([print], print)


def test_a_closed_client_is_refused(client):
    other = Client(client.cluster, set_as_default=False)
    other.close()
    with pytest.raises(ValueError, match="Client that is closed"):
        run_chains(Walk(), SAMPLING, scheduler=other)


@pytest.mark.parametrize("alone", [False, True])
@pytest.mark.thorough
def test_a_killed_worker_changes_no_draw(client, tmp_path, alone):
    if alone:
        client.cluster.scale(1)
        client.sync(client.cluster._correct_state)
        assert len(client.nthreads()) == 1
    sampler = Logged(tmp_path, fatal=25)
    result = run_chains(sampler, SAMPLING, scheduler=client, progress=False)
    assert (tmp_path / "killed").exists()
    assert_array_equal(result.draws["x"], unbroken(Walk(), SAMPLING))
    assert set(sampler.receivers().values()) == {1}
    assert_nothing_left(client)
    client.wait_for_workers(1 if alone else 2)
