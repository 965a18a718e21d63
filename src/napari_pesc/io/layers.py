"""From a napari layer to an `Image`, and back. For the plugin's own use; imports no napari."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from .. import _metadata
from . import _axes, _record, _units
from ._source_file import source_image
from .image import Image, calibrated, steps_of

CARRIED = "pesc_file"  # the key in a layer's metadata
_PRINT_SIZES = [25400 / dpi for dpi in (72, 96, 150, 300)]  # which some readers take for um
_LABELS = {letter.lower(): letter for letter in _axes.LETTERS} | {
    "time": "T",
    "frame": "T",
    "channel": "C",
    "ch": "C",
    "depth": "Z",
    "slice": "Z",
    "plane": "Z",
    "row": "Y",
    "column": "X",
}


def _packed(image: Image) -> dict[str, Any]:
    header = image.nifti_header and image.nifti_header.hex()
    fields = {"spacing": image.spacing, "units": image.units, "assumed": image.assumed}
    return _record.record_of(image) | _record.plain(fields) | {"nifti_header": header}


def _unpacked(packed: Any, data: Any) -> Image | None:
    with suppress(KeyError, TypeError, ValueError):
        if packed["version"] <= _record.VERSION and tuple(packed["sizes"].values()) == data.shape:
            header = packed["nifti_header"] and bytes.fromhex(packed["nifti_header"])
            image = Image(data, "".join(packed["sizes"]), packed["spacing"], packed["units"])
            image = replace(image, assumed=tuple(packed["assumed"]), nifti_header=header)
            return _record.with_record(image, packed)
    return None


def _labelled(layer: Any, shape: tuple[int, ...], file: Image | None) -> str:
    """The letters that the layer's labels give, over those of its file. "?" is still open."""
    labels = [_LABELS.get(str(label).strip().lower(), "?") for label in layer.axis_labels]
    labels += "S" * (len(shape) - len(labels))
    labels = [letter if labels.count(letter) == 1 else "?" for letter in labels]
    usual = file.axes if file else ("YXS" if layer.rgb else "YX").rjust(len(shape), "?")
    return "".join(
        other if own == "?" and other not in labels else own
        for own, other in zip(labels, usual[-len(shape) :], strict=True)
    )


def _with_letters(layer: Any, data: Any, file: Image | None) -> Image:
    axes, assumed = _axes.guess(data.shape, _labelled(layer, data.shape, file))
    image = replace(file, data=data) if file else Image(data, axes, assumed=assumed)
    record = _metadata.find(layer.metadata) or {}
    if record.get("kind") == "psf":  # it is never a time series, and says where its channels are
        letters = list("QZYX"[-data.ndim :])
        if record.get("channel_axis") is not None:
            letters = letters[1:]
            letters.insert(record["channel_axis"] % data.ndim, "C")
        return image.with_axes("".join(letters))
    return image if axes == image.axes else image.with_axes(axes)


def step_lengths(layer: Any) -> np.ndarray:
    """A step along each axis in the layer's units, with its affine and any flips undone."""
    matrix = np.asarray(getattr(layer.affine, "affine_matrix", layer.affine))
    return np.abs(layer.scale) * np.linalg.norm(matrix[:-1, :-1], axis=0)


def micrometres(layer: Any) -> list[float | None]:
    """A step along each axis as the layer is drawn; None where its unit is no length."""
    factors = map(_units.micrometres_in, layer.units)
    return [f and float(n * f) for n, f in zip(step_lengths(layer), factors, strict=True)]


def _with_steps(layer: Any, image: Image) -> Image:
    """The layer's scale and units win over the file's, wherever someone has set them."""
    steps, lengths = steps_of(image), dict(zip(image.axes, step_lengths(layer), strict=False))
    units = dict(zip(image.axes, layer.units, strict=False))
    bare = [a for a in lengths if a in _axes.SPACE and not _units.micrometres_in(units[a])]
    for letter, length in lengths.items():
        own = _units.step(length, units[letter])
        if letter in "TZYX" and own[0] and (letter == "T") == (own[1] == "s"):
            stated = steps[letter]
            same = own[1] == stated[1] and np.isclose(own[0], stated[0] or 0, 1e-6, 0)
            filler = length == 1 and stated[0] is None and any(image.spacing)
            filler = filler or (own[1] == "um" and np.isclose(own[0], _PRINT_SIZES).any())
            steps[letter] = stated if same or filler else own
    assumed = image.assumed
    scale = np.array([lengths[letter] for letter in bare])
    stated_sizes = np.array([steps[letter][0] for letter in bare], float)
    # A scale such as (3, 1, 1) only gives the voxels their shape.
    shape_only = 1.0 in [lengths[letter] for letter in bare if letter != "Z"]
    if (scale != 1).any() and not np.allclose(scale, stated_sizes, 1e-3, 0):
        if not shape_only:
            unit = next((steps[letter][1] for letter in bare if steps[letter][1]), "um")
            steps |= {letter: (float(lengths[letter]), unit) for letter in bare}
            name = {"um": "micrometres", "mm": "millimetres"}[unit or "um"]
            assumed += (f"The layer's scale has no unit: assumed {name}.",)
        elif np.isnan(stated_sizes).all():
            steps |= {letter: (float(lengths[letter]), None) for letter in bare}
    placed = calibrated(image.data, image.axes, steps)
    origin = _origin(layer, image, placed, lengths)
    return replace(
        image, spacing=placed.spacing, units=placed.units, origin=origin, assumed=assumed
    )


def _origin(layer: Any, file: Image, placed: Image, lengths: dict[str, float]) -> tuple[float, ...]:
    matrix = np.asarray(getattr(layer.affine, "affine_matrix", layer.affine))
    corner = (matrix @ [*layer.translate, 1])[:-1]
    if file.affine is not None or not corner.any():
        return file.origin
    pixels = [at / length for at, length in zip(corner, lengths.values(), strict=True)] + [0.0]
    return tuple(at * (size or 1) for at, size in zip(pixels, placed.spacing, strict=False))


def _as_psf(image: Image, spacing: list[float] | None) -> Image:
    """A PSF layer is drawn on its image's grid, so only its metadata hold its voxel size."""
    steps = [(size, "um") for size in spacing or ()]
    placed = calibrated(image.data, image.axes, dict(zip("XYZ", steps[::-1], strict=False)))
    return replace(image, spacing=placed.spacing, units=placed.units, origin=())


def describe(layer: Any, axes: str | None = None) -> Image:
    """A layer's full-resolution data with its axes, calibration and optics.

    What the layer's reader dropped is recovered from the header of its source file, if that is
    still there. `axes` replaces the reading.
    """
    data = layer.data[0] if layer.multiscale else layer.data
    carried = _unpacked(layer.metadata.get(CARRIED), data)
    # What was typed for a result holds until someone changes the labels or scale that it got.
    drawn, now = (layer.metadata[CARRIED].get("drawn", {}) if carried else {}), _drawn(layer)
    if carried and drawn.get("labels") == now["labels"]:
        image = carried
    else:
        image = _with_letters(layer, data, carried or source_image(layer, data))
    if axes:
        image = image.with_axes(axes)
    image = replace(image, provenance=_metadata.provenance(layer.metadata) or image.provenance)
    if record := _metadata.find(layer.metadata, "psf"):
        return _as_psf(image, record.get("spacing"))
    if drawn.get("steps") != now["steps"]:
        return _with_steps(layer, image)
    lengths = dict(zip(image.axes, step_lengths(layer), strict=False))
    return replace(image, origin=_origin(layer, image, image, lengths))


def _drawn(layer: Any) -> dict[str, list[str]]:
    steps = zip(step_lengths(layer), layer.units, strict=True)
    return {
        "labels": [str(label) for label in layer.axis_labels],
        "steps": [f"{length:.7g} {unit}" for length, unit in steps],
    }


def carry(layer: Any, image: Image | None = None) -> dict[str, Any]:
    """What a layer drawn like this one keeps under `CARRIED`, so that it is saved calibrated.

    `image` is how the layer was read, if that differs from `describe`.
    """
    return _packed(replace(image or describe(layer), provenance={})) | {"drawn": _drawn(layer)}


def component_of(layer: Any) -> str | None:
    """What the layer of a scan shows, if the plugin's reader or a run made it."""
    carried = layer.metadata.get(CARRIED)
    return carried.get("component") if isinstance(carried, dict) else None


def _display_affine(image: Image) -> np.ndarray:
    """Flips and shifts that show slices as radiologists do. Tilt is left out: napari would skew."""
    assert image.affine is not None
    letters = image.axes.removesuffix("S")
    matrix = np.eye(len(letters) + 1)
    for column, letter in enumerate("XYZ"):
        if letter in letters:
            world = int(np.argmax(np.abs(image.affine[:3, column])))
            # On screen right is the patient's left, and down is the back or the feet.
            way = 1 if letter == "Z" and world == 2 else -1
            axis = letters.index(letter)
            matrix[axis, axis] = way * (np.sign(image.affine[world, column]) or 1)
            matrix[axis, -1] = way * image.affine[world, 3]
    return matrix


def layer_keywords(image: Image) -> dict[str, Any]:
    """The keywords of `add_image` that show `image.data` calibrated."""
    rgb = image.axes.endswith("S") and image.shape[-1] in (3, 4)
    shown = slice(len(image.axes) - rgb)
    keywords = {
        "scale": [size or 1.0 for size in image.spacing[shown]],
        "units": [unit or "pixel" for unit in image.units[shown]],
        "axis_labels": list(image.axes[shown].lower()),
        "rgb": rgb,
        "multiscale": False,
        "metadata": {CARRIED: _packed(image)},
    }
    if image.affine is None or "S" in image.axes[shown]:
        return keywords | {"translate": list(image.origin[shown])}
    return keywords | {"affine": _display_affine(image)}
