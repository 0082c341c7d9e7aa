"""A fitted model: labelled posterior summaries, prediction and comparison."""

from fdmix.results.comparison import compare
from fdmix.results.fit import Fit
from fdmix.results.intervals import interval
from fdmix.results.significance import curve_test

__all__ = ["Fit", "compare", "curve_test", "interval"]
