"""Telling the raw image of a bead from a kernel that is ready for use."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from ._width import brightest


def looks_measured(psf: ArrayLike) -> bool:
    """Whether a PSF looks like the raw image of a bead, and so should go through `prepare`.

    It does when its peak stands on an offset or on noise, or, in 3-D, lies off centre.
    Computed kernels and motion trails do not.

    Examples
    --------
    >>> from napari_pesc.psf import gaussian
    >>> bead = 5000 * np.pad(gaussian(2), 10)
    >>> looks_measured(bead), looks_measured(bead + 100)
    (False, True)
    """
    kernel = _candidate(psf)
    if kernel is None or not _is_spot(kernel):
        return False
    return sits_on_offset(kernel) or _is_noisy(kernel) or _is_off_centre(kernel)


def sits_on_offset(psf: ArrayLike) -> bool:
    """Whether a compact peak stands on a flat floor that holds a real share of the sum."""
    kernel = _candidate(psf)
    if kernel is None:
        return False
    smooth = ndimage.uniform_filter(kernel, [min(1 + 2 * (n // 12), 5) for n in kernel.shape])
    # The tails of a computed kernel keep falling towards its corners; an offset does not.
    floor, quartile = np.quantile(smooth, [0.02, 0.25])
    if not (0 < 0.05 * kernel.mean() < floor < 0.9 and _is_compact(kernel - floor)):
        return False
    # In a tight crop, haze hides how flat the floor is. Noise still gives the camera away.
    return bool(floor > 0.75 * quartile) or _is_noisy(kernel, 0.05)


def _candidate(psf: ArrayLike) -> np.ndarray | None:
    """The kernel as floats, unless it is too small or too odd to be a bead's image."""
    kernel = np.squeeze(psf)
    if kernel.dtype.kind not in "iuf" or not 1 <= kernel.ndim <= 3 or kernel.size == 0:
        return None
    if min(kernel.shape[-2:]) < 7 or not np.isfinite(kernel).all() or kernel.max() <= 0:
        return None
    return (kernel / kernel.max()).astype(np.float32)


def _is_compact(kernel: np.ndarray) -> bool:
    return bool(np.mean(kernel > kernel.max() / 2) < 0.15)


def _is_spot(kernel: np.ndarray) -> bool:
    """Whether the bright part around the peak is about as long as it is wide, unlike a trail."""
    if kernel.ndim == 1:
        return False
    peak = brightest(kernel)
    plane = kernel[peak[:-2]] - np.median(kernel[peak[:-2]])
    labels, _ = ndimage.label(plane >= 0.4 * plane.max(), np.ones((3, 3)))
    pixels = np.argwhere(labels == labels[peak[-2:]])
    spread = np.linalg.eigvalsh(np.cov(pixels.T, bias=True)) + 1 / 12
    return bool(spread[1] < 3.5**2 * spread[0] and len(pixels) > 5 * np.sqrt(spread.prod()))


def _is_noisy(kernel: np.ndarray, least: float = 1.0) -> bool:
    """Whether the faint part is rough by this share of its level, and not in symmetric rings."""
    if kernel.ndim == 1 or not _is_compact(kernel - kernel.min()):
        return False
    rim = np.ones(kernel.shape, bool)
    height, width = (n // 4 for n in kernel.shape[-2:])
    rim[..., height:-height, width:-width] = False
    curvature = ndimage.laplace(kernel)
    rough = np.abs(curvature[rim])
    faint = np.abs(kernel[rim])
    if np.mean(rough > 0) < 0.75 or faint.sum() < 0.01 * np.abs(kernel).sum():
        return False
    if np.median(rough) < least * np.median(faint):
        return False
    # Odd and even kernels mirror about a pixel or about the edge between two.
    return all(
        np.median(np.abs(curvature - np.roll(curvature[..., ::-1], shift, -1))[rim])
        > 0.5 * np.median(rough)
        for shift in (-1, 0, 1)
    )


def _is_off_centre(kernel: np.ndarray) -> bool:
    if kernel.ndim != 3 or min(kernel.shape) < 7 or not _is_compact(kernel):
        return False
    return bool(np.abs(np.subtract(brightest(kernel), np.array(kernel.shape) // 2)).max() > 1)
