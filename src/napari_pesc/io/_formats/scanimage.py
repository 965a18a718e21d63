"""ScanImage's TIFF: page after page, in an order that only the scan's settings tell."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import tifffile

from .. import _axes, _stage, _units
from ..image import Image, calibrated

Settings = Mapping[str, Any]

_SETTING = re.compile(
    r"\bSI\.((?:hChannels|hFastZ|hStackManager|hRoiManager|hScan2D|hMotors)\.\w+)"
)
_FRAME_NUMBER = re.compile(r"^frameNumber(?:s|Acquisition) = (\d+)", re.MULTILINE)
_OBJECTIVE = (
    f"{_units.DOUBT}in X and Y rests on the objective's resolution that was typed into ScanImage: "
    "check it."
)
_REGIONS = (
    "Each frame holds several scanned regions, one below the other. They blur into each other "
    "unless they are cut apart first."
)


def settings_of(tiff: Any) -> dict[str, Any]:
    """Empty for other files, and for those of ScanImage 5.0 and earlier."""
    if not tiff.is_scanimage:
        return {}
    page = tiff.pages.first
    lines = (line.partition(" = ") for line in f"{page.software}\n{page.description}".splitlines())
    return {
        found[1]: tifffile.matlabstr2py(value.strip())
        for name, _, value in lines
        if value.strip() and (found := _SETTING.search(name))
    }


def _count(settings: Settings, *names: str) -> int:
    """The first of these that is stated and finite, or 0."""
    return int(next(filter(None, (_units.positive(settings.get(name)) for name in names)), 0))


def _planes(settings: Settings) -> int:
    planes = _count(settings, "hStackManager.actualNumSlices", "hStackManager.numSlices")
    return max(planes, 1) if settings.get("hStackManager.enable", True) else 1


def _volume(settings: Settings) -> tuple[int, int, int]:
    """Its planes, the frames saved at each, and those saved while the focus flies back."""
    planes, mode = _planes(settings), settings.get("hStackManager.stackMode", "fast")
    if planes == 1:
        return 1, 1, 0
    averaged = _count(settings, "hScan2D.logAverageFactor") or 1
    repeats = max(_count(settings, "hStackManager.framesPerSlice") // averaged, 1)
    if not (settings.get("hFastZ.enable") and mode == "fast"):
        return planes, repeats, 0
    # Until 2019 a fast scan took one frame of each plane, whatever framesPerSlice said.
    repeats = max(_count(settings, "hStackManager.numFramesPerVolume") // averaged // planes, 1)
    flyback = _count(settings, "hFastZ.numDiscardFlybackFrames")
    return planes, repeats, flyback if settings.get("hFastZ.discardFlybackFrames") else 0


def layout(settings: Settings, tiff: Any) -> tuple[np.ndarray, str, tuple[str, ...]]:
    """The numbers of the pages along each axis, the axes' letters, and any notes."""
    channels = max(np.size(settings.get("hChannels.channelSave", 1)), 1)
    count, (planes, repeats, flyback) = len(tiff.pages), _volume(settings)
    frames, cycle = count // channels, planes * repeats + flyback
    # A long run is cut into files, wherever it has got to.
    number = _FRAME_NUMBER.search(tiff.pages.first.description)
    averaged = _count(settings, "hScan2D.logAverageFactor") or 1
    start = -((int(number[1]) - 1) // averaged) % cycle if number else 0
    volumes = (frames - start + flyback) // cycle
    if volumes < 1 and not start:  # a stack that was stopped
        volumes, planes = 1, frames // repeats
    if volumes < 1 or planes < 1:
        doubt = f"{_axes.DOUBT}are in doubt: the file holds no whole volume of its scan."
        pages = np.arange(frames * channels).reshape(-1, channels)
        return (pages, "QC", (doubt,)) if frames else (np.arange(count), "Q", (doubt,))
    t, z, repeat, c = np.indices((volumes, planes, repeats, channels), sparse=True)
    pages = (start + t * cycle + z * repeats + repeat) * channels + c
    left = max(frames - volumes * cycle, 0)
    notes = (f"Left out {left} frames of unfinished volumes.",) * bool(left)
    return (pages, "TZQC", notes) if volumes > 1 else (pages[0], "ZTC", notes)


def _z_step(settings: Settings) -> _units.Step:
    if settings.get("hStackManager.stackDefinition") == "arbitrary":
        return _units.even_step(np.ravel(settings.get("hStackManager.zs", [])), "um")
    stated = settings.get("hStackManager.stackZStepSize")
    return _units.unsigned_step(settings.get("hStackManager.actualStackZStepSize") or stated, "um")


def describe(settings: Settings, data: Any, axes: str) -> Image:
    sizes, notes = dict(zip(axes, data.shape, strict=True)), []
    rate = _units.positive(settings.get("hRoiManager.scanFrameRate"))
    interval = rate and (_count(settings, "hScan2D.logAverageFactor") or 1) / rate
    if "Z" in axes and axes.startswith("T"):
        rate = _units.positive(settings.get("hRoiManager.scanVolumeRate"))
        interval = 1 / rate if rate and settings.get("hFastZ.enable") else None
    steps = {"Z": _z_step(settings), "T": _units.step(interval, "s")}
    corners = np.array(settings.get("hRoiManager.imagingFovUm", []), float)
    if settings.get("hRoiManager.mroiEnable"):
        notes.append(_REGIONS)
    elif corners.shape == (4, 2):  # clockwise from the first pixel
        width, height = np.linalg.norm(np.diff(corners[:3], axis=0), axis=1)
        steps["X"] = _units.step(width / sizes["X"], "um")
        steps["Y"] = _units.step(height / sizes["Y"], "um")
        notes.append(_OBJECTIVE)
    place = np.ravel(settings.get("hMotors.samplePosition", settings.get("hMotors.motorPosition")))
    places = _stage.for_each([_stage.position(*place[:3])] if len(place) > 2 else [])
    return calibrated(data, axes, steps, assumed=tuple(notes), stage_positions=places)
