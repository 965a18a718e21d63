"""A speck or a bead that outshines the specimen must not set the figures of the whole channel."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from ..model.cells import binned, coverage, enlarged

_CELL = {1: 16, 2: 6, 3: 4}  # pixels
# No place counts for more than so many times the energy of detail at this quantile of the cells,
# unless more than a few places are so bright.
_MOST, _QUANTILE, _FEW = 300.0, 0.9, 4
# Bright places are the specimen if they fill more than this share, or if the other cells have less
# than this energy over their noise's.
_LARGEST, _OVER_NOISE = 0.2, 1.5


def without_glare(images: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """The samples, faded to their median around such places, or themselves if there are none."""
    if (weights := fading(images, variances)) is None:
        return images
    median = np.median(images.ravel()[:: images.size // 10_000 | 1])
    return median + weights * (images - median)


def fading(images: np.ndarray, variances: np.ndarray) -> np.ndarray | None:
    """Weights that fall from 1 to 0 around such places, if there are any.

    `variances` are those of the noise in different places.
    """
    shape = images.shape[1:]
    cell, pair = (_CELL[len(shape)],) * len(shape), (2,) * len(shape)
    if min(shape) < 2 or images[0].size < 100 * np.prod(cell):
        return None
    energies = np.array([_energy(image, pair, cell) for image in images])
    around = (1, *[5] * len(shape))
    peaks = np.sort(energies[ndimage.maximum_filter(energies, around) == energies])
    high = max(np.quantile(energies, _QUANTILE), peaks[-_FEW - 1 :][0])
    glaring = ndimage.maximum_filter(energies > _MOST * high, around)
    if not 0 < glaring.mean() < _LARGEST:
        return None
    noise = np.mean(variances, where=variances <= np.quantile(variances, _QUANTILE))
    if np.mean(np.minimum(energies, high), where=~glaring) < _OVER_NOISE * noise:
        return None
    kept = 1 - ndimage.gaussian_filter(glaring.astype(np.float32), (0, *[0.6] * len(shape)))
    return np.square([enlarged(cells, cell, shape) for cells in kept])


def _energy(image: np.ndarray, pair: tuple[int, ...], cell: tuple[int, ...]) -> np.ndarray:
    """Of the steps between blocks of two pixels each way. Noise gives its variance."""
    blocks = binned(image, pair) / coverage(image.shape, pair)
    squares = np.square(np.diff(blocks, append=blocks[..., -1:])) * 2.0 ** (image.ndim - 1)
    return binned(squares, tuple(n // 2 for n in cell))
