"""A channel's samples, cleaned of their defects and measured."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ..calibration import Settings
from ..cleaning import clean
from ..spectrum import Periodogram
from .grey_levels import quantisation_step
from .holes import refill

_FEW_HOLES = 2e-4  # of the pixels
_REFILLS = 2  # the first spectrum still has the kinks in it
_CELL = {1: 16, 2: 6, 3: 4}  # by the number of axes: the side of a cell whose mean has little noise


def _cell_means(image: np.ndarray) -> np.ndarray:
    side = _CELL[image.ndim]
    for _ in range(image.ndim):
        step = min(side, len(image))
        whole = image[: len(image) // step * step].reshape(-1, step, *image.shape[1:])
        image = np.moveaxis(whole.mean(1, dtype=np.float32), 0, -1).copy()
    return image.ravel()


class Channel:
    """The samples, cleaned, about their mean and in units of their standard deviation.

    `each` has the settings for each sample, with the camera's maps cut to it.
    """

    def __init__(
        self, samples: Sequence[np.ndarray], psf: np.ndarray, each: Sequence[Settings]
    ) -> None:
        self.grey_step = quantisation_step(samples)
        self.cleaned = clean(samples, psf, each, self.grey_step)
        images, self.unmeasured = self.cleaned.images, self.cleaned.unmeasured
        lowest = float(min(image.min() for image in images))
        self.centre = float(np.mean([image.mean() for image in images]))
        largest = max(self.centre - lowest, *(image.max() - self.centre for image in images))
        self.constant = largest <= 1e-12 * abs(self.centre)
        if self.constant:
            return
        self.images = np.array([(image - self.centre) / largest for image in images], np.float32)
        spread = math.sqrt(np.mean(np.square(self.images), dtype=float))
        self.images /= spread
        self.unit = float(largest * spread)
        periodic = each[0].boundary == "periodic"
        self.periodogram = Periodogram(self.images, psf, periodic)
        for _ in range(_REFILLS if self.unmeasured.mean() - self.cleaned.hot > _FEW_HOLES else 0):
            refill(self.images, self.unmeasured, self.periodogram)
            self.periodogram = Periodogram(self.images, psf, periodic)
        self.cell_means = np.concatenate([_cell_means(image) for image in self.images], dtype=float)
        self.means = self.centre + self.unit * self.cell_means
        # Of each cell in the periodogram, whose window fades at the borders.
        self.cell_weights = np.tile(_cell_means(self.periodogram.window**2), len(images))
