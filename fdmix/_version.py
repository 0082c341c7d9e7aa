"""The version of fdmix."""

__version__ = "0.3.0"
