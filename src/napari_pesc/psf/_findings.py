"""What a pupil says of the microscope, in plain words."""

from __future__ import annotations

import math

from ._pupil import Pupil, orders

# Radians, root mean square. The first costs 2% of the peak. The second is Maréchal's limit of a
# diffraction-limited lens, a fourteenth of a wave, which costs a fifth.
_SLIGHT, _MARKED = 0.15, 0.45
_UNEVEN = 0.1  # of the pupil's amplitude, root mean square
_UNDERFILLED = 0.96

_BY_AZIMUTHAL_ORDER = {
    0: (
        "spherical aberration",
        "Check the immersion medium, the correction collar and the coverslip's thickness.",
    ),
    1: ("coma", "Check that the coverslip lies flat and that the immersion has no bubble."),
    2: ("astigmatism", "Check for a strained or tilted dichroic mirror, filter or coverslip."),
    3: ("trefoil", "Check for a mirror or lens that is clamped too tightly."),
}
_IRREGULAR = ("irregular aberration", "Image some beads to tell the lens from the specimen.")
_UNSURE = "The evidence is weak: image some beads before you adjust anything."


def pupil_findings(pupil: Pupil, na: float, wavelength: float, sure: bool = True) -> list[str]:
    """The aberrations, the largest first, and then how the aperture is lit.

    Unless the evidence is `sure`, nobody is told to adjust the microscope.
    """
    squares: dict[tuple[str, str], float] = {}
    for index, value in enumerate(pupil.phase):
        _, m = orders(index)
        fault = _BY_AZIMUTHAL_ORDER.get(abs(m), _IRREGULAR)
        squares[fault] = squares.get(fault, 0) + value**2
    found = []
    for (name, advice), square in sorted(squares.items(), key=lambda item: -item[1]):
        if (size := math.sqrt(square)) >= _SLIGHT:
            nanometres = 1000 * wavelength * size / (2 * math.pi)
            degree = "Marked" if size >= _MARKED else "Slight"
            found.append(
                f"{degree} {name} ({nanometres:.0f} nm rms). {advice if sure else _UNSURE}"
            )
    if pupil.fill < _UNDERFILLED:
        found.append(
            f"The NA in use is {na * pupil.fill:.2f}, not {na:g}. Check the objective's iris, the "
            "mounting medium and that a laser fills the pupil; or the stated wavelength and voxel "
            "size."
        )
    elif pupil.fill > 1 / _UNDERFILLED:
        found.append(
            f"The image is as sharp as with an NA of {na * pupil.fill:.2f}, not {na:g}. Check the "
            "stated NA, wavelength and voxel size."
        )
    if math.hypot(*pupil.amplitude[1:3]) >= _UNEVEN:
        advice = (
            "Check the alignment of the light path, and that the stage does not drift sideways "
            "during a stack."
        )
        found.append(
            f"One side of the pupil is brighter, so the PSF leans. {advice if sure else _UNSURE}"
        )
    return found
