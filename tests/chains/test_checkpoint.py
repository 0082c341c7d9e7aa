import sqlite3
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from fdmix.chains import Sampling, checkpoint, run, run_chains
from tests.chains.disk import full_disk
from tests.chains.toy import Walk, unbroken

SAMPLING = Sampling(draws=40, tune=5, chains=2, seed=3)


class Watched(Walk):
    def __init__(self, crash_at=None, **options):
        super().__init__(**options)
        self.crash_at, self.seen = crash_at, []

    def before(self, state, iteration):
        if iteration == self.crash_at:
            raise MemoryError
        self.seen.append(iteration)


@pytest.fixture
def path(tmp_path, monkeypatch):
    monkeypatch.setattr(run, "_MOST_GROWTH", 1)
    return tmp_path / "größe #1?.checkpoint"


def sample(sampler, path, sampling=SAMPLING):
    return run_chains(sampler, sampling, checkpoint=path, progress=False)


@pytest.mark.parametrize("seed", [3, None])
@pytest.mark.parametrize("crash_at", [0, 3, 5, 30])
def test_the_same_call_resumes_where_it_stopped(path, crash_at, seed):
    first, second = replace(SAMPLING, seed=seed), replace(SAMPLING, seed=seed)
    with pytest.raises(MemoryError):
        sample(Watched(crash_at), path, first)
    sampler = Watched()
    result = sample(sampler, path, second)
    assert min(sampler.seen) == crash_at
    assert result.seed == first.seed
    assert_array_equal(result.draws["x"], unbroken(Walk(), first))
    assert list(path.parent.iterdir()) == [path]


def test_a_finished_checkpoint_is_read_without_sampling(path):
    path.touch()
    first, sampler = sample(Walk(), path), Watched()
    assert_array_equal(sample(sampler, path).draws["x"], first.draws["x"])
    assert not sampler.seen


def test_each_draw_is_written_once(path, monkeypatch):
    monkeypatch.setattr(checkpoint, "_WORK_PER_SAVE", 0)
    written, pack = [], checkpoint._pack
    monkeypatch.setattr(checkpoint, "_pack", lambda arrays: written.append(arrays) or pack(arrays))
    sample(Walk(), path)
    assert [len(arrays["sweeps"]) for arrays in written if "sweeps" in arrays] == [1] * 80


@pytest.mark.parametrize(
    ("sampler", "change", "reason"),
    [
        (Walk(drift=1.0), {}, "other data, or another model"),
        (Walk(), {"seed": 4}, "seed 3, not 4"),
        (Walk(), {"chains": 3}, "chains 2, not 3"),
        (Walk(), {"draws": 50}, "draws 40, not 50"),
    ],
)
def test_another_run_is_refused_and_left_alone(path, sampler, change, reason):
    sample(Walk(), path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=reason):
        sample(sampler, path, replace(SAMPLING, **change))
    assert path.read_bytes() == before


def write_database(path):
    with closing(sqlite3.connect(path)) as database:
        database.execute("CREATE TABLE patients (id)")


@pytest.mark.parametrize("write", [lambda path: path.write_text("id,t\n1,2\n"), write_database])
def test_a_foreign_file_is_refused_and_left_alone(path, write):
    write(path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match="not an fdmix checkpoint"):
        sample(Walk(), path)
    assert path.read_bytes() == before


@pytest.mark.parametrize("damage", ["truncate", "overwrite"])
def test_a_damaged_checkpoint_is_refused_and_left_alone(path, damage):
    value = sample(Walk(), path).draws["x"][1, 20, 0].tobytes()
    whole = path.read_bytes()
    broken = whole[: len(whole) // 2] if damage == "truncate" else whole.replace(value, bytes(8))
    path.write_bytes(broken)
    with pytest.raises(ValueError, match="truncated or damaged"):
        sample(Walk(), path)
    assert path.read_bytes() == broken


def test_pickled_arrays_are_not_loaded(path):
    sample(Walk(), path)
    with closing(sqlite3.connect(path)) as database, database:
        database.execute("UPDATE states SET arrays = ?", [checkpoint._pack({"x": np.array([{}])})])
    with pytest.raises(ValueError, match="pickle"):
        sample(Walk(), path)


def test_a_full_disk_keeps_what_was_saved(path, monkeypatch):
    monkeypatch.setattr(checkpoint, "_WORK_PER_SAVE", 0)
    with full_disk(200_000), pytest.raises(OSError, match="Could not save the checkpoint"):
        sample(Walk(width=1000), path)
    sampler = Watched(width=1000)
    assert_array_equal(sample(sampler, path).draws["x"], unbroken(Walk(width=1000), SAMPLING))
    assert min(sampler.seen) > SAMPLING.tune


def test_a_bad_path_fails_before_sampling(tmp_path):
    with pytest.raises(FileNotFoundError, match="missing does not exist"):
        sample(Watched(crash_at=0), tmp_path / "missing" / "run")
    with pytest.raises(IsADirectoryError, match="is a folder"):
        sample(Watched(crash_at=0), tmp_path)
    with pytest.raises(TypeError, match="path of a file, not True"):
        sample(Watched(crash_at=0), True)
