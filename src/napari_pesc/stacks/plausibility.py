"""Signs that an array given as the PSF is not the blur that its user has in mind."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .._errors import InputError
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
    elif (share := _share_of_pedestal(psf)) > 0.15:
        doubt(
            f"The {name} sits on an offset, which holds {min(share, 1):.0%} of its light and will "
            "be taken for blur. Remove it with pesc.psf.prepare."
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
    floor = np.median(array)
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


def _share_of_pedestal(psf: np.ndarray) -> float:
    """The share of the light in a level floor, judged in the focal plane where true haze is least.

    The tails of a true PSF keep falling towards the rim; an offset does not.
    """
    plane = psf
    if psf.ndim == 3:
        axis = int(np.argmin(psf.shape))
        plane = psf.take(np.unravel_index(psf.argmax(), psf.shape)[axis], axis)
    if min(plane.shape) < 7:
        return 0.0
    depth = np.full(plane.shape, np.inf)
    for index, n in zip(np.ix_(*map(np.arange, plane.shape)), plane.shape, strict=True):
        depth = np.minimum(depth, np.minimum(index, n - 1 - index) / max(n // 8, 1))
    rim = plane[depth < 1]
    floor, inner = np.median(rim), np.median(plane[(depth >= 1) & (depth < 2)])
    level = 0 < floor < plane.max() / 1.5 and abs(inner - floor) < 0.15 * floor
    if not level or np.quantile(rim, 0.25) < 0.5 * floor:
        return 0.0
    return float(floor / psf.mean())
