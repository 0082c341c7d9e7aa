"""Formulas for the mean: checked before they are evaluated, and stored as JSON."""

from fdmix.formula.coding import absent_levels, factor_levels
from fdmix.formula.complete import complete_subjects
from fdmix.formula.factors import in_formula
from fdmix.formula.mean import MeanFormula
from fdmix.formula.periods import resolve_basis
from fdmix.formula.separation import separating_terms
from fdmix.formula.syntax import (
    category_columns,
    needed_columns,
    require_no_constants,
    smooth_variables,
    term_variables,
    variables,
    without,
)

__all__ = [
    "MeanFormula",
    "absent_levels",
    "category_columns",
    "complete_subjects",
    "factor_levels",
    "in_formula",
    "needed_columns",
    "require_no_constants",
    "resolve_basis",
    "separating_terms",
    "smooth_variables",
    "term_variables",
    "variables",
    "without",
]
