"""A quick measure of a frame's noise and contrast, before any model of them."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from .noise.estimate import rough_sigma

_MOST_VOXELS = 2**17  # give the contrast to a few parts in a thousand
_SCATTER = 8.0  # over the root of the pixels: about three standard errors of a ratio of two levels
# Between neighbouring frames: beyond a series that loses a quarter of its light at each step.
_NOISE_JUMP, _CONTRAST_JUMP = 1.4, 2.0


@dataclass(frozen=True)
class Figures:
    """Rough figures of a frame, enough to rank it and to tell it from another channel's."""

    noise: float
    contrast: float  # the standard deviation of what is not noise
    floor: float
    measured: float  # the share of finite pixels
    chance: float = 0.0  # the share by which `noise` may be off, in a frame of this size

    @property
    def brightness(self) -> float:
        return self.floor + self.contrast + self.noise

    def jumps_to(self, other: Figures) -> bool:
        """Whether they differ as channels do, and not as the frames of a series."""
        noise = sorted([self.noise, other.noise])
        spread = sorted(math.hypot(one.noise, one.contrast) for one in (self, other))
        return (
            noise[1] > (_NOISE_JUMP + self.chance) * noise[0]
            or spread[1] > _CONTRAST_JUMP * spread[0]
            or abs(self.floor - other.floor) > _CONTRAST_JUMP * spread[1]
        )


def figures_of(frame: np.ndarray) -> Figures:
    rows = np.moveaxis(frame, int(np.argmax(frame.shape)), -1).reshape(-1, max(frame.shape))
    rows = rows[:: max(1, rows.size // _MOST_VOXELS) | 1]
    rows = (np.abs(rows) if rows.dtype.kind == "c" else rows).astype(np.float64)
    finite = np.isfinite(rows)
    if not finite.any():
        return Figures(0.0, 0.0, 0.0, 0.0)
    floor, scale = float(np.quantile(rows[finite], 0.05)), float(np.abs(rows[finite]).max()) or 1.0
    rows = np.where(finite, rows, np.nan) / scale
    noise = rough_sigma(np.abs(frame) if frame.dtype.kind == "c" else frame) / scale
    chance = _SCATTER / math.sqrt(frame.size)
    contrast = math.sqrt(max(float(rows[finite].var()) - noise**2, 0))
    return Figures(noise * scale, contrast * scale, floor, float(finite.mean()), chance)
