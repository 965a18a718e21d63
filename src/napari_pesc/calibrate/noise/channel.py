"""A channel's samples, cleaned of their defects and measured."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ..blanked import masked
from ..calibration import Settings
from ..cleaning import clean
from ..spectrum import Periodogram
from .cells import measure_cells
from .estimate import quantisation_step
from .holes import refill
from .view import view_of

_FEW_HOLES = 2e-4  # of the pixels
_REFILLS = 2  # the first spectrum still has the kinks in it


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
        self.lowest = float(min(image.min() for image in images))
        self.centre = float(np.mean([image.mean() for image in images]))
        largest = max(self.centre - self.lowest, *(image.max() - self.centre for image in images))
        self.constant = largest <= 1e-12 * abs(self.centre)
        if self.constant:
            return
        self.images = np.array([(image - self.centre) / largest for image in images], np.float32)
        spread = math.sqrt(np.mean(np.square(self.images), dtype=float))
        self.images /= spread
        self.unit = float(largest * spread)
        self.step = self.grey_step / self.unit
        periodic = each[0].boundary == "periodic"
        self.periodogram = Periodogram(self.images, psf, periodic)
        for _ in range(_REFILLS if self.unmeasured.mean() - self.cleaned.hot > _FEW_HOLES else 0):
            refill(self.images, self.unmeasured, self.periodogram)
            self.periodogram = Periodogram(self.images, psf, periodic)
        self.view = view_of(self.images, self.unmeasured, psf, periodic, self.periodogram)
        self.cells = measure_cells(self.view)
        self.means = self.centre + self.unit * self.cells.mean
        lone = [(image == self.lowest) & ~masked(image, self.lowest) for image in images]
        self.share_at_lowest = float(np.mean(lone))  # leaving out blanked regions
