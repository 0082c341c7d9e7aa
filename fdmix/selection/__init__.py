"""Choosing a model: cross-validation over subjects, and searches over settings."""

from fdmix.selection.ranking import search
from fdmix.selection.validation import cross_validate

__all__ = ["cross_validate", "search"]
