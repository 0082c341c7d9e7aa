"""The version of fdmix."""

__version__ = "0.1.0"
