"""How the noise's power is spread over the frequencies, where neighbouring pixels share it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

_SIDE = 32  # of the grid of frequencies that gives the mean: exact to rounding for so few lags


def cosines(lags: Sequence[int], frequencies: Sequence[np.ndarray]) -> np.ndarray:
    """The product over the axes of cos(2 pi lag f)."""
    waves = (np.cos(2 * math.pi * k * f) for k, f in zip(lags, frequencies, strict=True))
    return reduce(np.multiply, waves)


@dataclass(frozen=True)
class NoiseSpectrum:
    """log power(f) = constant + sum of coefficient * cosines(lags, f): a short cepstrum.

    So the power is smooth and positive, and the filter that whitens it is short.
    """

    lags: tuple[tuple[int, ...], ...]  # for each term, in pixels along each axis of the frame
    coefficients: tuple[float, ...]

    def power(self, frequencies: Sequence[np.ndarray]) -> np.ndarray:
        """At cycles for each pixel along each axis. Its mean over all frequencies is 1."""
        return self._shape(frequencies) / self._mean

    def correlations(self) -> tuple[float, ...]:
        """Between neighbouring pixels, along each axis."""
        power = self.power(self._grid)
        return tuple(float(np.mean(power * np.cos(2 * math.pi * f))) for f in self._grid)

    def _shape(self, frequencies: Sequence[np.ndarray]) -> np.ndarray:
        terms = zip(self.lags, self.coefficients, strict=True)
        return np.exp(sum(size * cosines(lags, frequencies) for lags, size in terms))

    @property
    def _grid(self) -> tuple[np.ndarray, ...]:
        return np.ix_(*[np.fft.fftfreq(_SIDE)] * len(self.lags[0]))

    @cached_property
    def _mean(self) -> float:
        return float(self._shape(self._grid).mean())
