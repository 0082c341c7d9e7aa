"""Joint models for multivariate mixed-response functional data."""

import gc
import importlib
from typing import Any

from fdmix._version import __version__

# Each public name is imported on first use, so `import fdmix` loads neither numba nor statsmodels.
_MODULES = {
    "fdmix.archive": ["open_fit"],
    "fdmix.bases": ["FPCA", "BSpline", "Fourier", "Polynomial"],
    "fdmix.principal_components": ["fpca"],
    "fdmix.data": ["add_missingness", "from_dataframe", "from_xarray", "read_table", "simulate"],
    "fdmix.errors": ["ConvergenceWarning", "FdmixWarning", "SamplingError"],
    "fdmix.events": ["Event"],
    "fdmix.families": [
        *("Beta", "Binary", "Binomial", "Censored", "Count", "Gamma", "Gaussian"),
        *("NegativeBinomial", "Ordinal", "Poisson", "Scalar", "StudentT"),
    ],
    "fdmix.fitting": ["fit"],
    "fdmix.priors": ["Hierarchical", "InverseWishart", "Priors"],
    "fdmix.results": ["Fit", "compare", "curve_test", "interval"],
    "fdmix.selection": ["cross_validate", "search"],
}
_HOME = {name: module for module, names in _MODULES.items() for name in names}
_SUBPACKAGES = ["datasets", "plots"]

__all__ = ["__version__", *sorted(_HOME), *_SUBPACKAGES]


def __getattr__(name: str) -> Any:
    if name in _SUBPACKAGES:
        return importlib.import_module(f"fdmix.{name}")
    if name not in _HOME:
        raise AttributeError(f"module 'fdmix' has no attribute {name!r}")
    collecting = gc.isenabled()
    gc.disable()  # importing makes many objects and no garbage
    try:
        return getattr(importlib.import_module(_HOME[name]), name)
    finally:
        if collecting:
            gc.enable()


def __dir__() -> list[str]:
    return __all__
