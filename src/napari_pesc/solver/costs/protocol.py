"""What a cost has to provide."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol, runtime_checkable

import numpy as np


@runtime_checkable
class Cost(Protocol):
    """A convex cost f(w) = g(bands), where band k is the image w convolved with filter k.

    `bands` has shape (number of filters, *image shape) and is in the image's units.
    """

    def filters(self, spacing: tuple[float, ...]) -> Sequence[np.ndarray]:
        """Small kernels, centred at index n // 2, for voxels of these relative sizes.

        `spacing` has one entry for each image axis, and its smallest entry is 1.
        """

    def value(self, bands: np.ndarray) -> float:
        """g(bands)."""

    def prox(self, bands: np.ndarray, step: float) -> np.ndarray:
        """The u that minimises step * g(u) + |u - bands|^2 / 2, as a new array."""
