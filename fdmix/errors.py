"""The warnings and errors that are fdmix's own. Bad input raises ValueError or TypeError."""

import warnings
from pathlib import Path
from sys import _getframe

_PACKAGE = str(Path(__file__).parent)


class FdmixWarning(UserWarning):
    """A result was computed, but something about it deserves a look."""


class ConvergenceWarning(FdmixWarning):
    """The chains are too short, or disagree too much, to be trusted."""


class SamplingError(RuntimeError):
    """A chain could not go on."""


def warn(message: str, category: type[Warning] = FdmixWarning) -> None:
    """Warn at the user's own line, however deep inside fdmix the cause was found."""
    level, frame = 1, _getframe()
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)
