"""DICOM files and series: frames sorted into volumes by where they lie in the patient."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..._errors import InputError
from .. import _axes, _bids, _kinds, _lazy, _units
from ..image import Image, calibrated, noted, steps_of
from ..sampling import LPS_TO_RAS
from . import dicom_ge, dicom_order, dicom_scan
from .dicom_frames import Frame, frames_in, pixels_of, tags_of
from .dicom_order import Repeats, normal_of

_UNWEIGHTED = 50  # s/mm²: scanners give a b-value up to this no direction
_FOR_CORRECTIONS = {
    "SliceTiming": "slice timing",
    "TotalReadoutTime": "readout time",
    "PhaseEncodingDirection": "phase polarity",
}
_DCM2NIIX = "If later corrections need that, convert the series with dcm2niix first."


def _on_one_grid(frames: list[Frame]) -> list[list[Frame]]:
    groups: list[list[Frame]] = []
    for frame in frames:
        grid = frame.orientation + frame.pixel
        for group in groups:
            other = group[0].orientation + group[0].pixel
            if len(other) == len(grid) and np.allclose(grid, other, rtol=0, atol=1e-3):
                group.append(frame)
                break
        else:
            groups.append([frame])
    return groups


def _without_averages(frames: list[Frame]) -> list[list[Frame]]:
    """Philips adds to the directions of a diffusion scan their average, which has none."""
    parts = defaultdict(list)
    for frame in frames:
        parts[frame.gradient[0] > _UNWEIGHTED and math.isnan(frame.gradient[1])].append(frame)
    directed = any(np.nan_to_num(frame.gradient[1:]).any() for frame in frames)
    return [parts[key] for key in sorted(parts)] if directed else [frames]


def _groups(frames: Iterable[Frame]) -> list[list[Frame]]:
    """Frames of one series, contrast and grid together. Copies of a file count once."""
    groups, seen = defaultdict(list), set()
    for frame in frames:
        key = (frame.series, frame.contrast, frame.shape, "" if frame.position else frame.path.name)
        own = (
            frame.identity,
            key,
            frame.position,
            frame.instance,
            frame.timing,
            str(frame.gradient),
        )
        if own not in seen:
            seen.add(own)
            groups[key].append(frame)
    on_grids = (group for key in sorted(groups) for group in _on_one_grid(groups[key]))
    parts = (part for group in on_grids for part in _without_averages(group))
    return [group for part in parts for group in dicom_ge.field_map_apart(part)]


def _affine(slices: np.ndarray) -> np.ndarray:
    first, last = slices[0], slices[-1]
    across = normal_of(first) * (first.slice_step or 1)
    if len(slices) > 1:
        across = np.subtract(last.position, first.position) / (len(slices) - 1)
    affine = np.eye(4)
    affine[:3, 0] = np.multiply(first.orientation[:3], first.pixel[1])
    affine[:3, 1] = np.multiply(first.orientation[3:], first.pixel[0])
    affine[:3, 2], affine[:3, 3] = across, first.position
    return LPS_TO_RAS @ affine


def _load(grid: np.ndarray, dtype: np.dtype, _: Path, region: _lazy.Region) -> np.ndarray:
    frames = list(np.ravel(grid[region[: grid.ndim]]))
    return np.stack([plane[region[grid.ndim :]] for plane in pixels_of(frames, dtype)])


def _refuse(message: str, *_: object) -> None:
    raise InputError(message)


def _unreadable(path: Path, frames: list[Frame], name: str, fault: object) -> Image:
    """It raises when its pixels are asked for, so that a folder's other series stay usable."""
    first, message = frames[0], f"The series {name!r} {fault}."
    data = _lazy.deferred(path, partial(_refuse, message), (len(frames), *first.shape), first.dtype)
    return Image(data, "QYXS"[: data.ndim], assumed=(message,), name=name)


def _unplaced(frames: list[Frame]) -> tuple[np.ndarray, Repeats]:
    """Frames with no position are a film if they have a frame time, and else taken for slices."""
    first = frames[0]
    grid = np.array(sorted(frames, key=lambda frame: (frame.timing.number, frame.instance)), object)
    if first.timing.period and not first.slice_step:
        return grid[:, None], Repeats("T", first.timing.period)
    doubt = f"{_axes.DOUBT}are not labelled: assumed ZYX, as the frames have no position."
    return grid[None], Repeats(notes=(doubt,) * (len(frames) > 1))


def _with_gradients(image: Image, grid: np.ndarray) -> Image:
    """`image` with its volumes' b-values, and their directions along its own axes."""
    first, table = grid[0, 0], np.array([frame.gradient for frame in grid[:, 0]])
    if not first.orientation or not np.nan_to_num(table[:, 0]).any():
        return image
    table[np.isnan(table).all(1)] = 0  # some scanners leave the tags out at b = 0
    table[table[:, 0] <= _UNWEIGHTED] = np.nan_to_num(table[table[:, 0] <= _UNWEIGHTED])
    axes = np.array([first.orientation[:3], first.orientation[3:], normal_of(first)])
    table[:, 1:] = table[:, 1:] @ axes.T
    if any(frame.from_ge for frame in grid[:, 0]):
        upwards = first.instance <= grid[0, -1].instance
        if upwards and dicom_scan.follows_ge_convention(tags_of(first), axes[2]):
            image = noted(image, "The diffusion directions are from GE's own tags: check them.")
        else:
            table[table[:, 0] > 0, 1:] = np.nan
    if np.isnan(table).any():
        image = noted(image, "The diffusion directions are not known, and are not kept.")
    return replace(image, gradients=table)


def _with_acquisition(image: Image, grid: np.ndarray) -> Image:
    tags = tags_of(grid[0, 0])
    sidecar = dicom_scan.sidecar(tags)
    if grid[0, 0].in_hertz:
        sidecar.pop("ComplexImageComponent", None)
        sidecar |= {"Units": "Hz", "ImageType": [*sidecar.get("ImageType", [])[:2], "FIELDMAPHZ"]}
    # DICOM's is the time between excitations, and BIDS's that between volumes.
    step, excitations = steps_of(image).get("T", _units.UNKNOWN)[0], sidecar.get("RepetitionTime")
    if step and excitations and not math.isclose(step, excitations, abs_tol=1e-6):
        sidecar["RepetitionTime"] = round(step, 6)
        if tags("MRAcquisitionType") == "3D" or not dicom_scan.is_echo_planar(tags):
            sidecar["RepetitionTimeExcitation"] = excitations
    for place, name in enumerate(["InversionTime", "FlipAngle"]):
        if len({frame.preparation[place] for frame in grid[:, 0]}) > 1:
            scale = 1000 if name == "InversionTime" else 1
            sidecar[name] = [frame.preparation[place] / scale for frame in grid[:, 0]]
    if phase := sidecar.get("PhaseEncodingDirection") or sidecar.get("PhaseEncodingAxis"):
        sidecar["ReconMatrixPE"] = image.sizes[{"i": "X", "j": "Y"}[phase[0]]]
        sidecar |= dicom_scan.readout_fields(tags, sidecar["ReconMatrixPE"])
    if dicom_scan.is_echo_planar(tags) and len(grid) > 1:
        *others, last = (words for name, words in _FOR_CORRECTIONS.items() if name not in sidecar)
        lacking = " or ".join(filter(None, [", ".join(others), last]))
        image = noted(image, f"The sidecar of a result will have no {lacking}. {_DCM2NIIX}")
    return _with_gradients(_bids.with_sidecar(image, sidecar), grid)


def _image(path: Path, frames: list[Frame]) -> Image:
    first, affine = frames[0], None
    name = first.name or first.path.name
    steps = {a: _units.step(size, "mm") for a, size in zip("YX", first.pixel, strict=False)}
    steps["Z"] = _units.step(first.slice_step, "mm")
    if fault := next((frame.fault for frame in frames if frame.fault), None):
        return _unreadable(path, frames, name, fault)
    if first.position and first.orientation:
        try:
            grid = dicom_ge.upright(dicom_order.grid_of(frames))
        except InputError as error:
            return _unreadable(path, frames, name, error)
        repeats = dicom_order.repeats_of(list(grid[:, 0]))
        if first.pixel:
            affine = _affine(grid[0])
            steps["Z"] = _units.step(np.linalg.norm(affine[:3, 2]), "mm")
    else:
        grid, repeats = _unplaced(frames)
    steps["T"] = _units.step(repeats.interval, "s")
    outer = {a: size for a, size in zip(repeats.letter + "Z", grid.shape, strict=True) if size > 1}
    rescaled = any(frame.rescale != (1, 0) for frame in frames)
    dtype = np.result_type(*{frame.dtype for frame in frames}, *[np.float32] * rescaled)
    load, shape = partial(_load, grid.squeeze(), dtype), (*outer.values(), *first.shape)
    data = _lazy.deferred(path, load, shape, dtype, whole=len(first.shape))
    axes, notes = "".join(outer) + "YXS"[: len(first.shape)], (*repeats.notes, grid[0, 0].note)
    image = calibrated(data, axes, steps, affine=affine, name=name)
    return _with_acquisition(noted(image, *filter(None, notes)), grid)


def _distinctly_named(images: list[Image]) -> list[Image]:
    """The echoes and components of a scan share its description, so add what sets them apart."""
    uses, found = Counter(image.name for image in images), []
    for image in images:
        echo = image.sidecar.get("EchoTime")
        parts = [image.name, image.component, echo and f"TE {echo * 1000:g} ms"]
        name = ", ".join(filter(None, parts)) if uses[image.name] > 1 else image.name
        found.append(replace(image, name=name))
    return found


def read_files(path: Path, files: Iterable[Path]) -> list[Image]:
    frames = [frame for file in sorted(files) for frame in frames_in(file)]
    return _distinctly_named(
        [
            replace(_image(path, group), files=tuple(dict.fromkeys(f.path for f in group)))
            for group in _groups(frames)
        ]
    )


def series_of(path: Path) -> Any:
    """What the files of one series have in common. A bad file has a series of its own."""
    try:
        return next(frames_in(path)).series
    except (InputError, StopIteration):
        return path


def read(path: Path) -> list[Image]:
    return read_files(path, filter(_kinds.is_dicom, path.iterdir()) if path.is_dir() else [path])
