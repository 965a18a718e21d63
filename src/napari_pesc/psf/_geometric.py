"""Kernels given by a shape and a size: in pixels, or in the unit of `spacing`."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import reduce

import numpy as np

from .._errors import InputError
from ._checks import PerAxis, dimensions, finite, per_axis, positive, require_affordable, unit_sum

FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))


def separable(profiles: Sequence[np.ndarray]) -> np.ndarray:
    require_affordable([len(profile) for profile in profiles])
    return unit_sum(reduce(np.multiply.outer, profiles))


def offsets(reach: np.ndarray) -> list[np.ndarray]:
    """For each axis, the whole offsets from the centre out to `reach`."""
    require_affordable(2 * np.floor(reach) + 1)
    return [np.arange(-int(r), int(r) + 1, dtype=float) for r in reach]


def _touched(half_width: np.ndarray) -> list[np.ndarray]:
    return offsets(np.maximum(np.ceil(half_width - 0.5 - 1e-9), 0))


def gaussian(
    sigma: PerAxis | None = None,
    *,
    fwhm: PerAxis | None = None,
    spacing: PerAxis = 1.0,
    ndim: int | None = None,
) -> np.ndarray:
    """A Gaussian out to four sigmas: the kernel of `scipy.ndimage.gaussian_filter`.

    Parameters
    ----------
    sigma, fwhm : float or one for each axis
        The standard deviation or the full width at half maximum; give one of the two.
        Zero leaves an axis unblurred.
    spacing : float or one for each axis
        The pixel size, in the unit of the width. By default widths are in pixels.
    ndim : int, optional
        The number of axes when all values are single numbers: 2 by default.

    Returns
    -------
    ndarray
        Odd along each axis, summing to 1.

    Examples
    --------
    >>> gaussian(sigma=(2, 1.5, 1.5)).shape
    (17, 13, 13)
    """
    width = fwhm if sigma is None else sigma
    if width is None or (sigma is not None and fwhm is not None):
        raise InputError("A Gaussian needs one width. Give either sigma or fwhm.")
    ndim = dimensions(ndim, width, spacing)
    name, factor = ("FWHM", FWHM_PER_SIGMA) if sigma is None else ("sigma", 1.0)
    sigmas = per_axis(name, width, ndim, may_be_zero=True) / factor
    sigmas /= per_axis("spacing", spacing, ndim)
    axes = zip(offsets(4 * sigmas + 0.5), sigmas, strict=True)
    return separable([np.exp(-0.5 * (x / (s or 1)) ** 2) for x, s in axes])


def box(size: PerAxis, *, spacing: PerAxis = 1.0, ndim: int | None = None) -> np.ndarray:
    """A uniform blur over a centred box.

    Parameters
    ----------
    size : float or one for each axis
        The box's sides. One that is not an odd number of pixels covers its end pixels in
        part, so that the blur shifts nothing.
    spacing, ndim
        As for `gaussian`.

    Examples
    --------
    >>> box(9).shape
    (9, 9)
    >>> box(2, ndim=1).tolist()
    [0.25, 0.5, 0.25]
    """
    ndim = dimensions(ndim, size, spacing)
    half = per_axis("size", size, ndim, may_be_zero=True) / per_axis("spacing", spacing, ndim) / 2
    axes = zip(_touched(half), half, strict=True)
    return separable([np.clip(h + 0.5 - np.abs(x), 0, 1) for x, h in axes])


def disk(radius: float, *, spacing: PerAxis = 1.0) -> np.ndarray:
    """The 2-D blur of a defocused lens: each pixel holds its share of a uniform disk.

    Parameters
    ----------
    radius : float
    spacing : float or (y, x)
        The pixel size, in the unit of `radius`.

    Examples
    --------
    >>> disk(3).shape
    (7, 7)
    """
    radii = positive("radius", radius) / per_axis("spacing", spacing, 2)
    edges = [np.append(x - 0.5, x[-1] + 0.5) for x in _touched(radii)]
    y, x = np.ix_(*[np.clip(e / r, -1, 1) for e, r in zip(edges, radii, strict=True)])

    def under_arc(t: np.ndarray) -> np.ndarray:
        return (t * np.sqrt(1 - t**2) + np.arcsin(t)) / 2

    # The area of the unit disk inside the rectangle from the centre to each pixel corner.
    inside = np.minimum(np.abs(x), np.sqrt(1 - y**2))
    area = np.sign(x * y) * (inside * np.abs(y) + under_arc(np.abs(x)) - under_arc(inside))
    shares = np.diff(np.diff(area, axis=0), axis=1)
    return unit_sum(np.where(shares > 1e-14, shares, 0))


def motion(length: float, angle: float = 0.0, *, spacing: PerAxis = 1.0) -> np.ndarray:
    """The 2-D blur of steady motion: each pixel holds its share of a centred straight line.

    Parameters
    ----------
    length : float
        The distance moved.
    angle : float
        Degrees anticlockwise from the x axis, as the image is displayed (y points down).
    spacing : float or (y, x)
        The pixel size, in the unit of `length`.

    Examples
    --------
    >>> motion(5).round(3).tolist()
    [[0.2, 0.2, 0.2, 0.2, 0.2]]
    """
    turn = math.radians(finite("angle", angle))
    travel = positive("length", length) * np.array([-math.sin(turn), math.cos(turn)])
    travel /= per_axis("spacing", spacing, 2)
    axes = _touched(np.abs(travel) / 2)
    crossings = [(x[1:] - 0.5) / t for x, t in zip(axes, travel, strict=True)]
    times = np.unique(np.concatenate([[-0.5, 0.5], *crossings]))
    middles = (times[1:] + times[:-1]) / 2
    psf = np.zeros([len(x) for x in axes])
    pixels = [np.rint(middles * t - x[0]).astype(int) for x, t in zip(axes, travel, strict=True)]
    np.add.at(psf, tuple(pixels), np.diff(times))
    return unit_sum(psf)
