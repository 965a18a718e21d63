"""NIfTI-1 and NIfTI-2. The file's (X, Y, Z, T) order is reversed, so that slices come last."""

from __future__ import annotations

import gzip
import json
import math
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import nibabel
import numpy as np
from nibabel import orientations
from numpy.lib.recfunctions import structured_to_unstructured

from ..._errors import InputError
from .. import _lazy, _record, _units
from ..image import Image, calibrated, reordered, steps_of

_BEST_GZIP = 1032
_ONE_READ_BYTES = 256 * 2**20  # gzip cannot seek, so reading in chunks starts over each time
_MARK = f'{{"{_record.KEY}":'.encode()


def _load(path: Path, region: _lazy.Region) -> np.ndarray:
    proxy = nibabel.load(path, mmap=False).dataobj  # type: ignore[attr-defined]
    if proxy.dtype.names:
        return structured_to_unstructured(proxy[region[-2::-1]].T)[..., region[-1]]
    return proxy[region[::-1]].T


def _pixels(path: Path, proxy: Any) -> Any:
    zipped, size = path.suffix.lower() == ".gz", path.stat().st_size
    room = size * _BEST_GZIP if zipped else size - proxy.offset
    _lazy.check_size(path, proxy.shape, proxy.dtype, room)
    shape, dtype = proxy.shape[::-1], proxy.dtype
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


def _further_axes(axes: str) -> str:
    return "".join(letter for letter in axes[::-1] if letter not in "XYZT")


def read(path: Path) -> list[Image]:
    nifti = nibabel.load(path)
    if not isinstance(nifti, nibabel.Nifti1Image):
        raise InputError(f"{path.name} holds surface data, not voxels. Choose a volume.")
    header, record, ndim = nifti.header, _stored_record(nifti.header), len(nifti.shape)
    further = "CQR"
    with suppress(ValueError, KeyError, TypeError):
        if len(named := _further_axes("".join(json.loads(record)["sizes"]))) == ndim - 4:
            further = named
    data = _pixels(path, nifti.dataobj)
    axes = ("XYZT" + further)[:ndim][::-1] + "S" * (data.ndim - ndim)
    steps, affine = _geometry(header)
    unnamed = header.get_xyzt_units()[0] == "unknown"
    assumed = ("The file names no unit of length: assumed millimetres.",) if unnamed else ()
    image = calibrated(
        data, axes, steps, affine=affine, assumed=assumed, nifti_header=header.binaryblock
    )
    return [_record.with_record(image, record)]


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


def write(path: Path, image: Image, *, compressed: bool) -> None:
    image = _as_stored(image)
    order = "XYZT" + _further_axes(image.axes)
    order = order[: 1 + max(map(order.index, image.axes))]
    if len(order) > 7:
        raise InputError(f"NIfTI cannot hold the axes {image.axes}. Write an .ome.tif.")
    pixels = np.asarray(reordered(image, order).data)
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
