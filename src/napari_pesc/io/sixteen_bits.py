"""An image as 16-bit integers, for programs that take nothing else. Nothing is ever clipped."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from .._errors import warn
from .image import Image

KEY = "stored"  # in the provenance: a value is the stored one times "scale", plus "offset"

_TOP = 2**16 - 1
_FEWEST_LEVELS = 64  # rounding a narrower range to whole counts would show as steps


def _scaling(low: float, high: float) -> tuple[float, float]:
    """Whole counts where they do; else a power of two, which is undone without rounding."""
    offset = float(math.floor(low)) if low < -0.5 else 0.0
    span = high - offset
    if span <= 0 or (span < _TOP + 0.5 and not 0 < high - low < _FEWEST_LEVELS):
        return 1.0, offset
    return 2.0 ** math.ceil(math.log2(span / _TOP)), offset


def stored(image: Image) -> Image:
    """With the scale in its provenance. A warning tells of any but whole counts."""
    data = image.data
    if data.dtype.kind in "ub" and data.dtype.itemsize <= 2:
        return replace(image, data=data.astype(np.uint16))
    known = np.isfinite(data)
    figures = (
        np.where(known, data, np.inf).min(),
        np.where(known, data, -np.inf).max(),
        (~known).sum(),
    )
    low, high, missing = map(float, figures)
    scale, offset = _scaling(low, high) if low <= high else (1.0, 0.0)
    if (scale, offset) != (1, 0):
        warn(
            f"The values run from {low:.6g} to {high:.6g}, so they were rescaled for 16 bits. For "
            f"counts, multiply by {scale:.10g}" + f" and add {offset:.10g}" * bool(offset) + "."
        )
    if missing:
        warn(f"16 bits have no NaN, so {missing:.0f} unmeasured pixels are stored as 0.")
    levels = np.rint((np.where(known, data, offset) - offset) / scale).clip(0).astype(np.uint16)
    record = {"bits": 16, "scale": scale, "offset": offset}
    return replace(image, data=levels, provenance=image.provenance | {KEY: record})


def in_counts(image: Image) -> Image:
    """The inverse of `stored`, but for the rounding."""
    if not (record := image.provenance.get(KEY)) or image.data.dtype.kind == "f":
        return image
    return replace(image, data=image.data.astype(np.float32) * record["scale"] + record["offset"])
