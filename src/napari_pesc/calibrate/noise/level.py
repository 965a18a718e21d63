"""The noise's variance, and its line in the signal.

After Ponomarenko et al. (2007) and Colom and Buades (2013): among blocks of like brightness, those
that are flattest at the scene's frequencies show the noise at the others. The choice does not bias
the result, since Gaussian noise is independent between frequencies.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from .blocks import Blocks
from .colour import Colour

_BINS = 8  # of equal count, and as many again of equal width in the root of the signal
_LEAST_BLOCKS = 4  # in a bin, and among its flattest
_LEAST_VALUES = 64  # in a band: a tiny image has no frequencies to spare
_SHARES = 0.5 ** np.arange(6)  # of a bin's blocks, the flattest first
_CHANCE = 1.5  # standard errors
_LOWER = 0.4  # how much of a lower variance is a merit: noise with heavy tails has flat blocks too
_MODEL_ERROR = 0.04  # of a bin's variance: no bin rules the line, however many blocks it has
_SOME_SCENE, _MOST_SCENE = 0.05, 0.4  # of a bin's variance: then it counts half, and not at all
_FAR_ABOVE = 1.7  # times the line: such a bin holds hard edges, which reach all frequencies
_EVEN = 1.5  # sigmas: bins that span less differ mostly by the noise in their blocks' means
# Photon noise raises the variance by this share over the image's range, at so many standard errors.
_LEAST_RISE, _LEAST_SIGNIFICANCE = 0.2, 3.0


@dataclass(frozen=True)
class Line:
    """variance = gain * (signal - zero), with the standard error of `zero`."""

    gain: float
    zero: float
    zero_error: float


def _bins(signal: np.ndarray, least: int) -> list[np.ndarray]:
    """The blocks of each bin of brightness. The extremes, which fix a line, get their own."""
    order = np.argsort(signal)
    root = np.sqrt(signal[order] - signal[order[0]])
    by_width = np.searchsorted(root, np.linspace(0, root[-1], _BINS, endpoint=False))
    by_count = len(order) * np.append(np.arange(_BINS), [0.25, 0.5]) // _BINS
    cuts = [0]
    for cut in np.union1d(by_width, by_count.astype(int)):
        if cuts[-1] + least <= cut <= len(order) - least:
            cuts.append(cut)
    return np.split(order, cuts[1:])


def _scene_share(first: np.ndarray, second: np.ndarray, third: np.ndarray) -> np.ndarray:
    """Of the energy in the first of three bands, if the scene's grows by one factor from band to
    band over a constant noise (Aitken's extrapolation). The factor is taken to be at least 2."""
    rise = np.maximum(second - first, 0)
    return rise**2 / np.maximum(third - second - rise, rise + 1e-30) / (first + 1e-30)


def _points(blocks: Blocks, colour: Colour) -> np.ndarray:
    """For each bin: signal, variance, its relative error, the scene's share of it, and blocks."""
    order = colour.clearest_first
    size = max(len(order) // 4, min(math.ceil(_LEAST_VALUES / len(blocks.energy)), len(order)))
    bands = [order[min(k * size, len(order) - size) :][:size] for k in range(3)]
    energy = blocks.energy / colour.power.astype(np.float32)
    loud = energy[:, order[min(2 * size, len(order) - size) :]]
    activity = loud @ (1 / np.sqrt(loud.mean(0) + 1e-30))
    figures = np.stack([blocks.signal(bands[0]), *(energy[:, band].mean(1) for band in bands)])
    least, points = math.ceil(_LEAST_BLOCKS * blocks.overlap), []
    # Under a filter neighbouring frequencies rise and fall together, so flat means less noise.
    lower = _LOWER if colour.spectrum is None else _LOWER / 3
    for members in _bins(figures[0], least):
        flattest = members[np.argsort(activity[members])]
        counts = np.minimum(np.maximum(_SHARES * len(members), least), len(members)).astype(int)
        sums = np.cumsum(figures[:, flattest], 1, dtype=float)
        signal, first, second, third = sums[:, counts - 1] / counts
        error = np.sqrt(2 / np.maximum(counts / blocks.overlap, 1) / size)
        # From the first band, or from the first two: with less error, but more of the scene.
        variances = np.stack([first, (first + second) / 2]) + 1e-30
        errors = np.outer([1, 0.5**0.5], error)
        second = second * np.exp(-error)  # what chance does not explain
        share = _scene_share(first, second, third)
        shares = np.stack([share, share + np.maximum(second / variances[0] - 1, 0) / 2])
        fault = lower * np.log(variances) + np.log1p(shares) + _CHANCE * errors
        best = np.unravel_index(fault.argmin(), fault.shape)
        error = math.hypot(errors[best], _MODEL_ERROR)
        points.append((signal[best[1]], variances[best], error, shares[best], len(members)))
    return np.array(points).T


def _fit(
    design: np.ndarray, variance: np.ndarray, error: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Least squares in which points far above count little: the values and their covariance."""
    expected, trust = variance, np.ones_like(variance)
    for _ in range(12):
        weighted = design * trust / (error * expected) ** 2
        covariance = np.linalg.pinv(weighted @ design.T, 1e-30, hermitian=True)
        values = covariance @ (weighted @ variance)
        expected = np.maximum(values @ design, variance.min() / 2)
        misfit = (variance / expected - 1) / error
        trust = 1 / (1 + (misfit / np.where(misfit > 0, 3, 6)) ** 2)
        trust /= 1 + (variance / expected / _FAR_ABOVE) ** 8
    return values, covariance


def _line_through(signal: np.ndarray, variance: np.ndarray, error: np.ndarray) -> Line | None:
    if len(signal) < 3 or not np.ptp(signal):
        return None
    above = signal - signal.min()
    (base, gain), covariance = _fit(np.stack([np.ones_like(above), above]), variance, error)
    base = max(base, variance.min() / 2)
    significant = gain > _LEAST_SIGNIFICANCE * math.sqrt(abs(covariance[1, 1]))
    if not significant or gain * above.max() < _LEAST_RISE * base:
        return None
    gradient = np.array([-1 / gain, base / gain**2])
    zero_error = math.sqrt(abs(gradient @ covariance @ gradient))
    return Line(float(gain), float(signal.min() - base / gain), zero_error)


def _line_of_skew(blocks: Blocks, variance: float) -> Line | None:
    """From an even background alone. Photon noise has a third moment of gain * variance, and read
    noise has none, so this gain errs low."""
    chance = math.sqrt(2 / blocks.energy.shape[1])
    empty = blocks.pixels[blocks.energy.mean(1) < variance * (1 + 3 * chance)]
    if not empty.size:
        return None
    means = empty.mean(1, keepdims=True)
    noise = (empty - means) / math.sqrt(variance)
    skew, error = float(np.mean(noise * noise * noise)), math.sqrt(6 * blocks.overlap / empty.size)
    if skew < _LEAST_SIGNIFICANCE * error:
        return None
    gain = skew * math.sqrt(variance)
    return Line(gain, float(means.mean()) - variance / gain, variance / gain * error / skew)


def fit_level(blocks: Blocks, colour: Colour) -> tuple[float, Line | None]:
    """The variance as one number, and its line if it clearly rises with the signal."""
    points = _points(blocks, colour)
    # Sharp spots have energy at all frequencies, but unlike noise not the same at all.
    # A bin between two that hold them does so too, whatever it shows by chance.
    points[3] = np.maximum(points[3], ndimage.median_filter(points[3], 3, mode="mirror"))
    clean = points[3] <= max(_MOST_SCENE, points[3].min())
    clean |= points[1] <= points[1, clean].min()
    signal, variance, error, scene, count = points[:, clean]
    error = np.hypot(error, scene)
    weights = count / (1 + (scene / _SOME_SCENE) ** 2)
    if colour.spectrum is not None:  # it shares its frequencies with edges, which fill some bins
        weights *= variance <= _FAR_ABOVE**2 * np.quantile(variance, 0.25)
    level = float(np.average(variance, weights=weights))
    line = _line_through(signal, variance, error)
    if not clean[-1] and (line is None or np.ptp(signal) < _EVEN * math.sqrt(level)):
        line = _line_of_skew(blocks, level)  # all that is bright is too sharp to show its noise
    return level, line
