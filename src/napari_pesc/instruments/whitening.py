"""Noise that neighbouring pixels share is made white: z and the PSF go through w = F^-1 S^-1/2.

S is the noise's spectrum. The filter is scaled to sum to 1, so that even regions keep their value,
and the noise then has the variance S(0) times a pixel's.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import ndimage

from ..model.grid import Grid
from ..model.noise import CameraNoise
from ..model.noise_spectrum import NoiseSpectrum
from .exposure import Exposure

_SIDE, _REACH = 16, 3  # of the grid that gives the filter, and of the filter itself
_LEAST_TAP = 5e-4  # of the middle one


def whitening_filter(spectrum: NoiseSpectrum, ndim: int) -> tuple[np.ndarray, float]:
    """w, and sqrt(S(0))."""
    grid = Grid((_SIDE,) * ndim)
    frequencies = grid.frequencies()
    gain = np.broadcast_to(spectrum.power(frequencies) ** -0.5, np.broadcast(*frequencies).shape)
    taps = grid.image(gain.astype(complex))[np.ix_(*[np.arange(-_REACH, _REACH + 1)] * ndim)]
    taps *= abs(taps) > _LEAST_TAP * taps.max()
    used = [abs(at - _REACH).max() for at in np.nonzero(taps)]
    taps = taps[tuple(slice(_REACH - r, _REACH + r + 1) for r in used)]
    return taps / taps.sum(), float(1 / taps.sum())


def whitened(exposure: Exposure) -> Exposure:
    """In units of its own noise, so its calibration has another `sigma`."""
    known, settings = exposure.calibration, exposure.settings
    if known.noise_spectrum is None:
        return exposure
    taps, scale = whitening_filter(known.noise_spectrum, exposure.psf.ndim)

    def sharpened(psf: np.ndarray) -> np.ndarray:
        return ndimage.convolve(np.pad(psf, [(n // 2,) for n in taps.shape]), taps, mode="constant")

    mode = "wrap" if settings.boundary == "periodic" else "mirror"
    observed = ndimage.convolve(exposure.flat_fielded, taps / scale, mode=mode)
    if exposure.gain is not None:
        observed *= exposure.gain
    if exposure.saturated is not None:
        np.copyto(observed, exposure.observed / np.float32(scale), where=exposure.saturated)
    noise = known.noise
    if isinstance(noise, CameraNoise):
        noise = CameraNoise(noise.gain * scale**2, noise.read_noise * scale, noise.offset)
    known = replace(
        known,
        noise=noise,
        noise_spectrum=None,
        sigma=known.sigma * scale,
        spectrum=replace(known.spectrum, amplitude=known.spectrum.amplitude / scale**2),
        brightness=known.brightness / scale,
    )
    if coarse := settings.coarse:
        coarse = replace(coarse, scene=coarse.scene / scale, blurred=coarse.blurred / scale)
    return replace(
        exposure.with_psf(sharpened),
        observed=observed,
        calibration=known,
        settings=replace(settings, coarse=coarse),
    )
