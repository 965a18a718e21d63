"""From layers to what is measured, and back. Imports no Qt.

Layers are read at once; the functions that are handed back may then run in any thread.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import ndimage

from ... import io
from ..._arrays import Region
from ..._errors import InputError
from ...calibrate.camera import MAPS
from ...io import file_layers, layer_groups
from ...reporting._figure import Look, Place
from ...reporting.review import Review, recalled
from ..common import _layers
from ..deconvolve._recipe import Recipe
from ..deconvolve._runs import RUNS

if TYPE_CHECKING:
    from napari.components import ViewerModel
    from napari.layers import Image

_MOST_VOXELS = 2**26  # of a map; a larger image gets one of the part on show
_LEAST_SIDE = 128


class Subject:
    """A result's layers, with those of its raw image. `review` may take a while, once."""

    def __init__(
        self, viewer: ViewerModel, result: Image | None, raw: Image | None, psf: Any
    ) -> None:
        if result is None:
            raise InputError("There is no result. Run Deconvolve, or open a result that it saved.")
        self._viewer, self.layers = viewer, _layers.group_of(viewer, result)
        if len(self.layers) < layer_groups.mark_of(result).get("count", 1):
            raise InputError("Some of the result's layers were removed. Run again, or reopen it.")
        self.restored, self.name = layer_groups.join(self.layers), result.name
        self.channels = [x for x in self.layers if not layer_groups.is_second_part(x)]
        self.sources = self._sources_of_run() or self._chosen_sources(raw)
        self.files = [
            file for x in (*self.sources, *self.layers) for file in file_layers.files_behind(x)
        ]
        self.review: Callable[[], Review] = cache(self._of_run() or self._of_record(psf))

    def _run(self) -> Any:
        return next(filter(None, map(RUNS.of, self.layers)), None)

    def _sources_of_run(self) -> list[Any]:
        if (run := self._run()) is None:
            return []
        if run.running or "stop_after" in run.call:
            raise InputError("This run has not finished, so its result cannot be measured.")
        links = run.call["image"] if isinstance(run.call["image"], list) else [run.call["image"]]
        layers = [link.layer for link in links]
        return (
            layers
            if all(layer is not None and layer in self._viewer.layers for layer in layers)
            else []
        )

    def _chosen_sources(self, raw: Image | None) -> list[Any]:
        if raw is None:
            raise InputError("Open the raw image that this result was made from, and choose it.")
        return _layers.group_of(self._viewer, raw, all_channels=self.restored.sizes.get("C", 1) > 1)

    def _of_run(self) -> Callable[[], Review] | None:
        if not self._sources_of_run():
            return None
        run, restored = self._run(), self.restored
        phase = getattr(run.call.get("phase"), "layer", None)
        own = layer_groups.join(self.sources, run.call.get("axes"), phase)
        raw = replace(restored, data=own.data, files=own.files)
        result = replace(run.result, image=restored.data)
        options = {} if isinstance(cost := run.call.get("cost", ""), str) else {"cost": cost}
        return lambda: Review(raw, restored, result, options)

    def _of_record(self, psf: Any) -> Callable[[], Review]:
        raw, recipe = layer_groups.join(self.sources), Recipe(psf, {})

        def choose(image: io.Image) -> Any:
            if psf is None:
                raise InputError("The result does not hold its PSF. Open that, and choose it.")
            return recipe.choose(image)

        if any(self.restored.provenance.get("settings", {}).get(name) for name in MAPS):
            raise InputError(
                "The run used a camera's maps, which its result does not hold. Run it again, or "
                "give them to `napari-pesc measure`."
            )
        return lambda: recalled(raw, self.restored, choose)

    def _letters(self) -> str:
        """Those of the axes of one of the result's layers."""
        axes = self.restored.axes
        return (axes.replace("C", "") if len(self.channels) > 1 else axes)[: self.layers[0].ndim]

    def place(self) -> Place:
        """Where the sliders are, and the middle of the view."""
        layer, viewer = self.layers[0], self._viewer
        index = _layers.to_data(viewer, layer, _layers.view_centre(viewer)).round()
        index = index.clip(0, _layers.shape_of(layer) - 1).astype(int).tolist()
        return dict.fromkeys(self.restored.axes, 0) | dict(zip(self._letters(), index, strict=True))

    def looks(self) -> list[Look]:
        """The channels on show, with their colours and contrast. Empty leaves it to the figure."""
        if self.restored.sizes.get("C", 1) != len(self.channels) or "S" in self.restored.axes:
            return []
        sources = [x for x in self.sources if not layer_groups.is_second_part(x)]
        shown = [c for c, layer in enumerate(self.channels) if layer.visible]
        looks = []
        for channel in shown or range(len(self.channels)):
            after = self.channels[channel]
            before = sources[channel] if len(sources) == len(self.channels) else after
            colours = after.colormap.map(np.linspace(0, 1, 256))[:, :3]
            looks.append(
                Look(
                    channel, colours, (tuple(before.contrast_limits), tuple(after.contrast_limits))
                )
            )
        return looks

    def map_region(self) -> Region:
        """All of the image, or of a very large one the frame and the part that is on show."""
        sizes, place = dict(self.restored.sizes), self.place()
        if np.prod(list(sizes.values())) > _MOST_VOXELS:
            sizes = {a: n if a in "CSZYX" else 1 for a, n in sizes.items()}
        while np.prod(list(sizes.values())) > _MOST_VOXELS:
            longer = max("YX", key=lambda letter: sizes.get(letter, 1))
            if sizes.get(longer, 1) < 2 * _LEAST_SIDE:
                break
            sizes[longer] //= 2
        starts = [
            np.clip(place[a] - sizes[a] // 2, 0, n - sizes[a])
            for a, n in self.restored.sizes.items()
        ]
        return tuple(
            slice(int(at), int(at) + n) for at, n in zip(starts, sizes.values(), strict=True)
        )

    def map_layers(
        self, found: io.Image, region: Region, title: str
    ) -> list[tuple[Any, dict[str, Any]]]:
        """The data and keywords of a layer for each channel that has values."""
        made: list[tuple[Any, dict[str, Any]]] = []
        parts = layer_groups.parts_of(found, by_channel=len(self.channels) > 1)
        corner = dict(zip(found.axes, (span.start for span in region), strict=True))
        for part, layer in zip(parts, self.channels, strict=True):
            data = part.of(found).data
            data = np.nanmax(data[..., :3], -1) if layer.rgb else data
            if np.isfinite(data).any():
                top = float(np.nanquantile(data.ravel()[:: data.size // 10**6 + 1], 0.999))
                look = _layers.derived(layer, f"{layer.name} {title}", {_layers.MAP: title})
                look |= _layers.regrid(layer, [corner[letter] for letter in self._letters()])
                look |= {"colormap": "inferno", "contrast_limits": (0, top if top > 0 else 1)}
                made.append((data, look | {"rgb": False, "gamma": 1.0, "visible": not made}))
        return made

    def objects(self, layer: Any) -> Callable[[Review], dict[str, Any]]:
        """The keyword of `Review.measure` for a labels or a points layer."""
        from napari.layers import Points

        viewer, image, letters = self._viewer, self.layers[0], self._letters()
        count = min(layer.ndim, image.ndim)

        def in_image(index: Any) -> np.ndarray:
            world = np.array(viewer.dims.point, float)
            world[-layer.ndim :] = _layers.to_world(viewer, layer, index)
            return _layers.to_data(viewer, image, world)[-count:]

        def ordered(review: Review) -> list[int]:
            """The layer's axes in the run's order, which a saved result may not have."""
            own = letters[-count:]
            return sorted(range(count), key=lambda axis: review.raw.axes.find(own[axis]))

        origin = in_image(np.zeros(layer.ndim))
        matrix = np.array([in_image(step) - origin for step in np.eye(layer.ndim)]).T
        if isinstance(layer, Points):
            points = np.asarray(layer.data, float) @ matrix.T + origin
            return lambda review: {"points": points[:, ordered(review)]}
        labels, shape = _layers.full_data(layer), tuple(_layers.shape_of(image)[-count:])
        if layer.ndim > image.ndim:
            raise InputError(
                f"{layer.name} has {layer.ndim} axes, and the image {image.ndim}. Make the labels "
                "from the result's layer, or with no other image open."
            )
        # Labels that a script has added with no scale are meant pixel for pixel.
        unplaced = set(layer.scale) == {1} and not np.any(layer.translate)
        alike = np.allclose(matrix, np.eye(count), atol=1e-4) and np.allclose(origin, 0, atol=0.1)
        if tuple(labels.shape) == shape and (alike or unplaced):
            labels = (
                np.array(labels) if isinstance(labels, np.ndarray) else _layers.sliceable(labels)
            )
            return lambda review: {"labels": labels.transpose(ordered(review))}
        back = np.linalg.inv(matrix)

        def resampled(review: Review) -> dict[str, Any]:
            placed = ndimage.affine_transform(
                np.asarray(labels), back, -back @ origin, shape, order=0, mode="grid-constant"
            )
            return {"labels": placed.transpose(ordered(review))}

        return resampled
