"""From a frame as it was recorded to an exposure whose forward model holds its flaws, and back."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from .._arrays import result_dtype
from ..calibrate.calibration import Calibration, Settings
from ..calibrate.defects import Defects
from ..calibrate.noise.rician import remove_bias
from ..model.grid import Shape
from ..model.noise import RicianNoise
from .exposure import Exposure

_NEARBY = 5  # pixels whose mean stands for the signal in a variance
# A frame goes below zero if a pixel and a mean of 3 along each axis do so by this many sigmas.
_SIGNED_PIXEL, _SIGNED_MEAN = 4, 5


@dataclass(frozen=True)
class Restoring:
    """Takes an image from the solver's units back to those of the frame."""

    calibration: Calibration
    dtype: np.dtype
    blank: np.ndarray | np.bool_
    kept: np.ndarray  # the frame's values there
    notes: tuple[str, ...]  # sentences on what was corrected

    def __call__(self, image: np.ndarray) -> np.ndarray:
        restored = np.multiply(image, self.calibration.sigma, dtype=self.dtype)
        restored += self.calibration.offset
        if self.kept.size:
            restored[self.blank] = self.kept
        return restored


def prepare(
    frame: np.ndarray,
    psf: np.ndarray,
    settings: Settings,
    calibration: Calibration,
    origin: Shape | None = None,
) -> tuple[Exposure, Restoring]:
    """`origin` is the frame's first voxel in the whole one, if it is a tile."""
    exposure, found = expose(frame, psf, settings.at(origin, frame.shape), calibration)
    exposure = at_depth(exposure, origin[0] if origin else 0)
    notes = (*(settings.lamp.notes if settings.lamp else ()), *found.notes(not settings.tiled))
    blank = found.blank if found.blank.any() else np.False_
    return exposure, Restoring(calibration, result_dtype(frame.dtype), blank, frame[blank], notes)


def at_depth(exposure: Exposure, first: int) -> Exposure:
    """With each plane's own PSF, if they differ. `first` is its first plane in the whole frame."""
    model = exposure.calibration.psf_model
    if model is None or not model.varies_with_depth:
        return exposure
    return replace(exposure, psf_at=lambda plane: model.kernel(first + plane))


def sample_exposure(
    sample: np.ndarray,
    psf: np.ndarray,
    settings: Settings,
    calibration: Calibration,
    origin: Shape | None,
) -> Exposure:
    """For a trial run, with the gains that the sample shows by itself."""
    settings = settings.at(origin, sample.shape)
    settings = settings.with_lamp_of(sample, psf, calibration.mask, calibration.offset)
    return expose(sample, psf, settings, calibration)[0]


def expose(
    frame: np.ndarray, psf: np.ndarray, settings: Settings, calibration: Calibration
) -> tuple[Exposure, Defects]:
    """The frame in the solver's units. The maps and gains of `settings` are cut to the frame."""
    offset, sigma, line = calibration.offset, calibration.sigma, calibration.variance_line()
    found = Defects.of(frame, settings, calibration.mask, calibration.mask_edge, offset, psf)
    found.image -= offset
    found.image /= sigma
    slope, intercept, floor = line or (0.0, 1.0, 1.0)
    step = calibration.step / sigma
    # A single photon is no hot pixel, nor is a single grey level.
    found.find_hot(psf, (slope, intercept, max(floor, slope**2, step**2)), settings)
    found.find_saturated(frame, calibration.saturation, step, settings)
    observed, gain = found.take_image().astype(np.float32), settings.gain()
    if gain is not None:
        observed *= gain
    if isinstance(calibration.noise, RicianNoise):
        remove_bias(observed, calibration.noise.coils)

    precision = np.broadcast_to(np.float32(1), frame.shape)
    if (left_out := found.left_out).any():
        precision = (~left_out).astype(np.float32)
    own, follows_fit = settings.camera.variance, settings.is_default
    if own is not None or (line and not follows_fit):
        usual = np.maximum(slope * ndimage.uniform_filter(observed, _NEARBY) + intercept, floor)
        variance = usual if own is None else np.maximum(usual + own / sigma**2, usual / 4)
        precision = np.divide(precision, variance, dtype=np.float32)
        if follows_fit:  # it divides by the usual variance at its own fit
            precision *= usual
    if calibration.nonnegative and settings.nonnegative is None and _is_signed(observed, line):
        calibration = replace(calibration, nonnegative=False)
    saturated = found.saturated if found.saturated.any() else None
    spacing = settings.relative_spacing(frame.ndim)
    exposure = Exposure(observed, precision, psf, spacing, settings, calibration, saturated, gain)
    return exposure, found


def _is_signed(observed: np.ndarray, line: tuple[float, float, float] | None) -> bool:
    """For a frame unlike those that were calibrated on, which must not be clipped."""
    sigma = math.sqrt(max(line[1:])) if line else 1.0
    return (
        observed.min() < -_SIGNED_PIXEL * sigma
        and ndimage.uniform_filter(observed, 3).min() < -_SIGNED_MEAN * sigma
    )
