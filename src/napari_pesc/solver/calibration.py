"""Measure a channel: its noise, its zero level, its sign and its spectrum."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage

from .._errors import PescWarning
from .noise import CameraNoise, GaussianNoise, Noise, RicianNoise, defects
from .noise.cells import Cells, measure_cells
from .noise.estimate import Line, correlated_level, fit_cells, quantisation_step
from .problem import Calibration, Settings
from .spectrum import Periodogram, Spectrum, fit_spectrum

_LEAST_NOISE = 1e-3  # of the image's standard deviation: no PSF is known well enough for more
_LEAST_GIVEN_NOISE = 1e-5  # likewise, for float32
_DARKEST_PHOTONS = 0.15  # a pixel that saw no photon is not exact


def _clean(
    sample: np.ndarray, psf: np.ndarray, saturation: float | None, step: float
) -> tuple[np.ndarray, np.ndarray, int]:
    """The sample with its defects filled, where they were, and how many were hot or dead."""
    image = sample.astype(float)
    missing = ~np.isfinite(image)
    defects.fill(image, missing)
    rough = np.abs(np.diff(image.ravel()[: 2**18]))
    sigma = max(np.quantile(rough, 0.95) / 2.8 if rough.size else 0, step, 1e-150)
    image /= sigma
    hot = defects.spikes(image, psf, (0.0, 1.0, 1.0))
    image *= sigma
    defects.fill(image, hot)
    clipped = False if saturation is None else (image == saturation)
    return image, missing | hot | clipped, np.count_nonzero(hot)


def _camera(line: Line, darkest: float, lowest: float, offset: float | None) -> CameraNoise:
    """The variance tells only offset - read_noise^2 / gain, so an offset not given is a guess.

    It errs low, since a floor that is too high would clip the scene.
    """
    if offset is None:
        offset = min(darkest, line.zero - line.doubt + 2 * line.gain)
        if lowest >= 0 and offset < 2 * line.doubt + 3 * line.gain:
            offset = 0.0
    offset = max(offset, line.zero)
    return CameraNoise(line.gain, math.sqrt(line.gain * (offset - line.zero)), offset)


def _goes_below(images: Sequence[np.ndarray], means: np.ndarray, sigma: float) -> bool:
    """Whether values under zero are more than noise of this size would give."""
    lowest = min(image.min() for image in images)
    if lowest >= -sigma:
        return bool(means.mean() < 0.1 * means.std())
    near = min(ndimage.uniform_filter(image, 3).min() for image in images)
    if near < -sigma * (1 + 6 / 3 ** (images[0].ndim / 2)):
        return True
    return bool(means.mean() < 0.2 * means.std() or np.quantile(means, 0.05) < -sigma)


class _Channel:
    """The samples, cleaned, about their mean and in units of their standard deviation."""

    def __init__(self, samples: Sequence[np.ndarray], psf: np.ndarray, settings: Settings) -> None:
        self.saturation = defects.saturation_level([s.astype(float, copy=False) for s in samples])
        step = quantisation_step(samples)
        images, self.unmeasured, hot = zip(
            *(_clean(s, psf, self.saturation, step) for s in samples), strict=True
        )
        self.hot = sum(hot)
        self.centre = float(np.mean(images))
        largest = max(max(i.max() - self.centre, self.centre - i.min()) for i in images)
        self.constant = largest <= 1e-12 * abs(self.centre)
        if self.constant:
            return
        scaled = [((image - self.centre) / largest).astype(np.float32) for image in images]
        spread = math.sqrt(np.mean([np.mean(np.square(s), dtype=float) for s in scaled]))
        self.unit = float(largest * spread)
        self.images = [s / np.float32(spread) for s in scaled]
        self.lowest = float(min(image.min() for image in images))
        self.step = step / self.unit
        periodic = settings.boundary == "periodic"
        spacing = settings.relative_spacing(psf.ndim)
        self.periodograms = [Periodogram(s, psf, periodic, spacing) for s in self.images]
        spectrum, variance = fit_spectrum(self.periodograms)
        self.cells: Cells = measure_cells(
            self.images, self.unmeasured, self.periodograms, spectrum, max(variance, 1e-12)
        )
        self.means = self.centre + self.unit * self.cells.mean

    def estimate_noise(self, offset: float | None) -> tuple[Noise, bool]:
        """The noise, and whether it is correlated."""
        zero, unit = offset or 0.0, self.unit
        magnitudes = (zero - self.centre) / unit if self.lowest >= zero else None
        kind, variance, line = fit_cells(self.cells, magnitudes)
        mean = np.mean(line.gain * (self.cells.mean - line.zero)) if line else variance
        floor = max(self.step**2 / 12, _LEAST_NOISE**2)
        band = correlated_level(self.periodograms)
        if band > 2.5 * max(mean, floor):
            return GaussianNoise(unit * math.sqrt(band)), True
        if line and mean > 1.5 * floor * (self.step**2 / 12 < floor or line.gain < self.step / 2):
            line = Line(unit * line.gain, self.centre + unit * line.zero, unit * line.doubt)
            darkest = float(np.quantile(self.means, 0.01))
            return _camera(line, darkest, self.lowest, offset), False
        model = RicianNoise if kind == "rician" and variance > floor else GaussianNoise
        return model(unit * math.sqrt(max(variance, floor))), False


def _warn_of_defects(channel: _Channel, samples: Sequence[np.ndarray]) -> None:
    pixels = sum(sample.size for sample in samples)
    if channel.saturation is not None:
        share = sum(np.count_nonzero(s == channel.saturation) for s in samples) / pixels
        message = (
            f"{100 * share:.2g}% of the pixels are saturated at {channel.saturation:g}. They are "
            "fitted as lower bounds, so intensities there are estimates: do not measure them."
        )
        warnings.warn(message, PescWarning, stacklevel=2)
    if channel.hot:
        message = (
            f"{100 * channel.hot / pixels:.2g}% of the pixels are hot or dead: sharper than the "
            "PSF allows. They are left out of the fit and restored from their neighbours."
        )
        warnings.warn(message, PescWarning, stacklevel=2)


def measure(samples: Sequence[np.ndarray], psf: np.ndarray, settings: Settings) -> Calibration:
    """Everything but the cost and its level."""
    channel, noise, offset = _Channel(samples, psf, settings), settings.noise, settings.offset
    if channel.constant:
        sigma = 1e-3 * abs(channel.centre) or 1.0
        noise, flat = noise or GaussianNoise(sigma), Spectrum(1.0, 1.0)
        return Calibration(
            noise, offset or 0.0, bool(settings.nonnegative), None, sigma, flat, "", 1
        )
    _warn_of_defects(channel, samples)
    correlated = False
    if noise is None:
        noise, correlated = channel.estimate_noise(offset)

    least = (_LEAST_GIVEN_NOISE * channel.unit) ** 2
    if isinstance(noise, CameraNoise):
        variances = noise.variance(channel.means)
        least = max(least, noise.read_noise**2, _DARKEST_PHOTONS * noise.gain**2)
        least = max(least, np.quantile(variances, 0.01) / 2, 1e-5 * variances.mean())
        variances = np.maximum(variances, least)
        offset = noise.offset if offset is None else offset
    else:
        variances = np.array([least := max(least, noise.sigma**2)])
    sigma = math.sqrt(variances.mean())

    nonnegative, span = settings.nonnegative, float(np.ptp(channel.means)) + channel.unit
    if offset is None and not nonnegative and abs(channel.centre) > 300 * span:
        # So far from zero that float32 would lose the detail, and no floor is within reach.
        offset, nonnegative = channel.centre, False
    offset = offset or 0.0
    if nonnegative is None:
        zero = np.float32((offset - channel.centre) / channel.unit)
        dark = math.sqrt(max(least, noise.variance(np.array(offset)))) / channel.unit
        images = [image - zero for image in channel.images]
        nonnegative = not _goes_below(images, channel.cells.mean - zero, dark)

    variance = (sigma / channel.unit) ** 2
    spectrum, _ = fit_spectrum(channel.periodograms, variance)
    return Calibration(
        noise=noise,
        offset=float(offset),
        nonnegative=nonnegative,
        saturation=channel.saturation,
        sigma=sigma,
        spectrum=replace(spectrum, amplitude=spectrum.amplitude / variance),
        cost="",
        level=1.0,
        brightness=(channel.centre - offset) / sigma,
        unevenness=float(np.mean(sigma**2 / variances)),
        least_variance=float(least / sigma**2),
        correlated=correlated,
    )
