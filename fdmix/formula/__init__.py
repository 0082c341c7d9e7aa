"""Formulas for the mean: checked before they are evaluated, and stored as JSON."""

from fdmix.formula.mean import MeanFormula
from fdmix.formula.separation import separating_terms
from fdmix.formula.syntax import all_needed_columns, needed_columns, variables

__all__ = ["MeanFormula", "all_needed_columns", "needed_columns", "separating_terms", "variables"]
