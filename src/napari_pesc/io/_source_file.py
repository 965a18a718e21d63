"""The metadata of a layer's source file, matched to the axes that the layer's reader left."""

from __future__ import annotations

import re
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import InputError
from . import _axes, _kinds
from .image import Image, calibrated, part_of, reordered, steps_of
from .reading import read_series

_FIRST_SERIES = ("napari", "napari-tiff")
_UNNAMED: dict[str, Any] = dict.fromkeys(["channel_names", "channel_colors", "transmitted"], ())


@lru_cache(maxsize=8)
def _series(path: Path, _stamp: tuple[int, int]) -> tuple[Image, ...]:
    try:
        return () if _kinds.kind_of(path) in ("picture", "npy") else tuple(read_series(path))
    except InputError:
        return ()


def _series_behind(layer: Any) -> tuple[Image, ...]:
    source = getattr(layer, "source", None)
    while source is not None and not source.path:  # a duplicate knows only its parent
        parent = source.parent() if callable(source.parent) else source.parent
        source = getattr(parent, "source", None)
    if source is None:
        return ()
    try:
        status = Path(source.path).stat()
    except (OSError, ValueError):
        return ()
    return _series(Path(source.path), (status.st_mtime_ns, status.st_size))


def _fitted(image: Image, shape: tuple[int, ...]) -> Image | None:
    """`image` in this shape, if only axes of length 1 are in the way."""
    if image.shape == shape:
        return image
    long = {letter: size for letter, size in image.sizes.items() if size > 1}
    if list(long.values()) != [size for size in shape if size > 1]:
        return None
    letters = iter(long)
    axes, _ = _axes.guess(shape, "".join(next(letters) if size > 1 else "?" for size in shape))
    return reordered(image, axes)


def _middle_row(data: Any) -> np.ndarray:
    return np.asarray(data[tuple(size // 2 for size in data.shape[:-1])])


def _which(candidates: list[Image], name: str, data: Any) -> Image:
    """The channel or series that a layer shows, by its name or else its pixels."""
    if len({image.stage_positions for image in candidates}) > 1:  # tiles can look alike
        candidates = [replace(image, stage_positions=()) for image in candidates]
    first = candidates[0]
    if len({(image.optics, image.spacing) for image in candidates}) == 1:
        return replace(first, **_UNNAMED) if len(candidates) > 1 else first
    name = re.sub(r" \[\d+\]$", "", name)
    found = [image for image in candidates if image.channel_names == (name,)]
    if len(found) != 1:
        try:
            row = _middle_row(data)
            found = [image for image in candidates if np.array_equal(_middle_row(image.data), row)]
        except InputError:
            found = []
    if len(found) == 1:
        return found[0]
    common = tuple(replace(o, wavelength=None, excitation=None, pinhole=None) for o in first.optics)
    if len({image.spacing for image in candidates}) > 1:
        return Image(first.data, first.axes)
    return replace(first, optics=common, **_UNNAMED)


def _reoriented(layer: Any, data: Any, series: tuple[Image, ...]) -> Image:
    """napari-nifti turns its arrays to (S, A, R, time), and gives the affine of their reverse."""
    affine = np.eye(4)
    given = np.asarray(layer.metadata["affine"], float)
    affine[:3, :3], affine[:3, 3] = given[:3, :3], given[:3, -1]
    steps = steps_of(series[0]) if series else {}
    unit = steps.get("X", (None, None))[1] or "mm"
    lengths = np.linalg.norm(affine[:3, :3], axis=0)
    steps |= {letter: (float(size), unit) for letter, size in zip("XYZ", lengths, strict=True)}
    header = series[0].nifti_header if series else None
    return calibrated(data, "ZYXTCQR"[: data.ndim], steps, affine=affine, nifti_header=header)


def _if_same_order(image: Image, data: Any) -> Image | None:
    """Readers sort slices and axes their own way, and a wrong affine swaps left for right."""
    probe = tuple(size // 3 for size in image.shape[:-2])
    with suppress(InputError):
        if np.allclose(np.asarray(image.data[probe]), np.asarray(data[probe]), equal_nan=True):
            return image
    return None if image.nifti_header else replace(image, affine=None)


def source_image(layer: Any, data: Any) -> Image | None:
    """What the file says of the layer's `data`, or None if there is no file that fits."""
    series, shape = _series_behind(layer), tuple(data.shape)
    if {"affine", "coordinate_system", "direction"} <= layer.metadata.keys() and len(shape) > 2:
        return _reoriented(layer, data, series)
    whole = [_fitted(image, shape) for image in series]
    # These readers open the first series. Others may open any.
    if whole and whole[0] and (len(whole) == 1 or layer.source.reader_plugin in _FIRST_SERIES):
        return whole[0] if whole[0].affine is None else _if_same_order(whole[0], data)
    split = (
        _fitted(part_of(image, letter, index), shape)
        for image in series[:1]
        for letter in "CS"
        for index in range(image.sizes.get(letter, 0))
    )
    candidates = list(filter(None, whole)) or list(filter(None, split))
    return _which(candidates, layer.name, data) if candidates else None
