"""A fit for a reader: tables as text, and one HTML page that needs no other file."""

from fdmix.report.page import render
from fdmix.report.tables import doubts

__all__ = ["doubts", "render"]
