"""Deconvolution by projections onto the epigraph set of a convex cost (PESC)."""

from ._errors import InputError, PescWarning
from ._version import __version__
from .solver.noise import CameraNoise, GaussianNoise, RicianNoise

__all__ = [
    "CameraNoise",
    "GaussianNoise",
    "InputError",
    "PescWarning",
    "RicianNoise",
    "__version__",
]
