"""The Make PSF widget."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from magicgui.widgets import CheckBox, ComboBox, LineEdit, PushButton
from qtpy.QtCore import QEvent

from .. import _metadata
from .._errors import InputError
from ..psf import _sets
from . import _layers, make_psf_layers
from . import make_psf_models as models
from ._parts import Fold, LayerBox, Note, Panel, StatusLine, _Filter, is_alive, later, narrow
from ._task import Task
from .make_psf_parts import Numbers, Views, aligned

if TYPE_CHECKING:
    import napari

    from .. import io

_MOST_VOXELS_TO_PREVIEW = 2**25


def _is_scene(layer: Any) -> bool:
    return _layers.is_image(layer) and not _metadata.find(layer.metadata, "psf")


def _is_points(layer: Any) -> bool:
    from napari.layers import Points

    return isinstance(layer, Points) and _layers.DISPLAY_ONLY not in layer.metadata


class MakePsf(Panel):
    """Make a PSF from a shape, a microscope, an MRI scan or beads, and add it as a layer."""

    def __init__(self, viewer: napari.viewer.Viewer) -> None:
        self._viewer = _layers.unwrap(viewer)
        self._layer: Any = None
        self._image: io.Image | None = None
        self._voxel_unit = "µm"
        self.made: models.Made | None = None
        self._stale = False
        self._lay_out()
        self.scroll.setMinimumHeight(220)  # or a dock above it takes all the room
        self.task = Task(self.status)
        self._soon = later(self, self.preview, 250)

        for box in (self.model, self.dimensions, self.unit, self.points, *self.inputs.values()):
            (box.edit if isinstance(box, Numbers) else box).changed.connect(self._edited)
        self.voxel.edit.changed.connect(self._edited)
        self.dimensions.changed.connect(self._fill_voxel)
        self.axes.native.editingFinished.connect(self._axes_typed)
        self.image.changed.connect(self._choose_layer)
        self.channel.changed.connect(self._draw)
        self.add_button.changed.connect(self.add)
        self._viewer.layers.events.inserted.connect(self._inserted)
        _Filter(self.native, QEvent.Type.Show, self._shown_again)
        self._take_first_image()
        self._edited()

    def _lay_out(self) -> None:
        self.image = LayerBox(
            self._viewer,
            _is_scene,
            [("none", None)],
            label="Image",
            tooltip="The image to make a PSF for, or the image of the beads.",
        )
        self.axes = LineEdit(label="Axes", tooltip="A letter for each axis: T, C, Z, Y, X.")
        titles = [(title, model) for model, title in models.TITLES.items()]
        self.model = narrow(ComboBox(label="Model", choices=titles))
        self.model.native.setMaxVisibleItems(len(titles))
        self.dimensions = ComboBox(
            label="Blurs in",
            choices=[("2-D", 2), ("3-D", 3)],
            tooltip="A 2-D PSF acts on each plane of a stack by itself.",
        )
        self.unit = ComboBox(label="Lengths in", choices=["pixels", *models.MICROMETRES])
        self.voxel = Numbers("Voxel (µm)", "The image's voxel size in the sample: z, y, x.")
        self.points = LayerBox(
            self._viewer,
            _is_points,
            [("find them", None)],
            label="Beads",
            tooltip="A Points layer with a point on each bead to use, in any plane.",
        )
        self.mark = CheckBox(value=True, text="Mark the beads used and rejected")
        self.inputs: dict[str, Any] = {
            entry.name: narrow(
                ComboBox(label=entry.label, choices=list(entry.choices), tooltip=entry.tooltip)
            )
            if entry.choices
            else Numbers(entry.label, entry.tooltip, entry.default, entry.empty, entry.words)
            for entry in models.INPUTS
        }
        rows = [self.image, self.axes, self.model, self.dimensions, self.unit, self.voxel]
        rows += [self.points, *(self.inputs[e.name] for e in models.INPUTS if not e.folded)]
        self.more = Fold("More", aligned([self.inputs[e.name] for e in models.INPUTS if e.folded]))
        self.views, self.widths, self.status = Views(), Note(), StatusLine()
        self.channel = narrow(ComboBox(choices=[], visible=False, tooltip="The channel to show."))
        self.add_button = PushButton(text="Add PSF layer")
        shown = [self.views, self.channel, self.widths, self.add_button, self.status]
        super().__init__([aligned(rows), self.mark, self.more, *shown])

    def _inserted(self, event: Any) -> None:
        if is_alive(self) and _is_scene(event.value):
            self._take_first_image()

    def _take_first_image(self) -> None:
        scenes = [layer for layer in self._viewer.layers if _is_scene(layer)]
        scenes = [layer for layer in scenes if not _layers.is_psf(layer)] or scenes
        active = self._viewer.layers.selection.active
        if self.image.value is None and scenes:
            self.image.value = active if active in scenes else scenes[-1]

    def _choose_layer(self) -> None:
        previous, self._layer = self._layer, self.image.value
        for layer, action in ((previous, "disconnect"), (self._layer, "connect")):
            for name in ("scale", "units", "affine", "axis_labels", "data") if layer else ():
                getattr(getattr(layer.events, name), action)(self._layer_changed)
        self._read()
        stated = [o.modality for o in self._image.optics] if self._image else []
        if self.model.value not in models.MEASURED and self._image:
            if modality := next((m for m in stated if m in models.MICROSCOPES), None):
                self.model.value = modality
            elif self._image.affine is not None:
                self.model.value, self.unit.value = "mri", "mm"
            elif any(o.na for o in self._image.optics) and self.model.value not in models.OPTICAL:
                self.model.value = "widefield"

    def _layer_changed(self) -> None:
        if is_alive(self):
            self._read(keep_optics=True)

    def _axes_typed(self) -> None:
        if self._image is not None and self.axes.value.strip().upper() != self._image.axes:
            self._read(self.axes.value, keep_optics=True)

    def _read(self, axes: str | None = None, keep_optics: bool = False) -> None:
        """Fill the form from the chosen layer and its file."""
        from ..io.layers import describe

        image = None
        try:
            image = self._layer and describe(self._layer, axes)
        except InputError as error:
            self.axes.value = self._image.axes if self._image else ""
            self.status.error(str(error))
            return
        self._image = image
        self.axes.value = image.axes if image else ""
        for name in models.OPTICS:
            values = [getattr(optics, name) for optics in image.optics] if image else []
            if not (keep_optics and self.inputs[name].source == "typed"):
                self.inputs[name].fill(values[:1] if len(set(values)) == 1 else values, "file")
        self.dimensions.value = 3 if len(self._space()) == 3 and image else 2
        self._fill_voxel()
        self._edited()

    def _space(self) -> str:
        sizes = self._image.sizes if self._image else dict.fromkeys("ZYX", 2)
        return "".join(letter for letter in "ZYX" if sizes.get(letter, 1) > 1)

    def _letters(self) -> str:
        return self._space()[-(2 if self.model.value in models.FLAT else self.dimensions.value) :]

    def _stated_voxel(self, letters: str) -> list[float | None]:
        image = self._image
        return [image.spacing_um[image.axes.index(a)] for a in letters] if image else []

    def _fill_voxel(self) -> None:
        unit = "mm" if self._image and "mm" in self._image.units else "µm"
        if unit != self._voxel_unit:
            self.voxel.edit.value = ""
        self._voxel_unit, self.voxel.label = unit, f"Voxel ({unit})"
        stated = self._stated_voxel(self._space()[-self.dimensions.value :])
        scaled = self._layer is not None and np.any(_layers.voxel_steps(self._layer) != 1)
        sizes = [size and size / models.MICROMETRES[unit] for size in stated]
        self.voxel.fill(sizes, "layer" if scaled else "file")

    def _active(self) -> list[models.Input]:
        depth = (
            {"slice_thickness", "slice_profile", "reverse"} if "Z" not in self._letters() else ()
        )
        return [e for e in models.INPUTS if self.model.value in e.models and e.name not in depth]

    def _in_pixels(self) -> bool:
        return (
            self.model.value not in (*models.OPTICAL, *models.MEASURED)
            and self.unit.value == "pixels"
        )

    def _edited(self) -> None:
        model, active = self.model.value, self._active()
        for entry in models.INPUTS:
            self.inputs[entry.name].visible = entry in active
        self.more.visible = any(entry.folded for entry in active)
        self.axes.visible = self._image is not None and len(self._image.axes) > 2
        self.dimensions.visible = len(self._space()) == 3 and model not in models.FLAT
        self.unit.visible = model not in (*models.OPTICAL, *models.MEASURED)
        self.voxel.visible = not self._in_pixels()
        self.points.visible = self.mark.visible = model == "beads"
        self.made = None
        self.task.cancel()
        self._soon.start()

    def _spacing(self, letters: str) -> list[float] | None:
        """The voxel size of the form, in micrometres."""
        if self._in_pixels() or self.voxel.is_empty:
            return None
        sizes = self.voxel.numbers()
        if len(letters) == 3 and len(sizes) < 3:
            raise InputError("A 3-D PSF needs the voxel size along z, y and x. Type all three.")
        sizes = sizes * len(letters) if len(sizes) == 1 else sizes
        if len(sizes) > 3 or not all(size and size > 0 for size in sizes[-len(letters) :]):
            raise InputError(
                f"Type a voxel size above zero for each of {', '.join(letters.lower())}."
            )
        return [
            (size or 0) * models.MICROMETRES[self._voxel_unit] for size in sizes[-len(letters) :]
        ]

    def _lacking(self) -> list[str]:
        boxes = [self.inputs[entry.name] for entry in self._active() if not entry.choices]
        if not self._in_pixels() and self.model.value not in models.MEASURED:
            boxes.insert(0, self.voxel)
        lacking = [box.label.split(" (")[0] for box in boxes if box.required and box.is_empty]
        return lacking + ["Image"] * (self.model.value in models.MEASURED and not self._image)

    def _recipe(self) -> models.Recipe:
        if lacking := self._lacking():
            raise InputError(f"Still needed: {', '.join(lacking)}.")
        model, letters, image = self.model.value, self._letters(), self._image
        if not letters:
            raise InputError("The image has no spatial axis. Name its Z, Y and X under Axes.")
        values: dict[str, Any] = {}
        for entry in self._active():
            box = self.inputs[entry.name]
            given = [box.value] if entry.choices else box.numbers() or [None]
            values[entry.name] = given[0] if len(given) == 1 else given
        longest = max((np.size(values.get(name, 0)) for name in models.OPTICS), default=1)
        channels = make_psf_layers.channel_count(image) if image else longest
        images, points = [], None
        if model in models.MEASURED and image:
            images = make_psf_layers.bead_images(self._viewer, self._layer, image, letters)
            if model == "beads" and self.points.value is not None:
                points = make_psf_layers.point_pixels(
                    self._viewer, self.points.value, self._layer, image, letters
                )
        unit = "µm" if model in (*models.OPTICAL, *models.MEASURED) else self.unit.value
        return models.Recipe(
            model, letters, values, self._spacing(letters), unit, channels, images, points
        )

    def preview(self) -> None:
        """Work the PSF out and show it, without adding a layer."""
        self._stale = not self.native.isVisible()  # a closed dock does no work
        if not self._stale:
            self._start(adding=False)

    def _shown_again(self) -> None:
        if self._stale:
            self._soon.start()

    def add(self) -> None:
        """Work the PSF out and add it as a layer."""
        self._axes_typed()
        self._start(adding=True)

    def _start(self, adding: bool) -> None:
        self._soon.stop()
        self.task.cancel()
        self.status.clear()
        self._show(None)
        with self.status.reporting():
            self._tell_assumptions()
            if not adding and (lacking := self._lacking()):
                self.status.say(f"Still needed: {', '.join(lacking)}.")
                return
            recipe = self._recipe()
            if not adding and sum(i.size for i in recipe.images) > _MOST_VOXELS_TO_PREVIEW:
                self.status.say("This image is large, so it is measured when you add the layer.")
                return
            self.status.say("Measuring the beads…" if recipe.images else "")
            self.task.start(partial(models.make, recipe), self._add if adding else self._show)

    def _tell_assumptions(self) -> None:
        if self._image is None or self._in_pixels():
            return
        for note in self._image.assumed:
            if note.startswith("The axes ") or self.voxel.source != "typed":
                self.status.warn(note)
        optics = self._image.optics
        stated = {o.modality for o in optics} - {None}
        if self.model.value in models.MICROSCOPES and any(o.na for o in optics):
            if not stated:
                self.status.warn(
                    "The file does not say what kind of microscope it is from. Check the model."
                )
            elif stated != {self.model.value}:
                self.status.warn(f"The file says {' and '.join(sorted(map(str, stated)))}.")

    def _show(self, made: models.Made | None) -> None:
        self.made, count = made, len(made.kernels) if made else 0
        if made:
            names = dict(enumerate(self._image.channel_names if self._image else ()))
            with self.channel.changed.blocked():
                self.channel.choices = [
                    (f"Channel {c}  {names.get(c, '')}", c) for c in range(count)
                ]
            self.channel.visible = count > 1
        self._draw()

    def _draw(self) -> None:
        self.views.blank()
        self.widths.value = ""
        if self.made is None:
            return
        recipe, channel = self.made.recipe, self.channel.value or 0
        kernel = self.made.kernels[channel]
        self.views.draw(kernel, recipe.letters, recipe.spacing)
        size = " × ".join(map(str, kernel.shape))
        self.widths.value = (
            f"{_sets.width_text(kernel, recipe.letters, recipe.spacing)}\n{size} pixels"
        )
        self.status.say(self.made.measured[channel].summary if self.made.measured else "")

    def _add(self, made: models.Made) -> None:
        self._show(made)
        recipe, spacing = made.recipe, made.recipe.spacing
        stated = np.array(self._stated_voxel(recipe.letters), float)
        typed_over = spacing and stated.size and np.any(np.abs(stated / spacing - 1) > 1e-3)
        if typed_over and not made.measured:
            spacing = None  # or Deconvolve would resample it to the size that the user corrected
            self.status.warn(
                "The voxel size you typed is not the layer's. This PSF will be used pixel for "
                "pixel; correct the layer's scale too."
            )
        if recipe.model == "beads" and self.mark.value and self._image:
            make_psf_layers.add_bead_marks(self._viewer, made, self._layer, self._image)
        layer = make_psf_layers.add_psf(self._viewer, made, self._layer, self._image, spacing)
        each = ", with a PSF for each channel" if len(made.kernels) > 1 else ""
        self.status.say(f"Added {layer.name}{each}. {self.status.message}".strip())
