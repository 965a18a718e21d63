"""MetaMorph's two kinds of TIFF: STK, and MetaSeries with XML in each page's description."""

from __future__ import annotations

import struct
from contextlib import suppress
from datetime import datetime
from typing import Any

import numpy as np
import tifffile

from .. import _channels, _stage, _units
from .._optics import stated_optics
from ..image import Image, calibrated

Plane = dict[str, Any]

_PLANES_TAG, _PER_PLANE_TAG = 33629, 33631  # UIC2 and UIC4
_STAGE_ENTRY = 28
_DAY = 86400


def planes_of(tiff: Any) -> list[Plane]:
    """What a MetaSeries file says of each page."""
    planes = []
    for index in range(len(tiff.pages)):
        text, found = tiff.pages.get(index).description, {}
        with suppress(ValueError, SyntaxError):
            found = tifffile.tifffile.metaseries_description_metadata(text)
        planes.append(found.get("PlaneInfo") or {})
    return planes


def _column(planes: list[Plane], name: str) -> list[Any]:
    return [plane.get(name) for plane in planes]


def layout(planes: list[Plane]) -> dict[str, int]:
    """The axes along which the pages run, as far as the focus and the clock show them."""
    heights, count = _column(planes, "z-position"), len(planes)
    depth = len(set(heights))
    if len(set(_column(planes, "_IllumSetting_"))) > 1:
        return {"?": count}
    if _units.even_step(heights[:depth], "um")[0] and heights == heights[:depth] * (count // depth):
        return {"T": count // depth, "Z": depth}
    timed = len(set(_column(planes, "acquisition-time-local"))) == count
    return {"T" if depth == 1 and heights[0] is not None and timed else "?": count}


def describe_series(planes: list[Plane], data: Any, axes: str) -> Image:
    first, depth = planes[0], dict(zip(axes, data.shape, strict=True)).get("Z", 1)
    steps = {"Z": _units.even_step(_column(planes[:depth], "z-position"), "um")}
    if first.get("spatial-calibration-state"):
        unit = first.get("spatial-calibration-units")
        steps |= {a: _units.step(first.get(f"spatial-calibration-{a.lower()}"), unit) for a in "XY"}
    times = _column(planes[::depth], "acquisition-time-local")
    if len(times) > 1 and all(isinstance(time, datetime) for time in times):
        steps["T"] = _units.step((times[-1] - times[0]).total_seconds() / (len(times) - 1), "s")
    # Its "wavelength" is a label of the user's for a filter set: excitation as often as emission.
    optics = stated_optics(na=first.get("_MagNA_"), immersion_index=first.get("_MagRI_"))
    name = str(first.get("_IllumSetting_") or "")
    channel = {} if "C" in axes else _channels.fields(1, names=[name], optics=[optics])
    place = _stage.position(*map(first.get, ("stage-position-x", "stage-position-y", "z-position")))
    return calibrated(data, axes, steps, stage_positions=_stage.for_each([place]), **channel)


def _start_of(tiff: Any, code: int, layout: str) -> tuple[int, ...]:
    """The first numbers in a tag. tifffile reads them without their signs."""
    if (tag := tiff.pages.first.tags.get(code)) is None:
        return ()
    tiff.filehandle.seek(tag.valueoffset)
    content = tiff.filehandle.read(struct.calcsize(layout))
    return struct.unpack(layout, content.ljust(struct.calcsize(layout), b"\0"))


def describe_stk(tiff: Any, data: Any, axes: str) -> Image:
    header, steps, place = tiff.stk_metadata, {}, None
    if header.get("SpatialCalibration"):
        unit = header.get("CalibrationUnits")
        steps = {a: _units.step(header.get(f"{a}Calibration"), unit) for a in "XY"}
    distance, parts = _start_of(tiff, _PLANES_TAG, "<2i") or (0, 0)
    steps["Z"] = _units.unsigned_step(parts and distance / parts, "um")
    if "T" in axes and "TimeCreated" in header:
        gaps = np.diff(header["TimeCreated"] / 1000) % _DAY  # milliseconds since midnight
        steps["T"] = _units.step(gaps.mean() if gaps.size else None, "s")
    entry, x, x_parts, y, y_parts = _start_of(tiff, _PER_PLANE_TAG, "<H4i") or (0,) * 5
    if entry == _STAGE_ENTRY and x_parts and y_parts:
        place = _stage.position(x / x_parts, y / y_parts)
    return calibrated(data, axes, steps, stage_positions=_stage.for_each([place]))
