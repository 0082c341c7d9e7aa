"""A fitted model: labelled posterior summaries, prediction and comparison."""

from fdmix.results.comparison import compare
from fdmix.results.fit import Fit
from fdmix.results.population.significance import curve_test
from fdmix.results.posterior.intervals import interval

__all__ = ["Fit", "compare", "curve_test", "interval"]
