"""Zeiss's CZI. Each scene is a series, with its tiles stitched."""

from __future__ import annotations

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
from pylibCZIrw import czi

from .. import _lazy, _units
from .._optics import any_stated, stated_optics
from ..image import Image, calibrated

if TYPE_CHECKING:
    from ...psf import Optics

# Zeiss's view, illumination, phase and rotation, then the usual three.
_LETTERS = {"V": "A", "I": "Q", "H": "P", "R": "R", "T": "T", "C": "C", "Z": "Z"}
_TYPES = {"Gray8": "u1", "Gray16": "u2", "Gray32Float": "f4"}
_COLOUR_TYPES = {"Bgr24": "u1", "Bgr48": "u2", "Bgr96Float": "f4"}


def _load(
    scene: int | None, corner: tuple[int, int], outer: str, path: Path, region: _lazy.Region
) -> np.ndarray:
    rows, columns = region[len(outer) : len(outer) + 2]
    size = (columns.stop - columns.start, rows.stop - rows.start)
    window = (corner[0] + columns.start, corner[1] + rows.start, *size)
    with czi.open_czi(str(path)) as file:
        first = {
            name: span[0] for name, span in file.total_bounding_box.items() if name in _LETTERS
        }

        def plane(*index: int) -> np.ndarray:
            where = first | {name: first[name] + i for name, i in zip(outer, index, strict=True)}
            return file.read(roi=window, plane=where, scene=scene)[..., ::-1]  # BGR to RGB

        whole_window = (*region[: len(outer)], slice(None), slice(None), *region[len(outer) + 2 :])
        return _lazy.from_planes(whole_window, len(outer), plane)


def _optics(root: Element, channel: Element) -> Optics:
    settings = ".//Information/Image/ObjectiveSettings"
    reference = root.find(f"{settings}/ObjectiveRef")
    objectives = root.findall(".//Information/Instrument/Objectives/Objective")
    if reference is not None:
        objectives = [lens for lens in objectives if lens.get("Id") == reference.get("Id")]
    lens = objectives[0] if len(objectives) == 1 else Element("Objective")
    index = lens.findtext("ImmersionRefractiveIndex") or root.findtext(
        f"{settings}/RefractiveIndex"
    )
    return stated_optics(
        na=lens.findtext("LensNA"),
        emission_nm=channel.findtext("EmissionWavelength"),
        excitation_nm=channel.findtext("ExcitationWavelength"),
        immersion_index=index,
        immersion=lens.findtext("Immersion"),
        mode=channel.findtext("AcquisitionMode"),
        pinhole_airy=channel.findtext("PinholeSizeAiry"),
    )


def _steps(root: Element) -> dict[str, _units.Step]:
    distances = root.findall(".//Scaling/Items/Distance")
    steps = {d.attrib["Id"]: _units.step(d.findtext("Value"), "m") for d in distances}
    times = ".//Information/Image/Dimensions/T/Positions"
    interval: Any = root.findtext(f"{times}/Interval/Increment")
    offsets = root.findtext(f"{times}/List/Offsets", "").split()
    if len(offsets) > 1:
        interval = (float(offsets[-1]) - float(offsets[0])) / (len(offsets) - 1)
    return steps | {"T": _units.step(interval, "s")}


def read(path: Path) -> list[Image]:
    with czi.open_czi(str(path)) as file:
        root = ElementTree.fromstring(file.raw_metadata)
        lengths = {name: stop - start for name, (start, stop) in file.total_bounding_box.items()}
        kinds = set(file.pixel_types.values())
        scenes = file.scenes_bounding_rectangle_no_pyramid
        scenes = scenes or {None: file.total_bounding_rectangle_no_pyramid}
    outer = "".join(name for name in _LETTERS if lengths.get(name, 1) > 1)
    colour = kinds <= _COLOUR_TYPES.keys()
    if not colour and not kinds <= _TYPES.keys():
        raise _lazy.damaged(path, f"its pixel types ({', '.join(kinds)}) do not form one array")
    dtype = np.result_type(*((_TYPES | _COLOUR_TYPES)[kind] for kind in kinds))
    axes = "".join(_LETTERS[name] for name in outer) + "YX" + "S" * colour
    channels = root.findall(".//Information/Image/Dimensions/Channels/Channel")
    channels = channels if len(channels) == lengths.get("C", 1) else []
    fields: dict[str, Any] = {
        "optics": any_stated([_optics(root, channel) for channel in channels]),
        "channel_names": tuple(channel.get("Name", "") for channel in channels),
    }
    images = []
    for scene, box in scenes.items():
        shape = (*(lengths[name] for name in outer), box.h, box.w, *[3] * colour)
        _lazy.check_size(path, shape, dtype, path.stat().st_size * _lazy.BEST_COMPRESSION)
        load = partial(_load, scene, (box.x, box.y), outer)
        data = _lazy.deferred(path, load, shape, dtype, whole=1 + colour)
        name = "" if scene is None else f"Scene {scene}"
        images.append(calibrated(data, axes, _steps(root), name=name, **fields))
    return images
