"""Keep each region's light. Both corrections are far too smooth to add any detail."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from ..model.cells import binned, enlarged
from .exposure import Exposure

_CELL = 4  # pixels
_WIDTHS = 3  # the averaging's sigma, in rms widths of the PSF's core
# Its least value in pixels. A wider threshold makes objects pay for the background around them, and
# a narrower factor follows the objects themselves: either costs 2% of a dim one's light.
_THRESHOLD_SIGMA, _FACTOR_SIGMA = 4, 12
_ROUNDS, _PRECISION = 6, 1e-3  # of Michelot's iteration: with 3, an object in white noise lost 2%
_MOST_CHANGE = 0.5


class _LocalMean:
    """A Gaussian mean over several widths of the PSF, on a coarse grid."""

    def __init__(self, psf: np.ndarray, least: float) -> None:
        core, self.cell, self.sigmas = np.square(psf), (_CELL,) * psf.ndim, []
        for axis, size in enumerate(psf.shape):
            profile = core.sum(tuple(a for a in range(psf.ndim) if a != axis)) / core.sum()
            width = np.sqrt(profile @ (np.arange(size) - size // 2) ** 2)
            self.sigmas.append(max(_WIDTHS * width, least) / _CELL)

    def __call__(self, image: np.ndarray) -> np.ndarray:
        return self.of_cells(binned(image, self.cell))

    def of_cells(self, cells: np.ndarray) -> np.ndarray:
        return ndimage.gaussian_filter(cells, self.sigmas, truncate=3)


def clipped(scene: np.ndarray, psf: np.ndarray) -> np.ndarray:
    """max(scene - threshold, 0), with the smooth threshold that keeps the local mean.

    A plain clip would turn the noise on a black background into light.
    """
    mean = _LocalMean(psf, _THRESHOLD_SIGMA)
    light, result = mean(scene), np.maximum(scene, 0)
    threshold = np.zeros_like(light)
    for _ in range(_ROUNDS):
        excess = np.maximum(mean(result) - light, 0)
        if np.all(excess <= _PRECISION * light):
            break
        threshold += excess / (mean(result > 0) + 1e-3)
        del result
        result = enlarged(threshold, mean.cell, scene.shape)
        np.maximum(np.subtract(scene, result, out=result), 0, out=result)
    return result


class Light:
    """The account of each cell's light: what the fit has, and what it lacks of the image's."""

    def __init__(self, residual: np.ndarray, exposure: Exposure) -> None:
        self._psf, self._mean = exposure.psf, _LocalMean(exposure.psf, _FACTOR_SIGMA)
        if exposure.gain is not None:
            residual /= exposure.gain
        self._fitted = binned(exposure.flat_fielded - residual, self._mean.cell)
        self._lacking = binned(residual * (exposure.precision > 0), self._mean.cell)

    def clip(self, scene: np.ndarray) -> np.ndarray:
        """`clipped`, with the little light that it still adds taken into account."""
        result = clipped(scene, self._psf)
        added = binned(result, self._mean.cell) - binned(scene, self._mean.cell)
        self._fitted += added
        self._lacking -= added
        return result

    def restored(self, image: np.ndarray, faint: float) -> np.ndarray:
        """With the few photons given back that smoothing takes from each object."""
        mean = self._mean
        share = mean.of_cells(self._lacking) / (np.abs(mean.of_cells(self._fitted)) + faint)
        product = enlarged(1 + share.clip(-_MOST_CHANGE, _MOST_CHANGE), mean.cell, image.shape)
        return np.multiply(product, image, out=product)
