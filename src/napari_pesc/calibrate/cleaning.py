"""A channel's samples with their defects filled in, ready to be measured."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from .._errors import warn
from .blanked import edge_width, mask_value
from .calibration import Settings
from .defects import Defects
from .noise.estimate import rough_noise
from .saturation import saturation_level

_TRACE = 1e-3  # of the pixels: less saturation is only a finding


@dataclass
class Cleaned:
    """The samples, and what was found in them."""

    images: list[np.ndarray]  # float64
    unmeasured: np.ndarray  # for each sample, the pixels whose values only stand in
    mask: float | None  # the value of blanked regions
    mask_edge: int
    saturation: float | None  # the level
    hot: float  # shares of the pixels
    saturated: float
    overexposed: float  # saturated because of the specimen, and not by the noise alone

    def warn(self) -> None:
        """Of what the user must act on."""
        if self.overexposed > _TRACE:
            level = "" if self.saturation is None else f" at {self.saturation:g}"
            warn(
                f"{100 * self.saturated:.2g}% of the pixels are saturated{level}. Intensities "
                "there are guesses: do not measure them, or take the image with less light."
            )


def clean(
    samples: Sequence[np.ndarray], psf: np.ndarray, each: Sequence[Settings], step: float
) -> Cleaned:
    """`each` has the settings for each sample, and `step` is that of the grey levels."""
    off, offset = each[0].uncorrected, each[0].offset or 0.0
    mask = None if "blank-regions" in off else mask_value(samples, psf, step)
    mask_edge = 0 if mask is None else edge_width(samples, mask)
    found, measured = [], []
    for sample, settings in zip(samples, each, strict=True):
        settings = settings.with_lamp_of(sample, psf, mask, offset)
        one = Defects.of(sample, settings, mask, mask_edge, offset, psf)
        if "hot-pixels" not in off:
            known = np.where(one.unmeasured, np.nan, one.image)
            slope, intercept, floor = rough_noise(known, step).variance_line()
            least = max(slope, step, 1e-7 * float(np.ptp(one.image))) ** 2  # one photon or level
            one.find_hot(psf, (slope, intercept, max(floor, least)), settings)
        found.append(one)
        measured.append(np.where(out, np.nan, sample) if (out := one.left_out).any() else sample)
    saturation = None if "saturation" in off else saturation_level(measured)
    for one, sample in zip(found, samples, strict=True):
        one.find_saturated(sample, saturation, step, each[0])
    return Cleaned(
        images=[one.image for one in found],
        unmeasured=np.array([one.left_out for one in found]),
        mask=mask,
        mask_edge=mask_edge,
        saturation=saturation,
        hot=float(np.mean([one.hot.mean() for one in found])),
        saturated=float(np.mean([one.saturated.mean() for one in found])),
        overexposed=float(np.mean([_in_patches(one.saturated) for one in found])),
    )


def _in_patches(saturated: np.ndarray) -> float:
    """The share of the pixels that lie in a block of them. Noise lifts pixels one by one."""
    if not saturated.any():
        return 0.0
    block = np.ones((1,) * (saturated.ndim - 2) + (2, 2)[: saturated.ndim], bool)
    return float(ndimage.binary_opening(saturated, block).mean())
