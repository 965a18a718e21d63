"""A part of the image restored as the full run would, following the view and the settings."""

from __future__ import annotations

from collections.abc import Callable, Generator
from contextlib import ExitStack
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
from magicgui.widgets import CheckBox
from napari.layers import Image, Shapes

from ... import stacks
from ..._arrays import Region, shape_of
from ..._errors import InputError
from ...stacks.result import Stage
from ..common import _layers
from ..common._events import is_alive, later
from ..common._layer_box import LayerBox
from ..common._parts import StatusLine, row
from ..common._task import Task
from ._inputs import Inputs
from ._job import LayerJob, Update
from ._psf_source import kernels_in
from ._result_layer import fit_contrast

if TYPE_CHECKING:
    from napari.components import ViewerModel

VISIBLE, DRAW = "visible", "draw"
_MOST = {False: 512, True: 256}  # pixels across a visible region, without and with depth
_MOST_IN_3D = 128
_PLANES = 4  # on each side of the current one, so that a little scrolling needs no new run
_SETTLE = 150  # milliseconds without a change before the preview follows


def region_of(viewer: ViewerModel, layer: Image, axes: str, shapes: Shapes | None) -> Region:
    """What to preview: the last shape drawn or else the view, at the current time and channel."""
    size, shown = _layers.shape_of(layer), _layers.shown_axes(viewer, layer)
    centre = _layers.to_data(viewer, layer, _layers.view_centre(viewer))
    low = high = np.rint(centre).clip(0, size - 1)
    if shapes is not None or len(shown) == 2:
        corners = _view_corners(viewer) if shapes is None else _shape_corners(viewer, shapes)
        corners = np.array([_layers.to_data(viewer, layer, corner) for corner in corners])
        across = np.isin(np.arange(layer.ndim), shown[-2:])
        low, high = (
            np.where(across, np.rint(end), low) for end in (corners.min(0), corners.max(0))
        )
        if (high < 0).any() or (low >= size).any():
            where = "view" if shapes is None else "rectangle"
            raise InputError(f"The {where} is outside the image. Move it onto the image.")
    region = []
    for axis, letter in enumerate(axes[: layer.ndim]):
        start, stop, most = low[axis], high[axis] + 1, None
        if axis not in shown:
            start, stop = (start - _PLANES, stop + _PLANES) if letter in "ZYX" else (start, stop)
        elif len(shown) == 3 and (shapes is None or axis == shown[0]):
            start, stop, most = 0, size[axis], _MOST_IN_3D
        elif shapes is None:
            most = _MOST["Z" in axes]
        start, stop = int(max(0, start)), int(min(size[axis], stop))
        if most and stop - start > most:
            start = int(np.clip(round(centre[axis]) - most // 2, start, stop - most))
            stop = start + most
        region.append(slice(start, stop))
    return tuple(region)


def _view_corners(viewer: ViewerModel) -> np.ndarray:
    half = np.array(viewer.canvas.viewbox_size(viewer.layers)) / viewer.scene.camera.zoom / 2
    corners = np.tile(_layers.view_centre(viewer), (4, 1))
    corners[:, list(viewer.dims.displayed)[-2:]] += half * list(product((-1, 1), repeat=2))
    return corners


def _shape_corners(viewer: ViewerModel, shapes: Shapes) -> np.ndarray:
    if not shapes.data:
        raise InputError(f"Drag a rectangle on the image, in the layer {shapes.name!r}.")
    corners = np.tile(np.array(viewer.dims.point, float), (len(shapes.data[-1]), 1))
    corners[:, -shapes.ndim :] = [_layers.to_world(viewer, shapes, at) for at in shapes.data[-1]]
    return corners


class Preview:
    """The check box that turns it on, the choice of region, and the layers that show it."""

    def __init__(self, viewer: ViewerModel, inputs: Inputs, task: Task, status: StatusLine) -> None:
        self._viewer, self._inputs, self._task, self._status = viewer, inputs, task, status
        self.enabled = CheckBox(
            name="preview",
            text="Preview",
            tooltip="Try the settings on a small part. It follows them as you change them.",
        )
        self.region = LayerBox(
            viewer,
            lambda layer: isinstance(layer, Shapes),
            [("the visible region", VISIBLE), ("draw a rectangle…", DRAW)],
            name="region",
            tooltip="The middle of the view, or the last shape drawn in a shapes layer.",
        )
        self.row = row([self.enabled, self.region])
        self.row.native.layout().setStretch(1, 1)
        self.layers: list[Image] = []
        # Kept, with its calibration, while only the strength changes.
        self._job: LayerJob | None = None
        self._calibrations: Any = None
        self._asked: tuple = ()
        self._region: Region = ()
        self._limits: list[Any] = []
        self._listening = ExitStack()
        self.timer = later(self.row, self.refresh, _SETTLE)
        self.enabled.changed.connect(self._switch)
        self.region.changed.connect(self._choose_region)
        inputs.changed.connect(self._soon)

    def _soon(self, _: Any = None) -> None:
        if is_alive(self.row) and self.enabled.value:
            self.timer.start()

    def _listen(self, *emitters: Any, callback: Callable[..., None] | None = None) -> None:
        for emitter in emitters:
            emitter.connect(callback or self._soon)
            self._listening.callback(emitter.disconnect, callback or self._soon)

    def _switch(self, on: bool) -> None:
        self._listening.close()
        if on:
            dims, camera = self._viewer.dims.events, self._viewer.scene.camera.events
            self._listen(dims.point, dims.order, dims.ndisplay, camera.center, camera.zoom)
            self._listen(self._viewer.layers.events.removed, callback=self._on_removal)
            if isinstance(self.region.value, Shapes):
                self._listen(self.region.value.events.data)
            self.refresh()
        else:
            self.timer.stop()
            self._task.cancel()
            self._forget()
            self._status.clear()

    def _choose_region(self, choice: Any) -> None:
        if choice == DRAW:
            shapes = _layers.add_drawing(
                self._viewer, self._inputs.image.value, _layers.PREVIEW_REGION, "add_rectangle"
            )
            self.region.refresh()
            self.region.value = shapes
        elif self.enabled.value:
            self._region = ()
            self._switch(True)
        elif choice != VISIBLE:
            self.enabled.value = True

    def _on_removal(self, event: Any) -> None:
        if event.value in self.layers and is_alive(self.row):
            self.layers.remove(event.value)
            self.enabled.value = False

    def _discard(self) -> None:
        layers, self.layers = self.layers, []
        for layer in layers:
            _layers.discard(self._viewer, layer)

    def _forget(self) -> None:
        self._job, self._calibrations, self._asked, self._region = None, None, (), ()
        self._discard()

    def refresh(self) -> None:
        try:
            self._refresh()
        except InputError as error:
            self._task.cancel()
            self._fail(str(error))

    def _fail(self, message: str) -> None:
        self._forget()  # a picture of other settings must not stay on show
        self._status.clear()
        self._status.error(message)

    def _refresh(self) -> None:
        group, psf, options = self._inputs.arguments()
        strength = options.pop("strength", 1.0)
        fresh = LayerJob(group, psf, options, self._inputs.spell)
        image, axes = fresh.sources[0], fresh.image.axes
        axes = axes if fresh.parts[0].channel is None else axes.replace("C", "")
        data = [id(getattr(layer, "data", layer)) for layer in (*fresh.sources, psf)]
        asked = (
            data,
            fresh.image.spacing,
            [k.spacing for k in kernels_in(fresh.blur)],
            options,
            strength,
        )
        shapes = self.region.value if isinstance(self.region.value, Shapes) else None
        region = region_of(self._viewer, image, axes, shapes)
        if asked == self._asked and self._covers(region, image, shapes):
            return
        if self._job is None or asked[:-1] != self._asked[:-1]:
            self._job, self._calibrations = fresh, {}
            self._status.clear()
        job, reused, self._asked, self._region = self._job, self._calibrations, asked, region

        def work() -> Generator[Update, None, stacks.Result]:
            result = yield from job.preview(region, **reused, strength=strength)
            reused["calibrations"] = result.calibrations
            return result

        self._status.say("Previewing…")
        self._task.start(
            work, lambda result: self._show(image, job, region, result), self._advance, self._fail
        )

    def _advance(self, update: Update) -> None:
        stage = "Previewing" if update.stage == Stage.RESTORING else update.stage
        self._status.say(f"{stage}… {update.progress:.0%}")

    def _covers(self, region: Region, image: Image, shapes: Shapes | None) -> bool:
        """Whether the last preview still holds all of `region` that is on the screen."""
        shown = _layers.shown_axes(self._viewer, image)
        here = _layers.current_index(self._viewer, image)
        return len(region) == len(self._region) and all(
            (new == old or (shapes is None and old.start <= new.start and new.stop <= old.stop))
            if axis in shown
            else old.start <= here[axis] < old.stop
            for axis, (new, old) in enumerate(zip(region, self._region, strict=True))
        )

    def _show(self, image: Image, job: LayerJob, region: Region, result: stacks.Result) -> None:
        if image not in self._viewer.layers:
            return
        place = _layers.regrid(image, [part.start for part in region])
        fresh = not self.layers or self.layers[0].metadata[_layers.DISPLAY_ONLY] != id(job)
        if fresh:
            self._discard()
            self._limits = [look["contrast_limits"] for look in job.looks]
        for n, (data, source) in enumerate(job.cut(result.image, region)):
            if fresh:
                name = f"preview of {job.sources[n].name}"
                own = {"name": name, "metadata": {_layers.DISPLAY_ONLY: id(job)}}
                self.layers.append(Image(data, **job.looks[n] | place | own))
                _layers.add_quietly(self._viewer, self.layers[n])
                self.layers[n].bounding_box.update({"line_color": _layers.MARKER, "points": False})
            layer = self.layers[n]
            if not fresh:
                layer.data, layer.affine = data, place["affine"]
            if job.parts[n].component != "phase":
                self._limits[n] = fit_contrast(layer, source, job.looks[n], self._limits[n])
            layer.bounding_box.visible = self.region.value == VISIBLE
        size = " × ".join(str(n) for n in shape_of(region) if n > 1)
        strength = result.settings["strength"]
        self._status.say(
            f"Preview of {size} at strength {strength:g}; {result.seconds:.1f} s. "
            f"{job.choice.cleaning}".strip()
        )
