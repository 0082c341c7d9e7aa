"""What every command does with its output."""

import sys
import tempfile
from pathlib import Path

from fdmix.cli.advice import as_commands


def say(message: str) -> None:
    """Print a message, with Python's advice turned into the matching commands."""
    print(f"fdmix: {as_commands(message)}", file=sys.stderr)


def require_writable(out: str, *inputs: str | None) -> None:
    """Fail now, not after hours of work, if the result cannot be saved or would replace input."""
    target = Path(out).expanduser().resolve()
    if any(path and Path(path).expanduser().resolve() == target for path in inputs):
        raise ValueError(f"--out {out} would replace a file that this command reads.")
    if target.is_dir():
        raise ValueError(f"--out {out} is a folder. Give a file's name.")
    try:
        tempfile.TemporaryFile(dir=target.parent).close()
        if target.exists():
            target.open("ab").close()
    except OSError as error:
        raise ValueError(f"Cannot write --out {out}: {error.strerror}.") from None
