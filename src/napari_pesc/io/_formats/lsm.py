"""The calibration and optics in the header of Zeiss's LSM, which is a TIFF."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from .. import _channels, _stage, _units
from .._optics import BAND_NOTE, INFRARED_NM, immersion_on, stated_optics
from ..image import Image, calibrated, noted

_NA = re.compile(r"x\s*/\s*(\d[.,]\d+)")  # as in "Plan-Apochromat 63x/1.40 Oil DIC M27"
_BAND = re.compile(r"(\d{3})\s*-\s*(\d{3})")  # as in the filter "BP 505-530"


def _used(parts: Any) -> list[dict[str, Any]]:
    return [part for part in parts or () if part.get("Acquire", True)]


def _band(detector: dict[str, Any]) -> tuple[float, ...]:
    spectral = (detector.get("SpiWavelengthStart"), detector.get("SpiWavelengthStop"))
    named = _BAND.search(str(detector.get("FilterName")))
    edges = tuple(filter(None, map(_units.positive, named.groups() if named else spectral)))
    return edges if len(edges) == 2 else ()


def _light(header: dict[str, Any], count: int) -> list[tuple[tuple[float, ...], list[float]]]:
    """For each channel, its detector's band and the lasers of its track, in nanometres."""
    found = [
        (_band(detector), [line["Wavelength"] for line in _used(track.get("IlluminationChannels"))])
        for track in _used(header.get("ScanInformation", {}).get("Tracks"))
        if not track.get("IsBleachTrack")
        for detector in _used(track.get("DetectionChannels"))
    ]
    found = found if len(found) == count else [((), [])] * count
    bands = np.reshape(header.get("ChannelWavelength", []), (-1, 2)) * 1e9
    if len(bands) != count:
        return found
    pairs = zip(bands, found, strict=True)
    return [(tuple(band) if band.all() else own, lasers) for band, (own, lasers) in pairs]


def _stage_positions(header: dict[str, Any]) -> list[_stage.StagePosition | None]:
    """A tile's place is counted from that of its position."""
    places, tiles = (
        np.reshape(header.get(name, []), (-1, 3)) for name in ("Positions", "TilePositions")
    )
    if len(tiles):
        places = (places[:, None] + tiles).reshape(-1, 3) if len(places) else tiles
    return [_stage.position(x, y, z, "m") for x, y, z in places]


def describe(header: dict[str, Any], data: Any, axes: str) -> Image:
    count = dict(zip(axes, data.shape, strict=True)).get("C", 1)
    objective = str(header.get("ScanInformation", {}).get("Objective", ""))
    aperture = _NA.search(objective)
    na = float(aperture[1].replace(",", ".")) if aperture else None
    named = immersion_on(objective)
    dry = not named and na and na < 1 and "Imm" not in objective
    optics = []
    for band, lasers in _light(header, count):
        emission = sum(band) / 2
        infrared = bool(lasers) and min(lasers) > INFRARED_NM
        lines = [line for line in lasers if infrared or line < emission]
        optics.append(
            stated_optics(
                na=na,
                emission_nm=emission,
                excitation_nm=max(lines, default=None),
                immersion="air" if dry else named,
                mode="multiphoton" if infrared else "confocal",
            )
        )
    shown = header.get("ChannelColors", {})
    colors = [_channels.color(rgba) for rgba in shown.get("Colors", [])]
    fields = _channels.fields(
        count, names=shown.get("ColorNames", []), colors=colors, optics=optics
    )
    steps = {a: _units.unsigned_step(header.get(f"VoxelSize{a}"), "m") for a in "ZYX"}
    stamps = np.asarray(header.get("TimeStamps", []), float)
    measured = np.diff(stamps).mean() if len(stamps) > 1 else None
    steps["T"] = _units.step(measured or header.get("TimeIntervall"), "s")
    notes = (BAND_NOTE,) * any(channel.wavelength for channel in fields["optics"])
    places = _stage.for_each(
        _stage_positions(header), dict(zip(axes, data.shape, strict=True)).get("R", 1)
    )
    return noted(calibrated(data, axes, steps, stage_positions=places, **fields), *notes)
