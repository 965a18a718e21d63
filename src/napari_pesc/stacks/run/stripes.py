"""A channel's stripes, from the same pixels for the whole run, a tile and a preview."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ..._arrays import Region, read
from ...calibrate.calibration import Settings
from ...calibrate.stripes import LEAST_SIDE, column_offsets
from ..request.layout import Layout

_MOST_PLANES = 4
_BAND = 256  # pixels along the stripes, in the middle of each plane
_WIDEST = 4608  # pixels: a wider frame is a mosaic, and a preview must not wait for it


def _planes(source: Any, channel: Region, along: int, across: int) -> np.ndarray:
    """(plane, along, across), from places that are spread over all the other axes."""
    sizes = [1 if a in (along, across) else s.stop - s.start for a, s in enumerate(channel)]
    count, planes = min(math.prod(sizes), _MOST_PLANES), []
    start = max(channel[along].stop - _BAND, 0) // 2
    for number in range(count):
        at = np.unravel_index((2 * number + 1) * math.prod(sizes) // (2 * count), sizes)
        region = [slice(s.start + k, s.start + k + 1) for s, k in zip(channel, at, strict=True)]
        region[along] = slice(start, min(start + _BAND, channel[along].stop))
        region[across] = channel[across]
        plane = np.moveaxis(read(source, tuple(region)), (along, across), (-2, -1))
        planes.append(plane.reshape(plane.shape[-2:]))
    return np.array(planes)


def without_stripes(settings: Settings, source: Any, layout: Layout, channel: Region) -> Settings:
    """With the stripes as the camera's dark map, unless the user has measured the camera."""
    maps, plane = settings.camera, layout.frame_axes[-2:]
    given = maps.dark is not None or maps.flat is not None
    if "stripes" in settings.uncorrected or given or len(plane) < 2 or source.dtype.kind == "c":
        return settings
    if not all(LEAST_SIDE <= layout.shape[axis] <= _WIDEST for axis in plane):
        return settings
    for name, axes, shape in ("column", plane, (1, -1)), ("row", plane[::-1], (-1, 1)):
        if (offsets := column_offsets(_planes(source, channel, *axes))) is not None:
            dark = offsets.reshape((1,) * (len(layout.frame_axes) - 2) + shape).astype(np.float32)
            note = f"Each {name} had an offset of its own, {dark.std():.2g} rms: subtracted."
            dark = dark if maps.dark is None else dark + maps.dark
            maps = replace(maps, dark=dark, notes=(*maps.notes, note))
    return replace(settings, camera=maps)
