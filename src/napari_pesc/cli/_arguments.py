"""Argument types that the subcommands share."""

from __future__ import annotations

import argparse
import math
from collections.abc import Sequence


def numbers(text: str) -> tuple[float, ...]:
    """One number, or several with commas between them: "2,1,1"."""
    try:
        values = tuple(float(part) for part in text.split(","))
    except ValueError:
        values = ()
    if not values or not all(map(math.isfinite, values)):
        raise argparse.ArgumentTypeError(f"{text!r} is not a number, or a list such as 2,1,1")
    return values


def join_numbers(argv: Sequence[str]) -> list[str]:
    return [str(word) for word in argv]
