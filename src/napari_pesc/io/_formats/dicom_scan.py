"""What DICOM tags say of an MR acquisition: its contrast, its diffusion and its BIDS sidecar."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from .. import _bids
from .._units import positive
from ..sampling import words
from . import dicom_tags as private
from .dicom_tags import Tags, floats, number

_GE_COMPONENTS = {0: "MAGNITUDE", 1: "PHASE", 2: "REAL", 3: "IMAGINARY"}
_GE_B_OFFSET = 10**9  # some releases add it to the b-value
_SIEMENS_PARTIAL_FOURIER = {1: 4 / 8, 2: 5 / 8, 4: 6 / 8, 8: 7 / 8}
_SIEMENS_B_IN_NAME = re.compile(r"ep_b(\d+)")
_NEARLY_UNIT = 0.97  # GE makes lower b-values by shortening the direction below this
_AXIAL = 0.5**0.5

# BIDS's name, and DICOM's keywords for it. Nothing here identifies a patient, a site or a date.
_TEXTS: dict[str, tuple[str, ...]] = {
    **{
        name: (name,)
        for name in (
            *("Modality", "Manufacturer", "SeriesDescription", "ProtocolName", "SequenceName"),
            *("ScanningSequence", "SequenceVariant", "ScanOptions", "MRAcquisitionType"),
            *("SoftwareVersions", "PartialFourierDirection", "KSpaceFiltering"),
        )
    },
    "ManufacturersModelName": ("ManufacturerModelName",),
    "InPlanePhaseEncodingDirectionDICOM": ("InPlanePhaseEncodingDirection",),
}
_NUMBERS = {
    **{
        name: (name,)
        for name in (
            *("SeriesNumber", "MagneticFieldStrength", "ImagingFrequency", "FlipAngle"),
            *("SliceThickness", "SpacingBetweenSlices", "PixelBandwidth", "EchoTrainLength"),
            *("NumberOfAverages", "PercentSampling", "ParallelReductionFactorInPlane"),
        )
    },
    "EchoNumber": ("EchoNumbers",),
    "PercentPhaseFOV": ("PercentPhaseFieldOfView",),
    "PhaseEncodingSteps": ("NumberOfPhaseEncodingSteps",),
    "FrequencyEncodingSteps": ("MRAcquisitionFrequencyEncodingSteps",),
    "AcquisitionMatrixPE": ("MRAcquisitionPhaseEncodingStepsInPlane",),
    "PhaseEncodingStepsOutOfPlane": ("MRAcquisitionPhaseEncodingStepsOutOfPlane",),
}
_MILLISECONDS: dict[str, tuple[str, ...]] = {
    "EchoTime": ("EffectiveEchoTime", "EchoTime"),
    "RepetitionTime": ("RepetitionTime",),
    "InversionTime": ("InversionTimes", "InversionTime"),
}


def _kind(tags: Tags) -> dict[str, Any]:
    """The sidecar's fields that say what the values are."""
    part = _GE_COMPONENTS.get(tags(private.GE_COMPONENT)) or tags(private.PHILIPS_COMPONENT)
    stated = tags("ComplexImageComponent")
    return {
        "ImageType": words(tags("FrameType", "ImageType")),
        "ComplexImageComponent": part if stated in (None, "MIXED") else stated,
        "Units": "Hz" if str(tags("RescaleType")).upper() == "HZ" else None,
    }


def contrast(tags: Tags) -> tuple[Any, ...]:
    """Equal for frames of one component and echo. It sorts magnitudes and early echoes first."""
    kind = _kind(tags)
    component = _bids.component_of(kind) or "magnitude"
    echo = (
        round(number(tags(*names)) or 0, 2)
        for names in (_MILLISECONDS["EchoTime"], ["EchoNumbers"])
    )
    return (component != "magnitude", component, *echo, str(kind))


def is_echo_planar(tags: Tags) -> bool:
    return "EP" in words(tags("ScanningSequence")) or tags("EchoPlanarPulseSequence") == "YES"


def states_echo(tags: Tags) -> bool:
    return tags("EchoNumbers", *_MILLISECONDS["EchoTime"]) is not None


def preparation(tags: Tags) -> tuple[float, float]:
    """The inversion time and flip angle, which a mapping sequence changes from volume to volume."""
    return number(tags(*_MILLISECONDS["InversionTime"])) or 0.0, number(tags("FlipAngle")) or 0.0


def _b_value(tags: Tags) -> float | None:
    makers = (private.SIEMENS_B_VALUE, private.PHILIPS_B_VALUE, private.UIH_B_VALUE)
    stated = number(tags("DiffusionBValue", *makers, private.GE_B_VALUE))
    if stated is None and "DIFFUSION" in words(tags("ImageType")):
        stated = number(tags.siemens("B_value"))
    if stated is None and (named := _SIEMENS_B_IN_NAME.search(str(tags("SequenceName")))):
        stated = float(named[1])
    return stated and stated % _GE_B_OFFSET


def gradient(tags: Tags, orientation: tuple[float, ...]) -> tuple[tuple[float, ...], bool]:
    """The b-value and its direction in the patient, NaN if unknown, and whether that is GE's.

    GE gives directions along frequency, phase and slice. Their signs are documented only for
    axial slices taken from the feet upwards, with the phase along the columns.
    """
    b_value, unknown = _b_value(tags), (np.nan,) * 3
    stated = tags("DiffusionGradientOrientation", private.SIEMENS_GRADIENT, private.UIH_GRADIENT)
    direction = floats(stated, 3) or floats(map(tags, private.PHILIPS_GRADIENT), 3)
    if b_value is None:
        return (np.nan, *(direction or unknown)), False
    if not b_value:
        return (0.0,) * 4, False
    direction = direction or floats(tags.siemens("DiffusionGradientDirection"), 3)
    logical = floats(map(tags, private.GE_GRADIENT), 3)
    if direction or not any(logical) or not orientation:
        return (b_value, *(direction if any(direction) else unknown)), False
    row, column = np.reshape(orientation, (2, 3))
    length = float(np.linalg.norm(logical))
    direction = tuple(np.array([row, column, -np.cross(row, column)]).T @ logical / length)
    return (b_value * (length**2 if length < _NEARLY_UNIT else 1), *direction), True


def follows_ge_convention(tags: Tags, normal: np.ndarray) -> bool:
    upright = tags("PatientPosition") in (None, "HFS") and normal[2] > _AXIAL
    return upright and str(tags("InPlanePhaseEncodingDirection")).startswith("COL")


def _siemens_fields(tags: Tags) -> dict[str, Any]:
    kspace = tags.siemens_kspace()
    slab = tags("MRAcquisitionType") == "3D"
    shares = (kspace.get(f"uc{axis}PartialFourier", 0) for axis in ("Phase", "Slice"))
    phase, across = (_SIEMENS_PARTIAL_FOURIER.get(int(code)) for code in shares)
    return {
        "PartialFourier": phase,
        "SlicePartialFourier": across if slab else None,
        "SliceResolution": kspace.get("dSliceResolution") if slab else None,
    }


def _encoding_fields(tags: Tags) -> dict[str, Any]:
    """AcquisitionMatrix has a pair for frequency and one for phase, each with one value 0."""
    matrix = floats(tags("AcquisitionMatrix"), 4) or (0, 0, 0, 0)
    implied = "COL" if matrix[0] else "ROW" if matrix[1] else None
    direction = str(tags("InPlanePhaseEncodingDirection") or implied)[:3]
    axis = {"ROW": "i", "COL": "j"}.get(direction)
    stated = tags.siemens("PhaseEncodingDirectionPositive") or tags(private.XA_PHASE_POSITIVE)
    if axis and (forwards := number(stated)) is not None:
        phase = {"PhaseEncodingDirection": axis + "-" * (not forwards)}
    else:
        phase = {"PhaseEncodingAxis": axis or ""}
    return phase | {
        "FrequencyEncodingSteps": int(max(matrix[:2])),
        "AcquisitionMatrixPE": int(max(matrix[2:])),
        "ImageOrientationPatientDICOM": list(floats(tags("ImageOrientationPatient"), 6)),
    }


def readout_fields(tags: Tags, lines: int) -> dict[str, float]:
    """BIDS's fields for undistorting a Siemens echo-planar image of so many `lines`."""
    stated = tags(private.SIEMENS_PHASE_BANDWIDTH, private.XA_PHASE_BANDWIDTH)
    bandwidth = positive(number(stated or tags.siemens("BandwidthPerPixelPhaseEncode")))
    if not (bandwidth and is_echo_planar(tags)):
        return {}
    spacing = 1 / (bandwidth * lines)
    return {
        "EffectiveEchoSpacing": round(spacing, 9),
        "TotalReadoutTime": round(spacing * (lines - 1), 7),
    }


def sidecar(tags: Tags) -> dict[str, Any]:
    """The acquisition in the fields of BIDS and dcm2niix, for X along the rows of the frames."""
    if tags("Modality") not in (None, "MR"):
        return {}
    fields: dict[str, Any] = {}
    for name, keywords in _TEXTS.items():
        value = tags(*keywords) or ""
        fields[name] = str(value) if isinstance(value, str) else "\\".join(map(str, value))
    for name, keywords in _NUMBERS.items():
        value = positive(number(tags(*keywords)))
        fields[name] = int(value) if value and value.is_integer() else value
    for name, keywords in _MILLISECONDS.items():
        fields[name] = round((number(tags(*keywords)) or 0) / 1000, 9)
    found = [fields, _kind(tags), _encoding_fields(tags), _siemens_fields(tags)]
    return {name: value for part in found for name, value in part.items() if value}
