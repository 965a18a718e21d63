"""A result for a paper: a figure, and a report that holds it with the numbers and the methods."""

from ._figure import figure
from ._page import write_report

__all__ = ["figure", "write_report"]
