"""The JSON record in every written file: provenance, and what the format has no field for."""

from __future__ import annotations

import dataclasses
import json
import math
import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._version import __version__
from .image import Image, acquisition_from_json, acquisition_to_json, steps_of

KEY = "napari-pesc"
# 2 added the acquisition, more optics, and fitted PSFs in the provenance; 3 the stage's positions
VERSION = 3


def plain(value: Any) -> Any:
    """`value` as strict JSON. Arrays and live objects are described, not stored."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return {f.name: plain(getattr(value, f.name)) for f in dataclasses.fields(value)}
    if isinstance(value, np.ndarray):
        return plain(value.tolist()) if value.size <= 16 else f"array of shape {value.shape}"
    return type(value).__name__


def record_of(image: Image) -> dict[str, Any]:
    return plain(
        {
            "version": VERSION,
            "software": f"napari-pesc {__version__}",
            "sizes": image.sizes,
            "uncalibrated": [a for a, n in zip(image.axes, image.spacing, strict=True) if not n],
            "optics": image.optics,
            "channel_names": image.channel_names,
            "origin": dict(zip(image.axes, image.origin, strict=True)),
            "affine": image.affine,
            "provenance": image.provenance,
        }
        | acquisition_to_json(image)
    )


def _long(sizes: Mapping[str, int]) -> list[int]:
    return sorted(n for n in sizes.values() if n > 1)


def with_record(image: Image, record: Any) -> Image:
    """`image` completed from a record, as a dict or JSON text. The format's own fields win."""
    from ..psf import Optics

    if record is None:
        return image
    try:
        record = json.loads(record) if isinstance(record, str | bytes) else record
        if record["version"] > VERSION:
            note = "A newer napari-pesc wrote this file: its optics and provenance were not read."
            return dataclasses.replace(image, assumed=(*image.assumed, note))
        fields: dict[str, Any] = {"provenance": dict(record["provenance"])}
        # Other programs copy annotations into crops and projections, where they no longer hold.
        if _long(record["sizes"]) == _long(image.sizes):
            fields |= _geometry(image, record) | acquisition_from_json(record, image.axes)
            if record["optics"]:
                fields["optics"] = tuple(Optics(**entry) for entry in record["optics"])
        return dataclasses.replace(image, **fields)
    except (KeyError, TypeError, ValueError, AttributeError):
        note = "The file's napari-pesc record is damaged: its optics and provenance were not read."
        return dataclasses.replace(image, assumed=(*image.assumed, note))


def _geometry(image: Image, record: dict[str, Any]) -> dict[str, Any]:
    fields: dict[str, Any] = {
        "channel_names": image.channel_names or tuple(record["channel_names"])
    }
    # NIfTI has no way to say "unknown", and stores 1 instead.
    steps = [
        (None, None) if letter in record["uncalibrated"] and step[0] == 1 else step
        for letter, step in steps_of(image).items()
    ]
    fields["spacing"], fields["units"] = zip(*steps, strict=True)
    if not any(image.origin):
        fields["origin"] = tuple(record["origin"].get(letter, 0.0) for letter in image.axes)
    if image.affine is None and record["affine"] is not None:
        fields["affine"] = np.array(record["affine"], float).reshape(4, 4)
    return fields
