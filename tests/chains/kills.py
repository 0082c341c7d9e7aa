"""Kill a fit and a save at random moments. It forks, so it runs as a process of its own."""

import os
import signal
import sqlite3
import sys
import time
import warnings
from contextlib import closing
from pathlib import Path

import numpy as np
import xarray as xr

import fdmix
from fdmix.chains import checkpoint, run

KILLS = 10  # of each kind
DATA = fdmix.simulate(20, seed=1).isel(t=slice(0, None, 5))
OPTIONS = {
    "draws": 200,
    "tune": 40,
    "chains": 2,
    "seed": 4,
    "progress": False,
    "mean": "t",
    "basis": fdmix.Polynomial(degree=1),
}


def kill_during(work, seconds):
    """Return the reports of a child that is killed `seconds` after its first."""
    reader, writer = os.pipe()
    child = os.fork()
    if child == 0:
        try:
            work(lambda number: os.write(writer, b"%d\n" % number))
        finally:
            os._exit(1)
    os.close(writer)
    with os.fdopen(reader) as reports:
        first = reports.readline()
        time.sleep(seconds)
        os.kill(child, signal.SIGKILL)
        assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == -signal.SIGKILL
        return [int(line) for line in [first, *reports]]


def kill_fits(path, expected, rng):
    def work(report):
        """Save after every iteration, and report each save."""
        save = checkpoint.Checkpoint.save_if_due

        def save_and_report(self):
            save(self)
            report(self._saved_iteration)
            if self._saved_iteration >= saved + 20:  # however fast the machine, leave work to do
                signal.pause()

        checkpoint.Checkpoint.save_if_due = save_and_report
        checkpoint._WORK_PER_SAVE, run._MOST_GROWTH = 0, 1
        fdmix.fit(DATA, checkpoint=path, **OPTIONS)

    saved = 0
    for _ in range(KILLS):
        reports = kill_during(work, rng.uniform(0, 0.05))
        assert reports[0] > saved, "a saved draw was lost"
        saved = reports[-1]
    with closing(sqlite3.connect(path)) as database:
        assert database.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
    resumed = fdmix.fit(DATA, checkpoint=path, **OPTIONS)
    xr.testing.assert_identical(resumed.posterior, expected.posterior)


def kill_saves(path, fits, rng):
    def work(report):
        report(0)
        while True:
            for fit in fits:
                fit.to_netcdf(path)

    began = time.perf_counter()
    fits[1].to_netcdf(path)
    seconds = time.perf_counter() - began
    for _ in range(KILLS):
        kill_during(work, rng.uniform(0, 2 * seconds))
        found = fdmix.open_fit(path).posterior
        assert any(found.equals(fit.posterior) for fit in fits)
    fits[0].to_netcdf(path)
    assert not list(path.parent.glob("*.partial"))


if __name__ == "__main__":
    warnings.simplefilter("ignore", fdmix.ConvergenceWarning)
    folder, rng = Path(sys.argv[1]), np.random.default_rng(0)
    unbroken = fdmix.fit(DATA, **OPTIONS)
    kill_fits(folder / "run.checkpoint", unbroken, rng)
    kill_saves(folder / "fit.nc", [unbroken.extend(1, progress=False), unbroken], rng)
