"""A fitted model: labelled posterior summaries, prediction and comparison."""

from fdmix.results.comparison import compare
from fdmix.results.fit import Fit
from fdmix.results.intervals import interval

__all__ = ["Fit", "compare", "interval"]
