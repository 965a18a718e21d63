"""A PSF on another grid."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from ._checks import PerAxis, per_axis, real_array, require_affordable, unit_sum


def resample(psf: ArrayLike, psf_spacing: PerAxis, spacing: PerAxis) -> np.ndarray:
    """The PSF on pixels of another size, each holding the light that falls on it.

    Parameters
    ----------
    psf : array of 1 to 3 axes
        Its centre, index ``n // 2``, stays the centre.
    psf_spacing, spacing : float or one for each axis
        The pixel size that it has and the one it should have, in the same unit.

    Returns
    -------
    ndarray
        Covering the same extent and summing to 1.

    Examples
    --------
    >>> resample(np.ones(9), 0.1, 0.3).round(3).tolist()
    [0.333, 0.333, 0.333]
    """
    kernel = real_array("PSF", psf)
    steps = per_axis("spacing", spacing, kernel.ndim)
    steps /= per_axis("PSF's spacing", psf_spacing, kernel.ndim)
    require_affordable(np.ceil(kernel.shape / steps))
    for axis in np.argsort(-steps):  # shrink first
        if abs(steps[axis] - 1) > 1e-6 and kernel.shape[axis] > 1:
            kernel = _rebin(kernel.swapaxes(0, axis), steps[axis]).swapaxes(0, axis)
    return unit_sum(np.ascontiguousarray(kernel))


def _rebin(kernel: np.ndarray, step: float) -> np.ndarray:
    """Interpolate the running sum along the first axis, which keeps the light where it was."""
    from scipy.interpolate import CubicHermiteSpline, CubicSpline

    edges = np.arange(len(kernel) + 1) - len(kernel) // 2 - 0.5
    zero = np.zeros_like(kernel[:1])
    running = np.concatenate([zero, kernel.cumsum(0)])
    slopes = CubicSpline(edges, running)(edges, 1)
    signed = kernel.min() < 0
    if not signed:  # Hyman's limit: no negative lobes where there were none
        padded = np.concatenate([kernel[:1], kernel, kernel[-1:]])
        slopes = np.clip(slopes, 0, 3 * np.minimum(padded[1:], padded[:-1]))
    half = max(int(np.ceil(-edges[0] / step - 0.5 - 1e-9)), 0)
    new_edges = np.clip(step * (np.arange(-half, half + 2) - 0.5), edges[0], edges[-1])
    rebinned = np.diff(CubicHermiteSpline(edges, running, slopes)(new_edges), axis=0)
    return rebinned if signed else np.maximum(rebinned, 0)
