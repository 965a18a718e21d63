"""What is known of a microscope, and whether it can be true."""

from __future__ import annotations

import math
from dataclasses import dataclass

from .._errors import InputError
from ._checks import PerAxis, dimensions, per_axis, positive

MODALITIES = ("widefield", "confocal", "two-photon", "light-sheet")
IMMERSIONS = {"air": 1.0, "water": 1.333, "silicone": 1.406, "glycerol": 1.47, "oil": 1.515}


@dataclass(frozen=True, kw_only=True)
class Optics:
    """The optics of one channel. `None` means unknown; values are checked when they are used.

    Attributes
    ----------
    na : float
        The numerical aperture of the (detection) objective.
    wavelength, excitation : float
        The emission and excitation wavelengths in micrometres.
    immersion_index, sample_index : float
        Refractive indices: air 1.0, water 1.333, silicone 1.406, glycerol 1.47, oil 1.515.
    pinhole : float
        The confocal pinhole's diameter in Airy units: 1.22 `wavelength` / `na` in the sample.
    modality : {"widefield", "confocal", "two-photon", "light-sheet"}
    sheet_thickness : float
        A light sheet's full width at half maximum in micrometres.

    Examples
    --------
    >>> Optics(na=1.4, wavelength=0.52).pinhole is None
    True
    """

    na: float | None = None
    wavelength: float | None = None
    excitation: float | None = None
    immersion_index: float | None = None
    sample_index: float | None = None
    pinhole: float | None = None
    modality: str | None = None
    sheet_thickness: float | None = None


def checked_wavelength(name: str, value: float) -> float:
    value = positive(name, value)
    if 150 <= value <= 3000:
        raise InputError(
            f"The {name} is {value:g} µm, which looks like nanometres. "
            f"Give it in micrometres: {value / 1000:g}."
        )
    if not 0.15 <= value <= 3:
        raise InputError(
            f"The {name} is {value:g} µm, which is not light that a microscope uses. "
            "Give it in micrometres: green is 0.52."
        )
    return value


def checked_index(name: str, value: float) -> float:
    value = positive(name, value)
    if not 1 <= value <= 2.5:
        raise InputError(
            f"The {name} is {value:g}, which no medium has. Air is 1.0, water 1.333 and oil 1.515."
        )
    return value


def checked_na(na: float, immersion_index: float | None) -> float:
    na = positive("NA", na)
    if na > 1.7:
        raise InputError(
            f"An NA of {na:g} is more than any objective has. "
            "It is the number after the slash on the barrel, as in 60×/1.4."
        )
    if immersion_index is not None and na >= immersion_index:
        raise InputError(
            f"An NA of {na:g} is impossible with an immersion index of {immersion_index:g}: the NA "
            "is always the smaller. Check both (air 1.0, water 1.333, oil 1.515)."
        )
    return na


def axial_period(na: float, wavelength: float, index: float) -> float:
    """The finest period along z that a lens passes; also the distance to its first axial zero."""
    return wavelength / (index - math.sqrt(max(index**2 - na**2, 0)))


def require_known(optics: Optics, ndim: int) -> None:
    """Raise, naming all that a PSF of `ndim` axes needs and `optics` lacks."""
    if optics.modality not in (None, *MODALITIES):
        raise InputError(
            f"There is no PSF model for {optics.modality!r} imaging. "
            f"Choose among {', '.join(MODALITIES)}, or give a measured PSF."
        )
    needed = {"the NA": optics.na}
    if optics.modality == "two-photon":
        needed["the excitation wavelength"] = optics.excitation
    else:
        needed["the emission wavelength"] = optics.wavelength
    if ndim == 3:
        needed["the immersion index"] = optics.immersion_index
    if ndim == 3 and optics.modality == "light-sheet":
        needed["the sheet thickness"] = optics.sheet_thickness
    if missing := [name for name, value in needed.items() if value is None]:
        names = " and ".join(filter(None, [", ".join(missing[:-1]), missing[-1]]))
        them = "it" if len(missing) == 1 else "them"
        raise InputError(f"The PSF needs {names}. Give {them}, or use a measured PSF.")


def nyquist(optics: Optics, ndim: int = 3) -> tuple[float, ...]:
    """The largest voxel, in micrometres, that records all the detail the optics pass.

    A confocal's band is taken as that of its excitation, widened towards the sum of excitation
    and emission as the pinhole closes below one Airy unit: beyond it lies next to no signal.

    Parameters
    ----------
    optics : Optics
    ndim : {2, 3}
        For (y, x) or (z, y, x).

    Examples
    --------
    >>> [round(d, 3) for d in nyquist(Optics(na=1.4, wavelength=0.52, immersion_index=1.515))]
    [0.278, 0.093, 0.093]
    """
    require_known(optics, ndim)
    index = optics.immersion_index and checked_index("immersion index", optics.immersion_index)
    na = checked_na(optics.na or 0, index)
    if optics.modality == "two-photon":
        wavelength = checked_wavelength("excitation wavelength", optics.excitation or 0) / 2
    else:
        wavelength = checked_wavelength("emission wavelength", optics.wavelength or 0)
    if optics.modality == "confocal":
        excitation = checked_wavelength("excitation wavelength", optics.excitation or wavelength)
        closed = 0 if optics.pinhole is None else max(1 - optics.pinhole, 0)
        wavelength = 1 / (1 / excitation + closed / wavelength)
    lateral = (wavelength / (4 * na),) * 2
    if ndim != 3:
        return lateral
    band = 1 / axial_period(na, wavelength, index or 0)
    if optics.modality == "light-sheet":  # a Gaussian sheet's spectrum falls to 3% at 1 / FWHM
        band += 1 / positive("sheet thickness", optics.sheet_thickness or 0)
    return (0.5 / band, *lateral)


def doubts(optics: Optics, spacing: PerAxis) -> list[str]:
    """Sentences on what is possible but doubtful: undersampling, or a pixel size in another unit.

    Parameters
    ----------
    optics : Optics
        Impossible or missing values raise `InputError`.
    spacing : float, (y, x) or (z, y, x)
        The voxel size in micrometres.

    Examples
    --------
    >>> doubts(Optics(na=1.4, wavelength=0.52), 0.08)
    []
    """
    ndim = dimensions(None, spacing)
    steps, limits = per_axis("spacing", spacing, ndim), nyquist(optics, ndim)
    axes = {"xy": (steps[-2:].max(), limits[-1])}
    if ndim == 3:
        axes["z"] = (steps[0], limits[0])
    found = []
    if coarse := {axis: pair for axis, pair in axes.items() if pair[0] > 1.1 * pair[1]}:
        where = " and ".join(
            f"{axis} ({step:.3g} µm, should be {limit:.3g} or less)"
            for axis, (step, limit) in coarse.items()
        )
        found.append(f"Undersampled in {where}: the finest detail cannot be restored.")
    step, limit = axes["xy"]
    if step > 30 * limit:
        found.append(f"A pixel of {step:g} µm is very large for this NA. Is it in nanometres?")
    if step < limit / 15:
        found.append(f"A pixel of {step:g} µm is very small for this NA. Check its unit.")
    if optics.sample_index and optics.na and optics.na > optics.sample_index:
        found.append(
            f"Away from the coverslip, a sample of index {optics.sample_index:g} limits the NA "
            "to that value, so the depth matters."
        )
    return found
