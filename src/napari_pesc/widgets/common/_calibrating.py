"""Giving a layer the voxel size that was typed, or that its reader dropped. Imports no Qt."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from ...io import layers

if TYPE_CHECKING:
    from ... import io


def _wanted(layer: Any, image: io.Image) -> tuple[np.ndarray, list[Any]]:
    """The scale and units under which the layer shows `image`, which has its axes."""
    scale, units = np.array(layer.scale, float), list(layer.units)
    for axis, (size, unit) in enumerate(
        zip(image.spacing[: layer.ndim], image.units, strict=False)
    ):
        if size and unit:
            scale[axis] *= size / layers.step_lengths(layer)[axis]
            units[axis] = unit
    return scale, units


def is_calibrated(layer: Any, image: io.Image) -> bool:
    """Whether a saved result of `image` would lie on the layer when it is opened again."""
    drawn = layers.micrometres(layer)
    sizes = zip(image.spacing_um, drawn, strict=False)
    return all(not size or bool(own and np.isclose(size, own, 1e-4, 0)) for size, own in sizes)


def calibrate(group: list[Any], image: io.Image, others: Iterable[Any]) -> None:
    """Set the scale of an image's layers, and of those `others` that are drawn on their grid."""
    first = group[0]
    old, (scale, units) = np.array(first.scale), _wanted(first, image)
    old_units = tuple(first.units)
    drawn_on_it = [
        layer
        for layer in others
        if layer not in group
        and layer.ndim <= first.ndim
        and np.allclose(layer.scale, old[-layer.ndim :])
        and tuple(layer.units) == old_units[-layer.ndim :]
    ]
    for layer in (*group, *drawn_on_it):
        own = slice(-layer.ndim, None)
        layer.translate = np.array(layer.translate) * (scale / old)[own]
        layer.scale, layer.units = scale[own], units[own]
