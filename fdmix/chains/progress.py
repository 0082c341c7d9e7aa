"""What a waiting user sees."""

import functools
import sys
import warnings
from typing import Any

with warnings.catch_warnings():
    # A notebook without ipywidgets gets the text bar, which needs no warning.
    warnings.filterwarnings("ignore", message="IProgress not found")
    from tqdm.auto import tqdm


def progress_bar(show: bool, total: int, label: str, done: int = 0, unit: str = "it") -> Any:
    """Return a bar for a terminal or a notebook, to be used in a `with` statement."""
    return tqdm(total=total, initial=done, desc=label, unit=unit, disable=not show, miniters=1)


@functools.cache
def announce_compilation() -> None:
    """Say, once per process, why nothing will happen for a while."""
    print("fdmix is compiling its sampler for the first fit.", file=sys.stderr, flush=True)
