"""The frames of DICOM files: where each lies, and its pixels."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
import pydicom
from pydicom import uid
from pydicom.encaps import get_frame
from pydicom.pixels import pixel_array

from .. import _lazy
from .._units import positive
from ..sampling import words
from . import dicom_scan, dicom_tags
from .dicom_tags import Tags, floats, number

# pydicom's own plug-ins for these are further packages, one of them under the GPL.
_DECODERS = {
    uid.JPEGLossless: "jpeg_decode",
    uid.JPEGLosslessSV1: "jpeg_decode",
    uid.JPEGExtended12Bit: "jpeg_decode",
    uid.JPEGLSLossless: "jpegls_decode",
    uid.JPEGLSNearLossless: "jpegls_decode",
    uid.HTJ2KLossless: "jpeg2k_decode",
    uid.HTJ2KLosslessRPCL: "jpeg2k_decode",
    uid.HTJ2K: "jpeg2k_decode",
}
_CLOCK = re.compile(r"(\d\d):?(\d\d):?(\d\d(?:\.\d+)?)")
_NO_LAYOUT = (
    "is a mosaic of slices, and the tags that say where they lie are missing. "
    "Export it with its private tags, or try dcm2niix"
)
_NO_NORMAL = (
    "The mosaic has lost the tag that orders its slices: assumed ascending. "
    "Check that it is not mirrored along Z."
)


@dataclass(frozen=True)
class Timing:
    number: float  # of its time point, or 0
    count: float  # of the scan's time points, or 0
    acquisition: float
    clock: float | None  # seconds since midnight
    trigger: float  # milliseconds since the heartbeat or the start
    period: float | None  # the seconds between repeats, as the scan was set up


@dataclass(frozen=True)
class Frame:
    path: Path
    index: int  # within its file
    window: tuple[slice, slice]  # its part of the file's picture, which may be a mosaic
    identity: tuple[Any, ...]
    series: tuple[int, str]
    contrast: tuple[Any, ...]  # equal for frames of one component and echo
    instance: tuple[float, int]
    timing: Timing
    shape: tuple[int, ...]
    dtype: np.dtype
    rescale: tuple[float, float]
    position: tuple[float, ...]  # LPS millimetres, or empty
    orientation: tuple[float, ...]  # the directions of a row and of a column, or empty
    pixel: tuple[float, ...]  # (y, x) millimetres, or empty
    slice_step: float | None
    gradient: tuple[float, ...]  # the b-value and its LPS direction; NaN is not stated
    from_ge: bool  # whether that direction rests on GE's convention
    diffusion: bool
    preparation: tuple[float, float]
    states_echo: bool
    name: str
    sequences: tuple[str, ...]  # GE's names for the pulse sequence
    in_hertz: bool = False  # though its tags call it a magnitude
    fault: str = ""  # the end of a sentence on why its series cannot be read
    note: str = ""


def _timing(tags: Tags) -> Timing:
    # Only in echo-planar slices is a whole volume taken in each repetition time.
    planar = dicom_scan.is_echo_planar(tags)
    period = positive(tags("FrameTime", "TemporalResolution"))
    if planar and tags("MRAcquisitionType") != "3D" and (each := positive(tags("RepetitionTime"))):
        period = each + 1000 * (positive(tags(dicom_tags.GE_GROUP_DELAY)) or 0)
    moment = str(tags("FrameAcquisitionDateTime") or "")[8:] or str(tags("AcquisitionTime"))
    clock = _CLOCK.match(moment)
    # In echo-planar scans GE and Philips put the slice's time within the volume there.
    trigger = None if planar else tags("NominalCardiacTriggerDelayTime", "TriggerTime")
    return Timing(
        number=number(tags("TemporalPositionIndex", "TemporalPositionIdentifier")) or 0,
        count=number(tags("NumberOfTemporalPositions")) or 0,
        acquisition=number(tags("AcquisitionNumber")) or 0,
        clock=float(np.dot(np.array(clock.groups(), float), [3600, 60, 1])) if clock else None,
        trigger=number(trigger) or 0,
        period=period and period / 1000,
    )


def _frame(path: Path, tags: Tags, index: int, shape: tuple[int, ...], dtype: np.dtype) -> Frame:
    enhanced = "PerFrameFunctionalGroupsSequence" in tags.dataset
    located = enhanced or int(tags("NumberOfFrames") or 1) == 1
    orientation, pixel = floats(tags("ImageOrientationPatient"), 6), floats(tags("PixelSpacing"), 2)
    gradient, from_ge = dicom_scan.gradient(tags, orientation)
    marked = "DIFFUSION" in words(tags("FrameType", "ImageType")) + words(
        tags("AcquisitionContrast")
    )
    return Frame(
        path=path,
        index=index,
        window=(slice(None), slice(None)),
        identity=(str(tags("SOPInstanceUID") or path), index),
        series=(int(tags("SeriesNumber") or 0), str(tags("SeriesInstanceUID") or path.name)),
        contrast=dicom_scan.contrast(tags),
        instance=(number(tags("InstanceNumber")) or 0, index),
        timing=_timing(tags),
        shape=shape,
        dtype=dtype,
        rescale=(float(tags("RescaleSlope") or 1), float(tags("RescaleIntercept") or 0)),
        position=floats(tags("ImagePositionPatient"), 3) if located else (),
        orientation=orientation,
        pixel=pixel if all(map(positive, pixel)) else (),
        slice_step=positive(abs(number(tags("SpacingBetweenSlices", "SliceThickness")) or 0)),
        gradient=gradient,
        from_ge=from_ge,
        diffusion=marked or bool(np.nan_to_num(gradient).any()),
        preparation=dicom_scan.preparation(tags),
        states_echo=dicom_scan.states_echo(tags),
        name=str(tags("SeriesDescription") or ""),
        sequences=tuple(
            str(tags(tag) or "")
            for tag in (dicom_tags.GE_SEQUENCE, dicom_tags.GE_INTERNAL_SEQUENCE)
        ),
    )


def _tiles(mosaic: Frame, rows: int, columns: int, positions: Sequence[Any]) -> list[Frame]:
    height, width = mosaic.shape[0] // rows, mosaic.shape[1] // columns
    if not all(positions) or (rows * height, columns * width) != mosaic.shape:
        return [replace(mosaic, fault=_NO_LAYOUT)]
    places = (divmod(tile, columns) for tile in range(len(positions)))
    return [
        replace(
            mosaic,
            window=np.s_[y * height : (y + 1) * height, x * width : (x + 1) * width],
            shape=(height, width),
            position=position,
        )
        for (y, x), position in zip(places, positions, strict=True)
    ]


def _siemens_tiles(mosaic: Frame, tags: Tags) -> list[Frame]:
    """The stated position is that of the whole mosaic, centred on the first slice."""
    count = int(
        number(tags.siemens("NumberOfImagesInMosaic") or tags(dicom_tags.SIEMENS_TILES)) or 0
    )
    if count < 1 or not (
        mosaic.position and mosaic.orientation and mosaic.pixel and mosaic.slice_step
    ):
        return [replace(mosaic, fault=_NO_LAYOUT)]
    side, (row, column) = math.ceil(math.sqrt(count)), np.reshape(mosaic.orientation, (2, 3))
    down, along = np.multiply(mosaic.shape[:2], mosaic.pixel) * (1 - 1 / side) / 2
    first, step = mosaic.position + down * column + along * row, np.cross(row, column)
    if stated := floats(tags.siemens("SliceNormalVector"), 3):
        step *= np.sign(step @ stated)
    else:
        mosaic = replace(mosaic, note=_NO_NORMAL)
    positions = first + np.outer(np.arange(count) * (mosaic.slice_step or 0), step)
    return _tiles(mosaic, side, side, list(map(tuple, positions)))


def _uih_tiles(mosaic: Frame, tags: Tags) -> list[Frame]:
    """UIH leaves out empty rows of tiles, and lists each slice's position."""
    slices = tags(dicom_tags.UIH_SLICES) or ()
    if not slices or number(tags(dicom_tags.UIH_TILES)) not in (None, len(slices)):
        return [replace(mosaic, fault=_NO_LAYOUT)]
    columns = math.ceil(math.sqrt(len(slices)))
    positions = [floats(one.get("ImagePositionPatient"), 3) for one in slices]
    return _tiles(mosaic, math.ceil(len(slices) / columns), columns, positions)


def _unpacked(frame: Frame, tags: Tags) -> list[Frame]:
    kinds = words(tags("ImageType"))
    if "VFRAME" in kinds or tags(dicom_tags.UIH_SLICES):
        return _uih_tiles(frame, tags)
    tiled = "MOSAIC" in kinds or (number(tags(dicom_tags.SIEMENS_TILES)) or 0) > 1
    return _siemens_tiles(frame, tags) if tiled else [frame]


def _dataset(path: Path, **options: Any) -> Any:
    dataset = pydicom.dcmread(path, force=True, **options)
    if "TransferSyntaxUID" not in dataset.file_meta:  # an old file with no preamble
        dataset.file_meta.TransferSyntaxUID = uid.ImplicitVRLittleEndian
    return dataset


def frames_in(path: Path) -> Iterator[Frame]:
    """The frames of one file, from its header. A report or other non-image has none."""
    with _lazy.blaming(path):
        dataset = _dataset(path, stop_before_pixels=True)
        if "BitsAllocated" not in dataset:
            kind = dataset.get("SOPClassUID")
            if kind and "SeriesInstanceUID" in dataset and "Image" not in kind.name:
                return
            raise _lazy.damaged(path, "it has no whole DICOM image header")
        count, samples = int(dataset.get("NumberOfFrames") or 1), dataset.get("SamplesPerPixel", 1)
        shape = (dataset.Rows, dataset.Columns, samples)[: 2 if samples == 1 else 3]
        kind = "f" if "PixelRepresentation" not in dataset else "ui"[dataset.PixelRepresentation]
        dtype = np.dtype(f"{kind}{max(dataset.BitsAllocated // 8, 1)}")
        syntax, size = dataset.file_meta.TransferSyntaxUID, path.stat().st_size
        packed = syntax.is_compressed or syntax.is_deflated or dataset.BitsAllocated == 1
        room = size * (_lazy.BEST_COMPRESSION if packed else 1) if count < size / 8 else 0
        _lazy.check_size(path, (count, *shape), dtype, room)
        for index in range(count):
            tags = Tags(dataset, index)
            yield from _unpacked(_frame(path.resolve(), tags, index, shape, dtype), tags)


def tags_of(frame: Frame) -> Tags:
    """The frame's header, read again: a long series has too many to keep."""
    return Tags(_dataset(frame.path, stop_before_pixels=True), frame.index)


def _decode(dataset: Any, index: int) -> np.ndarray:
    decoder = _DECODERS.get(dataset.file_meta.TransferSyntaxUID)
    if decoder is None:
        return pixel_array(dataset, index=index)
    count = int(dataset.get("NumberOfFrames") or 1)
    encoded = get_frame(dataset.PixelData, index, number_of_frames=count)
    pixels = getattr(imagecodecs, decoder)(encoded)
    if not dataset.PixelRepresentation:
        return pixels
    spare = 32 - dataset.BitsStored  # JPEG has no sign: extend it from the highest stored bit
    return pixels.astype(np.int32) << spare >> spare


def pixels_of(frames: list[Frame], dtype: np.dtype) -> Iterator[np.ndarray]:
    """The frames' values, with the scanner's rescaling applied."""
    path = dataset = decoded = None
    for frame in frames:
        with _lazy.blaming(frame.path):
            if frame.path != path:
                path, dataset = frame.path, _dataset(frame.path)
            if decoded != (path, frame.index):
                decoded, picture = (path, frame.index), _decode(dataset, frame.index)
            slope, intercept = frame.rescale
            pixels = picture[frame.window].reshape(frame.shape)
            yield (pixels if frame.rescale == (1, 0) else pixels * slope + intercept).astype(dtype)
