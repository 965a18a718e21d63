"""NIfTI, and for reading MGH and Analyze. (X, Y, Z, T) is reversed, so that slices come last."""

from __future__ import annotations

import gzip
import json
import math
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import nibabel
import numpy as np
from nibabel import orientations
from numpy.lib.recfunctions import structured_to_unstructured

from ..._errors import InputError
from .. import _bids, _lazy, _record, _units
from ..image import Image, calibrated, reordered, steps_of

_BEST_GZIP = 1032
_ONE_READ_BYTES = 256 * 2**20  # gzip cannot seek, so reading in chunks starts over each time
_MARK = f'{{"{_record.KEY}":'.encode()


def _is_zipped(path: Path) -> bool:
    return path.suffix.lower() in (".gz", ".mgz")


@lru_cache(maxsize=64)
def _verify(path: Path, _stamp: tuple[int, int]) -> None:
    """gzip compares its checksum at the end of the stream, which reading voxels never reaches."""
    with gzip.open(path) as stream:
        while stream.read(_lazy.CHUNK_BYTES):
            pass


def _load(path: Path, region: _lazy.Region) -> np.ndarray:
    if _is_zipped(path):
        status = path.stat()
        _verify(path, (status.st_mtime_ns, status.st_size))
    proxy = nibabel.load(path, mmap=False).dataobj  # type: ignore[attr-defined]
    if proxy.dtype.names:
        return structured_to_unstructured(proxy[region[-2::-1]].T)[..., region[-1]]
    return proxy[region[::-1]].T


def _pixels(volume: Any) -> Any:
    path, proxy = Path(volume.file_map["image"].filename), volume.dataobj
    zipped, size = _is_zipped(path), path.stat().st_size
    room = size * _BEST_GZIP if zipped else size - proxy.offset
    shape, dtype = tuple(map(int, proxy.shape[::-1])), proxy.dtype
    _lazy.check_size(path, shape, dtype, room)
    if dtype.names:
        shape, dtype = (*shape, len(dtype.names)), np.dtype(np.uint8)
    elif (proxy.slope, proxy.inter) != (1, 0):
        dtype = np.result_type(dtype, np.float32)
    at_once = zipped and math.prod(shape) * dtype.itemsize < _ONE_READ_BYTES
    return _lazy.deferred(path, _load, shape, dtype, whole=len(shape) if at_once else 3)


def _geometry(header: Any) -> tuple[dict[str, _units.Step], np.ndarray]:
    """The steps, and the affine in their unit. Where the two disagree the affine is right."""
    space, time = header.get_xyzt_units()
    unit = "um" if space == "micron" else "mm"
    affine = header.get_best_affine()
    affine[:3] *= 1000 if space == "meter" else 1
    steps = {"T": _units.step(header["pixdim"][4], time)}
    lengths = np.linalg.norm(affine[:3, :3], axis=0)
    for letter, zoom, length in zip("XYZ", header["pixdim"][1:4], lengths, strict=True):
        steps[letter] = _units.step(zoom if np.isclose(zoom, length, 1e-4, 0) else length, unit)
    return steps, affine


def _stored_record(header: Any) -> Any:
    for extension in header.extensions:
        if extension.content.startswith(_MARK):
            return extension.content.rstrip(b"\0 ")[len(_MARK) : -1]
    return None


def _file_order(axes: str) -> str:
    """The file's axes. Volumes along Q are the fourth if there is no time, as FSL expects."""
    fourth = "Q" if "Q" in axes and "T" not in axes else "T"
    order = "XYZ" + fourth + "".join(a for a in axes[::-1] if a not in "XYZ" + fourth)
    return order[: 1 + max(map(order.index, axes))]


def _nifti(volume: Any) -> Image:
    header, record, ndim = volume.header, _stored_record(volume.header), len(volume.shape)
    order = "XYZTCQR"[:ndim]
    with suppress(ValueError, KeyError, TypeError):
        written = "".join(json.loads(record)["sizes"])
        # Version 0.1 put a time axis of length 1 before any other.
        fitting = map(_file_order, (written, "T" + written))
        order = next((named for named in fitting if len(named) == ndim), order)
    data = _pixels(volume)
    steps, affine = _geometry(header)
    unnamed = header.get_xyzt_units()[0] == "unknown"
    assumed = (f"{_units.DOUBT}has no unit: assumed millimetres.",) if unnamed else ()
    axes = order[::-1] + "S" * (data.ndim - ndim)
    image = calibrated(
        data, axes, steps, affine=affine, assumed=assumed, nifti_header=header.binaryblock
    )
    return _record.with_record(image, record)


def _older(volume: Any) -> Image:
    """FreeSurfer's MGH or Analyze, which are in millimetres."""
    data, ndim, zooms = _pixels(volume), len(volume.shape), volume.header.get_zooms()
    steps = {a: _units.step(size, "mm") for a, size in zip("XYZ", zooms, strict=False)}
    assumed = []
    if isinstance(volume, nibabel.MGHImage):
        steps["T"] = _units.step(volume.header["tr"], "ms")
    else:
        assumed.append("Analyze files do not state left and right: assumed radiological order.")
    axes = "XYZTCQR"[:ndim][::-1] + "S" * (data.ndim - ndim)
    return calibrated(data, axes, steps, affine=volume.affine, assumed=tuple(assumed))


def read(path: Path) -> list[Image]:
    volume: Any = nibabel.load(path)
    if not isinstance(volume, nibabel.AnalyzeImage | nibabel.MGHImage):
        raise InputError(f"{path.name} holds surface data, not voxels. Choose a volume.")
    image = _nifti(volume) if isinstance(volume, nibabel.Nifti1Pair) else _older(volume)
    files = (Path(str(part.filename)).resolve() for part in volume.file_map.values())
    image = replace(image, files=tuple(file for file in files if file.exists()))
    axes = volume.header.get_dim_info() if isinstance(volume, nibabel.Nifti1Pair) else (None,) * 3
    roles = zip(("frequency", "phase", "slice"), axes, strict=True)
    declared = {role: "XYZ"[axis] for role, axis in roles if axis is not None}
    return [_bids.with_companions(image, path, declared)]


def _affine(image: Image) -> tuple[np.ndarray, str | None]:
    """The image's affine, stretched to its voxel size if that was changed, and its unit."""
    steps = steps_of(image)
    unit = next((steps[a][1] for a in "XYZ" if steps.get(a, _units.UNKNOWN)[1]), None)
    affine = np.eye(4) if image.affine is None else np.array(image.affine, float)
    if image.affine is None:
        origin = dict(zip(image.axes, image.origin, strict=True))
        affine[:3, 3] = [origin.get(letter, 0.0) for letter in "XYZ"]
    for column, letter in enumerate("XYZ"):
        size, own_unit = steps.get(letter, _units.UNKNOWN)
        length = np.linalg.norm(affine[:3, column])
        if size and length:
            size *= (_units.micrometres_in(own_unit) or 1) / (_units.micrometres_in(unit) or 1)
            if image.affine is None or not np.isclose(size, length, 2e-4, 0):
                affine[:3, column] *= size / length
    return affine, unit


def _header(image: Image, shape: tuple[int, ...]) -> Any:
    """The source's header, untouched as far as it still holds; else a new one."""
    source = image.nifti_header
    second = max(shape) >= 2**15 or (source is not None and len(source) > 348)
    kind = nibabel.Nifti2Header if second else nibabel.Nifti1Header
    header = kind(source if source and len(source) == kind.sizeof_hdr else None)
    if header.get_data_shape() != shape:
        header.set_data_shape(shape)
    affine, unit = _affine(image)
    space, time = header.get_xyzt_units()
    steps, stated = _geometry(header)
    if source is None or not np.array_equal(affine, stated) or unit not in (None, steps["X"][1]):
        code = int(header["sform_code"]) or ("aligned" if image.affine is None else "scanner")
        header.set_sform(affine, code)
        header.set_qform(affine, code)
        if not np.allclose(header.get_qform(), affine, 1e-3, 1e-3 * abs(affine[:3, :3]).max()):
            header["qform_code"] = 0  # a quaternion cannot shear
        space = {"um": "micron", "mm": "mm"}.get(unit or "", "unknown")
    interval = steps_of(image).get("T", _units.UNKNOWN)
    if interval[1] == "s" and interval != steps["T"]:
        header["pixdim"][4], time = interval[0], "sec"
    repetition = _units.positive(image.sidecar.get("RepetitionTime"))
    if source is None and repetition and _file_order(image.axes)[3:4] == "Q":
        header["pixdim"][4], time = repetition, "sec"
    header.set_xyzt_units(space, time)
    header["cal_min"] = header["cal_max"] = header["vox_offset"] = 0
    return header


def _as_stored(image: Image) -> Image:
    """`image` turned back to its source file's voxel order, if a reader has changed that."""
    source = image.nifti_header
    if source is None or image.affine is None or not set("XYZ") <= set(image.axes):
        return image
    kind = nibabel.Nifti2Header if len(source) > 348 else nibabel.Nifti1Header
    stated = _geometry(kind(source))[1]
    if np.array_equal(stated, image.affine):
        return image
    image = reordered(image, "XYZ" + "".join(a for a in image.axes if a not in "XYZ"))
    turn = orientations.ornt_transform(*map(orientations.io_orientation, (image.affine, stated)))
    turned = image.affine @ orientations.inv_ornt_aff(turn, image.shape[:3])
    if not np.allclose(turned, stated, rtol=0, atol=1e-3 * np.abs(stated[:3, :3]).max()):
        return image
    order = [*np.argsort(turn[:, 0]), *range(3, len(image.axes))]
    data = orientations.apply_orientation(np.asarray(image.data), turn)
    return replace(image, data=data, affine=stated, spacing=tuple(image.spacing[i] for i in order))


def storable(image: Image) -> Image:
    """`image` in the file's order of axes."""
    order = _file_order(image.axes)
    if len(order) > 7:
        raise InputError(f"NIfTI cannot hold the axes {image.axes}. Write an .ome.tif.")
    return reordered(image, order)


def write(path: Path, image: Image, *, compressed: bool) -> None:
    image = _as_stored(image)
    pixels = np.asarray(storable(image).data)
    pixels = pixels.astype(
        {"b1": "u1", "f2": "f4"}.get(pixels.dtype.str[1:], pixels.dtype), copy=False
    )
    header = _header(image, pixels.shape)
    header.set_data_dtype(pixels.dtype)
    record = json.dumps({_record.KEY: _record.record_of(image)}).encode()
    header.extensions.append(nibabel.nifti1.Nifti1Extension("comment", record))
    second = isinstance(header, nibabel.Nifti2Header)
    nifti = (nibabel.Nifti2Image if second else nibabel.Nifti1Image)(pixels, None, header)
    with path.open("wb") as file:
        if compressed:
            with gzip.GzipFile("", "wb", 1, file, mtime=0) as stream:
                nifti.to_stream(stream)
        else:
            nifti.to_stream(file)
