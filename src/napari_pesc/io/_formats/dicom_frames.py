"""The frames of DICOM files: where each lies, and its pixels."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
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


@dataclass(frozen=True)
class Frame:
    path: Path
    index: int  # within its file
    identity: tuple[str, int]
    group: tuple[Any, ...]  # equal for frames that can be stacked
    order: tuple[float, ...]  # rises with time
    shape: tuple[int, ...]
    dtype: np.dtype
    rescale: tuple[float, float]
    position: tuple[float, ...]  # LPS millimetres, or empty
    orientation: tuple[float, ...]  # the directions of a row and of a column, or empty
    pixel: tuple[float, ...]  # (y, x) millimetres, or empty
    slice_step: float | None
    interval: float | None  # seconds between repeats
    mosaic: bool
    name: str


def _floats(value: Any, count: int) -> tuple[float, ...]:
    try:
        numbers = tuple(map(float, value))
    except (TypeError, ValueError):
        return ()
    return numbers if len(numbers) == count and np.isfinite(numbers).all() else ()


def _frame(path: Path, dataset: Any, index: int, shape: tuple[int, ...], dtype: np.dtype) -> Frame:
    own = dataset.get("PerFrameFunctionalGroupsSequence") or ()
    shared = dataset.get("SharedFunctionalGroupsSequence") or ()
    groups = [*own[index : index + 1], *shared]

    def tag(name: str, sequence: str = "") -> Any:
        """An enhanced file keeps it in a functional group, a classic one at the top level."""
        items = [group.get(sequence)[0] for group in groups if sequence and group.get(sequence)]
        return next((i.get(name) for i in [*items, dataset] if i.get(name) not in (None, "")), None)

    located = bool(own) or int(dataset.get("NumberOfFrames") or 1) == 1
    position = _floats(tag("ImagePositionPatient", "PlanePositionSequence"), 3) if located else ()
    orientation = _floats(tag("ImageOrientationPatient", "PlaneOrientationSequence"), 6)
    pixel = _floats(tag("PixelSpacing", "PixelMeasuresSequence"), 2)
    kind = str(tag("FrameType", "MRImageFrameTypeSequence") or tag("ImageType"))
    echo = str(tag("EffectiveEchoTime", "MREchoSequence") or tag("EchoNumbers"))
    # Only in echo-planar imaging is a whole volume taken in each repetition time.
    planar = "EP" in str(tag("ScanningSequence")) or tag("EchoPlanarPulseSequence") == "YES"
    repetition = tag("RepetitionTime", "MRTimingAndRelatedParametersSequence") if planar else None
    milliseconds = positive(tag("FrameTime") or repetition)
    moment = tag("TemporalPositionIndex", "FrameContentSequence")
    counters = [moment, *map(tag, ["TemporalPositionIdentifier", "InstanceNumber"]), index]
    transform, measures = "PixelValueTransformationSequence", "PixelMeasuresSequence"
    series = (int(tag("SeriesNumber") or 0), str(tag("SeriesInstanceUID") or path.name))
    return Frame(
        path=path,
        index=index,
        identity=(str(tag("SOPInstanceUID") or path), index),
        group=(*series, kind, echo, shape, bool(position), "" if position else path.name),
        order=tuple(float(value or 0) for value in counters),
        shape=shape,
        dtype=dtype,
        rescale=(
            float(tag("RescaleSlope", transform) or 1),
            float(tag("RescaleIntercept", transform) or 0),
        ),
        position=position,
        orientation=orientation,
        pixel=pixel if all(map(positive, pixel)) else (),
        slice_step=positive(
            tag("SpacingBetweenSlices", measures) or tag("SliceThickness", measures)
        ),
        interval=milliseconds and milliseconds / 1000,
        mosaic="MOSAIC" in kind,
        name=str(tag("SeriesDescription") or ""),
    )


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
            yield _frame(path.resolve(), dataset, index, shape, dtype)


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
    path = dataset = None
    for frame in frames:
        with _lazy.blaming(frame.path):
            if frame.path != path:
                path, dataset = frame.path, _dataset(frame.path)
            slope, intercept = frame.rescale
            pixels = _decode(dataset, frame.index).reshape(frame.shape)
            yield (pixels if frame.rescale == (1, 0) else pixels * slope + intercept).astype(dtype)
