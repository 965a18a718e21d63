"""Signs that an array given as the PSF is not the blur that its user has in mind."""

from __future__ import annotations

import math
from functools import reduce
from typing import Any

import numpy as np

from .._errors import InputError, warn
from ._recognise import sits_on_offset

OTF_REMEDY = (
    "An OTF is the Fourier transform of a PSF: give the PSF itself, or the image of beads that "
    "the OTF was made from."
)

# Set on five PSFs and seven stacks, measured and simulated, each pair in both orders.
_SPOT_LEVEL, _SPOT_SPAN = 0.4, 0.4  # a PSF is this bright over at most this share of its length
_ASYMMETRY = 0.02  # of a computed PSF, after rounding to whole numbers
_FAINT = 0.1  # of the peak: a specimen's dimmer parts reach it, and a PSF's haze does not
_WIDER = 3  # times as many voxels above that as the image has, which a true PSF cannot have
_LEAST_PICTURE = 64**2  # voxels; a smaller array is hardly someone's image
_MOST_PSF_OVER_IMAGE = 16  # in voxels; a still larger image is not read to see if it is the PSF


def check_plausible(
    psf: np.ndarray, image: Any, frame_size: int, name: str, same_voxels: bool
) -> None:
    """Refuse a PSF that was swapped with the image, and warn about a doubtful one."""
    psf = psf.squeeze()
    if psf.size < 9:
        return
    if _wraps_around(psf):
        warn(
            f"The {name} has its light in the corners, as an FFT wants it, but its centre must be "
            "at index n // 2. Apply np.fft.fftshift to it. If it is an OTF, give the PSF instead."
        )
    elif not check_order(psf, image, name, same_voxels) and psf.size >= frame_size:
        warn(
            f"The {name} is as large as the image and is not one compact spot. Check that it is "
            "the PSF. From a field of beads, make one with pesc.psf.from_beads."
        )
    elif sits_on_offset(psf):
        warn(
            f"The {name} sits on an offset, which will be taken for blur and spoil the result. "
            "Remove it first: pesc.psf.prepare(psf).psf."
        )


def check_order(psf: np.ndarray, image: Any, name: str, same_voxels: bool) -> bool:
    """Object if the image is the more like a PSF. Returns whether `psf` could be one."""
    psf, size = psf.squeeze().astype(float), math.prod(image.shape)
    if _is_computed(psf):
        return True
    compact, volume = _extent(psf)
    pictures = psf.size >= max(_LEAST_PICTURE, size / _MOST_PSF_OVER_IMAGE)
    if psf.size < size and not pictures:
        return compact
    pixels = np.asarray(image[...]).squeeze().real.astype(float)
    one_spot, spot_volume = _extent(pixels)
    if one_spot or _is_computed(pixels):
        both = f"The image, shape {tuple(image.shape)}, looks like a PSF, "
        both += f"and the {name}, shape {psf.shape},"
        if not compact and psf.size >= size:
            raise InputError(
                f"{both} like an image. They seem to be swapped: give the image first."
            )
        if pictures and (not compact or (same_voxels and volume > _WIDER * spot_volume)):
            warn(f"{both} is much wider. Check that they are not swapped, and their voxel sizes.")
    return compact


def _is_computed(array: np.ndarray) -> bool:
    """Whether it sums to 1, or is symmetric about a point."""
    if not np.isfinite(array).all() or not array.ndim or array.max() <= 0:
        return False
    scale = float(np.abs(array).max())
    array = array / scale  # so that no sum overflows
    if abs(float(array.sum()) * scale - 1) < 1e-3:
        return True
    odd = array[tuple(slice(1 - n % 2, None) for n in array.shape)]
    return any(
        np.linalg.norm(part - np.flip(part)) <= _ASYMMETRY * np.linalg.norm(part - part.min())
        for part in (array, odd)
    )


def _extent(array: np.ndarray) -> tuple[bool, int]:
    """Whether its bright part is one spot, and how many voxels are more than faint."""
    if not np.isfinite(array).all() or not array.ndim or array.max() <= 0:
        return False, array.size
    neighbours = (np.roll(array, step, axis) for axis in range(array.ndim) for step in (1, -1))
    smooth = np.minimum(array, reduce(np.maximum, neighbours))  # so that no hot pixel is the spot
    floor = np.median(array)
    array = smooth if smooth.max() > floor else array
    bright = np.nonzero(array >= floor + _SPOT_LEVEL * (array.max() - floor))
    spans = [(np.ptp(where) + 1) / n for where, n in zip(bright, array.shape, strict=True)]
    compact = sorted(spans)[:2][-1] <= _SPOT_SPAN  # a third axis may be short, and so filled
    return compact, int(np.count_nonzero(array >= floor + _FAINT * (array.max() - floor)))


def _wraps_around(psf: np.ndarray) -> bool:
    peak = psf.flat[0]
    if min(psf.shape) < 5 or peak < psf.max():
        return False
    # A one-sided trail may start in a corner too, but does not go on at the opposite borders.
    opposite = [psf[tuple(-(a == axis) for a in range(psf.ndim))] for axis in range(psf.ndim)]
    return min(opposite) > 0.1 * peak > 10 * abs(psf[tuple(n // 2 for n in psf.shape)])
