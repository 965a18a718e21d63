"""The default's convex cost: sum((D x)^2 / variance) / 2, with a variance for each pixel and band.

D is the first difference along each axis, and then the second difference along each.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..model.grid import Grid, Shape
from ..model.operator import Operator, Weight

_UNCHANGED, _FIRST, _SECOND = (0, 1, 0), (0, -1, 1), (1, -2, 1)


def along(axis: int, taps: Sequence[float], others: Sequence[float], ndim: int) -> np.ndarray:
    """One filter for `Grid.stencil`: these taps on one axis, and `others` on the rest."""
    return np.array([[taps if a == axis else others for a in range(ndim)]], np.float32)


@dataclass(frozen=True)
class Differences(Operator):
    grid: Grid
    shift_invariant = True

    @cached_property
    def _taps(self) -> np.ndarray:
        ndim = len(self.grid.shape)
        bands = [
            along(a, taps, _UNCHANGED, ndim) for taps in (_FIRST, _SECOND) for a in range(ndim)
        ]
        return np.concatenate(bands)

    @property
    def input_shape(self) -> Shape:
        return self.grid.shape

    @property
    def output_shape(self) -> Shape:
        return (len(self._taps), *self.grid.shape)

    def forward(self, scene: np.ndarray) -> np.ndarray:
        return self.grid.stencil(scene[None], self._taps, 1, len(self._taps))

    def adjoint(self, image: np.ndarray) -> np.ndarray:
        return self.grid.stencil(image, self._taps[..., ::-1], 1, 1).reshape(self.grid.shape)

    def gram_symbol(self, weight: Weight = 1.0) -> Weight:
        return sum(self.gram_symbols(weight))

    def gram_symbols(self, weight: Weight) -> list[np.ndarray]:
        """The parts of `gram_symbol`, each of which varies along one axis."""
        symbols = self.grid.difference_symbols()
        ones = np.ones((2 * len(symbols), *(1,) * len(symbols)), "f4")
        weights = (weight * ones).reshape(2, -1)
        return [s * (weights[0, a] + s * weights[1, a]) for a, s in enumerate(symbols)]


@dataclass(frozen=True)
class WeightedSquares:
    variances: Sequence[np.ndarray] | np.ndarray  # for each band: floats, or `narrowed` to 16 bits

    @cached_property
    def stacked(self) -> np.ndarray:
        from ..kernels.short_float import widened  # numba is slow to import

        values = np.stack(tuple(self.variances))
        return widened(values) if values.dtype == np.uint16 else values

    def value(self, bands: np.ndarray) -> float:
        return float(np.sum(np.square(np.abs(bands)) / self.stacked, dtype=float)) / 2

    def prox(self, bands: np.ndarray, step: Weight) -> np.ndarray:
        return bands * (self.stacked / (self.stacked + step))


@dataclass(frozen=True)
class Weighting:
    """What a prior chooses for one stage: its cost, and ADMM's rho for each term."""

    cost: Any  # with `value` and `prox`, as `WeightedSquares` has them
    data_rho: Weight
    band_rho: Weight
    sign_rho: Weight = 0.0
    trust: np.ndarray | None = None  # a factor on the data's precision


class NonNegative:
    """The indicator function of scenes without negative values."""

    def prox(self, scene: np.ndarray, step: Weight) -> np.ndarray:
        return np.maximum(scene, 0)
