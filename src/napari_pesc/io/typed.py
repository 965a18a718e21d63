"""What a user types of a microscope, as numbers: in the viewer's fields, and so in a preset."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._errors import InputError
from ..psf._optics import IMMERSIONS, MODALITIES, WITH_PINHOLE
from .geometry import in_order_of
from .image import Image

WAVELENGTHS = ("wavelength", "excitation", "depletion")
# The fields of `Optics` that can be typed, and the kinds of microscope that each matters for.
OPTICS: dict[str, Sequence[str]] = {
    **dict.fromkeys(("modality", "na", "immersion_index", "sample_index", "depth"), MODALITIES),
    "wavelength": [kind for kind in MODALITIES if kind != "two-photon"],
    "excitation": ["two-photon", *WITH_PINHOLE],
    "pinhole": WITH_PINHOLE,
    "pinhole_spacing": ["spinning-disk"],
    "depletion": ["sted"],
    "saturation_factor": ["sted"],
    "sheet_thickness": ["light-sheet"],
}

_LEAST_NANOMETRES = 150  # a smaller wavelength is in micrometres


def parse(label: str, text: str, words: Mapping[str, float | None] | None = None) -> list[Any]:
    """The finite numbers in the field called `label`. Each of `words` stands for its value."""
    text, words = text.strip(), words or {}
    if re.fullmatch(r"\d+,\d+", text):
        raise InputError(
            f"{label} is {text}. Write {text.replace(',', '.')} for one number, "
            f"or {text.replace(',', ', ')} for two."
        )
    found = re.findall(r"[^\s,;×]+", re.sub(r"(?<=\d)\s*x\s*(?=[\d.])", " ", text))
    return [words[w.lower()] if w.lower() in words else _number(label, w) for w in found]


def _number(label: str, word: str) -> float:
    try:
        number = float(word)
    except ValueError:
        number = math.nan
    if not math.isfinite(number):
        raise InputError(f"{label} holds {word!r}. Type numbers only, without a unit.")
    return number


def value_of(name: str, label: str, text: str) -> Any:
    """One number or a tuple, from the text of the field `name`. Wavelengths are in micrometres."""
    if name in WAVELENGTHS:
        numbers = parse(label, re.sub(r"(?i)nm", "", text))
        numbers = [n / 1000 if n >= _LEAST_NANOMETRES else n for n in numbers]
    else:
        numbers = parse(label, text, IMMERSIONS if name.endswith("index") else None)
    return numbers[0] if len(numbers) == 1 else tuple(numbers)


def kinds_of(image: Image | None, typed: str | None) -> set[str]:
    """The kinds of microscope whose fields matter."""
    stated = {optics.modality for optics in image.optics if optics.modality} if image else set()
    return {typed} if typed else stated or {"widefield"}


def looks_reversed(image: Image, sizes: Any) -> bool:
    """Whether a voxel size looks like x, y, z: square across Z and Y, and not across Y and X."""
    if np.shape(sizes) != (3,) or in_order_of(image, "ZYX") != "ZYX" or image.affine is not None:
        return False
    return math.isclose(sizes[0], sizes[1], rel_tol=0.02) and not math.isclose(
        sizes[1], sizes[2], rel_tol=0.02
    )
