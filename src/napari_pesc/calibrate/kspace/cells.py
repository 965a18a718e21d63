"""A scan's level and noise in small cells, from the corners of its acquired k-space.

The corners hold the least anatomy. The variance is a geometric mean of squares, which edges hardly
lift.
"""

from __future__ import annotations

import math
from functools import reduce

import numpy as np
from scipy import ndimage

from ...model.grid import Grid
from ...model.kspace import Acquisition
from ..noise.rician import RAYLEIGH_MEAN, noise_floor

_ROLL_OFF = 0.15  # of the band, so that the probe does not ring
_WEAK_GAIN = 0.05  # a squared gain under which the probe stops undoing the filter
_CELL = {1: 12, 2: 3, 3: 2}  # acquired voxels
_MAP_WIDTH = 3.0  # cells: the variance's logarithm then scatters by about 0.15
_BUSY = 2.0  # times the variance: noise alone seldom reaches it over 3 cells each way
_MAP_RANGE = (0.2, 5.0)  # of the variance: g-factors rarely differ by more than its root
_TYPICAL_WEIGHT = 0.1  # of the channel's variance in the map, against cells that are all usable


def least_tissue(coils: float) -> float:
    """In sigmas. A darker magnitude has less than the noise's variance."""
    return noise_floor(coils) + RAYLEIGH_MEAN


class Cells:
    """Means over cells of a few acquired voxels. Variances are those of the scan's pixels."""

    def __init__(self, image: np.ndarray, missing: np.ndarray, acquisition: Acquisition) -> None:
        self.image, self.acquisition, self.shape = image, acquisition, image.shape
        self.sides = [max(round(_CELL[image.ndim] * size), 1) for size in acquisition.voxel]
        squares = self.squares(1.0)
        self.logs = self.log_variance(squares)
        self.busyness = ndimage.uniform_filter(self.means(squares), 3)
        self.level = self.means(np.abs(image))
        self.around = ndimage.uniform_filter(self.level, 3)
        self.whole = self.means(missing.astype(np.float32)) == 0

    def spread(self) -> np.ndarray:
        """The standard deviation of the pixels' magnitudes within each cell, anatomy included."""
        return np.sqrt(self.means(np.square(np.abs(self.image) - self.on_pixels(self.level))))

    def squares(self, reach: float) -> np.ndarray:
        """Of the corners of this share of the band. On noise their mean is its variance."""
        image, acquisition = self.image, self.acquisition
        grid = Grid(image.shape, complex_valued=np.iscomplexobj(image))
        _, power = acquisition.response(grid)
        places = [np.abs(u) / reach for u in acquisition.places(grid.frequencies())]
        corner = (u ** (4 / image.ndim) * np.clip((1 - u) / _ROLL_OFF, 0, 1) for u in places)
        long = [part for part, n in zip(corner, acquisition.matrix, strict=True) if n * reach > 4]
        probe = reduce(np.multiply, long, np.sqrt(power) / (power + _WEAK_GAIN))
        probe.flat[0] = 0
        passed = float(np.mean(probe * probe * power)) / acquisition.noise_share()
        passed *= 1 + grid.complex_valued
        return np.square(np.abs(grid.filter(image, probe))) / (passed + 1e-30)

    def log_variance(self, squares: np.ndarray) -> np.ndarray:
        # The mean of a normal variable's square over its geometric mean.
        factor = math.exp(np.euler_gamma) * (1 if np.iscomplexobj(self.image) else 2)
        return self.means(np.log(squares * factor + np.float32(1e-20)))

    def means(self, values: np.ndarray) -> np.ndarray:
        for axis, side in enumerate(self.sides):
            starts = np.arange(0, values.shape[axis], side)
            counts = np.diff(starts, append=values.shape[axis]).astype(np.float32)
            values = np.add.reduceat(values, starts, axis)
            values /= counts.reshape(-1, *(1,) * (values.ndim - axis - 1))
        return values

    def usable(
        self, variance: float | np.ndarray, coils: float | None, allowance: float = 1
    ) -> np.ndarray:
        """Where noise of this variance is all there is. `coils` is None unless of a magnitude."""
        quiet = self.whole & (self.busyness < allowance * _BUSY * variance)
        return quiet & (self.level > least_tissue(coils) * np.sqrt(variance)) if coils else quiet

    def variance_map(self, variance: float, anatomy: float, coils: float | None) -> np.ndarray:
        """For each pixel, over the channel's. The more `anatomy` the corners hold, the flatter."""
        typical = variance * (1 + anatomy)
        relative, logs = np.ones_like(self.logs), self.logs - math.log(typical)
        for _ in range(3):
            usable = self.usable(typical * relative, coils).astype(np.float32)
            total, weight = (
                ndimage.gaussian_filter(a, _MAP_WIDTH) for a in (usable * logs, usable)
            )
            relative = np.clip(np.exp(total / (weight + _TYPICAL_WEIGHT)), *_MAP_RANGE)
        return self.on_pixels(relative ** (1 / (1 + anatomy)))

    def on_pixels(self, values: np.ndarray) -> np.ndarray:
        index = (np.arange(n) // side for n, side in zip(self.shape, self.sides, strict=True))
        return values[np.ix_(*index)]
