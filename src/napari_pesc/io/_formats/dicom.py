"""DICOM files and series: frames sorted into volumes by where they lie in the patient."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from functools import partial
from pathlib import Path

import numpy as np

from ..._errors import InputError
from .. import _kinds, _lazy, _units
from ..image import Image, calibrated
from .dicom_frames import Frame, frames_in, pixels_of

_SAME_PLACE = 0.005  # millimetres
_LPS_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])


def _groups(frames: Iterable[Frame]) -> list[list[Frame]]:
    """Frames of one series, contrast and grid together. Copies of a file count once."""
    groups: dict[tuple, list[list[Frame]]] = defaultdict(list)
    for frame in {(f.identity, f.group, f.position, f.order): f for f in frames}.values():
        grid = frame.orientation + frame.pixel
        for group in groups[frame.group]:
            other = group[0].orientation + group[0].pixel
            if len(other) == len(grid) and np.allclose(grid, other, rtol=0, atol=1e-3):
                group.append(frame)
                break
        else:
            groups[frame.group].append([frame])
    return [group for key in sorted(groups) for group in groups[key]]


def _normal(frame: Frame) -> np.ndarray:
    return np.cross(frame.orientation[:3], frame.orientation[3:])


def _slices(frames: list[Frame]) -> list[list[Frame]]:
    """For each position along the slices' normal, its frames in the order of time."""
    normal, slices = _normal(frames[0]), list[list[Frame]]()
    for frame in sorted(frames, key=lambda frame: normal @ frame.position):
        if slices and normal @ np.subtract(frame.position, slices[-1][0].position) < _SAME_PLACE:
            slices[-1].append(frame)
        else:
            slices.append([frame])
    return [sorted(repeats, key=lambda frame: frame.order) for repeats in slices]


def _fault(slices: list[list[Frame]]) -> str | None:
    """Why the slices are not a regular volume, if they are not."""
    if slices[0][0].mosaic:
        return "is a Siemens mosaic of slices. Convert it to NIfTI with dcm2niix"
    counts = sorted({len(repeats) for repeats in slices})
    if len(counts) > 1:
        return (
            f"has {counts[0]} frames at some positions and {counts[-1]} at others. "
            "Add the missing files, or take out the unfinished volume"
        )
    moves = np.diff([repeats[0].position for repeats in slices], axis=0)
    gaps = np.linalg.norm(moves, axis=1)
    if len(gaps) and np.abs(moves - moves.mean(0)).max() > 0.02 * gaps.mean() + 0.01:
        return (
            f"has unevenly spaced slices, from {gaps.min():.3g} to {gaps.max():.3g} mm apart. "
            "Add the missing files, or resample it"
        )
    return None


def _affine(slices: list[list[Frame]]) -> np.ndarray:
    first, last = slices[0][0], slices[-1][0]
    across = _normal(first) * (first.slice_step or 1)
    if len(slices) > 1:
        across = np.subtract(last.position, first.position) / (len(slices) - 1)
    affine = np.eye(4)
    affine[:3, 0] = np.multiply(first.orientation[:3], first.pixel[1])
    affine[:3, 1] = np.multiply(first.orientation[3:], first.pixel[0])
    affine[:3, 2], affine[:3, 3] = across, first.position
    return _LPS_TO_RAS @ affine


def _load(grid: np.ndarray, dtype: np.dtype, _: Path, region: _lazy.Region) -> np.ndarray:
    frames = list(np.ravel(grid[region[: grid.ndim]]))
    return np.stack([plane[region[grid.ndim :]] for plane in pixels_of(frames, dtype)])


def _refuse(message: str, *_: object) -> None:
    raise InputError(message)


def _image(path: Path, frames: list[Frame]) -> Image:
    first, affine, assumed = frames[0], None, []
    name = first.name or first.path.name
    steps = {a: _units.step(size, "mm") for a, size in zip("YX", first.pixel, strict=False)}
    steps |= {"Z": _units.step(first.slice_step, "mm"), "T": _units.step(first.interval, "s")}
    plane = "YXS"[: len(first.shape)]
    if first.position and first.orientation:
        slices = _slices(frames)
        if fault := _fault(slices):
            # Raised when the pixels are asked for, so that a folder's other series stay usable.
            message = f"The series {name!r} {fault}."
            shape = (len(frames), *first.shape)
            data = _lazy.deferred(path, partial(_refuse, message), shape, first.dtype)
            return Image(data, "Q" + plane, assumed=(message,), name=name)
        grid = np.array(slices, object).T
        if first.pixel:
            affine = _affine(slices)
            steps["Z"] = _units.step(np.linalg.norm(affine[:3, 2]), "mm")
    else:
        timed = bool(first.interval and not first.slice_step)
        grid = np.array(sorted(frames, key=lambda frame: frame.order), object)
        grid = grid[:, None] if timed else grid[None]
        if len(frames) > 1 and not timed:
            assumed.append(
                f"The axes are not labelled: assumed Z{plane}, as frames have no position."
            )
    outer = "".join(letter for letter, size in zip("TZ", grid.shape, strict=True) if size > 1)
    grid = grid.squeeze()
    rescaled = any(frame.rescale != (1, 0) for frame in frames)
    dtype = np.result_type(*{frame.dtype for frame in frames}, *[np.float32] * rescaled)
    load = partial(_load, grid, dtype)
    data = _lazy.deferred(path, load, grid.shape + first.shape, dtype, whole=len(plane))
    return calibrated(data, outer + plane, steps, affine=affine, assumed=tuple(assumed), name=name)


def read_files(path: Path, files: Iterable[Path]) -> list[Image]:
    frames = [frame for file in sorted(files) for frame in frames_in(file)]
    return [_image(path, group) for group in _groups(frames)]


def read(path: Path) -> list[Image]:
    return read_files(path, filter(_kinds.is_dicom, path.iterdir()) if path.is_dir() else [path])
