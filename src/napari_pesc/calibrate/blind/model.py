"""The PSFs that an unknown blur is described by. All lengths are in voxels."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import fft

from ... import psf
from ..._errors import InputError
from .evidence import Shape, lateral_frequency

KIND, VERSION = "blind", 1
AIRY_CUTOFF = 1.22  # the cut-off frequency of an Airy pattern times the radius of its first zero

# The names of each form's widths. "unknown" stands for any blur until the image has been seen.
WIDTHS = {
    "unknown": (),
    "none": (),
    "planar": ("airy_radius", "sigma", "halo"),
    "gaussian": ("lateral_sigma", "axial_sigma"),
    "widefield": ("lateral_period", "axial_period"),
}

_PLANAR_REACH, _LATERAL_REACH, _AXIAL_REACH = 32, 64, 24  # the most from the centre
# An image shows little of the aperture's angle, so one of middling size stands for all.
_NA, _INDEX, _WAVELENGTH = 1.2, 1.515, 0.52
_COSINE = math.sqrt(1 - (_NA / _INDEX) ** 2)


@dataclass(frozen=True)
class EstimatedPsf:
    """A `PsfModel` of one of the forms in `WIDTHS`, for frames of this shape.

    - planar: an Airy pattern, blurred by a Gaussian and by a Cauchy halo, within each plane.
    - gaussian: a stack without haze, as from a confocal or a light sheet.
    - widefield: a perfect lens, by the periods of the finest detail that it passes.
    """

    form: str
    widths: tuple[float, ...]
    shape: Shape

    @property
    def description(self) -> str:
        return "auto"

    @property
    def varies_with_depth(self) -> bool:
        return False

    def for_frame(self, shape: Shape, spacing: Any = None) -> EstimatedPsf:
        """The same blur, in voxels, for a frame of another size."""
        if len(shape) not in ((3,) if self.form in ("gaussian", "widefield") else (2, 3)):
            raise InputError(
                f"The image has {len(shape)} spatial axes. An unknown blur is estimated for 2 or "
                "3, and that of a stack serves only stacks. Give a PSF."
            )
        return replace(self, shape=tuple(shape))

    def kernel(self, plane: float | None = None) -> np.ndarray:
        if self.form == "planar":
            kernel = _planar(*self.widths)[(None,) * (len(self.shape) - 2)]
        elif self.form == "gaussian":
            kernel = psf.gaussian(sigma=(self.widths[1], self.widths[0], self.widths[0]))
        elif self.form == "widefield":
            kernel = _widefield(self._largest(), *self.widths)
        else:
            kernel = np.zeros(self._largest() if self.form == "unknown" else [1] * len(self.shape))
            kernel[tuple(n // 2 for n in kernel.shape)] = 1
        cuts = np.maximum(np.subtract(kernel.shape, self._largest()) // 2, 0)
        kernel = kernel[tuple(map(slice, cuts, kernel.shape - cuts))]
        return kernel / kernel.sum()

    def _largest(self) -> Shape:
        reach = (
            [_PLANAR_REACH] * 2 if len(self.shape) == 2 else [_AXIAL_REACH, *[_LATERAL_REACH] * 2]
        )
        return tuple(2 * min(r, (n - 1) // 2) + 1 for r, n in zip(reach, self.shape, strict=True))

    def findings(self) -> list[str]:
        if not self.widths:
            return [
                "No blur was measured, so the image is only denoised. "
                "To deblur it, give the optics or a PSF."
            ]
        *axial, _, lateral = psf.fwhm(self.kernel())
        found = f"The blur was estimated from the image: {lateral:.1f} pixels wide at half maximum"
        if self.form != "planar":
            haze = (
                "with the haze of a widefield lens" if self.form == "widefield" else "without haze"
            )
            found += f" and {axial[0]:.1f} planes deep, {haze}"
        elif axial:
            found += ". The stack is too thin to show an axial blur, so none is removed"
        return [
            found + ".",
            "The estimate takes the PSF to be symmetric and the thinnest structures to be thinner "
            "than it. Before you trust sizes or streaks, give the optics or a measured PSF.",
        ]

    def as_json(self) -> dict[str, Any]:
        widths = dict(zip(WIDTHS[self.form], self.widths, strict=True))
        return {
            "kind": KIND,
            "version": VERSION,
            "form": self.form,
            "shape": [*self.shape],
            **widths,
        }


def planar_transfer(frequency: np.ndarray, radius: float, sigma: float, halo: float) -> np.ndarray:
    x = np.minimum(frequency * radius / AIRY_CUTOFF, 1)
    airy = (np.arccos(x) - x * np.sqrt(1 - x * x)) * 2 / np.pi
    return airy * np.exp(-2 * (np.pi * sigma * frequency) ** 2 - 2 * np.pi * halo * frequency)


def _planar(radius: float, sigma: float, halo: float) -> np.ndarray:
    grid = (8 * _PLANAR_REACH,) * 2
    transfer = planar_transfer(lateral_frequency(grid).astype(float), radius, sigma, halo)
    kernel = np.maximum(fft.fftshift(fft.irfft2(transfer, grid)), 0)
    # Beyond this lie about 5% of the light of an Airy pattern or a halo, and none of a Gaussian's.
    reach = min(math.ceil(4 * radius + 4 * sigma + 20 * halo), _PLANAR_REACH)
    return kernel[(slice(grid[0] // 2 - reach, grid[0] // 2 + reach + 1),) * 2]


def _widefield(largest: Shape, period: float, axial_period: float) -> np.ndarray:
    pixel = _WAVELENGTH / (2 * _NA) / period
    step = _WAVELENGTH / (_INDEX * (1 - _COSINE)) / axial_period
    # As deep as the largest kernel still holds the cone of light, and no wider than that needs.
    slope, core = step / pixel * _NA / _INDEX / _COSINE, 3 * period
    depth = int(min(largest[0] // 2, max((_LATERAL_REACH - core) / slope, 2 * axial_period)))
    reach = min(math.ceil(depth * slope + core), _LATERAL_REACH)
    return psf.widefield(
        na=_NA,
        wavelength=_WAVELENGTH,
        immersion_index=_INDEX,
        spacing=(step, pixel, pixel),
        shape=(2 * depth + 1, 2 * reach + 1, 2 * reach + 1),
    )
