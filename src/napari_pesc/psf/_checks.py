"""Checks of the numbers and arrays that every PSF function takes."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from .._errors import InputError

PerAxis = float | Sequence[float] | np.ndarray

MOST_VOXELS = 2**27


def finite(name: str, value: float) -> float:
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not math.isfinite(number):
        raise InputError(f"The {name} is {value!r}. Give one finite number.")
    return number


def positive(name: str, value: float, *, may_be_zero: bool = False) -> float:
    number = finite(name, value)
    if number < 0 or (number == 0 and not may_be_zero):
        bound = "zero or more" if may_be_zero else "above zero"
        raise InputError(f"The {name} is {number:g}. Give a number {bound}.")
    return number


def dimensions(ndim: int | None, *values: PerAxis | None) -> int:
    """`ndim` if given, else the length of the first sequence among `values`, else 2."""
    if ndim is None:
        ndim = next((np.size(v) for v in values if v is not None and np.ndim(v)), 2)
    if ndim not in (1, 2, 3):
        raise InputError(f"A PSF has 1, 2 or 3 axes, not {ndim}. Give spatial axes only.")
    return int(ndim)


def per_axis(name: str, value: PerAxis, ndim: int, *, may_be_zero: bool = False) -> np.ndarray:
    """One positive number for each axis, from a sequence or from one number for all."""
    values = np.asarray(value, object).ravel().repeat(1 if np.ndim(value) else ndim)
    if len(values) != ndim:
        raise InputError(
            f"The {name} has {len(values)} values for {ndim} axes. Give one, or one for each axis."
        )
    return np.array([positive(name, v, may_be_zero=may_be_zero) for v in values])


def require_affordable(shape: Sequence[float] | np.ndarray) -> None:
    if math.prod(float(n) for n in shape) > MOST_VOXELS:
        size = " × ".join(f"{n:.0f}" for n in shape)
        raise InputError(
            f"The PSF would be {size} pixels. "
            "Check that its size and the pixel size are in the same unit."
        )


def whole_shape(shape: Sequence[int] | int, ndim: int) -> tuple[int, ...]:
    sizes = per_axis("shape", shape, ndim)
    if np.any(sizes % 1):
        raise InputError(f"The shape is {shape}. Give whole numbers of pixels.")
    require_affordable(sizes)
    return tuple(int(n) for n in sizes)


def real_array(name: str, values: ArrayLike, dtype: type = np.float64) -> np.ndarray:
    """A finite floating-point copy with 1 to 3 axes."""
    shape = np.shape(values)
    if not 1 <= len(shape) <= 3 or 0 in shape:
        raise InputError(
            f"The {name} has shape {shape}. Give 1 to 3 spatial axes: one channel, one time point."
        )
    array = np.asarray(values)
    if array.dtype.kind not in "biuf":
        raise InputError(f"The {name} holds {array.dtype} values. Give real numbers.")
    if not np.isfinite(array).all():
        raise InputError(f"The {name} holds NaN or infinite values. Replace or crop them.")
    return array.astype(dtype, order="C")


def unit_sum(psf: np.ndarray) -> np.ndarray:
    total = psf.sum()
    if not total > 1e-9 * np.abs(psf).sum():
        raise InputError("The PSF does not sum to more than zero. Give the image of a point.")
    return psf / total
