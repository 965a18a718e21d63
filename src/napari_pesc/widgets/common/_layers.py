"""What the widgets need to know of a layer, and where new layers go. Imports no Qt."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ... import _metadata
from ...io import layer_groups, layers

if TYPE_CHECKING:
    from napari.components import ViewerModel
    from napari.layers import Image, Layer

    from ... import io

# Marks the layers that are only there to be looked at, such as a preview or the curtain.
DISPLAY_ONLY = "pesc_display_only"
MAP = "pesc_map"  # marks a map of a result's uncertainty or sensitivity
PREVIEW_REGION = "preview region"  # the name of a shapes layer
MARKER = "#ffc83d"  # the colour of our lines and outlines on the image


def unwrap(proxy: Any) -> Any:
    """The viewer or layer behind napari's proxy, which would defeat tests of identity."""
    return getattr(proxy, "__wrapped__", proxy)


def shortened(name: str, most: int) -> str:
    """With its middle left out, if it has more than `most` letters."""
    start = most // 3
    return name if len(name) <= most else f"{name[:start]}…{name[start + 1 - most :]}"


def is_image(layer: Any) -> bool:
    """Whether a layer may be offered as an input."""
    from napari.layers import Image

    return isinstance(layer, Image) and DISPLAY_ONLY not in layer.metadata


def is_psf(layer: Layer) -> bool:
    """Whether the plugin made the layer as a PSF, or its name says that it is one."""
    if record := _metadata.find(layer.metadata):
        return record["kind"] == "psf"
    return "psf" in layer.name.lower()


def is_result(layer: Any) -> bool:
    """Whether a run made it, in this session or in the file that it was opened from."""
    if not is_image(layer):
        return False
    carried = layer.metadata.get(layers.CARRIED)
    saved = carried.get("provenance") if isinstance(carried, dict) else None
    return (_metadata.find(layer.metadata) or saved or {}).get("kind") == "result"


def is_drawn_on(layer: Layer, shape: tuple[int, ...]) -> bool:
    """Whether it holds points or shapes, or the labels or a map of an image of this shape."""
    from napari.layers import Labels, Points, Shapes

    if isinstance(layer, Labels) or MAP in layer.metadata:
        return tuple(shape_of(layer)) == shape[-layer.ndim :]
    return isinstance(layer, Points | Shapes)


def truth_of(layer: Image) -> Any:
    """The sharp image that a simulated layer was made from; None for any other."""
    truth = (_metadata.find(layer.metadata, "simulation") or {}).get("truth")
    return truth if getattr(truth, "shape", None) == full_data(layer).shape else None


def full_data(layer: Image) -> Any:
    """The layer's array at full resolution, still lazy if it was."""
    return layer.data[0] if layer.multiscale else layer.data


def sliceable(array: Any) -> Any:
    """An array whose slices are views or lazy: a slice of a zarr array would be read at once."""
    if isinstance(array, np.ndarray) or hasattr(array, "dask"):
        return array
    import dask.array as da

    return da.from_array(array, chunks=getattr(array, "chunks", None) or "auto", name=False)


def describe(layer: Image, axes: str | None = None) -> io.Image:
    """The layer's data with its axes, voxel size and optics, from its file where need be."""
    return layers.describe(layer, axes)


def group_of(viewer: ViewerModel, layer: Image, all_channels: bool = True) -> list[Image]:
    """The layers that make one image with this one: its file's channels, and its phase."""
    return layer_groups.members(layer, filter(is_image, viewer.layers), all_channels)


def key_of(layer: Layer) -> Any:
    """The same for all the layers of one image."""
    return layer_groups.mark_of(layer).get("id", layer.unique_id)


def voxel_um(image: io.Image) -> list[float | None]:
    """Along the spatial axes, in the image's order."""
    return [size for a, size in zip(image.axes, image.spacing_um, strict=True) if a in "ZYX"]


def geometry(layer: Layer) -> dict[str, Any]:
    """The keywords that put a new layer exactly over this one."""
    return {
        "scale": tuple(layer.scale),
        "translate": tuple(layer.translate),
        "rotate": np.array(layer.rotate),
        "shear": np.array(layer.shear),
        "affine": np.array(layer.affine.affine_matrix),
        "units": layer.units,
        "axis_labels": layer.axis_labels,
    }


def regrid(layer: Layer, start: Any, step: Any = 1.0) -> dict[str, Any]:
    """`geometry` for a layer whose pixel i lies on the pixel start + step * i of this one."""
    origin = np.array(layer.data_to_world([0] * layer.ndim))
    affine = np.array(layer.affine.affine_matrix)
    affine[:-1, -1] += np.array(layer.data_to_world(list(start))) - origin
    scale = tuple(np.array(layer.scale) * step)
    return {**geometry(layer), "scale": scale, "affine": affine}


def shown_axes(viewer: ViewerModel, layer: Layer) -> list[int]:
    """The layer's axes that are on the screen; the last runs from left to right."""
    missing = viewer.dims.ndim - layer.ndim
    order = [axis - missing for axis in viewer.dims.order if axis >= missing]
    return order[-viewer.dims.ndisplay :]


def shape_of(layer: Image) -> np.ndarray:
    """The full-resolution shape, without the colour samples."""
    return np.array(full_data(layer).shape[: layer.ndim])


def derived(
    layer: Image, name: str, metadata: Mapping[str, Any], image: io.Image | None = None
) -> dict[str, Any]:
    """Keywords of `add_image` for an image of the same shape and intensity scale as `layer`.

    It is saved with the axes, voxel size and optics of `image`, by default those of the layer.
    """
    return {
        **geometry(layer),
        "name": name,
        "metadata": {**metadata, layers.CARRIED: layers.carry(layer, image)},
        "rgb": layer.rgb,
        "multiscale": False,
        "colormap": layer.colormap,
        "contrast_limits": tuple(layer.contrast_limits),
        "gamma": layer.gamma,
        "rendering": layer.rendering,
        "interpolation2d": layer.interpolation2d,
    }


def to_data(viewer: ViewerModel, layer: Layer, point: Sequence[float] | np.ndarray) -> np.ndarray:
    """A point of the viewer's world in the layer's pixels."""
    return np.array(layer.world_to_data(np.asarray(point)[-layer.ndim :] / _ratio(viewer, layer)))


def to_world(viewer: ViewerModel, layer: Layer, index: Sequence[float]) -> np.ndarray:
    """The inverse of `to_data`, with one coordinate for each of the layer's axes."""
    return np.array(layer.data_to_world(list(index))) * _ratio(viewer, layer)


def current_index(viewer: ViewerModel, layer: Image) -> np.ndarray:
    """The layer's pixel that is nearest to where the sliders are."""
    index = to_data(viewer, layer, viewer.dims.point).round()
    return index.clip(0, shape_of(layer) - 1).astype(int)


def _ratio(viewer: ViewerModel, layer: Layer) -> np.ndarray:
    """World units in one of the layer's: napari draws all layers in the smallest unit in use."""
    world = viewer.layers.units
    if world is None:
        return np.ones(layer.ndim)
    pairs = zip(layer.units, world[-layer.ndim :], strict=True)
    return np.array([(1 * own).to(common).magnitude for own, common in pairs], float)


def view_centre(viewer: ViewerModel) -> np.ndarray:
    """The point of the world that the user is looking at."""
    point, shown = np.array(viewer.dims.point, float), list(viewer.dims.displayed)
    point[shown] = viewer.scene.camera.center[-len(shown) :]
    return point


def psf_geometry(
    viewer: ViewerModel, image: Image | None, shape: Sequence[int], zoom: Any = 1.0
) -> dict[str, Any]:
    """Keywords that centre a PSF on the view, on the grid and in the units of `image`.

    `zoom` is the PSF's voxel size over the image's, for each axis or for all. Other units than
    the image's would disturb the sliders, so the true voxel size belongs in the metadata.
    """
    n = len(shape)
    if image is None or image.ndim < n:
        return {}
    index = np.clip(to_data(viewer, image, view_centre(viewer)), 0, shape_of(image) - 1)
    centre = np.array(image.data_to_world(index.round()))[-n:]
    scale = voxel_steps(image)[-n:] * zoom
    return {
        "scale": tuple(scale),
        "translate": tuple(centre - scale * (np.array(shape) // 2)),
        "units": image.units[-n:],
    }


def voxel_steps(layer: Layer) -> np.ndarray:
    """The length of a step along each axis, in the layer's units, rotation and affine included."""
    origin = np.array(layer.data_to_world([0] * layer.ndim))
    ends = np.array([layer.data_to_world(step) for step in np.eye(layer.ndim)])
    return np.linalg.norm(ends - origin, axis=1)


def discard(viewer: ViewerModel, layer: Layer | None) -> None:
    """Remove one of our own layers, unless the user already has."""
    if layer is not None and layer in viewer.layers:
        viewer.layers.remove(layer)


def add_quietly(viewer: ViewerModel, layer: Layer) -> None:
    """Add a layer below any drawing that is on top, and leave the selection as it is."""
    from napari.layers import Shapes

    selected, place = set(viewer.layers.selection), len(viewer.layers)
    while place and isinstance(viewer.layers[place - 1], Shapes):
        place -= 1
    viewer.layers.insert(place, layer)
    viewer.layers.selection = selected


def add_drawing(viewer: ViewerModel, image: Image | None, name: str, tool: str) -> Layer:
    """An empty shapes layer over `image`, with the `tool` in the user's hand."""
    place = {} if image is None else {**geometry(image), "ndim": image.ndim}
    pixel = 1.0 if image is None else voxel_steps(image)[-1] * _ratio(viewer, image)[-1]
    width = 2 / (viewer.scene.camera.zoom * pixel)  # two pixels of the screen
    shapes = viewer.add_shapes(
        name=name, edge_color=MARKER, edge_width=width, face_color="transparent", opacity=1, **place
    )
    shapes.mode = tool
    return shapes
