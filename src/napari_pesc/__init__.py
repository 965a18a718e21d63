"""Deconvolution by projections onto the epigraph set of a convex cost (PESC)."""

from . import costs, diagnostics, io, paper, psf, reporting, stacks
from ._errors import InputError, PescWarning
from ._version import __version__
from .metrics import bsnr, isnr, psnr, snr, ssim
from .model.noise import CameraNoise, GaussianNoise, RicianNoise
from .simulate import Simulation, simulate
from .stacks import Result, Step, deconvolve, denoise, iterate
from .widgets.deconvolve._console import deconvolve_layer

__all__ = [
    "CameraNoise",
    "GaussianNoise",
    "InputError",
    "PescWarning",
    "Result",
    "RicianNoise",
    "Simulation",
    "Step",
    "__version__",
    "bsnr",
    "costs",
    "deconvolve",
    "deconvolve_layer",
    "denoise",
    "diagnostics",
    "io",
    "isnr",
    "iterate",
    "paper",
    "psf",
    "psnr",
    "reporting",
    "simulate",
    "snr",
    "ssim",
    "stacks",
]
