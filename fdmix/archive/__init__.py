"""Fits on disk, as NetCDF files that hold data and no code."""

from fdmix.archive.reading import open_fit
from fdmix.archive.writing import write

__all__ = ["open_fit", "write"]
