"""From an array with any axes to frames for the solver, and back."""

from .api import deconvolve, denoise, iterate
from .result import Record, Result, Step

__all__ = ["Record", "Result", "Step", "deconvolve", "denoise", "iterate"]
