"""What the noise of one pixel is, given the signal there. All values are in image units."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from .._errors import InputError


def _require(name: str, value: float, *, may_be_zero: bool = False) -> None:
    if not math.isfinite(value) or value < 0 or (value == 0 and not may_be_zero):
        bound = "zero or more" if may_be_zero else "above zero"
        raise InputError(f"The noise's {name} is {value}. Give a finite number {bound}.")


@dataclass(frozen=True)
class GaussianNoise:
    """Noise of the same standard deviation `sigma` everywhere."""

    sigma: float

    def __post_init__(self) -> None:
        _require("sigma", self.sigma)

    def variance(self, signal: np.ndarray) -> np.ndarray:
        """The variance of pixels whose noise-free values are `signal`."""
        return np.broadcast_to(np.float64(self.sigma) ** 2, np.shape(signal))

    def __str__(self) -> str:
        return f"Gaussian noise, sigma {self.sigma:.3g}"


@dataclass(frozen=True)
class CameraNoise:
    """Photon noise at `gain` counts a photon above `offset`, plus `read_noise` counts rms."""

    gain: float
    read_noise: float = 0.0
    offset: float = 0.0

    def __post_init__(self) -> None:
        _require("gain", self.gain)
        _require("read noise", self.read_noise, may_be_zero=True)
        if not math.isfinite(self.offset):
            raise InputError(f"The camera offset is {self.offset}. Give a finite number.")

    def variance(self, signal: np.ndarray) -> np.ndarray:
        """The variance of pixels whose noise-free values, offset included, are `signal`."""
        photons = np.maximum(np.subtract(signal, self.offset, dtype=np.float64), 0)
        return self.gain * photons + self.read_noise**2

    def __str__(self) -> str:
        return (
            f"camera noise, gain {self.gain:.3g}, read noise {self.read_noise:.3g}, "
            f"offset {self.offset:.4g}"
        )


@dataclass(frozen=True)
class RicianNoise:
    """The magnitude of a complex signal with Gaussian noise `sigma` in each part, as in MRI.

    With more `coils` it is the root of the sum of their squares, which has a non-central chi
    distribution. Coils whose noise is correlated count as fewer, so the number need not be whole.
    """

    sigma: float
    coils: float = 1

    def __post_init__(self) -> None:
        _require("sigma", self.sigma)
        if not 1 <= self.coils <= 1024:
            raise InputError(f"The noise has {self.coils} coils. Give a number from 1 to 1024.")
        if self.coils == 1:  # settings and journals store `vars`, and stay the same for one coil
            del vars(self)["coils"]

    def mean(self, signal: np.ndarray) -> np.ndarray:
        """The expected magnitude, which lies above a weak `signal`."""
        from scipy.special import hyp1f1, poch

        squares = np.square(np.divide(signal, self.sigma, dtype=np.float64))
        # sqrt(2) Gamma(N + 1/2) / Gamma(N) 1F1(-1/2; N; -A^2 / 2). scipy's 1F1 overflows for many
        # coils, and there the expansion about the mean square is good to five digits.
        if self.coils < 40:
            series = hyp1f1(-0.5, self.coils, -squares / 2)
            return self.sigma * math.sqrt(2) * poch(self.coils, 0.5) * series
        total = squares + 2 * self.coils
        return self.sigma * np.sqrt(total - 1 + self.coils / total)

    def variance(self, signal: np.ndarray) -> np.ndarray:
        """The variance of pixels whose noise-free values are `signal`."""
        # Far above the noise the variance is sigma^2, and the difference would lose its digits.
        signal = np.minimum(np.abs(signal, dtype=np.float64), 1e3 * self.sigma)
        return 2 * self.coils * self.sigma**2 + signal**2 - self.mean(signal) ** 2

    def __str__(self) -> str:
        if self.coils == 1:
            return f"Rician noise, sigma {self.sigma:.3g}"
        return f"non-central chi noise of {self.coils:.3g} coils, sigma {self.sigma:.3g}"


Noise = GaussianNoise | CameraNoise | RicianNoise
