"""Arithmetic and compilation, which know nothing of the model."""
