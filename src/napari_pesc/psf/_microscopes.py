"""The PSFs of light microscopes. All lengths are in micrometres."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._errors import InputError, PescWarning
from ._checks import (
    PerAxis,
    dimensions,
    per_axis,
    positive,
    unit_sum,
)
from ._diffraction import Lens, through_pinhole
from ._optics import (
    Optics,
    axial_period,
    checked_index,
    checked_na,
    checked_wavelength,
    require_known,
)
from ._voxels import on_voxels

_USUAL_STOKES_RATIO = 0.94  # excitation over emission, as in 488 / 520


def airy(
    *, na: float, wavelength: float, spacing: PerAxis, shape: Sequence[int] | None = None
) -> np.ndarray:
    """The 2-D Airy pattern, (2 J1(v) / v)² with v = 2π `na` r / `wavelength`, on pixels.

    Parameters
    ----------
    na, wavelength, shape
        As for `widefield`.
    spacing : float or (y, x)
        The pixel size in micrometres.

    Examples
    --------
    >>> airy(na=1.4, wavelength=0.52, spacing=0.065).shape
    (57, 57)
    """
    pixel = tuple(per_axis("spacing", spacing, 2))
    index = _any_index(na)
    return widefield(
        na=na,
        wavelength=wavelength,
        spacing=pixel,
        immersion_index=index,
        vectorial=False,
        shape=shape,
    )


def widefield(
    *,
    na: float,
    wavelength: float,
    spacing: PerAxis,
    immersion_index: float,
    sample_index: float | None = None,
    depth: float = 0.0,
    vectorial: bool = True,
    shape: Sequence[int] | None = None,
) -> np.ndarray:
    """The PSF of a widefield fluorescence microscope, after Gibson and Lanni.

    Parameters
    ----------
    na : float
        The objective's numerical aperture.
    wavelength : float
        The emission wavelength in micrometres.
    spacing : float, (y, x) or (z, y, x)
        The voxel size in micrometres. Three values give a 3-D PSF, else it is the plane of best
        focus. z is the stage's step, and the focus moves into the sample from plane to plane:
        for a stack taken towards the coverslip, use ``psf[::-1]``.
    immersion_index, sample_index : float
        Refractive indices. The sample's is by default that of the immersion.
    depth : float
        Micrometres from the coverslip. Where the indices differ, it brings spherical aberration.
    vectorial : bool
        Whether to treat light as a vector. The scalar model is too narrow at a high NA.
    shape : tuple of int, optional
        By default the optics set the size, which is odd. Along z it reaches 12 depths of field
        each way, and at least 7 micrometres. A larger PSF removes more haze from a thick
        specimen, and takes longer to use.

    Returns
    -------
    ndarray
        Integrated over each pixel and summing to 1, with best focus at index ``n // 2``.

    Examples
    --------
    >>> psf = widefield(na=1.4, wavelength=0.52, spacing=(0.2, 0.1, 0.1), immersion_index=1.515)
    >>> psf.ndim, round(float(psf.sum()), 6)
    (3, 1.0)
    """
    lens = _lens(na, immersion_index, sample_index, depth, vectorial)
    wavelength = checked_wavelength("emission wavelength", wavelength)
    return on_voxels(
        lambda z, r: lens.intensity(wavelength, z, r), lens, wavelength, spacing, shape, None
    )


def confocal(
    *,
    na: float,
    wavelength: float,
    excitation: float,
    spacing: PerAxis,
    immersion_index: float,
    pinhole: float = 1.0,
    sample_index: float | None = None,
    depth: float = 0.0,
    vectorial: bool = True,
    shape: Sequence[int] | None = None,
) -> np.ndarray:
    """The PSF of a confocal: the excitation focus times the emission that passes the pinhole.

    Parameters
    ----------
    excitation : float
        The laser's wavelength in micrometres.
    pinhole : float
        The pinhole's diameter in Airy units, which are 1.22 `wavelength` / `na` in the sample.
    na, wavelength, spacing, immersion_index, sample_index, depth, vectorial, shape
        As for `widefield`.

    Examples
    --------
    >>> confocal(na=1.2, wavelength=0.52, excitation=0.488, pinhole=0.8,
    ...          spacing=(0.15, 0.05, 0.05), immersion_index=1.333).ndim
    3
    """
    lens = _lens(na, immersion_index, sample_index, depth, vectorial)
    wavelength = checked_wavelength("emission wavelength", wavelength)
    excitation = checked_wavelength("excitation wavelength", excitation)
    pinhole = positive("pinhole", pinhole, may_be_zero=True)
    if pinhole > 15:
        raise InputError(
            f"A pinhole of {pinhole:g} Airy units looks like micrometres. Give it in Airy units "
            "(usually about 1), or use the widefield model for an open pinhole."
        )
    if excitation > wavelength:
        raise InputError(
            f"The excitation ({excitation:g} µm) is longer than the emission ({wavelength:g} µm). "
            "Swap them, or use the two-photon model."
        )
    radius = 0.61 * pinhole * wavelength / lens.na

    def profiles(z: np.ndarray, r: np.ndarray) -> np.ndarray:
        wider = np.arange(0, r[-1] + radius + 2 * r[1], r[1])
        emitted = lens.intensity(wavelength, z, wider)
        passed = through_pinhole(emitted, wider, r, radius, wavelength / (2 * lens.na))
        return lens.intensity(excitation, z, r) * passed

    section = axial_period(lens.na, wavelength, lens.immersion_index) * (2 + pinhole)
    return on_voxels(profiles, lens, excitation, spacing, shape, section, 3 + pinhole)


def two_photon(
    *,
    na: float,
    excitation: float,
    spacing: PerAxis,
    immersion_index: float,
    sample_index: float | None = None,
    depth: float = 0.0,
    vectorial: bool = True,
    shape: Sequence[int] | None = None,
) -> np.ndarray:
    """The PSF of a two-photon microscope without a pinhole: the excitation focus squared.

    Parameters
    ----------
    excitation : float
        The laser's wavelength in micrometres, such as 0.92.
    na, spacing, immersion_index, sample_index, depth, vectorial, shape
        As for `widefield`.

    Examples
    --------
    >>> two_photon(na=1.0, excitation=0.92, spacing=0.15, immersion_index=1.333).shape
    (23, 23)
    """
    lens = _lens(na, immersion_index, sample_index, depth, vectorial)
    excitation = checked_wavelength("excitation wavelength", excitation)
    section = 3 * axial_period(lens.na, excitation, lens.immersion_index)

    def profiles(z: np.ndarray, r: np.ndarray) -> np.ndarray:
        return lens.intensity(excitation, z, r) ** 2

    return on_voxels(profiles, lens, excitation, spacing, shape, section, 3)


def light_sheet(
    *,
    na: float,
    wavelength: float,
    sheet_thickness: float,
    spacing: PerAxis,
    immersion_index: float,
    sample_index: float | None = None,
    depth: float = 0.0,
    vectorial: bool = True,
    shape: Sequence[int] | None = None,
) -> np.ndarray:
    """The PSF of a light-sheet microscope: a widefield PSF under a Gaussian sheet at its waist.

    z lies along the detection axis, so deskew a stage-scanned stack first.

    Parameters
    ----------
    sheet_thickness : float
        The sheet's full width at half maximum in micrometres.
    na, wavelength, spacing, immersion_index, sample_index, depth, vectorial, shape
        Of the detection objective, as for `widefield`.

    Examples
    --------
    >>> light_sheet(na=0.8, wavelength=0.52, sheet_thickness=2, spacing=(0.5, 0.16, 0.16),
    ...             immersion_index=1.333).shape[0]
    13
    """
    lens = _lens(na, immersion_index, sample_index, depth, vectorial)
    wavelength = checked_wavelength("emission wavelength", wavelength)
    thickness = positive("sheet thickness", sheet_thickness)
    if thickness > 100:
        raise InputError(f"A sheet of {thickness:g} µm looks like nanometres. Give micrometres.")

    def profiles(z: np.ndarray, r: np.ndarray) -> np.ndarray:
        return lens.intensity(wavelength, z, r)

    psf = on_voxels(profiles, lens, wavelength, spacing, shape, None, limit=1.5 * thickness)
    if psf.ndim == 3:
        z = (np.arange(len(psf)) - len(psf) // 2) * np.ravel(spacing)[0]
        psf *= 0.5 ** ((2 * z[:, None, None] / thickness) ** 2)
    return unit_sum(psf)


def from_optics(
    optics: Optics,
    spacing: PerAxis,
    *,
    depth: float = 0.0,
    vectorial: bool = True,
    shape: Sequence[int] | None = None,
) -> np.ndarray:
    """The PSF of the microscope that `optics` describes, such as a file's metadata.

    A missing NA, wavelength or (in 3-D) immersion index raises an `InputError` that names it.
    A missing modality, pinhole or confocal excitation gets its usual value and a `PescWarning`.

    Parameters
    ----------
    optics : Optics
    spacing, depth, vectorial, shape
        As for `widefield`. A 2-D PSF is scalar when the immersion index is unknown.

    Examples
    --------
    >>> channels = [Optics(na=0.8, wavelength=w, modality="widefield") for w in (0.46, 0.6)]
    >>> [from_optics(optics, (0.15, 0.15)).shape for optics in channels]
    [(39, 39), (49, 49)]
    """
    require_known(optics, dimensions(None, spacing))
    known = optics.immersion_index is not None
    values: dict[str, Any] = {
        "na": optics.na,
        "spacing": spacing,
        "immersion_index": optics.immersion_index if known else _any_index(optics.na or 0),
        "sample_index": optics.sample_index if known else None,
        "depth": depth,
        "vectorial": vectorial and known,
        "shape": shape,
    }
    if optics.modality == "two-photon":
        return two_photon(excitation=optics.excitation or 0, **values)
    values["wavelength"] = optics.wavelength
    assumed = [] if optics.modality else ["a widefield microscope"]
    if optics.modality == "confocal":
        excitation, pinhole = optics.excitation, optics.pinhole
        if excitation is None:
            excitation = _USUAL_STOKES_RATIO * values["wavelength"]
            assumed.append(f"excitation at {1000 * excitation:.0f} nm")
        if pinhole is None:
            pinhole = 1.0
            assumed.append("a pinhole of 1 Airy unit")
        psf = confocal(excitation=excitation, pinhole=pinhole, **values)
    elif optics.modality == "light-sheet" and optics.sheet_thickness is not None:
        psf = light_sheet(sheet_thickness=optics.sheet_thickness, **values)
    else:
        psf = widefield(**values)
    if assumed:
        message = f"The PSF assumes {' and '.join(assumed)}, as the optics do not say."
        warnings.warn(message, PescWarning, stacklevel=2)
    return psf


def _any_index(na: float) -> float:
    """An index for the scalar model's focal plane, which is the same in every medium."""
    return max(1.0, 1.1 * checked_na(na, None))


def _lens(
    na: float, immersion_index: float, sample_index: float | None, depth: float, vectorial: bool
) -> Lens:
    ni = checked_index("immersion index", immersion_index)
    ns = ni if sample_index is None else checked_index("sample index", sample_index)
    depth = positive("depth", depth, may_be_zero=True)
    return Lens(checked_na(na, ni), ni, ns, depth if ns != ni else 0.0, vectorial)
