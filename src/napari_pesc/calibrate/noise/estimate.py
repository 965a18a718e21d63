"""The noise of a light detector, from the image alone: a wrong PSF cannot mislead it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...model.noise import CameraNoise, GaussianNoise
from ...model.noise_spectrum import NoiseSpectrum
from .blocks import blocks_of
from .colour import fit_colour, white
from .level import Line, fit_level

_MOST_PIXELS, _ROUGH_PIXELS = 2**19, 2**16  # give the variance to about 1% and 3%
_MOST_CORRELATION = 0.82  # both ways: enlarging twofold by linear interpolation gives 0.75
_BLACK, _SAMPLED = 0.7, 10_000  # the share of the pixels at the lowest value, and how many show it
_NO_BACKGROUND = 0.1  # of the pixels
_FINEST = 0.25  # the quantile of the frequencies that shows the white noise under such a grain
_LEAST_NOISE = 1e-3  # of the image's standard deviation: no PSF is known well enough for more
_OVER_THE_FLOOR = 1.5  # noise under this many times the floor is only rounding
_SLOPE_ERROR = 0.1  # of the fitted gain, as tests/solver/test_noise.py finds it


@dataclass(frozen=True)
class Estimate:
    """The noise of each pixel, in the image's units."""

    variance: float  # the mean over the image
    line: Line | None  # None if the variance does not rise with the signal
    spectrum: NoiseSpectrum | None  # None for white noise
    noiseless: bool = False  # the flattest blocks show no more than rounding

    def variance_line(self) -> tuple[float, float, float]:
        """The slope, intercept and floor of the variance. The floor errs high: it is the mean."""
        if self.line is None:
            return 0.0, 0.0, self.variance
        return self.line.gain, -self.line.gain * self.line.zero, self.variance

    def model(
        self, images: Sequence[np.ndarray], darkest: float, offset: float | None
    ) -> GaussianNoise | CameraNoise:
        """`darkest` is the value of the images' dark regions."""
        if self.line is None:
            return GaussianNoise(math.sqrt(self.variance))
        return _camera(self.line, images, darkest, offset)


def _camera(
    line: Line, images: Sequence[np.ndarray], darkest: float, offset: float | None
) -> CameraNoise:
    """The variance tells only offset - read_noise^2 / gain, so an offset not given is a guess.

    It errs low, since a floor that is too high would clip the scene.
    """
    if offset is None:
        # Under a bright haze the line is followed a long way down, and its slope matters.
        error = math.hypot(line.zero_error, _SLOPE_ERROR * max(darkest - line.zero, 0))
        offset = min(darkest, line.zero - error + 2 * line.gain)
        if offset < 2 * line.zero_error + 3 * line.gain and min(map(np.min, images)) >= 0:
            offset = 0.0
        offset = max(offset, min(darkest, 0.0))  # as when the offset has been subtracted
    elif line.zero > offset + 2 * line.zero_error + 0.3 * line.gain:
        offset = line.zero
    # Haze can hide the read noise from the line, but only read noise goes below the offset.
    fitted, slack = line.gain * (offset - line.zero), 3 * line.gain * line.zero_error
    below = np.concatenate([image[image < offset] for image in images]) - offset
    seen = float(np.sum(below**2)) / max(len(below), 1)
    return CameraNoise(line.gain, math.sqrt(max(fitted, min(seen, fitted + slack), 0)), offset)


def _is_texture(spectrum: NoiseSpectrum, line: Line | None, blanked: float) -> bool:
    """Whether an even grain is likelier the specimen's than filtered noise.

    Once the background is blanked, the flattest blocks are tissue.
    """
    too_smooth = min(spectrum.correlations()[-2:]) > _MOST_CORRELATION
    return too_smooth or (blanked > _NO_BACKGROUND and line is None)


def estimate_noise(
    samples: np.ndarray,
    unmeasured: np.ndarray,
    step: float,
    centre: float = 0.0,
    unit: float = 1.0,
    most_pixels: int = _MOST_PIXELS,
) -> Estimate:
    """The samples are (image - `centre`) / `unit`, with a mean of 0 and a deviation of 1.

    `step` is that of the image's grey levels.
    """
    blocks, step = blocks_of(samples, unmeasured, most_pixels), step / unit
    floor = max(step**2 / 12, _LEAST_NOISE**2)
    if not blocks.energy.any():
        return Estimate(unit**2 * floor, None, None, noiseless=True)
    some = samples.ravel()[:: samples.size // _SAMPLED | 1]
    # Where the background has no photon at all, even the flattest noisy blocks hold the scene.
    is_black = np.mean(some == some.min()) > _BLACK
    colour = white(blocks) if is_black else fit_colour(blocks, _OVER_THE_FLOOR * floor)
    variance, line = fit_level(blocks, colour)
    if colour.spectrum and _is_texture(colour.spectrum, line, float(unmeasured.mean())):
        finest = float(np.quantile(np.median(blocks.energy, 0), _FINEST))
        return Estimate(unit**2 * max(finest, floor), None, None, noiseless=True)
    if line:
        variance = max(variance, -line.gain * line.zero)
        if line.gain > step / 2:  # counts of single photons are exact, and have no rounding error
            floor = _LEAST_NOISE**2
        line = Line(unit * line.gain, centre + unit * line.zero, unit * line.zero_error)
    if variance <= _OVER_THE_FLOOR * floor:
        return Estimate(unit**2 * max(variance, floor), None, None, noiseless=True)
    return Estimate(unit**2 * variance, line, colour.spectrum)


def rough_noise(image: np.ndarray, step: float = 0.0) -> Estimate:
    """From a part of the image, in a few milliseconds. Pixels that are not finite are left out."""
    while image.ndim > 3:
        image = image[len(image) // 2]
    finite = np.isfinite(image)
    values = image.ravel()[:: image.size // _ROUGH_PIXELS | 1]
    values = values[np.isfinite(values)].astype(float)
    if not values.size or not (largest := float(np.abs(values).max())) or not np.ptp(values):
        return Estimate(step**2 / 12, None, None, noiseless=True)
    values /= largest
    centre, unit = largest * float(values.mean()), largest * float(values.std())
    samples = np.where(finite, (image - centre) / unit, 0).astype(np.float32)
    return estimate_noise(samples[None], ~finite[None], step, centre, unit, _ROUGH_PIXELS)


def rough_sigma(image: np.ndarray) -> float:
    """The noise's rms over the image: too high among hard edges, and 0 for a constant image."""
    return math.sqrt(rough_noise(image).variance)
