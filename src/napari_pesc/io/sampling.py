"""How a scan's k-space was sampled, from the fields of a BIDS sidecar."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ._units import positive

_PER_AXIS = {"matrix": None, "encoding": None, "partial": False, "partial_fourier": None}
_REFORMATS = {"MPR", "REFORMATTED", "MIP", "PROJECTION IMAGE", "RESAMPLED"}
_SAME_SIZE = 0.05  # scanners round a field of view to a whole number of lines
_ALIGNED = 0.99  # the cosine between a voxel axis and the direction in which it was acquired
_SAME_STEP = 0.02
_THICK = 1.2  # times the next longest side of a voxel: 3-D scans are mostly near to isotropic
LPS_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])


@dataclass(frozen=True)
class Sampling:
    """What an MRI header says about k-space. Each tuple has an entry for each axis of the image.

    Attributes
    ----------
    matrix : tuple of int or None
        The width of the acquired band, in samples over the image's whole field of view, with
        the lines that partial Fourier or parallel imaging skipped. None is not stated.
    encoding : tuple of str or None
        "frequency", "phase" or "slice".
    partial : tuple of bool
        Whether the header says that one side of k-space was cut short.
    partial_fourier : tuple of float or None
        The share of `matrix` that was acquired, such as 0.75. Only Siemens states it.
    dimensions : 2, 3 or None
        2 for slices that were excited one by one, 3 for a slab encoded along all three axes.
    filter : str or None
        The scanner's name for its k-space filter in lower case, such as "hamming" or "none".
    acceleration : float or None
        The in-plane factor of parallel imaging.
    """

    matrix: tuple[int | None, ...]
    encoding: tuple[str | None, ...]
    partial: tuple[bool, ...]
    partial_fourier: tuple[float | None, ...]
    dimensions: int | None = None
    filter: str | None = None
    acceleration: float | None = None


def rearranged(sampling: Sampling | None, axes: str, order: str) -> Sampling | None:
    """The sampling of an image with the axes `axes`, once they are put in `order`."""
    if sampling is None:
        return None
    fields: dict[str, Any] = {}
    for name, blank in _PER_AXIS.items():
        values = dict(zip(axes, getattr(sampling, name), strict=True))
        fields[name] = tuple(values.get(letter, blank) for letter in order)
    return replace(sampling, **fields)


def words(value: Any) -> list[str]:
    """The values of a field in capitals, whether they come as a list or joined as in DICOM."""
    parts = value.split("\\") if isinstance(value, str) else value
    return [str(part).strip().upper() for part in parts] if np.iterable(parts) else []


def thick_axis(steps: Mapping[str, float | None]) -> str | None:
    """The letter of the axis along which the voxels are clearly longest."""
    sides = {letter: step or 0 for letter, step in steps.items()}
    *_, second, longest = [0, 0, *sorted(sides.values())]
    return max(sides, key=sides.__getitem__) if second and longest > _THICK * second else None


def _in_the_patient(sidecar: Mapping[str, Any], affine: np.ndarray | None) -> dict[str, str]:
    """The roles that follow from the slices' orientation, which no turning of the array changes."""
    acquired: Any = sidecar.get("ImageOrientationPatientDICOM")
    if affine is None or np.shape(acquired) != (6,):
        return {}
    directions = np.reshape(acquired, (2, 3)) @ LPS_TO_RAS[:3, :3]
    cosines = np.abs(directions @ affine[:3, :3]) / np.linalg.norm(affine[:3, :3], axis=0)
    if not cosines.max(1).min() > _ALIGNED:
        return {}
    row, column = ("XYZ"[axis] for axis in cosines.argmax(1))
    found = {"slice": next(letter for letter in "ZYX" if letter not in (row, column))}
    in_plane = str(sidecar.get("InPlanePhaseEncodingDirectionDICOM"))[:3]
    phase = {"ROW": row, "COL": column}.get(in_plane)
    return found | {"phase": phase} if phase else found


def _by_thickness(sidecar: Mapping[str, Any], steps: Mapping[str, float]) -> str | None:
    """The only axis whose step is that of the slices, or else the only one with room for them."""
    thickness = positive(sidecar.get("SliceThickness"))
    apart = positive(sidecar.get("SpacingBetweenSlices")) or thickness
    equal = [a for a, step in steps.items() if apart and abs(step / apart - 1) < _SAME_STEP]
    roomy = [a for a, step in steps.items() if thickness and step > (1 - _SAME_STEP) * thickness]
    return next((found[0] for found in (equal, roomy) if len(found) == 1), None)


def _roles(
    sidecar: Mapping[str, Any],
    steps: Mapping[str, float | None],
    affine: np.ndarray | None,
    declared: Mapping[str, str],
) -> dict[str, str]:
    """The letter of the "frequency", "phase" and "slice" axis, as far as they are known.

    Programs turn the array and leave the sidecar, and often dim_info, as they were. So those
    hold only where they agree with the geometry on the axis of the slices.
    """
    letters = dict(zip("ijk", "XYZ", strict=True))
    direction = sidecar.get("PhaseEncodingDirection") or sidecar.get("PhaseEncodingAxis")
    phase = letters.get(str(direction)[:1])
    across = letters.get(str(sidecar.get("SliceEncodingDirection"))[:1])
    claims = [(declared.get("slice"), declared.get("phase")), (across or "Z", phase)]
    seen, slab = _in_the_patient(sidecar, affine), _dimensions(sidecar) == 3
    sides = {letter: step for letter in "XYZ" if (step := steps.get(letter))}
    found = seen.get("slice") or (None if slab or len(sides) < 3 else _by_thickness(sidecar, sides))
    if found is None:
        thick = None if slab or len(sides) < 3 else thick_axis(sides)
        found = declared.get("slice") or across or ("Z" if phase or slab or thick else None)
        if found is None or thick not in (None, found):
            return {}
    phases = (claimed for axis, claimed in claims if claimed and axis in (None, found))
    phase = seen.get("phase") or next(phases, None) or (phase if slab else None)
    if phase == found:
        return {"phase": found} if slab else {"slice": found}
    if phase is None:
        return {"slice": found}
    frequency = next(letter for letter in "XYZ" if letter not in (phase, found))
    return {"frequency": frequency, "phase": phase, "slice": found}


def _dimensions(sidecar: Mapping[str, Any]) -> int | None:
    return {"2D": 2, "3D": 3}.get(str(sidecar.get("MRAcquisitionType")).upper())


def _in_plane(sidecar: Mapping[str, Any], aspect: float) -> tuple[float | None, float | None]:
    """The matrix along frequency and phase. `aspect` is the image's extent, phase by frequency."""
    frequency = positive(sidecar.get("BaseResolution") or sidecar.get("FrequencyEncodingSteps"))
    lines = positive(sidecar.get("AcquisitionMatrixPE"))
    percent = positive(sidecar.get("PercentSampling"))
    share = positive(sidecar.get("PhaseResolution")) or (percent and percent / 100)
    padding = aspect / ((positive(sidecar.get("PercentPhaseFOV")) or 100 * aspect) / 100)
    if padding < 1 - _SAME_SIZE:  # cropped along phase or padded along frequency: which is not said
        return None, None
    expected = frequency and share and frequency * aspect * share
    if lines is None:
        return frequency, expected
    # A rectangular field in a square image. GE counts lines over the square, others over the field.
    from_ge = str(sidecar.get("Manufacturer")).upper().startswith("GE")
    if padding > 1 + _SAME_SIZE and not from_ge:
        counts = (lines, lines * padding)
        lines = min(counts, key=lambda n: abs(n - expected)) if expected else counts[1]
    if from_ge:
        # Its share is not that of the matrix, which is square only in echo-planar scans as a rule.
        kinds = "_".join(words(sidecar.get("ScanningSequence") or "EP")).split("_")
        share = 1.0 if "EP" in kinds else None
    # dcm2niix states the frequency matrix for Siemens alone.
    return frequency or (share and lines / (aspect * share)), lines


def _through_plane(sidecar: Mapping[str, Any], count: int, step: float | None) -> float | None:
    """The matrix across a slab of `count` slices, which may have been interpolated."""
    thickness = positive(sidecar.get("SliceThickness"))
    if share := positive(sidecar.get("SliceResolution")):
        return count * share
    if thickness and step and step < (1 - _SAME_SIZE) * thickness:
        return count * step / thickness
    return positive(sidecar.get("PhaseEncodingStepsOutOfPlane"))


def _cut_short(sidecar: Mapping[str, Any]) -> dict[str, float | None]:
    """The roles along which partial Fourier was used, with the share acquired if it is stated."""
    options = "_".join(words(sidecar.get("ScanOptions"))).split("_")
    direction = str(sidecar.get("PartialFourierDirection")).lower().removesuffix("_select")
    found: dict[str, float | None] = {}
    if direction in ("frequency", "phase", "slice"):
        found[direction] = None
    if "PFP" in options:
        found["phase"] = None
    if "PFF" in options:  # GE marks the skipped lines of an echo-planar scan so
        found["phase" if "EPI" in options and "GEMS" in options else "frequency"] = None
    stated = direction if direction in found else "phase"
    for role, name in [(stated, "PartialFourier"), ("slice", "SlicePartialFourier")]:
        share = positive(sidecar.get(name))
        if share and 0.5 <= share < 1:
            found[role] = share
    return found


def from_sidecar(
    sidecar: Mapping[str, Any],
    sizes: Mapping[str, int],
    steps: Mapping[str, float | None],
    affine: np.ndarray | None,
    declared: Mapping[str, str],
) -> Sampling | None:
    """The sampling of an image with these `sizes` and `steps` in mm, or None if none is stated."""
    if _REFORMATS & set(words(sidecar.get("ImageType"))):
        return None
    roles, cut = _roles(sidecar, steps, affine, declared), _cut_short(sidecar)
    dimensions = _dimensions(sidecar)
    counts: dict[str, float | None] = {}
    if roles.get("frequency") in sizes and roles["phase"] in sizes:
        along, across = (sizes[a] * (steps[a] or 1) for a in (roles["frequency"], roles["phase"]))
        # If the image no longer has the scanner's size, it was cropped or resampled since.
        if positive(sidecar.get("ReconMatrixPE")) in (None, sizes[roles["phase"]]):
            counts["frequency"], counts["phase"] = _in_plane(sidecar, across / along)
    if dimensions == 3 and roles.get("slice") in sizes:
        counts["slice"] = _through_plane(sidecar, sizes[roles["slice"]], steps[roles["slice"]])
    if dimensions != 3:
        cut.pop("slice", None)
    if not (dimensions or "phase" in roles or (declared and roles)):
        return None
    role_of = {letter: role for role, letter in roles.items()}
    encoding = tuple(role_of.get(letter) for letter in sizes)
    widths = [counts.get(role or "") for role in encoding]
    return Sampling(
        matrix=tuple(
            min(max(round(width), 1), size) if width else None
            for width, size in zip(widths, sizes.values(), strict=True)
        ),
        encoding=encoding,
        partial=tuple(role in cut for role in encoding),
        partial_fourier=tuple(cut.get(role or "") for role in encoding),
        dimensions=dimensions,
        filter=str(sidecar.get("KSpaceFiltering") or "").lower() or None,
        acceleration=positive(sidecar.get("ParallelReductionFactorInPlane")),
    )
