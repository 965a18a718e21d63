"""Writing OME-TIFF, a plane at a time."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any
from uuid import uuid4

import numpy as np
import tifffile

from ..._errors import InputError
from ..._version import __version__
from .. import _axes
from ..image import Image, reordered, samples_as_channels
from . import ome_xml

_CLASSIC_TIFF_BYTES = 2**32 - 2**28
_SLAB_BYTES = 64 * 2**20


def _storable(image: Image) -> Image:
    """`image` in an order and a type that OME-TIFF has."""
    if image.sizes.get("S") not in (None, 3, 4):
        image = samples_as_channels(image)
    outer = [letter for letter in image.axes if letter not in "YXS"]
    others = [letter for letter in outer if letter in _axes.OTHER]
    if len(others) > 3:
        raise InputError(f"OME-TIFF cannot hold the axes {image.axes}. Split the image up.")
    # Each further axis is folded into T, Z or C: the one before it, or one that is not in use.
    hosted = [a in "TZC" and b in others for a, b in pairwise(outer)]
    if len(others) - sum(hosted) > len(set("TZC") - set(outer)):
        outer = [host + "".join(others[i : i + 1]) for i, host in enumerate("TZC")]
    image = reordered(image, "".join(outer) + ("YXS" if "S" in image.axes else "YX"))
    dtype = np.dtype(image.data.dtype)
    nearest = {"b1": "u1", "f2": "f4", "i8": "f8", "u8": "f8"}.get(dtype.str[1:], dtype.str[1:])
    return replace(image, data=image.data.astype(nearest, copy=False))


def _planes(data: Any, outer: int) -> Iterator[np.ndarray]:
    """The planes in order. A lazy array is computed a slab at a time."""
    if outer == 0:
        yield np.asarray(data)
        return
    length = _SLAB_BYTES * len(data) // data.nbytes
    for start in range(0, len(data), max(length, 1)):
        for part in np.asarray(data[start : start + length]) if length else [data[start]]:
            yield from _planes(part, outer - 1)


def write(path: Path, images: list[Image]) -> None:
    images = [_storable(image) for image in images]
    layout = tifffile.OmeXml(Creator=f"napari-pesc {__version__}", UUID=str(uuid4()))
    for image in images:
        sizes, planes = image.sizes, math.prod(image.shape[: image.axes.index("Y")])
        stored = (planes, 1, 1, sizes["Y"], sizes["X"], sizes.get("S", 1))
        layout.addimage(image.data.dtype, image.shape, stored, axes=image.axes)
    description: bytes | None = ome_xml.compose(layout.tostring(), images)
    big = sum(image.data.nbytes for image in images) > _CLASSIC_TIFF_BYTES
    with tifffile.TiffWriter(path, bigtiff=big, ome=False, shaped=False) as tiff:
        for image in images:
            steps = dict(zip(image.axes, image.spacing_um, strict=True))
            x, y = steps["X"], steps["Y"]
            tiff.write(
                _planes(image.data, image.axes.index("Y")),
                shape=image.shape,
                dtype=image.data.dtype,
                photometric="rgb" if "S" in image.axes else "minisblack",
                planarconfig="contig" if "S" in image.axes else None,
                description=description,
                metadata=None,
                resolution=(1e4 / x, 1e4 / y) if x and y else None,
                resolutionunit="centimeter" if x and y else None,
            )
            description = None
