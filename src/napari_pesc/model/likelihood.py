"""The data term. A likelihood gives, around each estimate, the `Misfit` that stands for it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from .operator import Crop, Weight

# A clipped pixel is censored: its likelihood is the noise's tail, Phi((y - ceiling) / sigma). From
# 3 sigmas below to 1 above, 0.7 max(1.2 - t, 0)^2 / 2 has the slope of -log Phi(t) to within 0.35.
_TAIL_PRECISION, _TAIL_SHIFT = 0.7, 1.2


@dataclass(frozen=True)
class Misfit:
    """f(y) = sum(precision * abs(y - observed)^2) / 2, over the first corner of y's grid."""

    observed: np.ndarray
    precision: np.ndarray  # 1 / variance; 0 where nothing was measured
    censored: np.ndarray | None = None  # where a y above `observed` costs nothing

    def censoring(self, clipped: np.ndarray | None, variance: np.ndarray | float) -> Misfit:
        """With these pixels, whose noise has this variance, known only to reach their values."""
        if clipped is None:
            return self
        observed = np.where(clipped, self.observed + _TAIL_SHIFT * variance**0.5, self.observed)
        return Misfit(
            observed, np.where(clipped, _TAIL_PRECISION / variance, self.precision), clipped
        )

    def before(self, gain: np.ndarray | None) -> Misfit:
        """f(gain * y), as a function of y. The gain is real and not negative."""
        if gain is None:
            return self
        observed = self.observed / np.where(gain > 0, gain, np.float32(1))
        return Misfit(observed, self.precision * np.square(gain), self.censored)

    def _residual(self, image: np.ndarray) -> np.ndarray:
        residual = self.observed - Crop(image.shape, self.observed.shape).forward(image)
        if self.censored is None:
            return residual
        return np.where(self.censored, np.maximum(residual, 0), residual)

    def value(self, image: np.ndarray) -> float:
        squares = np.square(np.abs(self._residual(image)))
        return float(np.sum(self.precision * squares, dtype=float)) / 2

    def prox(self, image: np.ndarray, step: Weight) -> np.ndarray:
        move = self._residual(image) * (self.precision / (self.precision + 1 / step))
        return image + Crop(image.shape, self.observed.shape).adjoint(move)


class Likelihood(Protocol):
    @property
    def samples(self) -> float:
        """The number of independent real values that were measured."""

    def misfit(self, stage: int, scene: np.ndarray, expected: Callable[[], np.ndarray]) -> Misfit:
        """As a function of A x, around this x. `expected` computes its A x."""

    def release(self) -> None:
        """Let go of what only another stage would need."""
