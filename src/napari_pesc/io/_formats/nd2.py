"""Nikon's ND2."""

from __future__ import annotations

import math
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

import nd2
import numpy as np

from .. import _axes, _channels, _history, _lazy, _stage, _units
from .._optics import Stated, immersion_on, stated_optics
from ..image import Image, calibrated, noted

_IN_A_FRAME = "CYXS"
_TRANSMITTED = {"brightfield", "phaseContrast", "diContrast", "transmitDetector"}
_LASER_ON = re.compile(r"ExW:(\d+);[^\n]*; (?:On|Active)")
_LAMP_ON = re.compile(r"Shutter\((?:DIA|Lida)\): Active")  # Nikon's and Lumencor's, from above


def _load(path: Path, region: _lazy.Region) -> np.ndarray:
    with nd2.ND2File(path) as file:
        loops = sum(letter not in _IN_A_FRAME for letter in file.sizes)

        def frame(*index: int) -> np.ndarray:
            number = np.ravel_multi_index(index, file.shape[:loops]) if loops else 0
            return file.read_frame(number).reshape(file.shape[loops:])

        return _lazy.from_planes(region, loops, frame)


def _excitation(channel: Any, notes: str) -> float | None:
    """The filter's record may give a unit's first laser, so prefer one that the notes say is on."""
    emission = channel.channel.emissionLambdaNm or 0
    lines = [line for line in map(float, _LASER_ON.findall(notes)) if line < emission]
    return max(lines, default=channel.channel.excitationLambdaNm)


def _is_transmitted(channel: Any, notes: str) -> bool:
    lamp = not channel.channel.emissionLambdaNm and _LAMP_ON.search(notes)
    return bool(lamp or _TRANSMITTED & set(channel.microscope.modalityFlags))


def _channel_fields(file: Any) -> dict[str, Any]:
    channels, description = file.metadata.channels or [], file.text_info.get("description", "")
    notes = re.split(r"Plane #\d+:", description)[1:] or [description]
    notes = notes if len(notes) == len(channels) else [""] * len(channels)
    return _channels.fields(
        file.sizes.get("C", 1),
        names=[channel.channel.name for channel in channels],
        colors=[_channels.color(channel.channel.color) for channel in channels],
        optics=list(map(_optics, channels, notes)),
        transmitted=list(map(_is_transmitted, channels, notes)),
    )


def _relay(microscope: Any) -> float | None:
    """The magnification between the objective's image and the pinholes."""
    if "laserScanConfocal" in microscope.modalityFlags:
        return 1.0  # its zoom is the scanner's, which leaves the pinhole alone
    return _units.positive(microscope.zoomMagnification)  # the stand's changer, before a disk


def _optics(channel: Any, notes: str) -> Stated:
    microscope = channel.microscope
    flags = " ".join(microscope.modalityFlags)
    widefield = "camera" in flags and not any(word in flags for word in ("TIRF", "SIM"))
    # SoRa adds a changer of 2.8 or 4 times, which the file does not state.
    power = None if "sora" in flags else microscope.objectiveMagnification
    return stated_optics(
        na=microscope.objectiveNumericalAperture,
        emission_nm=channel.channel.emissionLambdaNm,
        excitation_nm=_excitation(channel, notes),
        immersion_index=microscope.immersionRefractiveIndex,
        immersion=immersion_on(microscope.objectiveName),
        mode=flags + " widefield" * widefield,
        pinhole_um=microscope.pinholeDiameterUm,
        magnification=power,
        relay=_relay(microscope),
    )


def _stage_positions(file: Any) -> tuple[_stage.StagePosition, ...]:
    """From the first frame at each position."""
    loops = {letter: size for letter, size in file.sizes.items() if letter not in _IN_A_FRAME}
    numbers = np.arange(math.prod(loops.values())).reshape(tuple(loops.values()))
    firsts = np.ravel(numbers[tuple(slice(None) if a == "P" else 0 for a in loops)])
    with suppress(AttributeError, IndexError, KeyError, ValueError):  # old or unfinished files
        frames = (file.frame_metadata(int(number)).channels[0] for number in firsts)
        places = (frame.position.stagePositionUm for frame in frames)
        return _stage.for_each((_stage.position(at.x, at.y, at.z) for at in places), len(firsts))
    return ()


def _interval(file: Any) -> float | None:
    """The milliseconds between time points: as measured if that is recorded, else as set."""
    for loop in file.experiment:
        periods = getattr(loop.parameters, "periods", [loop.parameters])
        if loop.type in ("TimeLoop", "NETimeLoop") and len(periods) == 1:
            return periods[0].periodDiff.avg or periods[0].periodMs
    return None


def read(path: Path) -> list[Image]:
    with nd2.ND2File(path) as file:
        packing = _lazy.BEST_COMPRESSION if file.attributes.compressionType else 1
        packing *= 100 if file.is_legacy else 1  # those hold JPEG 2000
        _lazy.check_size(path, file.shape, file.dtype, path.stat().st_size * packing)
        known = "".join({"P": "R", "U": "?"}.get(letter, letter) for letter in file.sizes)
        axes, assumed = _axes.guess(file.shape, known)
        whole = sum(letter in _IN_A_FRAME for letter in file.sizes)
        data = _lazy.deferred(path, _load, file.shape, file.dtype, whole=whole)
        channels = file.metadata.channels or []
        steps = {"T": _units.step(_interval(file), "ms")}
        for volume in [channel.volume for channel in channels[:1]]:
            stated = zip("XYZ", volume.axesCalibration, volume.axesCalibrated, strict=True)
            steps |= {a: _units.unsigned_step(size, "um") for a, size, known in stated if known}
        if any("SIM" in channel.microscope.modalityFlags for channel in channels):
            assumed += (_history.RAW_OR_PROCESSED_SIM,)
        fields = _channel_fields(file) | {"stage_positions": _stage_positions(file)}
        return [noted(calibrated(data, axes, steps, **fields), *assumed)]
