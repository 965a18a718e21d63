"""Calibration, optics and our record in OME-XML. tifffile deals with the pixel layout."""

from __future__ import annotations

import json
import math
import re
from contextlib import suppress
from typing import Any, NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from .. import _channels, _history, _record, _stage, _units
from .._optics import relay_of, stated_optics
from ..image import Image, calibrated, noted, steps_of

_SCHEMA = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
_STEPS = {"X": "PhysicalSizeX", "Y": "PhysicalSizeY", "Z": "PhysicalSizeZ", "T": "TimeIncrement"}
_MODES = {
    "widefield": "WideField",
    "confocal": "LaserScanningConfocalMicroscopy",
    "spinning-disk": "SpinningDiskConfocal",
    "sted": "STED",
    "two-photon": "MultiPhotonMicroscopy",
    "light-sheet": "SPIM",
}
_PART = f"{_record.KEY}/part/1"
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def parse(xml: str) -> Element:
    """The document, with the schema's namespace (which changes by year) taken off its tags."""
    root = ElementTree.fromstring(xml)
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    return root


def _length(element: Element, name: str, default_unit: str, per_um: float = 1.0) -> float | None:
    value = _units.positive(element.get(name))
    factor = _units.micrometres_in(element.get(f"{name}Unit", default_unit))
    return value * (factor * per_um) if value and factor else None


def _attributes(element: Element | None) -> dict[str, str]:
    return {} if element is None else element.attrib


def _objective(root: Element, node: Element) -> dict[str, str]:
    """The attributes of the image's objective, and of its settings."""
    settings = _attributes(node.find("ObjectiveSettings"))
    objectives = list(root.iter("Objective"))
    if "ID" in settings or len(objectives) > 1:
        objectives = [o for o in objectives if o.get("ID") == settings.get("ID")]
    return _attributes(next(iter(objectives), None)) | settings


def _scan_head(root: Element, node: Element) -> str:
    """The makers and models of the image's microscope and detectors."""
    own = _attributes(node.find("InstrumentRef")).get("ID")
    instruments = [one for one in root.findall("Instrument") if own in (None, one.get("ID"))]
    parts = (part for one in instruments for part in one if part.tag in ("Microscope", "Detector"))
    return " ".join(part.get(name, "") for part in parts for name in ("Manufacturer", "Model"))


def _stage_position(node: Element) -> _stage.StagePosition | None:
    """That of an image's first plane, or else of its label."""
    planes = node.findall("Pixels/Plane")
    first = [p for p in planes if all(p.get(f"The{a}", "0") == "0" for a in "ZCT")] or planes
    for element, prefix in [*((p, "Position") for p in first[:1]), (node.find("StageLabel"), "")]:
        stated = _attributes(element)
        units = {a: stated.get(f"{prefix}{a}Unit") for a in "XYZ" if prefix + a in stated}
        if units:  # each axis has its own, and "reference frame" is no length
            factors = {a: _units.micrometres_in(unit) for a, unit in units.items()}
            length = next(iter(factors.values())) is not None
            place = (
                float(stated[prefix + a]) * (factors[a] or 1)
                if a in units and length == (factors[a] is not None)
                else None
                for a in "XYZ"
            )
            with suppress(ValueError):
                x, y, z = place
                return _stage.position(x, y, z, "um" if length else None)
    return None


def planes_claimed(root: Element) -> int:
    sizes = ([int(pixels.get(f"Size{a}", 1)) for a in "ZCT"] for pixels in root.iter("Pixels"))
    return sum(map(math.prod, sizes))


def find_image(root: Element, index: int, name: str, sizes: dict[str, int]) -> Element | None:
    """The image that describes a series: the only one of its name, or else the one in its place."""
    nodes = root.findall("Image[Pixels]")
    named = [node for node in nodes if name and node.get("Name") == name]
    for node in named if len(named) == 1 else nodes[index : index + 1]:
        pixels = node.findall("Pixels")[0]
        if all(pixels.get(f"Size{letter}") == str(sizes.get(letter)) for letter in "YX"):
            return node
    return None


def _interval(pixels: Element) -> _units.Step:
    """From the times at which one plane of the stack came round again."""
    times = {
        int(plane.get("TheT", 0)): float(plane.attrib["DeltaT"])
        * (_units.seconds_in(plane.get("DeltaTUnit", "s")) or math.nan)
        for plane in pixels.findall("Plane[@DeltaT][@TheZ='0'][@TheC='0']")
    }
    if len(times) < 2:
        return _units.UNKNOWN
    first, last = min(times), max(times)
    return _units.step((times[last] - times[first]) / (last - first), "s")


def _color(channel: Element) -> str | None:
    """OME packs red, green, blue and alpha into a signed integer."""
    packed = channel.get("Color", "")
    if not packed.removeprefix("-").isdecimal():
        return None
    return _channels.color((int(packed) % 2**32).to_bytes(4, "big"))


def _note(root: Element, node: Element, namespace: str) -> str | None:
    references = {reference.get("ID") for reference in node.findall("AnnotationRef")}
    notes = root.iterfind(f".//CommentAnnotation[@Namespace='{namespace}']")
    return next((note.findtext("Value") for note in notes if note.get("ID") in references), None)


def part_in(root: Element, node: Element) -> tuple[int, str] | None:
    """If we wrote this series for an image with other axes: its position in it, and those axes."""
    found = re.fullmatch(r"(\d+) of ([A-Z]+)", _note(root, node, _PART) or "")
    return (int(found[1]), found[2]) if found else None


def describe(root: Element, node: Element, data: Any, axes: str) -> Image:
    """`data` with the metadata of one of the document's images."""
    pixels = node.findall("Pixels")[0]
    steps = {
        letter: _units.unsigned_step(
            pixels.get(name), pixels.get(f"{name}Unit", "s" if letter == "T" else "um")
        )
        for letter, name in _STEPS.items()
    }
    channels, objective = pixels.findall("Channel"), _objective(root, node)
    medium = objective.get("Medium")
    if not steps["T"][0]:
        steps["T"] = _interval(pixels)
    optics = [
        stated_optics(
            na=objective.get("LensNA"),
            emission_nm=_length(channel, "EmissionWavelength", "nm", 1000),
            excitation_nm=_length(channel, "ExcitationWavelength", "nm", 1000),
            immersion_index=objective.get("RefractiveIndex"),
            immersion=medium if medium not in (None, "Other") else objective.get("Immersion"),
            mode=channel.get("AcquisitionMode"),
            pinhole_um=_length(channel, "PinholeSize", "um"),
            magnification=objective.get("NominalMagnification"),
            relay=relay_of(_scan_head(root, node)),
        )
        for channel in channels
    ]
    light = ("IlluminationType", "ContrastMethod", "AcquisitionMode")
    fields = _channels.fields(
        dict(zip(axes, data.shape, strict=True)).get("C", 1),
        names=[channel.get("Name", "") for channel in channels],
        colors=[_color(channel) for channel in channels],
        optics=optics,
        transmitted=[_channels.says_transmitted(*map(channel.get, light)) for channel in channels],
    )
    # Micro-Manager's positions are one series, and an image each in the document.
    count = dict(zip(axes, data.shape, strict=True)).get("R", 1)
    nodes = root.findall("Image")[:count] if count > 1 else [node]
    fields["stage_positions"] = _stage.for_each(map(_stage_position, nodes), count)
    image = calibrated(data, axes, steps, name=node.get("Name", ""), **fields)
    if any(channel.get("AcquisitionMode") == "StructuredIllumination" for channel in channels):
        image = noted(image, _history.RAW_OR_PROCESSED_SIM)
    return _record.with_record(image, _note(root, node, _record.KEY))


def _set(element: Element, **attributes: Any) -> Element:
    for name, value in attributes.items():
        if value is not None and value != "":
            element.set(name, _NOT_XML.sub("\ufffd", str(value)))
    return element


def _nanometres(micrometres: float | None) -> float | None:
    return round(micrometres * 1000, 6) if micrometres else None


def _annotate(root: Element, node: Element, index: int, image: Image) -> None:
    pixels = node.findall("Pixels")[0]
    _set(node, Name=image.name)
    for letter, (size, unit) in steps_of(image).items():
        if letter in _STEPS and unit and (unit == "s") == (letter == "T"):
            name = _STEPS[letter]
            _set(pixels, **{name: size, f"{name}Unit": unit.replace("um", "µm")})
    channels = pixels.findall("Channel")
    for channel, name in zip(channels, image.channel_names, strict=False):
        _set(channel, Name=name)
    for channel, color in zip(channels, image.channel_colors, strict=False):
        if color := _channels.hex_color(color):
            packed = bytes.fromhex(f"{color[1:]}ff")
            _set(channel, Color=int.from_bytes(packed, "big", signed=True))
    for channel, transmitted in zip(channels, image.transmitted, strict=False):
        _set(channel, IlluminationType="Transmitted" * transmitted)
    for channel, optics in zip(channels, image.optics, strict=False):
        _set(
            channel,
            AcquisitionMode=_MODES.get(optics.modality or ""),
            EmissionWavelength=_nanometres(optics.wavelength),
            ExcitationWavelength=_nanometres(optics.excitation),
        )
    for *place, unit in image.stage_positions[:1]:
        plane = ElementTree.SubElement(pixels, "Plane", TheZ="0", TheT="0", TheC="0")
        for letter, at in zip("XYZ", place, strict=True):
            if at is not None:
                name = f"Position{letter}"
                _set(plane, **{name: at, f"{name}Unit": "µm" if unit else "reference frame"})
    lenses = {(optics.na, optics.immersion_index) for optics in image.optics}
    if len(lenses) == 1 and lenses != {(None, None)}:
        na, medium = lenses.pop()
        instrument, objective = f"Instrument:{index}", f"Objective:{index}"
        root.insert(0, Element("Instrument", ID=instrument))
        root[0].append(_set(Element("Objective"), ID=objective, LensNA=na))
        node.insert(0, Element("InstrumentRef", ID=instrument))
        node.insert(1, _set(Element("ObjectiveSettings"), ID=objective, RefractiveIndex=medium))
    _attach(root, node, f"pesc:{index}", _record.KEY, json.dumps(_record.record_of(image)))


def _attach(root: Element, node: Element, name: str, namespace: str, text: str) -> None:
    if root.find("StructuredAnnotations") is None:
        root.append(Element("StructuredAnnotations"))
    note = Element("CommentAnnotation", ID=f"Annotation:{name}", Namespace=namespace)
    ElementTree.SubElement(note, "Value").text = text
    root.findall("StructuredAnnotations")[0].append(note)
    node.append(Element("AnnotationRef", ID=note.attrib["ID"]))


def _list_planes(pixels: Element, stored: Image) -> None:
    """Say where each plane is, for planes that are not in the document's DimensionOrder."""
    (run,) = pixels.findall("TiffData")
    place, start = list(pixels).index(run), int(run.get("IFD", 0))
    outer = stored.axes[: stored.axes.index("Y")]
    pixels[place : place + 1] = [
        _set(
            Element("TiffData", IFD=str(start + page), PlaneCount="1"),
            **{f"First{letter}": index for letter, index in zip(outer, at, strict=True)},
        )
        for page, at in enumerate(np.ndindex(stored.shape[: len(outer)]))
    ]


class Series(NamedTuple):
    image: Image  # with the axes that the document gives it
    stored: Image  # with its axes in the order of the file's pages
    part: tuple[int, str] | None  # as `part_in` gives it


def compose(layout: str, series: list[Series]) -> bytes:
    """tifffile's description of the pixel `layout`, with the images' metadata added."""
    root = parse(layout)
    root.set("xmlns", _SCHEMA)
    for index, (node, one) in enumerate(zip(root.findall("Image"), series, strict=True)):
        _annotate(root, node, index, one.image)
        if one.stored.axes != one.image.axes:
            _list_planes(node.findall("Pixels")[0], one.stored)
        if one.part:
            _attach(root, node, f"part:{index}", _PART, "{} of {}".format(*one.part))
    return b'<?xml version="1.0" encoding="UTF-8"?>' + ElementTree.tostring(root, "utf-8")
