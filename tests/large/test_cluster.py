"""Shards on a cluster that listens on loopback."""

import _thread
import os
import threading
import time

import pytest
import xarray as xr
from distributed import Client, LocalCluster

import fdmix
from fdmix.chains import fleet, run
from fdmix.results import placing
from tests.large.studies import arrays, case, read, short_fit

pytestmark = pytest.mark.filterwarnings("ignore::fdmix.FdmixWarning")
OPTIONS = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
MODEL = {"mean": "age + arm + s(t)", "groups": ["person", "device"], "draws": 12}


@pytest.fixture
def client(request):
    options = OPTIONS | {"protocol": "tcp", "processes": False} | getattr(request, "param", {})
    with (
        LocalCluster(**{"n_workers": 2} | options) as cluster,
        Client(cluster, set_as_default=False) as own,
    ):
        yield own


@pytest.fixture
def data():
    return read(arrays("gaussian", "binary").chunk(day=20))


def shards_on(client):
    return client.run(lambda dask_worker: len(dask_worker.state.actors))


def assert_nothing_left(client):
    for _ in range(500):  # futures are released by message
        if not (left := client.cluster.scheduler.tasks or any(shards_on(client).values())):
            break
        time.sleep(0.02)
    assert not left


def at_pass(monkeypatch, *actions):
    """Do something in the middle of a round: as the shards get their passes of some numbers."""
    call, due, count = fleet.ActorFleet.call, dict(actions), iter(range(10**9))

    def calling(self, method, arguments):
        if method == "serve" and (action := due.pop(next(count), None)):
            action()
        return call(self, method, arguments)

    monkeypatch.setattr(fleet.ActorFleet, "call", calling)
    monkeypatch.setattr(run, "_MOST_GROWTH", 1)
    return due


@pytest.mark.slow
def test_any_number_of_shards_gives_the_draws_of_one_machine(client, data, capsys):
    expected = short_fit(data, **MODEL | {"draws": 4})
    fit = short_fit(data, **MODEL | {"draws": 2}, scheduler=client, shards=3, progress=True)
    assert "packing: 100% 6/6" in capsys.readouterr().err
    longer = fit.extend(2, scheduler=client, shards=100, threads=2, progress=False)
    xr.testing.assert_allclose(longer.posterior, expected.posterior, rtol=1e-12)
    assert_nothing_left(client)


@pytest.mark.slow
def test_data_that_fit_a_worker_are_not_sharded(client, data, monkeypatch):
    monkeypatch.setattr(fleet, "ActorFleet", None)
    fit = short_fit(data, **MODEL, scheduler=client)
    xr.testing.assert_identical(fit.posterior, short_fit(data, **MODEL).posterior)


def test_data_that_cannot_fit_are_refused_unread(client, data, monkeypatch):
    def unreadable(block):
        raise AssertionError("it was read")

    data["y"].data = data["y"].data.map_blocks(unreadable, meta=data["y"].data._meta)
    monkeypatch.setattr(placing, "_bytes_of", lambda *_: 1e12)
    with pytest.raises(ValueError, match=r"2 worker.* cannot hold. Use \d+ or more .* shards=\d+"):
        short_fit(data, scheduler=client)
    with pytest.raises(
        ValueError, match=r"with scheduler=client and shards=. That takes 78 or more"
    ):
        short_fit(data)
    with pytest.raises(ValueError, match=r"shards=2 spreads a chain .* but scheduler is 'threads'"):
        short_fit(data, shards=2)


def test_a_bad_value_on_a_worker_is_the_users_error(client):
    ds = arrays("binary")
    ds["binary"][70, 2] = 3
    with pytest.raises(ValueError, match="'binary', day 70"):
        short_fit(read(ds.chunk(day=20)), scheduler=client, shards=2)


@pytest.mark.thorough
def test_ctrl_c_keeps_the_finished_rounds_for_another_number_of_shards(
    client, data, monkeypatch, tmp_path
):
    expected, options = short_fit(data, **MODEL), MODEL | {"checkpoint": tmp_path / "run"}
    with monkeypatch.context() as patch:
        at_pass(patch, (900, _thread.interrupt_main))
        with pytest.warns(fdmix.FdmixWarning, match="Interrupted after"):
            assert not short_fit(data, **options, scheduler=client, shards=2).complete
    assert_nothing_left(client)
    fit = short_fit(data, **options, scheduler=client, shards=5)
    xr.testing.assert_identical(fit.posterior, expected.posterior)


@pytest.mark.slow
@pytest.mark.parametrize("client", [{"processes": True}], indirect=True)
def test_a_worker_may_be_killed_and_another_may_join(client, monkeypatch):
    ds, model = case("event")
    data, seen = read(ds.chunk(day=20)).persist(scheduler=client), []

    def kill():
        os.kill(min(client.run(os.getpid).values()), 9)

    def join():
        client.cluster.scale(3)
        client.wait_for_workers(3)

    expected = short_fit(read(ds), **model, draws=12)
    due = at_pass(
        monkeypatch,
        (300, kill),
        (700, join),
        (1100, lambda: seen.extend(shards_on(client).values())),
    )
    fit = short_fit(data, **model, draws=12, scheduler=client, shards=3)
    assert not due
    assert seen == [1, 1, 1]
    xr.testing.assert_identical(fit.posterior, expected.posterior)
    assert not any(shards_on(client).values())


@pytest.mark.thorough
def test_a_lost_scheduler_loses_no_finished_round(client, data, monkeypatch):
    expected = short_fit(data, **MODEL)

    def lose():
        threading.Thread(target=client.cluster.sync, args=[client.cluster.scheduler.close]).start()

    with monkeypatch.context() as patch:
        at_pass(patch, (900, lose))
        with pytest.warns(fdmix.FdmixWarning, match="scheduler was lost.*Interrupted after"):
            fit = short_fit(data, **MODEL, scheduler=client, shards=2)
    rest = 12 - fit.posterior.sizes["draw"]
    xr.testing.assert_allclose(fit.extend(rest, progress=False).posterior, expected.posterior)
