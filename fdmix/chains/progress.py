"""What a waiting user sees."""

import functools
import sys
import warnings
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
    _shown = -1

    def display(self, msg: str | None = None, pos: int | None = None) -> bool:
        """Write a line if one is due."""
        elapsed = self.format_dict["elapsed"]
        closing = self.disable
        if self.n != self._shown and (closing or elapsed >= self._due):
            self._due, self._shown = (
                elapsed + min(max(elapsed / 2, _LEAST_WAIT), _MOST_WAIT),
                self.n,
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


def _is_watched(stream: Any) -> bool:
    notebook = any(kind.__module__.startswith("ipykernel") for kind in type(stream).__mro__)
    return notebook or (hasattr(stream, "isatty") and stream.isatty())


@functools.cache
def announce_compilation() -> None:
    """Say, once per process, why nothing will happen for a while."""
    print("fdmix is compiling its sampler for the first fit.", file=sys.stderr, flush=True)
