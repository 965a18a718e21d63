"""The readers and writers that the plugin contributes to napari."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from . import _metadata, io
from ._errors import InputError, PescWarning
from .io import _kinds, layers
from .io.reading import loaded_if_small

Paths = str | list[str]
LayerData = tuple[Any, dict[str, Any], str]


def _paths(path: Paths) -> list[Path]:
    return [Path(one) for one in (path if isinstance(path, list) else [path])]


def get_reader(path: Paths) -> Callable[[Paths], list[LayerData]] | None:
    """The reader, if every path is a NIfTI file, a DICOM file or a folder of DICOM files."""
    paths = _paths(path)
    readable = all(one.exists() and _kinds.kind_of(one) in ("nifti", "dicom") for one in paths)
    return read_layers if paths and readable else None


def _named_images(paths: list[Path]) -> list[tuple[str, io.Image]]:
    if len(paths) > 1 and all(map(_kinds.is_dicom, paths)):  # opened as a stack
        images = _kinds.module_for("dicom").read_files(paths[0].parent, paths)
        return [(paths[0].parent.name, image) for image in images]
    return [(_kinds.stem_of(one), image) for one in paths for image in io.read_series(one)]


def read_layers(path: Paths) -> list[LayerData]:
    """A layer for each series. One that cannot be read does not keep the others from opening."""
    named, found, errors = _named_images(_paths(path)), [], []
    for name, image in named:
        try:
            data = loaded_if_small(image).data
        except InputError as error:
            errors.append(error)
            continue
        name = f"{name}: {image.name}" if len(named) > 1 and image.name else name
        found.append((data, layers.layer_keywords(image) | {"name": name}, "image"))
    if not found:
        raise errors[0] if errors else InputError("These files hold no image. Choose others.")
    for skipped in errors:
        warnings.warn(str(skipped), PescWarning, stacklevel=2)
    return found


def _source_of(attributes: dict[str, Any]) -> Any:
    """napari hands a writer a layer's attributes but not its source, so look the layer up."""
    import napari

    viewer = napari.current_viewer()
    same = (
        one for one in (viewer.layers if viewer else ()) if one.metadata is attributes["metadata"]
    )
    return getattr(next(same, None), "source", None)


def write_layer(path: str, data: Any, attributes: dict[str, Any]) -> list[str]:
    """Write in the format that the path's ending names. napari has asked about overwriting."""
    if _metadata.CUT in attributes["metadata"]:
        raise OSError("The curtain cuts this layer. Turn Compare off, and save the original.")
    layer = SimpleNamespace(**attributes, data=data, source=_source_of(attributes))
    try:
        return [str(io.write(path, layers.describe(layer), overwrite=True))]
    except InputError as error:  # napari hides a ValueError behind "not a valid writer"
        raise OSError(str(error)) from error
