"""Plots of data, of `fdmix.fpca`'s result and, through `fit.plot`, of a fit."""

from fdmix.plots.components import eigenfunctions, scree
from fdmix.plots.event import calibration
from fdmix.plots.fit import FitPlots
from fdmix.plots.observations import data

__all__ = ["FitPlots", "calibration", "data", "eigenfunctions", "scree"]
