"""The width of a PSF."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from .._errors import InputError
from ._checks import PerAxis, per_axis, real_array


def fwhm(psf: ArrayLike, spacing: PerAxis = 1.0) -> tuple[float, ...]:
    """The full width at half maximum along each axis, through the brightest voxel.

    Parameters
    ----------
    psf : array of 1 to 3 axes
        Without a background. It is interpolated between its voxels, and zero beyond them.
    spacing : float or one for each axis
        The voxel size. By default the widths are in pixels.

    Examples
    --------
    >>> [round(width, 2) for width in fwhm(np.ones((3, 9)), spacing=0.1)]
    [0.3, 0.9]
    """
    kernel = real_array("PSF", psf)
    steps = per_axis("spacing", spacing, kernel.ndim)
    if kernel.max() <= 0:
        raise InputError("The PSF has no value above zero, so it has no width.")
    peak = brightest(kernel)
    return tuple(
        float(step * _width(line_through(kernel, peak, axis), peak[axis]))
        for axis, step in enumerate(steps)
    )


def line_through(image: np.ndarray, point: Sequence[int] | np.ndarray, axis: int) -> np.ndarray:
    return image[tuple(slice(None) if a == axis else i for a, i in enumerate(point))]


def brightest(image: np.ndarray) -> tuple[int, ...]:
    """The index of the maximum; of a flat top, the one nearest its middle."""
    top = np.argwhere(image >= image.max() - 1e-9 * abs(image.max()))
    return tuple(int(i) for i in top[np.square(top - top.mean(0)).sum(1).argmin()])


def _width(line: np.ndarray, peak: int) -> float:
    from scipy.interpolate import CubicSpline, PchipInterpolator

    line, peak = np.pad(line / line[peak], 2), peak + 2
    flat_top = np.count_nonzero(line > 1 - 1e-9) > 2 or np.count_nonzero(line) == 1
    curve = (PchipInterpolator if flat_top else CubicSpline)(np.arange(len(line)), line)
    half = curve(peak + np.linspace(-1, 1, 41)).max() / 2
    crossings = curve.solve(half, extrapolate=False)
    return crossings[crossings > peak].min() - crossings[crossings < peak].max()
