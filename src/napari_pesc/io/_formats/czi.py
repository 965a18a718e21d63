"""Zeiss's CZI. Each scene is a series, with its tiles stitched."""

from __future__ import annotations

import struct
from collections import defaultdict
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
from pylibCZIrw import czi

from .. import _channels, _extent, _history, _lazy, _stage, _units
from .._optics import Stated, stated_optics
from ..image import Image, calibrated, noted

# Zeiss's view, illumination, phase and rotation, then the usual three.
_LETTERS = {"V": "A", "I": "Q", "H": "P", "R": "R", "T": "T", "C": "C", "Z": "Z"}
_TYPES = {"Gray8": "u1", "Gray16": "u2", "Gray32Float": "f4"}
_COLOUR_TYPES = {"Bgr24": "u1", "Bgr48": "u2", "Bgr96Float": "f4"}
# In bytes: a segment's header, that of an attachment or their directory, and an entry in it.
_SEGMENT, _HEADER, _ENTRY = 32, 256, 128
_DIRECTORY_POSITION = 104
_HOLES = "The file has no pixels for {} of its planes, which were read as NaN."
_AIRYSCAN_ELEMENT = 0.2  # Airy units. The file's pinhole is the open one in front of all 32


def _load(
    scene: int | None,
    corner: tuple[int, int],
    first: dict[str, int],
    outer: str,
    path: Path,
    region: _lazy.Region,
) -> np.ndarray:
    rows, columns = region[len(outer) : len(outer) + 2]
    size = (columns.stop - columns.start, rows.stop - rows.start)
    window = (corner[0] + columns.start, corner[1] + rows.start, *size)
    with czi.open_czi(str(path)) as file:

        def plane(*index: int) -> np.ndarray:
            where = first | {name: first[name] + i for name, i in zip(outer, index, strict=True)}
            return file.read(roi=window, plane=where, scene=scene)[..., ::-1]  # BGR to RGB

        whole_window = (*region[: len(outer)], slice(None), slice(None), *region[len(outer) + 2 :])
        return _lazy.from_planes(whole_window, len(outer), plane)


def _airyscan_kind(channel: Element) -> str:
    """In lower case, such as "airyscanrawsr" or "airyscanfast3d"; "" for any other detector."""
    kind = channel.findtext("ChannelType", "").lower()
    return kind if "airyscan" in kind else ""


def _history_of(root: Element, phases: int) -> tuple[str, ...]:
    """`phases` is the length of the axis H: Airyscan's elements, or the phases of a pattern."""
    channels = root.findall(".//Information/Image/Dimensions/Channels/Channel")
    steps = {step.tag.lower() for step in root.iterfind(".//Information/Processing/*")}
    kinds = "".join(map(_airyscan_kind, channels))
    modes = {channel.findtext("AcquisitionMode") for channel in channels}
    if kinds or "airyscan" in steps:
        raw = phases > 1 or ("raw" in kinds and "airyscan" not in steps)
        return (_history.RAW_AIRYSCAN if raw else _history.PROCESSED_AIRYSCAN,)
    if phases > 1:
        return (_history.RAW_SIM,)
    if "StructuredIllumination" in modes or steps & {"sim", "structuredillumination"}:
        return (_history.PROCESSED_SIM,)
    trail = root.findtext(".//AuditTrail", "")  # XML of its own, as text
    return (_history.DECONVOLVED,) * ("<DeconvolutionApplication" in trail)


def _stage_position(root: Element, scene: int | None) -> _stage.StagePosition | None:
    """The middle of a scene, as ZEN Blue or ZEN Black states it."""
    for node in root.iterfind(f".//Dimensions/S/Scenes/Scene[@Index='{scene or 0}']"):
        x, _, y = node.findtext("CenterPosition", "").partition(",")
        listed = node.findall("Positions/Position")
        stated = listed[0].attrib if len(listed) == 1 else {}
        return _stage.position(x or stated.get("X"), y or stated.get("Y"), stated.get("Z"))
    return None


def _optics(root: Element, channel: Element) -> Stated:
    settings = ".//Information/Image/ObjectiveSettings"
    reference = root.find(f"{settings}/ObjectiveRef")
    objectives = root.findall(".//Information/Instrument/Objectives/Objective")
    if reference is not None:
        objectives = [lens for lens in objectives if lens.get("Id") == reference.get("Id")]
    lens = objectives[0] if len(objectives) == 1 else Element("Objective")
    index = lens.findtext("ImmersionRefractiveIndex") or root.findtext(
        f"{settings}/RefractiveIndex"
    )
    pinhole = _AIRYSCAN_ELEMENT if _airyscan_kind(channel) else channel.findtext("PinholeSizeAiry")
    return stated_optics(
        na=lens.findtext("LensNA"),
        emission_nm=channel.findtext("EmissionWavelength"),
        excitation_nm=channel.findtext("ExcitationWavelength"),
        immersion_index=index,
        immersion=lens.findtext("Immersion"),
        mode=channel.findtext("AcquisitionMode"),
        pinhole_airy=pinhole,
    )


def _time_stamps(path: Path) -> np.ndarray:
    """The seconds in the file's attachment, which pylibCZIrw does not read."""
    with path.open("rb") as file:

        def unpack(layout: str, offset: int) -> tuple[Any, ...]:
            file.seek(offset)
            return struct.unpack(layout, file.read(struct.calcsize(layout)))

        (directory,) = unpack("<q", _DIRECTORY_POSITION)
        for entry in range(unpack("<i", directory + _SEGMENT)[0] if directory else 0):
            start, kind = unpack("<12xq20x8s", directory + _SEGMENT + _HEADER + entry * _ENTRY)
            if kind.startswith(b"CZTIMS"):
                (count,) = unpack("<4xi", start + _SEGMENT + _HEADER)
                return np.frombuffer(file.read(8 * max(count, 0)), "<f8")
    return np.empty(0)


def _steps(path: Path, root: Element, time_points: int) -> dict[str, _units.Step]:
    distances = root.findall(".//Scaling/Items/Distance")
    steps = {d.attrib["Id"]: _units.unsigned_step(d.findtext("Value"), "m") for d in distances}
    times = ".//Information/Image/Dimensions/T/Positions"
    interval: Any = root.findtext(f"{times}/Interval/Increment")
    offsets: Any = root.findtext(f"{times}/List/Offsets", "").split()
    if not offsets and len(stamps := _time_stamps(path)) == time_points:
        offsets = stamps
    if len(offsets) > 1:
        interval = (float(offsets[-1]) - float(offsets[0])) / (len(offsets) - 1)
    return steps | {"T": _units.step(interval, "s")}


def _planes_by_scene(file: Any) -> dict[int | None, list[dict[str, int]]]:
    """Where each saved block lies. Scenes may differ in depth and length, and runs get stopped."""
    found = defaultdict(list)

    def collect(_: int, block: Any) -> bool:
        place = block.coordinate.to_dict()
        found[place.get("S")].append(place)
        return True

    file.enumerate_subblocks(collect)
    return found


def _extent_of(
    path: Path, places: list[dict[str, int]]
) -> tuple[dict[str, range], np.ndarray, tuple[str, ...]]:
    """A scene's indices along each axis, which planes among them were saved, and any notes."""
    table = np.array([[place.get(name, 0) for name in _LETTERS] for place in places])
    low = table.min(0)
    shape = tuple(table.max(0) - low + 1)
    _lazy.check_size(path, shape, bool, path.stat().st_size)
    present = np.zeros(shape, bool)
    present[tuple((table - low).T)] = True
    if (found := _extent.complete_part(present, "".join(_LETTERS.values()))) is None:
        # Lawful, as for a brightfield channel with one plane, and the other channels are usable.
        found = (slice(None),) * present.ndim, (_HOLES.format(int((~present).sum())),)
    spans = zip(_LETTERS, low.tolist(), shape, found[0], strict=True)
    indices = {name: range(start, start + size)[part] for name, start, size, part in spans}
    return indices, present[found[0]], found[1]


def _channel_fields(root: Element, used: range) -> dict[str, Any]:
    channels = root.findall(".//Information/Image/Dimensions/Channels/Channel")
    channels = channels[used.start : used.stop]
    light = ("IlluminationType", "ContrastMethod")
    return _channels.fields(
        len(used),
        names=[channel.get("Name", "") for channel in channels],
        colors=[_channels.hex_color(channel.findtext("Color")) for channel in channels],
        optics=[_optics(root, channel) for channel in channels],
        transmitted=[_channels.says_transmitted(*map(c.findtext, light)) for c in channels],
    )


def read(path: Path) -> list[Image]:
    with czi.open_czi(str(path)) as file:
        root = ElementTree.fromstring(file.raw_metadata)
        bounds, places = file.total_bounding_box, _planes_by_scene(file)
        kinds = set(file.pixel_types.values())
        scenes = file.scenes_bounding_rectangle_no_pyramid
        scenes = scenes or {None: file.total_bounding_rectangle_no_pyramid}
    colour = kinds <= _COLOUR_TYPES.keys()
    if not colour and not kinds <= _TYPES.keys():
        raise _lazy.damaged(path, f"its pixel types ({', '.join(kinds)}) do not form one array")
    dtype = np.result_type(*((_TYPES | _COLOUR_TYPES)[kind] for kind in kinds))
    steps, images = _steps(path, root, len(range(*bounds.get("T", (0, 1))))), []
    for scene, box in scenes.items():
        spans, saved, notes = _extent_of(path, places[scene])
        outer = "".join(name for name, span in spans.items() if len(span) > 1)
        first = {name: span.start for name, span in spans.items() if name in bounds}
        shape = (*(len(spans[name]) for name in outer), box.h, box.w, *[3] * colour)
        _lazy.check_size(path, shape, dtype, path.stat().st_size * _lazy.BEST_COMPRESSION)
        load = partial(_load, scene, (box.x, box.y), first, outer)
        data = _lazy.deferred(path, load, shape, dtype, whole=1 + colour)
        if not saved.all():
            saved = np.expand_dims(saved.squeeze(), tuple(range(len(outer), len(shape))))
            data = data * np.where(saved, 1, np.nan).astype(np.float32)
        axes = "".join(_LETTERS[name] for name in outer) + "YX" + "S" * colour
        name = "" if scene is None else f"Scene {scene}"
        fields = _channel_fields(root, spans["C"])
        fields["stage_positions"] = _stage.for_each([_stage_position(root, scene)], len(spans["R"]))
        image = calibrated(data, axes, steps, name=name, **fields)
        images.append(noted(image, *notes, *_history_of(root, len(spans["H"]))))
    return images
