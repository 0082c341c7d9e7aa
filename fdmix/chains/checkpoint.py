"""A file that holds a run so far.

It is an SQLite database, whose transactions survive a kill or a full disk. A save appends the new
draws and replaces the chains' states, so its cost does not grow with the run. Arrays are stored as
NumPy's .npz, which has checksums, and are read without pickle.
"""

import io
import json
import os
import sqlite3
import time
import zipfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from fdmix._version import __version__
from fdmix.chains.collector import Arrays, Collector
from fdmix.chains.migration import migrated

if TYPE_CHECKING:
    from fdmix.sampler import Sampler

_APPLICATION_ID = b"fdmx"
_APPLICATION_ID_AT = slice(68, 72)  # in SQLite's header
_SCHEMA = (
    f"PRAGMA application_id = {int.from_bytes(_APPLICATION_ID)}",
    "CREATE TABLE run (identity TEXT)",
    "CREATE TABLE states (chain INTEGER PRIMARY KEY, arrays BLOB)",
    "CREATE TABLE draws (chain INTEGER, first INTEGER, arrays BLOB)",
)
_BLOCK_BYTES = 2**25
_WORK_PER_SAVE = 20  # so that saving takes about a twentieth of the time at most
_WAY_OUT = "It was left as it is. Give checkpoint another path, or delete the file to start anew."
_FORMAT = 2  # of the states; a checkpoint of fdmix 0.1 names none
_VERSION_KEY = "fdmix version"


def begun_by(path: Any) -> str | None:
    """Return the release, such as "0.1", that began a checkpoint; `Checkpoint` reports faults."""
    try:
        address = Path(path).expanduser().absolute().as_uri()
        # Not read-only, since a killed save leaves a journal to roll back; but never created.
        with closing(sqlite3.connect(f"{address}?mode=rw", uri=True)) as database:
            return _identity(database)[_VERSION_KEY].rpartition(".")[0]
    except (sqlite3.Error, TypeError, KeyError, ValueError, AttributeError):
        return None


def _identity(database: sqlite3.Connection) -> dict[str, Any]:
    return json.loads(database.execute("SELECT identity FROM run").fetchone()[0])


class Checkpoint:
    """Fills a collector from a file on entry, and saves it when due and on exit."""

    def __init__(
        self, path: str | os.PathLike[str], sampler: "Sampler", collector: Collector
    ) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"checkpoint must be the path of a file, not {path!r}.")
        self._path = Path(path).expanduser().absolute()
        self._collector = collector
        self._identity = collector.sampling.to_dict() | {
            _VERSION_KEY: __version__,
            "format": _FORMAT,
            "model": sampler.fingerprint(),
        }
        self._block = max(_BLOCK_BYTES // max(sampler.draw_bytes, 1), 1)
        self._saved_iteration = self._saved_draws = 0
        self._due = 0.0

    def __enter__(self) -> Self:
        self._refuse_foreign_file()
        with self._transaction() as database:
            if database.execute("SELECT * FROM sqlite_master").fetchall():
                self._load(database)
            else:
                for statement in _SCHEMA:
                    database.execute(statement)
                database.execute("INSERT INTO run VALUES (?)", [json.dumps(self._identity)])
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if kind is not OSError:  # which a save has just raised
            self._save()

    def save_if_due(self) -> None:
        """Save, unless the last save was so recent that saving would slow the run."""
        began = time.monotonic()
        if began >= self._due:
            self._save()
            self._due = began + (time.monotonic() - began) * _WORK_PER_SAVE

    def _save(self) -> None:
        collector = self._collector
        if collector.iteration <= self._saved_iteration:
            return
        with self._transaction() as database:
            for chain, state in enumerate(collector.stored_states()):
                database.execute("REPLACE INTO states VALUES (?, ?)", [chain, _pack(state)])
                for first in range(self._saved_draws, collector.n_draws, self._block):
                    block = collector.read(
                        chain, first, min(first + self._block, collector.n_draws)
                    )
                    row = [chain, first, _pack(block)]
                    database.execute("INSERT INTO draws VALUES (?, ?, ?)", row)
        self._saved_draws, self._saved_iteration = collector.n_draws, collector.iteration

    def _load(self, database: sqlite3.Connection) -> None:
        collector = self._collector
        saved = _identity(database)
        if saved.setdefault("format", _FORMAT) <= _FORMAT:  # `migrated` reads the earlier ones
            saved |= {"format": _FORMAT, _VERSION_KEY: __version__}
        if collector.sampling.any_seed:
            collector.seed = self._identity["seed"] = saved["seed"]
        self._refuse_other_run(saved)
        rows = database.execute("SELECT arrays FROM states ORDER BY chain")
        states = tuple(migrated(_unpack(arrays), collector.sampling.tune) for (arrays,) in rows)
        for chain, first, arrays in database.execute("SELECT * FROM draws"):
            collector.write(chain, first, _unpack(arrays))
        if states:
            collector.states = states
            self._saved_draws, self._saved_iteration = collector.n_draws, collector.iteration

    def _refuse_foreign_file(self) -> None:
        if not self._path.parent.is_dir():
            raise FileNotFoundError(f"checkpoint: the folder {self._path.parent} does not exist.")
        if self._path.is_dir():
            raise IsADirectoryError(f"checkpoint must be a file, but {self._path} is a folder.")
        if self._path.exists():
            with self._path.open("rb") as file:
                header = file.read(_APPLICATION_ID_AT.stop)
            if header and header[_APPLICATION_ID_AT] != _APPLICATION_ID:
                raise ValueError(f"{self._path} is not an fdmix checkpoint. {_WAY_OUT}")

    def _refuse_other_run(self, saved: dict[str, Any]) -> None:
        differences = [
            f"{name} {saved.get(name)}, not {value}"
            for name, value in self._identity.items()
            if name != "model" and saved.get(name) != value
        ]
        if saved != self._identity:
            what = "; ".join(differences) or "other data, or another model"
            raise ValueError(f"The checkpoint {self._path} is of another run: {what}. {_WAY_OUT}")

    @contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        """Open the file for one all-or-nothing change, putting failures in the user's terms."""
        try:
            with closing(sqlite3.connect(self._path, isolation_level=None)) as database:
                database.execute("BEGIN")
                yield database
                database.execute("COMMIT")
        except sqlite3.OperationalError as error:
            raise OSError(
                f"Could not save the checkpoint {self._path}: {error}. Anything saved earlier is "
                "whole, and the same call resumes from it."
            ) from error
        except (sqlite3.DatabaseError, zipfile.BadZipFile, json.JSONDecodeError) as error:
            raise ValueError(
                f"The checkpoint {self._path} is truncated or damaged ({error}). {_WAY_OUT}"
            ) from error


def _pack(arrays: Arrays) -> memoryview:
    buffer = io.BytesIO()
    np.savez(buffer, **arrays)  # type: ignore[arg-type]
    return buffer.getbuffer()


def _unpack(packed: bytes) -> Arrays:
    with np.lib.npyio.NpzFile(io.BytesIO(packed), allow_pickle=False) as arrays:
        return dict(arrays)
