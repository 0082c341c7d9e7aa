import os
import signal
import sys
import threading
import tracemalloc
from dataclasses import replace

import dask
import numpy as np
import psutil
import pytest
from dask.callbacks import Callback
from numpy.testing import assert_array_equal

from fdmix.chains import Sampling, progress, run, run_chains
from fdmix.errors import FdmixWarning, SamplingError
from tests.chains.toy import Failing, Walk, unbroken

SAMPLING = Sampling(draws=60, tune=5, chains=3, seed=7)
posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")


@pytest.mark.parametrize("growth", [1, 3, 1000])
@pytest.mark.parametrize(("scheduler", "workers"), [("synchronous", 1), ("threads", 2), (None, 0)])
def test_draws_depend_on_neither_scheduler_nor_step_size(monkeypatch, scheduler, workers, growth):
    monkeypatch.setattr(run, "_MOST_GROWTH", growth)
    with dask.config.set(num_workers=workers):
        result = run_chains(Walk(), SAMPLING, scheduler=scheduler, progress=False)
    assert result.complete
    assert_array_equal(result.draws["x"], unbroken(Walk(), SAMPLING))
    assert_array_equal(result.draws["sweeps"][2], np.arange(5, 65))
    assert len(np.unique(result.draws["x"][:, -1, 0])) == 3


def test_processes_give_the_same_draws_and_end_with_the_run():
    before = set(psutil.Process().children())
    result = run_chains(Walk(), SAMPLING, scheduler="processes", progress=False)
    assert_array_equal(result.draws["x"], unbroken(Walk(), SAMPLING))
    new = set(psutil.Process().children()) - before
    assert not [child for child in new if "spawn_main" in " ".join(child.cmdline())]


def test_a_dead_process_is_explained():
    class Fatal(Walk):
        def before(self, state, iteration):
            os._exit(1)

    with pytest.raises(RuntimeError, match="worker process ended abruptly"):
        run_chains(Fatal(), replace(SAMPLING, chains=1), scheduler="processes", progress=False)


def test_steps_are_dask_tasks_that_keep_the_chains_together():
    reached = []

    def note(key, outcome, *_):
        if type(outcome) is tuple:
            reached.append(outcome[0].iteration)

    with Callback(posttask=note):
        run_chains(Walk(), SAMPLING, scheduler="synchronous", progress=False)
    assert reached == sorted(reached)
    assert reached.count(65) == 3 < len(reached)


def test_resuming_equals_one_long_run():
    short = run_chains(Walk(), replace(SAMPLING, draws=17), progress=False)
    kept = short.draws["x"].copy()
    longer = run_chains(Walk(), SAMPLING, resume=short, progress=False)
    assert_array_equal(longer.draws["x"], unbroken(Walk(), SAMPLING))
    assert_array_equal(short.draws["x"], kept)


def test_a_failure_names_the_chain_and_the_sweep():
    sampler = Failing(np.random.SeedSequence(7).spawn(3)[1], at=12)
    with pytest.raises(SamplingError, match=r"Chain 1: .* sweep 12"):
        run_chains(sampler, SAMPLING, progress=False)


class Interrupted(Walk):
    """Presses Ctrl-C at one iteration, and then stays busy, as a compiler would."""

    def __init__(self, at):
        super().__init__()
        self.at, self.once, self.release = at, threading.Lock(), threading.Event()
        self.was_waited_for = False

    def before(self, state, iteration):
        if iteration == self.at and self.once.acquire(blocking=False):
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
            self.was_waited_for = not self.release.wait(30)


@posix
@pytest.mark.parametrize("scheduler", ["threads", "synchronous"])
def test_ctrl_c_returns_draws_that_can_be_continued(scheduler, monkeypatch):
    monkeypatch.setattr(run, "_MOST_GROWTH", 2)
    sampler = Interrupted(at=40)
    with pytest.warns(FdmixWarning, match="Interrupted after .* of 60 draws"):
        part = run_chains(sampler, SAMPLING, scheduler=scheduler, progress=False)
    sampler.release.set()
    expected, length = unbroken(Walk(), SAMPLING), part.draws["x"].shape[1]
    assert not part.complete and not sampler.was_waited_for
    assert 0 < length <= 35
    assert_array_equal(part.draws["x"], expected[:, :length])
    whole = run_chains(Walk(), SAMPLING, resume=part, progress=False)
    assert_array_equal(whole.draws["x"], expected)


@posix
def test_ctrl_c_before_the_first_draw_is_passed_on():
    sampler = Interrupted(at=0)
    with pytest.raises(KeyboardInterrupt):
        run_chains(sampler, SAMPLING, progress=False)
    sampler.release.set()
    assert not sampler.was_waited_for


def test_ctrl_c_that_numba_wraps_is_still_ctrl_c():
    class Wrapped(Walk):
        def before(self, state, iteration):
            raise SystemError("returned a result with an exception set") from KeyboardInterrupt()

    with pytest.raises(KeyboardInterrupt):
        run_chains(Wrapped(), SAMPLING, scheduler="synchronous", progress=False)


def test_draws_are_held_once(monkeypatch):
    monkeypatch.setattr(run, "_ROUND_BYTES", 2**20)
    tracemalloc.start()
    result = run_chains(Walk(width=4000), replace(SAMPLING, draws=200), progress=False)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.3 * result.draws["x"].nbytes


def test_draws_beyond_memory_are_refused_before_sampling():
    with pytest.raises(ValueError, match=r"3 chains of 60 draws would need .* thin"):
        run_chains(Walk(width=10**13), SAMPLING)


def test_progress_shows_unless_turned_off(capsys):
    run_chains(Walk(), SAMPLING, progress=False)
    assert capsys.readouterr() == ("", "")
    run_chains(Walk(), SAMPLING)
    assert "65/65" in capsys.readouterr().err


def test_compilation_is_announced_once(capsys, monkeypatch):
    progress.announce_compilation.cache_clear()
    monkeypatch.setattr(Walk, "is_compiled", lambda self: False)
    for _ in range(2):
        run_chains(Walk(), SAMPLING, progress=False)
    assert capsys.readouterr().err.count("compiling") == 1


@pytest.mark.parametrize(("scheduler", "error"), [("thread", ValueError), (4, TypeError)])
def test_an_unknown_scheduler_is_named(scheduler, error):
    with pytest.raises(error, match=f"scheduler must be .* not {scheduler!r}"):
        run_chains(Walk(), SAMPLING, scheduler=scheduler)
