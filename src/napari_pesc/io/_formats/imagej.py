"""ImageJ's description of a TIFF, which Bio-Formats and SCIFIO also write in their own ways."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np
import tifffile

from .. import _axes, _channels, _units
from ..image import Image, calibrated, noted, reordered, samples_as_channels, steps_of

_SCIFIO_AXES = {"X": "X", "Y": "Y", "Z": "Z", "Channel": "C", "Time": "T"}
_RESOLUTION_UNITS = {3: "cm", 4: "mm", 5: "um"}  # inches are a print size, not a calibration
_FINEST_PRINT = 80  # micrometres: 300 dots per inch or less, given in centimetres
_STRAIGHT_LINE = 0  # ImageJ's number for this calibration function
_SIGNED_SHIFT = 2**15


def pixel_steps(page: Any, unit: str | None = None) -> dict[str, _units.Step]:
    """The page's resolution in `unit`, or else in the unit that the page names."""
    own = _RESOLUTION_UNITS.get(page.tags.valueof("ResolutionUnit"))
    steps = {}
    for letter in "XY":
        pixels, length = page.tags.valueof(f"{letter}Resolution", (0, 1))
        steps[letter] = _units.step(length / pixels if pixels else None, unit or own)
    return {} if not unit and own == "cm" and (steps["X"][0] or 0) > _FINEST_PRINT else steps


def _scifio(metadata: dict[str, Any], name: str) -> list[str]:
    return str(metadata.get(name, "")).split(",") if "SCIFIO" in metadata else []


def layout(metadata: dict[str, Any], pages: int, samples: int) -> dict[str, int] | None:
    """The length of each axis along which the pages run, if the description accounts for all."""
    names, lengths = _scifio(metadata, "axes"), _scifio(metadata, "lengths")
    keys = {"T": "frames", "Z": "slices", "C": "channels"}
    sizes = {letter: metadata.get(key, 1) for letter, key in keys.items()}
    readings = [sizes]
    if samples == sizes["C"]:  # Bio-Formats counts colour samples as channels
        readings.append(sizes | {"C": 1})
    if names[:2] == ["X", "Y"] and len(set(names)) == len(lengths):
        outer = zip(names[:1:-1], lengths[:1:-1], strict=True)
        readings.insert(0, {_SCIFIO_AXES.get(name, "?"): int(size) for name, size in outer})
    return next((one for one in readings if math.prod(one.values()) == pages), None)


def _steps(metadata: dict[str, Any], page: Any) -> dict[str, _units.Step]:
    if "SCIFIO" in metadata:  # its resolution tags are in centimetres, whatever `unit` says
        stated = zip(*(_scifio(metadata, key) for key in ("axes", "scales", "units")), strict=False)
        return {_SCIFIO_AXES.get(name, "?"): _units.unsigned_step(*step) for name, *step in stated}
    unit = metadata.get("unit")
    return pixel_steps(page, unit) | {
        "Y": pixel_steps(page, metadata.get("yunit", unit)).get("Y", _units.UNKNOWN),
        "Z": _units.unsigned_step(metadata.get("spacing"), metadata.get("zunit", unit)),
        "T": _units.step(metadata.get("finterval"), metadata.get("tunit", "s")),
    }


def _values(metadata: dict[str, Any], data: Any) -> tuple[Any, list[str]]:
    """The values that ImageJ measures. It stores signed data shifted, with a line to undo that."""
    if "cf" not in metadata or data.dtype.kind != "u":
        return data, []
    if metadata["cf"] != _STRAIGHT_LINE:
        return data, ["ImageJ's curve from stored to calibrated values was not applied."]
    start, slope = float(metadata.get("c0", 0)), float(metadata.get("c1", 1))
    if (start, slope) == (-_SIGNED_SHIFT, 1) and data.dtype == np.uint16:
        return (data.astype(np.int32) - _SIGNED_SHIFT).astype(np.int16), []
    return data if (start, slope) == (0, 1) else data.astype(np.float32) * slope + start, []


def describe(metadata: dict[str, Any], page: Any, data: Any, axes: str) -> Image:
    steps, (data, assumed) = _steps(metadata, page), _values(metadata, data)
    if axes == "ZYX" and not {"spacing", "hyperstack"} & metadata.keys():
        assumed.append(f"{_axes.DOUBT}are in doubt: assumed ZYX, as ImageJ does for any stack.")
    if "Z" in axes and not {"spacing", "SCIFIO"} & metadata.keys():
        # ImageJ leaves the spacing out when it is 1, which is also its value when nobody set it.
        size, unit = steps["Z"] = _units.step(1, metadata.get("zunit", metadata.get("unit")))
        if size:
            assumed.append(f"{_units.DOUBT}has no Z step: assumed {size:g} {unit}, as ImageJ does.")
    tables = np.reshape(metadata.get("LUTs", []), (-1, 3, 256))
    count = dict(zip(axes, data.shape, strict=True)).get("C", 1)
    channels = _channels.fields(count, colors=[_channels.color(t[:, -1].tolist()) for t in tables])
    return noted(calibrated(data, axes, steps, **channels), *assumed)


def showable(image: Image) -> Image:
    """`image` with its colours as channels, unless they are of a type that ImageJ can show."""
    samples = image.sizes.get("S")
    if not samples or image.sizes.get("C", 1) > 1 or (samples, image.data.dtype) == (3, np.uint8):
        return image
    colors = ("#ff0000", "#00ff00", "#0000ff", "#ffffff")[:samples] * (samples in (3, 4))
    return replace(samples_as_channels(image), channel_colors=colors)


def in_order(image: Image) -> Image:
    """`image` with its planes in ImageJ's order, unless it has axes that ImageJ lacks."""
    order = "".join(letter for letter in "TZCYXS" if letter in image.axes)
    return reordered(image, order) if len(order) == len(image.axes) else image


def tags(image: Image) -> dict[str, Any]:
    """What tifffile is to add for ImageJ to see a calibrated hyperstack, if `image` is one."""
    # Wavelengths show as channels and unnamed volumes as frames, where those axes are free.
    axes = image.axes.translate(str.maketrans("EQ", "CT"))
    if axes != "".join(letter for letter in "TZCYXS" if letter in axes):
        return {}
    steps, found = steps_of(image), {}
    unit = next((steps[a][1] for a in "XYZ" if a in steps and steps[a][1]), None)
    scale = _units.micrometres_in(unit) or 1
    sizes = {a: size / scale for a, size in zip(image.axes, image.spacing_um, strict=True) if size}
    metadata = {
        "unit": {"um": "micron"}.get(unit or "", unit),
        "spacing": sizes.get("Z"),
        "finterval": steps.get("T", _units.UNKNOWN)[0],
        "mode": "composite" if "C" in axes and "S" not in axes else None,
    }
    if "X" in sizes:
        per_unit = (1 / sizes["X"], 1 / sizes.get("Y", sizes["X"]))
        found = {"resolution": per_unit, "resolutionunit": "none"}
    stated: dict[str, Any] = {key: value for key, value in metadata.items() if value}
    text = tifffile.imagej_description(image.shape, axes, **stated)
    extra: list[Any] = [("ImageDescription", "s", 0, text, True)]
    if colors := [_channels.hex_color(color) or "#ffffff" for color in image.channel_colors]:
        ramps = [np.linspace(0, list(bytes.fromhex(color[1:])), 256).T for color in colors]
        tables = [np.ascontiguousarray(ramp.round(), np.uint8) for ramp in ramps]
        extra += tifffile.imagej_metadata_tag({"LUTs": tables}, "<")
    return found | {"extratags": extra}
