"""Leica's LIF. Each image of the project is a series."""

from __future__ import annotations

from functools import partial
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import liffile
import numpy as np

from .. import _axes, _channels, _lazy, _stage, _units
from .._optics import BAND_NOTE, INFRARED_NM, Stated, stated_optics
from ..image import Image, calibrated, noted

_HARDWARE, _SCAN = ".//Attachment[@Name='HardwareSetting']", "ATLConfocalSettingDefinition"
_CAMERA, _DETECTORS = "ATLCameraSettingDefinition", "DetectorList/Detector[@IsActive='1']"
_LONGEST_WHITE_LASER = 790  # nanometres
_LETTERS = {"λ": "E", "Λ": "E", "M": "R", "A": "A"} | {letter: letter for letter in "TCZYXS"}
_COLORS = {
    **{"Red": "#ff0000", "Green": "#00ff00", "Blue": "#0000ff", "Gray": "#ffffff"},
    **{"Cyan": "#00ffff", "Magenta": "#ff00ff", "Yellow": "#ffff00"},
}


def _load(index: int, path: Path, region: _lazy.Region) -> np.ndarray:
    with liffile.LifFile(path) as file:
        image: Any = file.images[index]
        outer = image.dims[: -3 if image.dims[-1] == "S" else -2]
        return _lazy.from_planes(
            region, len(outer), lambda *at: image.frame(**dict(zip(outer, at, strict=True)))
        )


def _scans(root: Element) -> list[Element]:
    """The settings of each step of a sequential scan, or else of the only one."""
    steps = root.findall(f"{_HARDWARE}//LDM_Block_Sequential_List/{_SCAN}")
    return steps or root.findall(f"{_HARDWARE}/{_SCAN}")


def _lasers(scan: Element, kind: str = "") -> dict[float, bool]:
    """Whether each line is on, of the light sources with `kind` in their names."""
    sources = [one for one in scan.iter("Aotf") if kind in one.get("LightSourceName", "").upper()]
    found: dict[float, bool] = {}
    for line in (line for one in sources for line in one.iter("LaserLineSetting")):
        if length := _units.positive(line.get("LaserLine")):
            found[length] = found.get(length) or bool(_units.positive(line.get("IntensityDev")))
    return found


def _light(scan: Element, main: Element, band: Element | None) -> dict[str, Any]:
    """How a detector's channel was lit and seen, in the arguments of `stated_optics`."""
    depleting = _lasers(scan, "STED")
    lines = [line for line, on in _lasers(scan).items() if on and line not in depleting]
    found: dict[str, Any] = {"mode": "confocal"}
    if band is not None:
        low, high = (float(band.attrib[edge]) for edge in ("LeftWorld", "RightWorld"))
        below = max((line for line in lines if line < low), default=None)
        found |= {"emission_nm": (low + high) / 2, "excitation_nm": below}
        pulsed = [] if below else [line for line in lines if line > max(high, INFRARED_NM)]
    else:
        pulsed = [n for n in lines if n > _LONGEST_WHITE_LASER or n in _lasers(scan, "MP")]
        pulsed = pulsed if pulsed == lines else []
    # In a sequence with STED, its confocal steps have the depleting beam at 0.
    active = scan.get("IsSTEDActive", main.get("IsSTEDActive")) == "1"
    if active and (not depleting or any(depleting.values())):
        beam = next((line for line, on in depleting.items() if on), None)
        return found | {"mode": "sted", "depletion_nm": beam}
    return found | {"mode": "multiphoton", "excitation_nm": min(pulsed)} if pulsed else found


def _lights(root: Element, main: Element, spectral: bool, count: int) -> list[dict[str, Any]]:
    # In a sequential or spectral scan the bands are only those of the last step.
    simple = not spectral and root.find(f"{_HARDWARE}/LDM_Block_Sequential") is None
    bands = {band.get("Channel"): band for band in main.findall("Spectro/MultiBand") if simple}
    found = [
        _light(scan, main, bands.get(detector.get("Channel")))
        for scan in _scans(root)
        for detector in scan.findall(_DETECTORS)
    ]
    return found if len(found) == count else [_light(main, main, None)] * count


def _setting(root: Element) -> Element | None:
    found = root.findall(f"{_HARDWARE}/{_SCAN}") or root.findall(f"{_HARDWARE}/{_CAMERA}")
    return next(iter(found), None)


def _optics(image: Any, axes: str) -> list[Stated]:
    if (setting := _setting(image.xml_element)) is None:
        return []
    count = image.sizes.get("C", 1)
    lights: list[dict[str, Any]] = [{"mode": "widefield"}] * count
    if setting.tag == _SCAN:
        lights = _lights(image.xml_element, setting, "E" in axes, count)
    airy = _units.positive(setting.get("PinholeAiry"))
    reference = _units.positive(setting.get("EmissionWavelengthForPinholeAiryCalculation"))
    return [
        stated_optics(
            na=setting.get("NumericalAperture"),
            immersion_index=setting.get("RefractionIndex"),
            immersion=setting.get("Immersion"),
            pinhole_airy=airy * reference / emission if airy and reference and emission else airy,
            **light,
        )
        for light in lights
        for emission in [light.get("emission_nm")]
    ]


def _transmitted(root: Element) -> list[bool]:
    """For each channel, from its detector in a confocal scan or its contrast under a camera."""
    sources = [source for one in _scans(root) for source in one.findall(_DETECTORS)]
    sources = sources or root.findall(f"{_HARDWARE}/{_CAMERA}//WideFieldChannelInfo")
    words = ("Name", "ScanType", "ContrastingMethodName")
    return [_channels.says_transmitted(*map(source.get, words)) for source in sources]


def _stage_positions(root: Element, count: int) -> tuple[_stage.StagePosition, ...]:
    tiles = root.findall("Data/Image/Attachment[@Name='TileScanInfo']/Tile")[:count]
    places = [_stage.position(t.get("PosX"), t.get("PosY"), t.get("PosZ"), "m") for t in tiles]
    if not tiles and (setting := _setting(root)) is not None:
        places = [_stage.position(setting.get("StagePosX"), setting.get("StagePosY"), unit="m")]
    return _stage.for_each(places, count)


def _channel_fields(image: Any, axes: str) -> dict[str, Any]:
    shown = image.xml_element.findall("Data/Image/ImageDescription/Channels/ChannelDescription")
    return _channels.fields(
        image.sizes.get("C", 1),
        colors=[_COLORS.get(channel.get("LUTName")) for channel in shown],
        optics=_optics(image, axes),
        transmitted=_transmitted(image.xml_element),
    )


def _image(path: Path, index: int, image: Any) -> Image:
    _lazy.check_size(
        path, image.shape, image.dtype, path.stat().st_size - image.memory_block.offset
    )
    known = ""
    for name in image.dims:
        letter = _LETTERS.get(name, "Q")
        known += "?" if letter in known else letter
    axes, assumed = _axes.guess(image.shape, known)
    steps = {
        name: _units.step(abs(at[-1] - at[0]) / (len(at) - 1), "s" if name == "T" else "m")
        for name, at in image.coords.items()
        if name in "TZYX" and len(at) > 1
    }
    fields = _channel_fields(image, axes)
    if any(channel.wavelength for channel in fields["optics"]):
        assumed += (BAND_NOTE,)
    whole = 3 if axes.endswith("S") else 2
    data = _lazy.deferred(path, partial(_load, index), image.shape, image.dtype, whole=whole)
    fields["stage_positions"] = _stage_positions(image.xml_element, image.sizes.get("M", 1))
    return noted(calibrated(data, axes, steps, name=image.path, **fields), *assumed)


def read(path: Path) -> list[Image]:
    with liffile.LifFile(path) as file:
        images = [(index, image) for index, image in enumerate(file.images) if not image.is_flim]
        return [_image(path, index, image) for index, image in images]
