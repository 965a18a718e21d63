"""The sets and projections of Tofighi, Bozkurt and Cetin (arXiv:1402.5818), by their names.

Algorithm 1 itself is `deconvolve(..., method="pesc-2014")`.
"""

from .solver.costs.regularised import Regularised
from .solver.epigraph import Epigraph, Trace
from .solver.minimiser import minimise
from .solver.sets import Hyperplane, Hyperslab, LevelSet, Point, SupportingHyperplane

__all__ = [
    "Epigraph",
    "Hyperplane",
    "Hyperslab",
    "LevelSet",
    "Point",
    "Regularised",
    "SupportingHyperplane",
    "Trace",
    "minimise",
]
