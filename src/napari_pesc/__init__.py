"""Deconvolution by projections onto the epigraph set of a convex cost (PESC)."""

from . import io, psf
from ._errors import InputError, PescWarning
from ._version import __version__
from .metrics import bsnr, isnr, psnr, snr, ssim
from .simulate import Simulation, simulate
from .solver.noise import CameraNoise, GaussianNoise, RicianNoise

__all__ = [
    "CameraNoise",
    "GaussianNoise",
    "InputError",
    "PescWarning",
    "RicianNoise",
    "Simulation",
    "__version__",
    "bsnr",
    "io",
    "isnr",
    "psf",
    "psnr",
    "simulate",
    "snr",
    "ssim",
]
