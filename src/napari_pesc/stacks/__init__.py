"""From an array with any axes to frames for the solver, and back."""

from .api import deconvolve, denoise, iterate
from .estimating import Estimate, estimate
from .previewing import preview
from .result import Record, Result, Step
from .streaming import Progress, stream, stream_steps

__all__ = [
    "Estimate",
    "Progress",
    "Record",
    "Result",
    "Step",
    "deconvolve",
    "denoise",
    "estimate",
    "iterate",
    "preview",
    "stream",
    "stream_steps",
]
