"""What the widget and the command line both do with one PSF for each channel."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._errors import InputError, PescWarning
from ._microscopes import from_optics
from ._optics import Optics, doubts
from ._width import fwhm


def for_channels(
    channels: Sequence[Optics], spacing: Sequence[float], letters: str, **options: Any
) -> list[np.ndarray]:
    """A PSF on the axes `letters` for each channel, or one if they agree. Warns of any doubts.

    For a vertical section, such as ZX, it is summed along the missing axis.
    """
    if letters not in ("YX", "ZYX", "ZX", "ZY"):
        raise InputError(f"A microscope's PSF needs two or three spatial axes, not {letters}.")
    model = "ZYX" if "Z" in letters else "YX"
    steps = [dict(zip(letters, spacing, strict=True)).get(a, spacing[-1]) for a in model]
    absent = tuple(axis for axis, letter in enumerate(model) if letter not in letters)
    if absent and np.size(options.get("shape") or 0) == 2:
        options["shape"] = [*options["shape"], options["shape"][-1]]
    channels = channels[:1] if len(set(channels)) == 1 else channels
    made = {}
    for number, optics in enumerate(channels):
        try:
            if optics not in made:
                made[optics] = from_optics(optics, steps, **options).sum(absent)
        except InputError as error:
            raise InputError(f"Channel {number}: " * (len(channels) > 1) + str(error)) from None
    for doubt in doubts(min(channels, key=lambda optics: optics.wavelength or 0), steps):
        warnings.warn(doubt, PescWarning, stacklevel=2)
    return [made[optics] for optics in channels]


def stacked(kernels: Sequence[np.ndarray]) -> np.ndarray:
    """The kernels along a new first axis, padded with zeros about their centres."""
    shape = np.max([kernel.shape for kernel in kernels], axis=0)
    stack = np.zeros((len(kernels), *shape), np.float32)
    for plane, kernel in zip(stack, kernels, strict=True):
        starts = shape // 2 - np.array(kernel.shape) // 2
        plane[tuple(map(slice, starts, starts + kernel.shape))] = kernel
    return stack


def reversed_z(kernel: np.ndarray) -> np.ndarray:
    """Mirrored about its centre, which for an even length takes one more plane."""
    return np.concatenate([kernel, np.zeros_like(kernel[: 1 - len(kernel) % 2])])[::-1]


def warn_if_sharp(kernels: Sequence[np.ndarray]) -> None:
    if all(np.abs(kernel).sum() < 1.01 * kernel.max() for kernel in kernels):
        message = "This PSF is a single pixel, so it blurs nothing. Check its size and units."
        warnings.warn(message, PescWarning, stacklevel=2)


def width_text(kernel: np.ndarray, letters: str, spacing: Sequence[float] | None) -> str:
    """The FWHM along each axis; `spacing` is in micrometres."""
    widths, unit = np.array(fwhm(kernel, spacing or 1.0)), "px"
    if spacing:
        widths, unit = (widths / 1000, "mm") if min(spacing) >= 50 else (widths, "µm")
    pairs = zip(letters.lower(), widths, strict=True)
    return f"FWHM {', '.join(f'{letter} {width:.3g}' for letter, width in pairs)} {unit}"
