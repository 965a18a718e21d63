"""Where on the stage an image was taken, which a program that stitches tiles needs."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

from . import _units


class StagePosition(NamedTuple):
    """Along the stage's own axes, which may be turned or mirrored against the image's."""

    x: float | None
    y: float | None
    z: float | None
    unit: str | None  # "um", or None if the file names no length


def _finite(value: Any) -> float | None:
    try:
        return float(value) if math.isfinite(float(value)) else None
    except (TypeError, ValueError):
        return None


def position(x: Any, y: Any, z: Any = None, unit: object = "um") -> StagePosition | None:
    """From a file's values, or None if it has none."""
    factor = _units.micrometres_in(unit)
    x, y, z = (at and at * (factor or 1) for at in map(_finite, (x, y, z)))
    return None if x is y is z is None else StagePosition(x, y, z, "um" if factor else None)


def for_each(found: Iterable[StagePosition | None], count: int = 1) -> tuple[StagePosition, ...]:
    """The positions of an image with `count` steps along R, or none unless each has one."""
    found = list(found)
    known = tuple(filter(None, found))
    return known if len(known) == len(found) == count else ()
