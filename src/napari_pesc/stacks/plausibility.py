"""Signs that an array given as the PSF is not the blur that its user has in mind."""

from __future__ import annotations

import math
from functools import reduce
from typing import Any

import numpy as np

from .._errors import InputError
from ..psf._recognise import sits_on_offset
from .doubts import doubt
from .source import read, whole


def check_plausible(psf: np.ndarray, image: Any, frame_size: int, name: str = "PSF") -> None:
    """Refuse a PSF that was swapped with the image, and warn about a doubtful one."""
    psf = psf.squeeze()
    if psf.size < 9:
        return
    if _wraps_around(psf):
        doubt(
            f"The {name} has its light in the corners, as an FFT wants it, but its centre must be "
            "at index n // 2. Apply np.fft.fftshift to it."
        )
    elif psf.size >= frame_size and not _could_be_kernel(psf):
        small = math.prod(image.shape) <= psf.size
        if small and _could_be_kernel(read(image, whole(image.shape)).squeeze().astype(float)):
            raise InputError(
                f"The image, shape {tuple(image.shape)}, looks like a PSF, and the {name}, shape "
                f"{psf.shape}, like an image. They seem to be swapped: give the image first."
            )
        doubt(
            f"The {name} is as large as the image and is not one compact spot. Check that it is "
            "the PSF. From a field of beads, make one with pesc.psf.from_beads."
        )
    elif sits_on_offset(psf):
        doubt(
            f"The {name} sits on an offset, which will be taken for blur and spoil the result. "
            "Remove it first: pesc.psf.prepare(psf).psf."
        )


def _could_be_kernel(array: np.ndarray) -> bool:
    """Whether it sums to 1, is symmetric about a point, or is one spot away from the borders."""
    if not np.isfinite(array).all() or not array.ndim or array.max() <= 0:
        return False
    if abs(array.sum() - 1) < 1e-3:
        return True
    array = array / np.abs(array).max()
    odd = array[tuple(slice(1 - n % 2, None) for n in array.shape)]
    for part in (array, odd):
        if np.linalg.norm(part - np.flip(part)) <= 0.02 * np.linalg.norm(part - part.min()):
            return True
    neighbours = (np.roll(array, step, axis) for axis in range(array.ndim) for step in (1, -1))
    smooth = np.minimum(array, reduce(np.maximum, neighbours))  # so that no hot pixel is the spot
    floor = np.median(array)
    array = smooth if smooth.max() > floor else array
    bright = np.nonzero(array >= floor + 0.4 * (array.max() - floor))
    spans = [(np.ptp(where) + 1) / n for where, n in zip(bright, array.shape, strict=True)]
    return sorted(spans)[:2][-1] <= 0.4  # a third axis may be short, and so filled


def _wraps_around(psf: np.ndarray) -> bool:
    peak = psf.flat[0]
    if min(psf.shape) < 5 or peak < psf.max():
        return False
    # A one-sided trail may start in a corner too, but does not go on at the opposite borders.
    opposite = [psf[tuple(-(a == axis) for a in range(psf.ndim))] for axis in range(psf.ndim)]
    return min(opposite) > 0.1 * peak > 10 * abs(psf[tuple(n // 2 for n in psf.shape)])
