"""From a radial intensity to voxels: finding best focus, and choosing the size."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from .._errors import InputError
from ._checks import (
    PerAxis,
    dimensions,
    per_axis,
    require_affordable,
    unit_sum,
    whole_shape,
)
from ._diffraction import Lens, on_pixels
from ._optics import (
    axial_period,
)

# Intensity of shape (z, radius), from the stage positions and evenly spaced radii.
Profiles = Callable[[np.ndarray, np.ndarray], np.ndarray]

_LONGEST_HALF = 256  # pixels from the centre to the edge of a PSF that sizes itself
_CELL_THICKNESS = 7.0  # haze from beyond the PSF's reach stays as a glow at the stack's ends


def on_voxels(
    profiles: Profiles,
    lens: Lens,
    wavelength: float,
    spacing: PerAxis,
    shape: Sequence[int] | None,
    section: float | None,
    rings: float = 8,
    limit: float = math.inf,
) -> np.ndarray:
    """`profiles` on voxels around best focus.

    The automatic size is `rings` Airy radii by `section` along z. With no optical section, the
    cone of defocused light is followed for some depths of field, but not beyond `limit`.
    """
    ndim = dimensions(None, spacing)
    if ndim == 1:
        raise InputError("A microscope's PSF has 2 or 3 axes. Give spacing as (y, x) or (z, y, x).")
    steps = per_axis("spacing", spacing, ndim)
    period = wavelength / (2 * lens.na)
    depth_of_field = axial_period(lens.na, wavelength, lens.immersion_index)
    if period > 100 * steps[-2:].min() or steps[-2:].max() > 150 * period:
        raise InputError(
            f"Pixels of {steps[-1]:g} µm cannot belong to optics that resolve {period:.2g} µm. "
            "Give the pixel size in the sample, in micrometres."
        )
    if ndim == 3 and not 1 / 300 < steps[0] / depth_of_field < 100:
        raise InputError(
            f"A z step of {steps[0]:g} µm cannot belong to a depth of field of "
            f"{depth_of_field:.2g} µm. Give the step in micrometres."
        )
    near, far = lens.ray_foci()
    focus = 0.0
    if lens.sample_index != lens.immersion_index:
        count = 200 + int(min(20 * (far - near) / depth_of_field, 2000))
        z = np.linspace(near - 2 * depth_of_field, far + 2 * depth_of_field, count)
        focus = z[profiles(z, np.array([0, period / 4]))[:, 0].argmax()]

    if shape is None:
        haze = max(12 * depth_of_field, _CELL_THICKNESS)
        aberration = min(far - near, 8 * depth_of_field)
        axial = min((section or haze) + aberration, limit) if ndim == 3 else 0
        # Half of the defocused light stays inside the ray at 0.7 of the aperture.
        slope = math.tan(math.asin(0.7 * lens.na / lens.immersion_index))
        defocus = aberration / 2 if section else max(axial, aberration / 2)
        lateral = math.hypot(rings * 1.22 * period, 1.25 * slope * defocus)
        halves = np.rint(np.array([axial, lateral, lateral])[-ndim:] / steps)
        shape = [2 * int(min(half, _LONGEST_HALF)) + 1 for half in halves]
    shape = whole_shape(shape, ndim)

    z = (np.arange(shape[0]) - shape[0] // 2) * steps[0] if ndim == 3 else np.zeros(1)
    corner = math.hypot(*((np.array(shape[-2:]) // 2 + 0.5) * steps[-2:]))
    radii = np.arange(0, corner + period / 16, period / 32)
    require_affordable([len(z), len(radii)])
    psf = on_pixels(profiles(focus + z, radii), radii, shape[-2:], steps[-2:], period)
    return unit_sum(psf.reshape(shape))
