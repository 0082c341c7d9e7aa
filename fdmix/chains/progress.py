"""What a waiting user sees."""

import functools
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import tqdm

with warnings.catch_warnings():
    # A notebook without ipywidgets gets the text bar, which needs no warning.
    warnings.filterwarnings("ignore", message="IProgress not found")
    import tqdm.auto

# Seconds between two lines of a log: half of the time so far, within these.
_LEAST_WAIT, _MOST_WAIT = 30, 1800


class _Lines(tqdm.tqdm):
    """Progress for a log, which cannot draw over a line: at the start, now and then, at the end."""

    _due = 0.0
    _shown: Any = None

    def display(self, msg: str | None = None, pos: int | None = None) -> bool:
        """Write a line if one is due."""
        elapsed = self.format_dict["elapsed"]
        closing = self.disable
        if (self.n, self.postfix) != self._shown and (closing or elapsed >= self._due):
            self._due, self._shown = (
                elapsed + min(max(elapsed / 2, _LEAST_WAIT), _MOST_WAIT),
                (self.n, self.postfix),
            )
            print(self, end="" if closing else "\n", file=self.fp, flush=True)
        return True


def progress_bar(show: bool, total: int, label: str, done: int = 0, unit: str = "it") -> Any:
    """Return a bar for a terminal or a notebook, or lines for a log, for a `with` statement."""
    options: dict[str, Any] = {"total": total, "initial": done, "desc": label, "unit": unit}
    if not show or sys.stderr is None:
        return tqdm.tqdm(**options, disable=True)
    if _is_watched(sys.stderr):
        return tqdm.auto.tqdm(**options, miniters=1)
    layout = "{desc}: {percentage:.0f}% {n_fmt}/{total_fmt} [{elapsed}<{remaining}{postfix}]"
    return _Lines(**options, miniters=1, bar_format=layout)


class Pulse:
    """Shows on a bar that the chains of a large study are at work, also within a long round."""

    def __init__(self, bar: Any) -> None:
        self._bar, self._stage, self._count, self._due = bar, "starting", 0, time.monotonic() + 1

    def begin(self, stage: str) -> None:
        """Name what the next round does."""
        self._stage, self._due = stage, time.monotonic() + 1
        self._bar.set_postfix_str(stage, refresh=False)

    def beat(self) -> None:
        """Count a pass over the subjects."""
        self._count += 1
        if time.monotonic() >= self._due:
            self._due = time.monotonic() + 1
            is_shown = self._bar.format_dict["elapsed"] >= getattr(self._bar, "delay", 0)
            self._bar.set_postfix_str(f"{self._stage}, pass {self._count:,}", refresh=is_shown)


@contextmanager
def reading_bar(show: bool, label: str = "reading") -> Iterator[Callable[[int, int], None]]:
    """Yield what counts slabs that are read, and more that are to be. Only these make a bar."""
    bars: list[Any] = []

    def count(done: int, more: int) -> None:
        if more and not bars:
            bars.append(progress_bar(show, more, label, unit="slab"))
        elif bars:
            bars[0].total += more
            bars[0].update(done)

    try:
        yield count
    finally:
        for bar in bars:
            bar.close()


def _is_watched(stream: Any) -> bool:
    notebook = any(kind.__module__.startswith("ipykernel") for kind in type(stream).__mro__)
    return notebook or (hasattr(stream, "isatty") and stream.isatty())


@functools.cache
def announce_compilation() -> None:
    """Say, once per process, why nothing will happen for a while."""
    print("fdmix is compiling its sampler for the first fit.", file=sys.stderr, flush=True)
