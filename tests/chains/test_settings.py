"""Dask's own settings, and progress where nobody watches."""

import io
import threading
from concurrent.futures import ProcessPoolExecutor

import dask
import pytest
from dask.callbacks import Callback

from fdmix.chains import check_scheduler, open_pool, pool, progress, progress_bar
from fdmix.errors import FdmixWarning
from fdmix.results.posterior.chunks import map_threads


def thread_of(_):
    return threading.get_ident()


@pytest.mark.parametrize(
    ("setting", "name"),
    [
        *((form, "synchronous") for form in ("synchronous", "sync", "Single-Threaded", dask.get)),
        *((form, "threads") for form in (None, "threading", dask.threaded.get)),
        *((form, "processes") for form in ("processes", "multiprocessing")),
    ],
)
def test_dasks_setting_is_the_default(setting, name):
    with dask.config.set(scheduler=setting):
        assert check_scheduler(None) == name
        assert check_scheduler("threads") == "threads"


def test_a_setting_that_cannot_be_followed_is_named():
    with dask.config.set(scheduler="ray"), pytest.warns(FdmixWarning, match="scheduler='ray'"):
        assert check_scheduler(None) == "threads"


@pytest.mark.parametrize(("setting", "here"), [("synchronous", True), (None, False)])
def test_synchronous_keeps_chains_and_results_in_the_calling_thread(setting, here):
    seen = {}
    with dask.config.set(scheduler=setting, num_workers=2), open_pool(None, None) as workers:
        workers.map([thread_of] * 3, seen.__setitem__)
        threads = [*seen.values(), *map_threads(thread_of, range(3))]
    assert [thread == threading.get_ident() for thread in threads] == [here] * 6


def test_results_stay_in_this_process_under_a_pool_of_processes():
    filled = []
    with ProcessPoolExecutor(1) as other, dask.config.set(pool=other, num_workers=2):
        map_threads(filled.append, range(3))
    assert sorted(filled) == [0, 1, 2]


def test_no_two_tasks_share_a_key_that_a_cache_could_answer():
    keys = []
    with Callback(pretask=lambda key, *_: keys.append(key)), open_pool("threads", None) as workers:
        for _ in range(2):
            workers.map([thread_of], lambda *_: None)
            map_threads(thread_of, [0])
    assert len(set(keys)) == 4


def test_a_quota_on_cores_limits_the_workers(monkeypatch):
    monkeypatch.setattr(pool, "cpu_count", lambda: 1)
    monkeypatch.setattr(pool.local, "processes", lambda shared, n_workers: n_workers)
    assert open_pool("processes", None, together=4) == pool.local_threads() == 1
    monkeypatch.setattr(pool.local, "threads", lambda shared, n_workers: n_workers)
    for quota, n_threads in ((None, 4), (1, 1), (8, 4)):
        monkeypatch.setattr(pool, "cpu_quota", lambda quota=quota: quota)
        assert open_pool("threads", None, together=4) == n_threads


@pytest.mark.parametrize(("seconds", "n_lines"), [(0.01, 2), (0.5, 9), (60, 43)])
def test_a_log_gets_a_line_now_and_then(monkeypatch, capsys, seconds, n_lines):
    now = [0.0]
    monkeypatch.setattr("tqdm.std.time", lambda: now[0])
    with progress_bar(True, 1000, "4 chains") as bar:
        for step in range(1, 1001):
            now[0] = step * seconds
            bar.update()
    log = capsys.readouterr().err
    assert "\r" not in log
    assert len(log.splitlines()) == n_lines
    assert log.splitlines()[-1].startswith("4 chains: 100% 1000/1000")


def test_a_terminal_and_a_notebook_get_a_bar(monkeypatch):
    terminal = type("Terminal", (io.StringIO,), {"isatty": lambda _: True})
    notebook = type("OutStream", (io.StringIO,), {"__module__": "ipykernel.iostream"})
    for stream in (terminal(), notebook()):
        monkeypatch.setattr(progress.sys, "stderr", stream)
        progress_bar(True, 10, "4 chains").close()
        assert "\r4 chains:   0%|" in stream.getvalue()
