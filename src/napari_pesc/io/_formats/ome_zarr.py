"""OME-Zarr: versions 0.4 and 0.5 are read at their finest level, and 0.5 is written."""

from __future__ import annotations

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from ..._errors import InputError
from .. import _axes, _channels, _lazy, _record, _units
from ..image import Image, noted, reordered, samples_as_channels, steps_of

_UNITS = {"um": "micrometer", "mm": "millimeter", "s": "second"}
_TYPES = {"T": "time", "C": "channel", "Z": "space", "Y": "space", "X": "space"}
_CHUNK = {"Z": 16, "Y": 256, "X": 256}


def _load(path: Path, region: _lazy.Region) -> np.ndarray:
    return np.asarray(zarr.open_array(path, mode="r")[region])


def _pixels(path: Path) -> Any:
    from dask.array.core import normalize_chunks

    array = zarr.open_array(path, mode="r")
    _lazy.check_size(path, array.shape, array.dtype)
    limit = max(_lazy.CHUNK_BYTES, array.nbytes // 100_000)
    chunks = normalize_chunks("auto", array.shape, limit, array.dtype, previous_chunks=array.chunks)
    return _lazy.deferred(path, _load, array.shape, array.dtype, chunks=chunks)


def _child(path: Path, name: str) -> Path:
    if not (path / name).exists() or ".." in Path(name).parts or Path(name).is_absolute():
        raise _lazy.damaged(path, f"its part {name!r} is not in it")
    return path / name


def _letters(axes: list[dict[str, Any]]) -> str:
    known = ""
    for axis in axes:
        name = str(axis["name"]).upper()
        letter = {"time": "T", "channel": "C"}.get(axis.get("type", ""), name)
        known += letter if len(letter) == 1 and letter in set(_axes.LETTERS) - set(known) else "?"
    if all(axis.get("type") == "space" for axis in axes[-2:]) and known.endswith("??"):
        known = known[:-2] + "YX"
    return known


def _placement(multiscale: dict[str, Any], ndim: int) -> tuple[np.ndarray, np.ndarray]:
    """The scale and the origin of the finest level, with the transforms of all levels applied."""
    scale, origin = np.ones(ndim), np.zeros(ndim)
    for owner in (multiscale["datasets"][0], multiscale):
        for transform in owner.get("coordinateTransformations", []):
            if transform["type"] == "scale":
                scale, origin = scale * transform["scale"], origin * transform["scale"]
            elif transform["type"] == "translation":
                origin = origin + transform["translation"]
    return np.abs(scale), origin


def _image(path: Path, attributes: dict[str, Any], name: str) -> Image:
    ome = attributes.get("ome", attributes)
    multiscale = ome["multiscales"][0]
    data = _pixels(_child(path, multiscale["datasets"][0]["path"]))
    described = [a if isinstance(a, dict) else {"name": a} for a in multiscale.get("axes", "tczyx")]
    if len(described) != data.ndim:
        raise _lazy.damaged(path, f"it names {len(described)} axes for {data.ndim} dimensions")
    axes, assumed = _axes.guess(data.shape, _letters(described))
    scale, origin = _placement(multiscale, data.ndim)
    spacing, units = [], []
    for axis, size in zip(described, map(_units.positive, scale), strict=True):
        unit = axis.get("unit") if _units.step(size, axis.get("unit"))[0] else None
        spacing.append(size if unit or size != 1 else None)
        units.append(unit)
    if {size for letter, size in zip(axes, spacing, strict=True) if letter in "ZYX"} == {1.0}:
        assumed += (f"{_units.DOUBT}is exactly 1 on every axis, which may be a placeholder.",)
    shown = ome.get("omero", {}).get("channels", [])
    channels = _channels.fields(
        dict(zip(axes, data.shape, strict=True)).get("C", 1),
        names=[str(channel.get("label", "")) for channel in shown],
        colors=[_channels.hex_color(channel.get("color")) for channel in shown],
    )
    image = Image(
        data,
        axes,
        tuple(spacing),
        tuple(units),
        origin=tuple(origin),
        name=name or str(multiscale.get("name") or ""),
        **channels,
    )
    return _record.with_record(noted(image, *assumed), attributes.get(_record.KEY))


def _images(path: Path, name: str = "") -> Iterator[Image]:
    """The image at `path`, or those of a plate, a well or a converted file of several series."""
    attributes: dict[str, Any] = zarr.open_group(path, mode="r").attrs.asdict()
    ome = attributes.get("ome", attributes)
    if "multiscales" in ome:
        yield _image(path, attributes, name)
        return
    parts = ome.get("plate", {}).get("wells") or ome.get("well", {}).get("images") or []
    children = [part["path"] for part in parts]
    if "bioformats2raw.layout" in ome and not children:
        children = sorted((part.name for part in path.iterdir() if part.name.isdigit()), key=int)
    for child in children:
        yield from _images(_child(path, child), f"{name}/{child}".lstrip("/"))


def read(path: Path) -> list[Image]:
    if isinstance(zarr.open(path, mode="r"), zarr.Group):
        return list(_images(path))
    data = _pixels(path)
    axes, assumed = _axes.guess(data.shape)
    return [Image(data, axes, assumed=assumed)]


def storable(image: Image) -> Image:
    """`image` in the format's order: time, one channel or other axis, and space."""
    image = samples_as_channels(image)
    middle = [letter for letter in image.axes if letter not in "TZYX"]
    if len(middle) > 1:
        middle = [letter for letter in middle if image.sizes[letter] > 1]
    if len(middle) > 1:
        raise InputError(f"OME-Zarr cannot hold the axes {image.axes}. Write an .ome.tif.")
    order = "T" * ("T" in image.axes) + "".join(middle) + "Z" * ("Z" in image.axes) + "YX"
    return image if order == image.axes else reordered(image, order)


def chunks_for(image: Image) -> tuple[int, ...]:
    sides = _CHUNK if image.sizes.get("Z", 1) > 1 else {"Y": 1024, "X": 1024}
    return tuple(min(size, sides.get(letter, 1)) for letter, size in image.sizes.items())


def create(path: Path, image: Image, dtype: Any) -> Any:
    """An empty array for a `storable` image. The store is not an image until it is `label`led."""
    return zarr.open_group(path, mode="w", zarr_format=3).create_array(
        "0",
        shape=image.shape,
        dtype=np.dtype(dtype).newbyteorder("="),
        chunks=chunks_for(image),
        dimension_names=list(image.axes.lower()),
    )


def _omero(path: Path, image: Image) -> dict[str, Any]:
    """Channel names go with display limits, which are taken from the middle of each channel."""
    array, channels = zarr.open_array(path / "0", mode="r"), []
    for index, name in enumerate(image.channel_names):
        middle = [
            index if letter == "C" else slice(max(size - side, 0) // 2, (size + side) // 2)
            for (letter, size), side in zip(image.sizes.items(), chunks_for(image), strict=True)
        ]
        values = np.asarray(array[tuple(middle)])
        values = np.abs(values) if values.dtype.kind == "c" else values
        values = values[np.isfinite(values)]
        low, high = (float(values.min()), float(values.max())) if values.size else (0.0, 0.0)
        high = high if high > low else low + 1
        window = {"min": low, "max": high, "start": low, "end": high}
        color = dict(enumerate(image.channel_colors)).get(index) or "#ffffff"
        channels.append(
            {"label": name, "color": color[1:].upper(), "active": True, "window": window}
        )
    return {"channels": channels}


def label(path: Path, image: Image) -> None:
    """Describe the finished array with the metadata of a `storable` image."""
    axes = []
    for letter, (_, unit) in steps_of(image).items():
        axis = {"name": letter.lower(), "type": _TYPES.get(letter), "unit": _UNITS.get(unit or "")}
        axes.append({key: value for key, value in axis.items() if value})
    transforms = [{"type": "scale", "scale": [size or 1.0 for size in image.spacing]}]
    if any(image.origin):
        transforms.append({"type": "translation", "translation": list(image.origin)})
    dataset = {"path": "0", "coordinateTransformations": transforms}
    multiscale = {"axes": axes, "datasets": [dataset]} | (
        {"name": image.name} if image.name else {}
    )
    ome: dict[str, Any] = {"version": "0.5", "multiscales": [multiscale]}
    if len(image.channel_names) == image.sizes.get("C", 1):
        ome["omero"] = _omero(path, image)
    zarr.open_group(path, mode="r+").attrs.put({"ome": ome, _record.KEY: _record.record_of(image)})


def write(path: Path, image: Image) -> None:
    image = storable(image)
    array = create(path, image, image.data.dtype)
    if hasattr(image.data, "dask"):
        # Whole chunks of the store, so that no two tasks write to the same one.
        sizes = zip(image.data.chunksize, array.chunks, strict=True)
        aligned = image.data.rechunk(tuple(math.ceil(own / side) * side for own, side in sizes))
        aligned.store(array, lock=False)
    else:
        array[...] = image.data
    label(path, image)
