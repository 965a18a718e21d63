"""The noise variance against the signal, in small cells of the frequencies that the blur removes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from ..spectrum import Periodogram, Spectrum

_SIDE = {1: 16, 2: 6, 3: 4}


def _cell_means(image: np.ndarray) -> np.ndarray:
    side = _SIDE[image.ndim]
    for _ in range(image.ndim):
        step = min(side, len(image))
        whole = image[: len(image) // step * step].reshape(-1, step, *image.shape[1:])
        image = np.moveaxis(whole.mean(1, dtype=np.float32), 0, -1).copy()
    return image


@dataclass(frozen=True)
class Cells:
    mean: np.ndarray  # of every cell
    signal: np.ndarray  # the mean of each cell that can be trusted to show the noise
    variance: np.ndarray  # and its noise variance
    pixels: int  # in a cell


def measure_cells(
    samples: Sequence[np.ndarray],
    unmeasured: Sequence[np.ndarray],
    periodograms: Sequence[Periodogram],
    spectrum: Spectrum,
    variance: float,
) -> Cells:
    """`spectrum` and `variance` are a first fit, which tells where noise outweighs signal."""
    first = periodograms[0]
    share = 1 / (1 + first.passed * spectrum.power(first.symbol) / np.float32(variance))
    share = np.maximum(share, 1e-20)
    gain = np.square(np.square(share / share.max()))
    gain.flat[0] = 0
    passed = gain**2
    expected = 2 * passed.sum(dtype=float) - passed[..., 0].sum(dtype=float)
    expected -= passed[..., -1].sum(dtype=float) * (first.shape[-1] % 2 == 0)
    purity = max(passed.sum(dtype=float) / np.sum(passed / share, dtype=float), 0.8)
    weight = _cell_means(first.window**2)

    means, trusted, variances = [], [], []
    for sample, missing, periodogram in zip(samples, unmeasured, periodograms, strict=True):
        residual = fft.irfftn(periodogram.transform * gain, sample.shape)
        variances.append(_cell_means(residual**2) * (purity * sample.size / expected) / weight)
        means.append(_cell_means(sample))
        usable = weight > 0.3 * weight.max()
        # Masked and padded regions are flat, and filled ones smooth: neither shows the noise.
        flat = _cell_means(np.diff(sample, append=sample[..., -1:]) != 0) == 0
        for bad in (flat, _cell_means(missing) > 0) if missing.any() else (flat,):
            for shunned in (ndimage.binary_dilation(bad), bad) if bad.any() else ():
                if np.count_nonzero(usable & ~shunned) >= max(
                    0.1 * np.count_nonzero(usable & ~bad), 1
                ):
                    usable = usable & ~shunned
                    break
        trusted.append(usable)
    mean, keep = np.ravel(means).astype(float), np.ravel(trusted)
    pixels = np.prod(np.minimum(first.shape, _SIDE[len(first.shape)]))
    return Cells(mean, mean[keep], np.ravel(variances)[keep].astype(float), int(pixels))
