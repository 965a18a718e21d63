"""Measure a channel: its noise, its zero level, its sign and its spectrum."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import zip_longest

import numpy as np
from scipy import ndimage

from ..model.noise import CameraNoise, GaussianNoise, Noise
from ..model.noise_spectrum import NoiseSpectrum
from .calibration import Calibration, Settings
from .glare import without_glare
from .noise.artefacts import unexplained
from .noise.channel import Channel
from .noise.estimate import estimate_noise
from .spectrum import Periodogram, Spectrum, fit_spectrum, mismatch, rise, sparseness

_LEAST_GIVEN_NOISE = 1e-5  # of the image's standard deviation: float32 holds no more
_OVER_ROUNDING = 2.2  # times its variance: over twice, and past a band's scatter
_DARKEST_PHOTONS = 0.15  # a pixel that saw no photon is not exact
_FAR_FROM_ZERO = 300  # times the range of the image: float32 has 16 bits left for the detail
_HOLE_SIGMAS = 3.0  # a pixel within this of zero may be zero
# A positive scene's hole that is dark in its middle is under this share of the brightness around
# it at one width of the PSF.
_TISSUE = 0.6
_SAMPLED = 20_000  # pixels for a centile


def _goes_below(images: np.ndarray, means: np.ndarray, sigma: float) -> bool:
    """Whether values under zero are more than noise of this size would give."""
    if images.min() >= -sigma:
        return False
    near = min(ndimage.uniform_filter(image, 3).min() for image in images)
    if near < -sigma * (1 + 6 / 3 ** (images[0].ndim / 2)):
        return True
    # By power and not by the mean, which a few spots on a black background hardly lift.
    below, above = (np.sum(np.square(part)) for part in (means.clip(max=0), means.clip(min=0)))
    return bool(below > 0.5 * above or np.quantile(means, 0.05) < -sigma)


def _may_be_signed(images: np.ndarray, psf: np.ndarray, sigma: float) -> bool:
    """Whether noise goes below zero, and so does, or nearly, a narrow hole in bright tissue.

    Blur fills such a hole, so the scene there is lower still, as in an inversion-recovery scan.
    """
    if images.min() > -sigma:
        return False
    bright = _TISSUE * np.quantile(images.ravel()[:: images.size // _SAMPLED | 1], 0.99)
    holes = images < _HOLE_SIGMAS * sigma
    if bright < 3 * _HOLE_SIGMAS * sigma:
        return False
    core = np.nonzero(psf > psf.max() / 2)
    widths = {axis: int(np.ptp(at)) + 1 for axis, at in enumerate(core) if np.ptp(at)}
    for axis, reach in widths.items():
        tissue, open_ = (np.moveaxis(a, axis + 1, 0) for a in (images > bright, holes))
        before, after = np.zeros_like(tissue), np.zeros_like(tissue)
        for k in range(1, reach + 1):
            before[k:] |= tissue[:-k]
            after[:-k] |= tissue[k:]
        open_ &= before & after
        if not holes.any():
            return False
    return len(widths) >= 2


def _noise_of(channel: Channel, offset: float | None) -> tuple[Noise, NoiseSpectrum | None, bool]:
    """The noise, its spectrum, and whether neighbouring pixels share it."""
    found = estimate_noise(
        channel.images, channel.unmeasured, channel.grey_step, channel.centre, channel.unit
    )
    if found.noiseless:
        artefacts = channel.unit**2 * unexplained(channel.periodogram)
        if artefacts > _OVER_ROUNDING * found.variance:
            return GaussianNoise(math.sqrt(artefacts)), None, True
    noise = found.model(channel.cleaned.images, float(np.quantile(channel.means, 0.01)), offset)
    return noise, found.spectrum, found.spectrum is not None


def measure(
    samples: Sequence[np.ndarray],
    psf: np.ndarray,
    settings: Settings,
    origins: Sequence[tuple[int, ...]] = (),
) -> Calibration:
    """Everything but the cost and its level. `origins` place the samples in the camera's maps."""
    each = [settings.at(at, sample.shape) for sample, at in zip_longest(samples, origins)]
    channel = Channel(samples, psf, each)
    noise, offset = settings.noise, settings.offset
    if channel.constant:
        sigma = 1e-3 * abs(channel.centre) or 1.0
        noise, flat = noise or GaussianNoise(sigma), Spectrum(1.0, 1.0)
        return Calibration(noise, offset or 0.0, bool(settings.nonnegative), None, sigma, flat)
    channel.cleaned.warn()
    colour, correlated = None, False
    if noise is None:
        noise, colour, correlated = _noise_of(channel, offset)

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
    if offset is None and not nonnegative and abs(channel.centre) > _FAR_FROM_ZERO * span:
        # So far from zero that float32 would lose the detail, and no floor is within reach.
        offset, nonnegative = channel.centre, False
    offset = offset or 0.0
    zero = (offset - channel.centre) / channel.unit
    if nonnegative is None and not any(np.any(sample < offset) for sample in samples):
        nonnegative = True  # whatever the corrections made of it
    elif nonnegative is None:
        dark = math.sqrt(max(least, float(noise.variance(np.array(offset))))) / channel.unit
        images = channel.images - zero
        np.maximum(images, 0, out=images, where=channel.unmeasured)  # a hole's fill may undershoot
        nonnegative = not _goes_below(images, channel.cell_means - zero, dark)
        if nonnegative and isinstance(noise, GaussianNoise) and settings.offset is None:
            nonnegative = not _may_be_signed(images, psf, dark)
        is_guessed = settings.offset is None and settings.noise is None and offset > 0
        if is_guessed and not nonnegative and (lowest := min(map(np.nanmin, samples))) >= 0:
            offset, nonnegative = float(lowest), True  # it is the guess that is too high

    variance = (sigma / channel.unit) ** 2
    periodogram, weights = channel.periodogram, channel.cell_weights
    if (faded := without_glare(channel.images, variances / channel.unit**2)) is not channel.images:
        periodogram = Periodogram(faded, psf, settings.boundary == "periodic")
        weights = weights * (channel.cell_means < faded.max())
    # The periodogram sees the noise under its window. A few bright spots put that far from the
    # frame's mean, and the difference would pass for a scene with finer detail.
    seen = np.average(variances, weights=weights if len(variances) > 1 else None)
    seen /= channel.unit**2
    sparse = sparseness(periodogram)
    periodogram = periodogram.whitened(colour) if colour else periodogram
    spectrum, _ = fit_spectrum(periodogram, seen)
    return Calibration(
        noise=noise,
        offset=float(offset),
        nonnegative=nonnegative,
        saturation=channel.cleaned.saturation,
        sigma=sigma,
        spectrum=replace(spectrum, amplitude=spectrum.amplitude / variance),
        brightness=(channel.centre - offset) / sigma,
        unevenness=float(np.mean(sigma**2 / variances)),
        least_variance=float(least / sigma**2),
        mismatch=mismatch(periodogram, spectrum, seen),
        rise=0.0
        if colour or correlated
        else rise(periodogram, spectrum, seen),  # noise can mimic it
        sparseness=sparse,
        correlated=correlated,
        noise_spectrum=colour,
        step=channel.grey_step,
        mask=channel.cleaned.mask,
        mask_edge=channel.cleaned.mask_edge,
    )
