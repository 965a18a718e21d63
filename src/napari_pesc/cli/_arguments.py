"""Argument types that the subcommands share."""

from __future__ import annotations

import argparse
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

_NUMBERS = re.compile(r"[\d.]+(,[\d.]+)+")
_NOISE_VALUES = {
    "gaussian": ("sigma",),
    "rician": ("sigma",),
    "camera": ("gain", "read_noise", "offset"),
}


def numbers(text: str) -> tuple[float, ...]:
    """One number, or several with commas between them: "2,1,1"."""
    try:
        values = tuple(float(part) for part in text.split(","))
    except ValueError:
        values = ()
    if not values or not all(map(math.isfinite, values)):
        raise argparse.ArgumentTypeError(f"{text!r} is not a number, or a list such as 2,1,1")
    return values


def wavelengths(text: str) -> tuple[float, ...]:
    """In micrometres, unless they say otherwise: "520nm", "450,610 nm" or "0.52um"."""
    values, divisor = [], 1
    for part in reversed(text.lower().split(",")):  # a unit holds for the numbers before it
        number, unit = re.fullmatch(r"(.*?)\s*(nm|[uµμ]m|)\s*", part, re.DOTALL).groups()  # type: ignore[union-attr]
        divisor = {"": divisor, "nm": 1000}.get(unit, 1)
        values.append(numbers(number)[0] / divisor)
    return tuple(reversed(values))


def word(text: str) -> str:
    """A choice in any case, with spaces or underscores for its hyphens."""
    return re.sub("[ _]", "-", text.strip().lower())


def noise_model(text: str) -> dict[str, Any]:
    """A sigma, or a model with its values: "rician:12", "camera:0.5,1.6,100"."""
    model, _, values = text.lower().rpartition(":")
    names, given = _NOISE_VALUES.get(model or "gaussian", ()), numbers(values)
    if len(given) > len(names):
        raise argparse.ArgumentTypeError(
            f"{text!r} is none of SIGMA, rician:SIGMA and camera:GAIN,READ_NOISE,OFFSET"
        )
    return {"model": model or "gaussian"} | dict(zip(names, given, strict=False))


def join_numbers(argv: Sequence[str]) -> list[str]:
    """Let `deconvolve` take "--sigma 2 1 1" for "--sigma 2,1,1", and still files after it."""
    words: list[str] = []
    for entry in map(str, argv):
        after_value = (
            len(words) > 2 and words[0] in ("deconvolve", "measure") and words[-2].startswith("--")
        )
        if after_value and _NUMBERS.fullmatch(f"{words[-1]},{entry}") and not Path(entry).exists():
            words[-1] += f",{entry}"
        else:
            words.append(entry)
    return words
