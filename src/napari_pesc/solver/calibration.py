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
from .noise.cells import measure_cells
from .noise.correlated import correlated_levels
from .noise.estimate import Line, fit_cells, quantisation_step
from .noise.mask import mask_value, masked
from .noise.view import view_of
from .problem import Calibration, Settings
from .spectrum import Periodogram, Spectrum, fit_spectrum, mismatch

_LEAST_NOISE = 1e-3  # of the image's standard deviation: no PSF is known well enough for more
_LEAST_GIVEN_NOISE = 1e-5  # likewise, for float32
_DARKEST_PHOTONS = 0.15  # a pixel that saw no photon is not exact


def _without_spikes(sample: np.ndarray, psf: np.ndarray, step: float) -> tuple[np.ndarray, ...]:
    """The sample with its holes and spikes filled, and where each of those were."""
    image = sample.astype(float)
    missing = ~np.isfinite(image)
    defects.fill(image, missing)
    rough = np.abs(np.diff(image))
    rough = rough.ravel()[:: rough.size // 20_000 * 2 + 1]
    sigma = max(np.quantile(rough, 0.95) / 2.8 if rough.size else 0, step, 1e-7 * np.ptp(image))
    hot = defects.spikes(image, psf, (0.0, 0.0, sigma**2))
    defects.fill(image, hot)
    return image, missing, hot


def _camera(line: Line, darkest: float, lowest: float, offset: float | None) -> CameraNoise:
    """The variance tells only offset - read_noise^2 / gain, so an offset not given is a guess.

    It errs low, since a floor that is too high would clip the scene.
    """
    if offset is None:
        offset = min(darkest, line.zero - line.doubt + 2 * line.gain)
        if lowest >= 0 and offset < 2 * line.doubt + 3 * line.gain:
            offset = 0.0
    if line.zero > offset + 2 * line.doubt + 0.3 * line.gain:
        offset = line.zero
    return CameraNoise(line.gain, math.sqrt(line.gain * max(offset - line.zero, 0)), offset)


def _goes_below(images: np.ndarray, means: np.ndarray, sigma: float) -> bool:
    """Whether values under zero are more than noise of this size would give."""
    if images.min() >= -sigma:
        return False
    near = min(ndimage.uniform_filter(image, 3).min() for image in images)
    if near < -sigma * (1 + 6 / 3 ** (images[0].ndim / 2)):
        return True
    return bool(means.mean() < 0.2 * means.std() or np.quantile(means, 0.05) < -sigma)


class _Channel:
    """The samples, cleaned, about their mean and in units of their standard deviation."""

    def __init__(self, samples: Sequence[np.ndarray], psf: np.ndarray, settings: Settings) -> None:
        step = quantisation_step(samples)
        images, missing, hot = zip(*(_without_spikes(s, psf, step) for s in samples), strict=True)
        self.hot, self.unmeasured = float(np.mean(hot)), np.array(missing) | hot
        self.saturation, self.mask = defects.saturation_level(images), mask_value(images, psf)
        self.saturated = 0.0
        for image, unmeasured in zip(images, self.unmeasured, strict=True):
            if self.saturation is not None:
                unmeasured |= (clipped := image == self.saturation)
                self.saturated += np.mean(clipped) / len(images)
            if self.mask is not None:
                unmeasured |= (outside := masked(image, self.mask))
                defects.fill(image, outside)
        self.lowest = float(min(image.min() for image in images))
        self.centre = float(np.mean([image.mean() for image in images]))
        largest = max(self.centre - self.lowest, *(image.max() - self.centre for image in images))
        self.constant = largest <= 1e-12 * abs(self.centre)
        if self.constant:
            return
        self.images = np.array([(image - self.centre) / largest for image in images], np.float32)
        spread = math.sqrt(np.mean(np.square(self.images), dtype=float))
        self.images /= spread
        self.unit = float(largest * spread)
        self.step = step / self.unit
        spacing, periodic = settings.relative_spacing(psf.ndim), settings.boundary == "periodic"
        self.periodogram = Periodogram(self.images, psf, periodic, spacing)
        self.view = view_of(self.images, self.unmeasured, psf, spacing, periodic, self.periodogram)
        self.cells = measure_cells(self.view)
        self.means = self.centre + self.unit * self.cells.mean
        self._raw = images

    def _may_be_magnitudes(self, zero: float) -> bool:
        """Noise that was clipped at zero leaves many more pixels there than Rician noise does."""
        if self.lowest != zero:
            return self.lowest > zero
        lone = np.mean([np.mean((image == zero) & ~masked(image, zero)) for image in self._raw])
        return bool(
            lone < 0.01 + self.step**2 / (2 * np.quantile(self.cells.variance, 0.1) + 1e-30)
        )

    def estimate_noise(self, offset: float | None) -> tuple[Noise, bool]:
        """The noise, and whether it is correlated."""
        zero, unit, cells = offset or 0.0, self.unit, self.cells
        magnitudes = (zero - self.centre) / unit if self._may_be_magnitudes(zero) else None
        kind, variance, line = fit_cells(cells, magnitudes)
        mean = variance
        if line:
            mean = float(np.average(line.gain * (cells.mean - line.zero), weights=cells.weight))
        # Counts of single photons are exact: only coarser steps add noise of their own.
        rounding = 0.0 if line and line.gain > self.step / 2 else self.step**2 / 12
        floor = max(rounding, _LEAST_NOISE**2)
        has_white_noise = mean > 1.5 * floor
        band, flat_band = correlated_levels(self.view, has_white_noise)
        correlated = bool(band > 2.2 * max(mean, floor))
        if line and has_white_noise:
            line = Line(unit * line.gain, self.centre + unit * line.zero, unit * line.doubt)
            camera = _camera(line, float(np.quantile(self.means, 0.01)), self.lowest, offset)
            if not correlated:
                return camera, False
            if flat_band is not None and flat_band < band / 4:  # it too rises with the signal
                read_noise = max(camera.read_noise**2 * band / mean, unit**2 * flat_band) ** 0.5
                return CameraNoise(camera.gain * band / mean, read_noise, camera.offset), True
        if correlated:
            return GaussianNoise(unit * math.sqrt(band)), True
        model = RicianNoise if kind == "rician" and variance > floor else GaussianNoise
        return model(unit * math.sqrt(max(variance, floor))), False


def _warn_of_defects(channel: _Channel) -> None:
    messages = []
    if channel.saturation is not None:
        messages.append(
            f"{100 * channel.saturated:.2g}% of the pixels are saturated at "
            f"{channel.saturation:g}. They are fitted as lower bounds, so intensities there are "
            "guesses: do not measure them."
        )
    if channel.hot:
        messages.append(
            f"{100 * channel.hot:.2g}% of the pixels are hot or dead: sharper than the PSF allows. "
            "They are left out of the fit and restored from their neighbours."
        )
    for message in messages:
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
    _warn_of_defects(channel)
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
        nonnegative = not _goes_below(channel.images - zero, channel.cells.mean - zero, dark)

    variance = (sigma / channel.unit) ** 2
    spectrum, _ = fit_spectrum(channel.periodogram, variance)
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
        mismatch=mismatch(channel.periodogram, spectrum, variance),
        correlated=correlated,
        mask=channel.mask,
    )
