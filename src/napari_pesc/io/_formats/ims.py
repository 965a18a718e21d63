"""Imaris's .ims, from version 5.5 on: HDF5, with a padded array for each time and channel."""

from __future__ import annotations

import re
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from .. import _channels, _lazy, _stage, _units
from .._optics import stated_optics
from ..image import Image, calibrated, reordered

with suppress(ImportError):
    import hdf5plugin  # noqa: F401  (it gives HDF5 the LZ4 filter)

_FINEST = "DataSet/ResolutionLevel 0"
_CHUNK = (1, 1, 16, 512, 512)


def _load(path: Path, region: _lazy.Region) -> np.ndarray:
    with h5py.File(path, "r") as file:

        def volume(time: int, channel: int) -> np.ndarray:
            return file[f"{_FINEST}/TimePoint {time}/Channel {channel}/Data"][region[2:]]

        return _lazy.from_planes(region[:2], 2, volume)


def _texts(group: Any) -> dict[str, str]:
    """Imaris stores each attribute as an array of single characters."""
    attributes = {} if group is None else group.attrs
    joined = {name: np.asarray(value, "S").tobytes() for name, value in attributes.items()}
    return {name: text.rstrip(b"\0").decode("utf-8", "replace") for name, text in joined.items()}


def _numbers(text: str) -> list[float]:
    return [float(number) for number in re.findall(r"\d+\.?\d*", text)]


def _middle(text: str) -> float | None:
    """Of a wavelength or a band, such as "520 nm" or "500-550"."""
    numbers = _numbers(text)
    return sum(numbers) / len(numbers) if numbers else None


def _interval(times: dict[str, str], count: int) -> float | None:
    try:
        first, last = (datetime.fromisoformat(times[f"TimePoint{n}"]) for n in (1, count))
    except (KeyError, ValueError):
        return None
    return (last - first).total_seconds() / max(count - 1, 1)


def read(path: Path) -> list[Image]:
    with h5py.File(path, "r") as file:
        first = file[f"{_FINEST}/TimePoint 0"]
        whole, times = (_texts(file.get(f"DataSetInfo/{name}")) for name in ("Image", "TimeInfo"))
        channels = [
            whole | {"Name": ""} | _texts(file.get(f"DataSetInfo/Channel {n}"))
            for n in range(len(first))
        ]
        own, stored = _texts(first["Channel 0"]), first["Channel 0/Data"]
        space = tuple(int(own.get(f"ImageSize{a}") or whole[a]) for a in "ZYX")
        if np.greater(space, stored.shape).any():
            raise _lazy.damaged(path, "its header claims more pixels than it holds")
        shape, dtype = (len(file[_FINEST]), len(first), *space), stored.dtype
    data = _lazy.deferred(path, _load, shape, dtype, chunks=_CHUNK)
    steps = {"T": _units.step(_interval(times, shape[0]), "s")}
    for number, (letter, size) in enumerate(zip("XYZ", space[::-1], strict=True)):
        low, high = (float(whole.get(f"Ext{end}{number}", 0)) for end in ("Min", "Max"))
        steps[letter] = _units.step(abs(high - low) / size, whole.get("Unit") or "um")
    optics = [
        stated_optics(
            na=channel.get("NumericalAperture"),
            emission_nm=_middle(channel.get("LSMEmissionWavelength", "")),
            excitation_nm=_middle(channel.get("LSMExcitationWavelength", "")),
            immersion_index=channel.get("RefractionIndexImmersion"),
            mode=channel.get("MicroscopeMode"),
        )
        for channel in channels
    ]
    fields = _channels.fields(
        len(channels),
        names=[channel["Name"] for channel in channels],
        colors=[_channels.color(255 * n for n in _numbers(c.get("Color", ""))) for c in channels],
        optics=optics,
    )
    x, y, z = (whole.get(f"ExtMin{number}") for number in range(3))
    corner = _stage.for_each([_stage.position(x, y, z, whole.get("Unit") or "um")])
    image = calibrated(data, "TCZYX", steps, stage_positions=corner, **fields)
    return [reordered(image, "".join(a for a in "TCZYX" if a in "YX" or image.sizes[a] > 1))]
