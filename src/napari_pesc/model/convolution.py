"""Blur: y = h * x on a periodic grid."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .grid import Grid, Shape
from .operator import Operator, Weight


def transfer(kernel: np.ndarray, shape: Shape) -> np.ndarray:
    """The real-FFT transfer function of `kernel`, centred at n // 2, on a periodic grid."""
    return Grid(tuple(shape)).transfer(kernel)


@dataclass(frozen=True)
class Convolution(Operator):
    """Any axes before the grid's are a batch of scenes."""

    grid: Grid
    otf: np.ndarray  # the transfer function, shaped as a spectrum
    shift_invariant = True

    @classmethod
    def of(cls, psf: np.ndarray, grid: Grid) -> Convolution:
        """In single precision, as the solver works."""
        return cls(grid, grid.transfer(psf.astype(np.float32)))

    @property
    def input_shape(self) -> Shape:
        return self.grid.shape

    def forward(self, scene: np.ndarray) -> np.ndarray:
        return self._filtered(scene, self.otf)

    def adjoint(self, image: np.ndarray) -> np.ndarray:
        return self._filtered(image, self.otf.conj())

    def _filtered(self, values: np.ndarray, gain: np.ndarray) -> np.ndarray:
        if values.ndim == len(self.grid.shape):
            return self.grid.filter(values, gain)
        if len(values) == 1:  # saves a copy
            return self._filtered(values[0], gain)[None]
        return np.stack([self._filtered(one, gain) for one in values])

    def gram_symbol(self, weight: Weight = 1.0) -> Weight:
        return weight * (np.square(self.otf.real) + np.square(self.otf.imag))

    def __matmul__(self, inner: Operator) -> Operator:
        if isinstance(inner, Convolution) and inner.grid.shape == self.grid.shape:
            return Convolution(self.grid, self.otf * inner.otf)
        return super().__matmul__(inner)
