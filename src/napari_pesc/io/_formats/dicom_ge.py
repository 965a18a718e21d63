"""Two sequences of GE's whose frames are not what their tags say. Only their names tell."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace

import numpy as np

from ..._errors import InputError
from .. import _bids
from . import dicom_tags
from .dicom_frames import Frame, tags_of
from .dicom_tags import number

# For each mode of epi_pepolar, the volumes whose rows are stored in reverse.
_REVERSED = {1: slice(None), 2: slice(0, None, 2), 3: slice(1, None, 2)}
_TURNED = (
    "Volumes of reversed phase polarity (GE's epi_pepolar) are stored back to front, and were "
    "turned round."
)
_ALTERNATING = " The polarity alternates from volume to volume."
_UNPAIRED = (
    "GE stores a field map and its magnitude alike. Without both volumes they cannot be told "
    "apart, so this is taken for the field map."
)


def field_map_apart(frames: list[Frame]) -> list[list[Frame]]:
    """A B0 map's magnitude, and then its first volume, which is in hertz."""
    if not _bids.is_ge_field_map(frames[0].sequences):
        return [frames]
    places = defaultdict(list)
    for frame in sorted(frames, key=lambda frame: frame.instance):
        places[tuple(np.round(frame.position, 2))].append(frame)
    if any(len(pair) != 2 for pair in places.values()):
        return [[replace(frame, in_hertz=True, note=_UNPAIRED) for frame in frames]]
    maps, magnitudes = zip(*places.values(), strict=True)
    return [list(magnitudes), [replace(frame, in_hertz=True) for frame in maps]]


def upright(grid: np.ndarray) -> np.ndarray:
    """The frames by volume and slice, with rows that run as their orientation says.

    Raises InputError with the end of a sentence on why they cannot be put so.
    """
    if not any("epi_pepolar" in name.lower() for name in grid[0, 0].sequences):
        return grid
    tags = tags_of(grid[0, 0])
    mode = number(tags(dicom_tags.GE_POLARITY_MODE))
    if mode == 0:
        return grid
    numbers = sorted(frame.instance[0] for frame in grid.flat)
    counted = mode == 1 or numbers == list(range(1, grid.size + 1))
    along_rows = str(tags("InPlanePhaseEncodingDirection")).startswith("ROW")
    if mode not in _REVERSED or not counted or along_rows:
        raise InputError(
            "is from GE's epi_pepolar, which stores volumes of reversed polarity back to front, "
            "and its files do not show which. Open the whole series, or convert it with dcm2niix"
        )
    grid, volumes = grid.copy(), _REVERSED[int(mode)]
    turn = np.frompyfunc(lambda frame: replace(frame, window=np.s_[::-1, :]), 1, 1)
    grid[volumes] = turn(grid[volumes])
    grid[0, 0] = replace(grid[0, 0], note=_TURNED + _ALTERNATING * (mode > 1))
    return grid
