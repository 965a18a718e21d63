"""DeltaVision's .dv."""

from __future__ import annotations

import struct
from contextlib import suppress
from itertools import groupby
from pathlib import Path
from typing import Any

import mrc
import numpy as np
from mrc import lenses

from .. import _channels, _history, _lazy, _stage, _units
from .._optics import stated_optics
from ..image import Image, calibrated, noted, reordered

_TITLES = slice(224, 1024)  # of the header: ten lines, to which each step of processing adds one
_SIM_PHASES = (3, 5)


def _load(path: Path, region: _lazy.Region) -> np.ndarray:
    with mrc.DVFile(path) as file:
        return np.array(file.data[region])


def _planes_along(file: Any, letter: str) -> list[Any]:
    """The extended header of each plane along one axis, if the file has one."""
    outer = file.shape[:3]
    numbers = np.arange(np.prod(outer)).reshape(outer)
    firsts = numbers[tuple(slice(None) if a == letter else 0 for a in file.axes[:3])]
    with suppress(AttributeError, IndexError, TypeError, struct.error):
        if file.dtype.isnative:  # mrc reads it in this machine's byte order
            return [file.ext_hdr.frame(int(number)) for number in firsts]
    return []


def _history_of(path: Path, planes: list[Any]) -> tuple[str, ...]:
    """An OMX stores the phases of its pattern along Z, so that each height comes several times."""
    with path.open("rb") as file:
        if b"DECON" in file.read(_TITLES.stop)[_TITLES]:
            return (_history.DECONVOLVED,)
    runs = [len(list(run)) for _, run in groupby(plane.stageZCoord for plane in planes)]
    return (_history.RAW_SIM,) * (len(runs) > 1 and len(set(runs)) == 1 and runs[0] in _SIM_PHASES)


def read(path: Path) -> list[Image]:
    with mrc.DVFile(path) as file:
        header, axes, planes = file.hdr, file.axes, _planes_along(file, "Z")
        data = _lazy.deferred(path, _load, file.shape, file.dtype)
        times = [plane.timeStampSeconds for plane in _planes_along(file, "T")]
        excitations = dict(enumerate(plane.exWavelen for plane in _planes_along(file, "C")))
    lens: Any = lenses.D.get(header.lens_num, {})
    optics = [
        stated_optics(
            na=lens.get("lensNA"),
            immersion=lens.get("immersion"),
            emission_nm=getattr(header, f"wave{channel + 1}", None),
            excitation_nm=excitations.get(channel),
            mode="widefield",
        )
        for channel in range(header.nc)
    ]
    sizes = zip("XYZ", (header.dx, header.dy, header.dz), strict=True)
    steps = {letter: _units.step(f"{abs(size):.7g}", "um") for letter, size in sizes}
    steps["T"] = _units.step(np.diff(times).mean() if len(times) > 1 else None, "s")
    places = (_stage.position(p.stageXCoord, p.stageYCoord, p.stageZCoord) for p in planes[:1])
    fields = _channels.fields(header.nc, optics=optics)
    image = calibrated(data, axes, steps, stage_positions=_stage.for_each(places), **fields)
    image = noted(image, *_history_of(path, planes))
    return [reordered(image, "".join(a for a in axes if a in "YX" or image.sizes[a] > 1))]
