"""What a fitted lens says of the stated optics and of the mounting, in plain words."""

from __future__ import annotations

import math
from collections.abc import Sequence

from ...psf._optics import CheckedOptics

_NOTABLE = 0.04  # the logarithm of a width over the stated one


def size_findings(
    optics: CheckedOptics, axial: float, lateral: float, spacing: Sequence[float]
) -> list[str]:
    """What would give the PSF these relative widths: the NA sets both, and a voxel's side one."""
    deep = abs(math.log(axial)) >= _NOTABLE
    wide = abs(math.log(lateral)) >= _NOTABLE
    sizes = [f"{lateral:.2f} times as wide"] * wide + [f"{axial:.2f} times as long in z"] * deep
    na = f"an NA of about {optics.na / lateral:.2f}, not {optics.na:g}"
    pixel = f"pixels of about {spacing[-1] / lateral:.2g} µm, not {spacing[-1]:.3g}"
    step = f"a z step of about {spacing[0] / axial:.2g} µm, not {spacing[0]:.3g}"
    possible = optics.na / lateral < optics.immersion_index
    if wide and possible and len(spacing) == 2:
        cause, check = f"{pixel}, or {na}", "pixel size, NA and wavelength"
    elif wide and possible and deep and (axial < 1) == (lateral < 1):
        cause, check = na, "NA, and then the wavelength and the voxel size"
    elif sizes:
        cause = ", and ".join([pixel] * wide + [step] * deep)
        check = "voxel size" + ", and any magnifier or binning" * wide
    else:
        return []
    return [
        f"The PSF is {' and '.join(sizes)} as the stated optics give, as with {cause}. "
        f"Check the stated {check}."
    ]


def beam_findings(optics: CheckedOptics) -> list[str]:
    if optics.modality == "sted":
        return [f"The STED beam's saturation factor is {optics.saturation_factor:.2g}."]
    return [f"The light sheet is {optics.sheet_thickness:.2g} µm thick."]


def depth_findings(first: float, last: float) -> list[str]:
    """From the depths of the first and the last plane."""
    advice = "An immersion medium nearer to the sample's index would remove it."
    if f"{first:.1f}" != f"{last:.1f}":
        return [
            f"The index mismatch blurs as at a depth of {abs(first):.1f} µm in the first plane and "
            f"{abs(last):.1f} µm in the last. {advice}"
        ]
    if abs(first) >= 0.05:
        return [f"The index mismatch blurs as at a depth of {abs(first):.1f} µm. {advice}"]
    return []
