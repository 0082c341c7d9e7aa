"""The version of fdmix."""

__version__ = "0.2.0"
