"""The scene's power spectrum and the white noise under it, fitted through the blur."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy import special

from ..model.convolution import transfer
from ..model.grid import Grid, Shape, as_volume, fast_length
from ..model.noise_spectrum import NoiseSpectrum

KNEE = 1e-3  # of the Laplacian's symbol: the power law ends at a period of 200 pixels
_MOST_FREQUENCIES = 60_000  # enough to fix four numbers to under a percent
_CLEARLY_PASSED = 0.05  # of the blur's greatest squared gain: there the scene's power can be read
# A weak prior about a natural image's spectrum settles what the data leave open, as in a tiny or a
# featureless image. In order: log amplitude, exponent, decay and log noise variance.
_TYPICAL_EXPONENT, _TYPICAL_DECAY = 1.5, 0.1
_PRIOR_PRECISIONS = np.array([0.01, 4.0, 2.0, 0.05])
_COLOUR_ERROR = 1.25  # a fitted spectrum of the noise can be too low by this factor in some band
_CLEARLY_ABOVE = 2.0  # times the noise
_THINNEST, _MOST_BAND, _STEEPEST = 12, 0.5, 2.2  # pixels, a share of the symbol, an exponent
_PINNED = 1e12  # the precision of a value that may not move
_FIT_RANGES = np.array([(-60, 12), (-_TYPICAL_EXPONENT, 2.5), (-_TYPICAL_DECAY, 3.0), (-40, 40)])


def laplacian_symbol(shape: tuple[int, ...]) -> np.ndarray:
    """Minus the Laplacian's transfer function on a real-FFT grid.

    It counts in voxels whatever their size, as in training. Micrometres lost up to 4.6 dB.
    """
    return reduce(np.add, Grid(tuple(shape)).difference_symbols())


def _taper(size: int) -> np.ndarray:
    """A window that fades out at each end, over at most 16 pixels."""
    depth = np.minimum(np.arange(size), np.arange(size)[::-1]) + 0.5
    return np.sin(np.pi / 2 * np.minimum(depth / min(16, size / 2), 1)) ** 2


def _outer(sides: Sequence[np.ndarray]) -> np.ndarray:
    return reduce(np.multiply.outer, [side.astype(np.float32) for side in sides])


def _transform(samples: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """`scipy.fft.rfftn` of each sample, padded to this shape, in single precision."""
    from ..kernels.fourier import spectra_of  # numba is slow to import

    padded = np.zeros((len(samples), *shape), np.float32)
    padded[tuple(map(slice, samples.shape))] = samples
    spectra = spectra_of(padded.reshape(len(samples), *as_volume(padded[0]).shape))
    return spectra.reshape(*padded.shape[:-1], -1)


def _inverse(transform: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    from ..kernels.fourier import volumes_of

    spectra = transform.reshape(len(transform), *as_volume(transform[0]).shape)
    return volumes_of(spectra, shape[-1]).reshape(-1, *shape)


def _windowed_squared_otf(psf: np.ndarray, sides: Sequence[np.ndarray], shape: Shape) -> np.ndarray:
    """abs(H)^2 as a periodogram under the window sees it, with its zeros partly filled.

    From the PSF's autocorrelation, since wrapping a large PSF itself would skip peaks of abs(H).
    """
    reach = [min(k, len(w)) - 1 for k, w in zip(psf.shape, sides, strict=True)]
    room = [fast_length(k + r) for k, r in zip(psf.shape, reach, strict=True)]
    lags = [np.arange(-r, r + 1) for r in reach]
    overlaps = [np.correlate(np.pad(w, r), w) / (w @ w) for w, r in zip(sides, reach, strict=True)]
    spectrum = _transform(psf[None], room)
    itself = _inverse(np.multiply(spectrum, spectrum.conj(), out=spectrum), room)[0]
    return np.abs(transfer(itself[np.ix_(*lags)] * _outer(overlaps), shape))


@dataclass(frozen=True)
class Spectrum:
    """The scene's power, amplitude * exp(-decay * L) / L^exponent, L the Laplacian's symbol."""

    amplitude: float
    exponent: float
    decay: float = 0.0

    def power(self, symbol: np.ndarray) -> np.ndarray:
        shape = np.exp(-self.exponent * np.log(symbol + KNEE) - self.decay * symbol)
        return self.amplitude * shape

    def inverse_power(self, symbol: np.ndarray) -> np.ndarray:
        """1 / power, kept within what float32 can add to a squared gain."""
        logarithm = self.exponent * np.log(symbol + KNEE) + self.decay * symbol
        return np.exp(np.clip(logarithm - math.log(self.amplitude), -28, 40))


class Periodogram:
    """The power of a stack of samples, in bins of like frequency and like blur.

    The rows of `bins` are the count, the mean power, the mean of abs(H)^2, the mean of the
    Laplacian's symbol, and the power from its mean logarithm, which a few peaks do not sway.
    """

    def __init__(self, samples: np.ndarray, psf: np.ndarray, periodic: bool) -> None:
        own, self.axes = samples.shape[1:], tuple(range(1, samples.ndim))
        # The window fades to zero, so a few more zeros only make the transforms quicker.
        self.shape = own if periodic else tuple(map(fast_length, own))
        sides = [np.ones(n) if periodic else _taper(n) for n in own]
        self.window = _outer(sides)
        total = np.sum(samples * self.window, self.axes, dtype=float, keepdims=True)
        mean = (total / np.prod([w.sum() for w in sides])).astype(samples.dtype)
        self.transform = self.transformed((samples - mean).astype(np.float32, copy=False))
        if periodic:
            self.squared_otf = np.abs(transfer(psf.astype(np.float32), own)) ** 2
        else:
            self.squared_otf = _windowed_squared_otf(psf, sides, self.shape)
        self.symbol = laplacian_symbol(self.shape)

        self._energy = np.float32(np.prod([w @ w for w in sides]))
        self.bins = self._binned()
        self.noise_margin = 1.0  # power under this many times the noise is not taken for scene

    def whitened(self, noise: NoiseSpectrum) -> Periodogram:
        """As if samples and blur had gone through the filter that makes this noise white."""
        other, power = copy.copy(self), noise.power(Grid(self.shape).frequencies()).astype("f4")
        other.transform, other.squared_otf = (
            self.transform / np.sqrt(power),
            self.squared_otf / power,
        )
        other.bins, other.noise_margin = other._binned(), _COLOUR_ERROR
        return other

    def _binned(self) -> np.ndarray:
        samples = len(self.transform)
        # A stride that shares no factor with the shape meets every row and column of frequencies.
        stride = self.squared_otf.size // _MOST_FREQUENCIES + 1
        while math.gcd(stride, self.squared_otf.size) > 1:
            stride += 1
        squared_otf, symbol = self.squared_otf.ravel()[1::stride], self.symbol.ravel()[1::stride]
        values = self.transform.reshape(samples, -1)[:, 1::stride]
        power = np.abs(values) ** 2 / self._energy
        frequency = (4 * np.log(symbol / KNEE + 1)).astype(np.intp)
        bins = 64 * frequency + (
            -1.5 * np.log((squared_otf / max(squared_otf.max(initial=0), 1)).clip(1e-14))
        ).astype(np.intp)
        count = np.bincount(bins)
        used = count > 0
        power = power.mean(0)  # before the logarithm, which a blank sample would rule
        columns = power, squared_otf, symbol, np.log(power + 1e-30)
        means = [np.bincount(bins, column)[used] / count[used] for column in columns]
        means[3] = np.exp(means[3] - special.digamma(samples)) * samples
        share = self.window.size / math.prod(self.shape)  # of the frequencies that are independent
        return np.stack([samples * share * count[used], *means])

    def transformed(self, samples: np.ndarray) -> np.ndarray:
        return _transform(samples * self.window, self.shape)

    def samples_of(self, transform: np.ndarray) -> np.ndarray:
        """They are still under the window."""
        return _inverse(transform, self.shape)[:, *map(slice, self.window.shape)]


def fit_spectrum(
    periodogram: Periodogram, variance: float | None = None, may_rise: bool = False
) -> tuple[Spectrum, float]:
    """The Whittle fit of abs(H)^2 * spectrum + variance. A given variance is kept."""
    count, power, squared_otf, symbol, _ = periodogram.bins
    if not power.any():
        return Spectrum(variance or 1.0, 1.0), variance or 0.0
    power = np.maximum(power, 1e-16 * power.max())
    design = np.stack([np.ones_like(symbol), -np.log(symbol + KNEE), -symbol, 0 * symbol])
    noise = variance * periodogram.noise_margin if variance else float(np.quantile(power, 0.1))
    clear = squared_otf >= _CLEARLY_PASSED * squared_otf.max()
    scene = np.maximum(power - noise, noise) / (squared_otf + 1e-30)
    # A frame no larger than the PSF sees almost none of the scene's power, and must not guess it.
    scene = np.minimum(scene, 100 * power.max())
    height = np.median((np.log(scene) - _TYPICAL_EXPONENT * design[1])[clear])
    start = np.array([height, _TYPICAL_EXPONENT, _TYPICAL_DECAY, np.log(noise)])
    low, high = start + _FIT_RANGES.T
    low[2] = -high[2] if may_rise else low[2]
    stiffness = _PRIOR_PRECISIONS + np.array([0, 0, 0, 0 if variance is None else _PINNED])

    def parts(theta: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        signal = squared_otf * np.exp(theta @ design)
        total = signal + np.exp(theta[3])
        loss = count @ (np.log(total) + power / total) + stiffness @ (theta - start) ** 2 / 2
        return signal, total, float(loss)

    # Fisher scoring. scipy's L-BFGS-B finds the same values in twice the time, and wakes BLAS's
    # threads, whose spinning slowed a whole small run by about a tenth.
    theta = start
    signal, total, loss = parts(theta)
    for _ in range(60):
        slope = design * signal / total
        slope[3] = np.exp(theta[3]) / total
        descent = slope @ (count * (power / total - 1)) - stiffness * (theta - start)
        free = ~((theta <= low) & (descent < 0) | (theta >= high) & (descent > 0))
        information = (slope * count) @ slope.T + np.diag(stiffness + _PINNED * ~free)
        step = np.linalg.solve(information, descent)
        step /= max(1.0, np.abs(step).max() / 2)
        for _ in range(12):
            trial = np.clip(theta + step, low, high)
            signal, total, trial_loss = parts(trial)
            if trial_loss <= loss:
                break
            step /= 2
        gain, theta, loss = loss - trial_loss, trial, trial_loss
        if gain < 1e-3:
            break
    spectrum = Spectrum(float(np.exp(theta[0])), float(theta[1]), float(theta[2]))
    return spectrum, variance or float(np.exp(theta[3]))


def mismatch(periodogram: Periodogram, spectrum: Spectrum, variance: float) -> float:
    """The mean log excess of power over the fit, where the PSF should leave little of the scene.

    It is near zero for the right PSF, and grows when the PSF is too wide.
    """
    count, _, squared_otf, symbol, power = periodogram.bins
    excess = np.log(power / (squared_otf * spectrum.power(symbol) + variance)) - 2.5 / np.sqrt(
        count
    )
    return float((count * (squared_otf < 0.1)) @ np.maximum(excess, 0) / max(count.sum(), 1))


def rise(periodogram: Periodogram, spectrum: Spectrum, variance: float) -> float:
    """How far the scene's log power would have to bend upwards, within the band above the noise.

    No scene's does, so the PSF is too wide. The noise's level is free, so that its error cannot
    pass for this.
    """
    if spectrum.decay > _TYPICAL_DECAY or min(periodogram.shape) < _THINNEST:
        return 0.0
    free, level = fit_spectrum(periodogram, may_rise=True)
    _, _, squared_otf, symbol, _ = periodogram.bins
    seen = symbol[squared_otf * free.power(symbol) > _CLEARLY_ABOVE * max(level, variance)]
    edge = float(seen.max(initial=0))
    # Aliasing bends a spectrum that the blur does not end, and leakage one that is this steep.
    if edge > _MOST_BAND * symbol.max() or max(free.exponent, spectrum.exponent) > _STEEPEST:
        return 0.0
    return max(-free.decay, 0.0) * edge


def sparseness(periodogram: Periodogram) -> float:
    """The kurtosis of the fine detail over that of noise: 1 for a texture, 30 for a few spots."""
    band = periodogram.symbol * np.exp(-1.2 * periodogram.symbol)
    detail = periodogram.samples_of(periodogram.transform * band)

    def kurtosis(values: np.ndarray) -> float:
        squares = np.square(values).ravel()
        return float(np.mean(np.square(squares)) / (np.mean(squares, dtype=float) ** 2 + 1e-60))

    return max(kurtosis(detail) / kurtosis(periodogram.window) / 3, 1.0)
