"""Units as files spell them, and numbers that files use to mean "not set"."""

from __future__ import annotations

import math
from collections.abc import Iterable
from itertools import pairwise
from typing import Any

_MICROMETRES = {
    **dict.fromkeys(["pm", "picometer"], 1e-6),
    **dict.fromkeys(["å", "angstrom"], 1e-4),
    **dict.fromkeys(["nm", "nanometer"], 1e-3),
    **dict.fromkeys(["um", "µm", "μm", "\\u00b5m", "micron", "micrometer"], 1.0),
    **dict.fromkeys(["mm", "millimeter"], 1e3),
    **dict.fromkeys(["cm", "centimeter"], 1e4),
    **dict.fromkeys(["m", "meter"], 1e6),
}
_SECONDS = {
    **dict.fromkeys(["ns", "nanosecond"], 1e-9),
    **dict.fromkeys(["us", "µs", "μs", "usec", "microsecond"], 1e-6),
    **dict.fromkeys(["ms", "msec", "millisecond"], 1e-3),
    **dict.fromkeys(["s", "sec", "second"], 1.0),
    **dict.fromkeys(["min", "minute"], 60.0),
    **dict.fromkeys(["h", "hr", "hour"], 3600.0),
    **dict.fromkeys(["d", "day"], 86400.0),
}

DOUBT = "The voxel size "  # begins every note that says it was guessed

_EVEN = 0.1  # of a step, by which a focus drive may miss its places

Step = tuple[float | None, str | None]  # the size of one step along an axis, and its unit
UNKNOWN: Step = (None, None)


def _factor(table: dict[str, float], unit: object) -> float | None:
    name = str(unit).strip().lower().replace("metre", "meter")
    return table.get(name) or (table.get(name.removesuffix("s")) if len(name) > 3 else None)


def micrometres_in(unit: object) -> float | None:
    """The micrometres in one `unit`, or None if it is not a length."""
    return _factor(_MICROMETRES, unit)


def seconds_in(unit: object) -> float | None:
    """The seconds in one `unit`, or None if it is not a time."""
    return _factor(_SECONDS, unit)


def positive(value: Any) -> float | None:
    """`value` as a float, or None for the zeros, NaNs and blanks that stand for "unknown"."""
    try:
        number = float(value)
    except (TypeError, ValueError):
        return None
    return number if 0 < number < math.inf else None


def step(value: Any, unit: object) -> Step:
    """A step in "um", "mm" or "s". Millimetres stay, as MRI is measured in them."""
    size, length, time = positive(value), micrometres_in(unit), seconds_in(unit)
    if size is None:
        return UNKNOWN
    if length == 1e3:
        return size, "mm"
    if length:
        return size * length, "um"
    return (size * time, "s") if time else UNKNOWN


def unsigned_step(value: Any, unit: object) -> Step:
    """For formats that give a stack which runs downwards a negative step."""
    return step(str(value).strip().removeprefix("-"), unit)


def even_step(places: Iterable[Any], unit: object) -> Step:
    """The step between places, if they are evenly spaced."""
    try:
        gaps = [float(b) - float(a) for a, b in pairwise(places)]
    except (TypeError, ValueError):
        return UNKNOWN
    mean = sum(gaps) / max(len(gaps), 1)
    even = all(abs(gap - mean) <= _EVEN * abs(mean) for gap in gaps)
    return step(f"{abs(mean):.7g}", unit) if even else UNKNOWN
