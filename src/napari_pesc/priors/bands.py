"""From an image to the bands that a cost sees, and back."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ..model.grid import Grid, Shape
from ..model.operator import Operator, Weight
from .protocol import Cost, kernels_of


class Bands(Operator):
    """A cost's filters on a periodic grid.

    `scene` is the part of the grid that counts, as one range for each axis; a negative start
    wraps round. `cut` drops the outputs that read outside it, so that opposite borders of an
    image are not compared with each other. None is the whole grid, wrapping round.
    """

    shift_invariant = True

    def __init__(
        self,
        cost: Cost,
        grid: Grid,
        spacing: tuple[float, ...],
        scene: Sequence[range] | None,
    ) -> None:
        self.grid, self.shape, self.kernels = grid, grid.shape, kernels_of(cost, spacing)
        self._reach = np.max([kernel.shape for kernel in self.kernels], axis=0) // 2
        self.outside: list[tuple[Any, ...]] = []  # indices into the bands
        for band, kernel in enumerate(self.kernels):
            offsets = self._offsets(kernel)
            for axis, inside in enumerate(scene if scene and offsets.size else ()):
                along = offsets[:, axis]
                kept = np.arange(inside.start + along.max(), inside.stop + along.min())
                lost = np.setdiff1d(np.arange(self.shape[axis]), kept % self.shape[axis])
                self.outside.append((band, *[slice(None)] * axis, lost))

    @staticmethod
    def _offsets(kernel: np.ndarray) -> np.ndarray:
        return np.argwhere(kernel) - np.array(kernel.shape) // 2

    def _taps(self, kernel: np.ndarray, sign: int) -> Iterator[tuple[float, tuple[slice, ...]]]:
        """Each weight, and the window of the wrapped image that it multiplies."""
        for weight, offset in zip(kernel[kernel != 0], self._offsets(kernel), strict=True):
            starts = zip(self._reach + sign * offset, self.shape, strict=True)
            yield float(weight), tuple(slice(start, start + n) for start, n in starts)

    def _wrap(self, image: np.ndarray) -> np.ndarray:
        return np.pad(image, [(r, r) for r in self._reach], "wrap")

    @property
    def input_shape(self) -> Shape:
        return self.grid.shape

    @property
    def output_shape(self) -> Shape:
        return (len(self.kernels), *self.shape)

    def forward(self, scene: np.ndarray) -> np.ndarray:
        bands, wrapped = np.zeros((len(self.kernels), *self.shape), scene.dtype), self._wrap(scene)
        for band, kernel in zip(bands, self.kernels, strict=True):
            for weight, window in self._taps(kernel, -1):
                _add(band, weight, wrapped[window])
        return bands

    def adjoint(self, image: np.ndarray) -> np.ndarray:
        scene = np.zeros(self.shape, image.dtype)
        for band, kernel in zip(image, self.kernels, strict=True):
            wrapped = self._wrap(band)
            for weight, window in self._taps(kernel, 1):
                _add(scene, weight, wrapped[window])
        return scene

    def gram_symbol(self, weight: Weight = 1.0) -> Weight:
        return weight * self._power

    @cached_property
    def _power(self) -> np.ndarray:
        return np.asarray(sum(abs(self.grid.transfer(k)) ** 2 for k in self.kernels), np.float32)

    def cut(self, bands: np.ndarray) -> np.ndarray:
        """A copy in which the outputs that read outside the scene are zero."""
        bands = bands.copy()
        for index in self.outside:
            bands[index] = 0
        return bands


def _add(total: np.ndarray, weight: float, values: np.ndarray) -> None:
    if weight == 1:
        total += values
    elif weight == -1:
        total -= values
    else:
        total += weight * values


def subgradient(cost: Cost, bands: np.ndarray) -> np.ndarray:
    """The slope of the cost at `bands`, read off a very short proximal step."""
    size = float(np.linalg.norm(bands)) or 1.0
    rise = abs(cost.value(bands) - cost.value(np.zeros_like(bands)))
    step = float(np.finfo(bands.dtype).eps) ** 0.5 * (size**2 / rise if 0 < rise < np.inf else 1.0)
    return (bands - cost.prox(bands, step)) / step
