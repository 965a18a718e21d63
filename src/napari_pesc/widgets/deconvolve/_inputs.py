"""All that the Deconvolve widget asks, collected into the arguments of `deconvolve_layer`."""

from __future__ import annotations

from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from magicgui.widgets import CheckBox, LineEdit
from psygnal import Signal

from ... import _metadata
from ..._errors import InputError
from ...calibrate import psf_fit
from ...calibrate.psf_fit import AUTO
from ...io._mri_choice import FIELDS
from ...io.psf_choice import Spell, looks_measured
from ...io.typed import looks_reversed
from ..common import _calibrating, _layers
from ..common._events import is_alive
from ..common._layer_box import LayerBox
from ..common._panel import open_widget
from ..common._parts import AXES_TOOLTIP, Note, StatusLine, button, form
from ..common._task import Task
from . import _note
from ._corrections import Corrections
from ._instrument import Instrument, as_typed
from ._loading import Loaded
from ._options import Options
from ._psf_source import kernels_in, read_blur, with_typed_size
from ._recipe import Recipe
from ._runs import RUNS
from ._source import Source

if TYPE_CHECKING:
    from napari.components import ViewerModel

NONE = "none"
_PSFS = [("fit to the image", AUTO), ("none (denoise only)", NONE)]
_SAME_VOXEL = 0.01


def spell(option: str, section: str = "Microscope") -> str:
    """Where in the widget an option is given, for a message."""
    places = {"axes": "Axes", "psf_spacing": "Advanced", "clean_psf": "Clean the PSF"}
    return places.get(option, "Scan" if option in FIELDS else section)


class Inputs:
    """Presets itself from the layers, and follows the PSFs and simulations that are added."""

    changed = Signal()

    def __init__(self, viewer: ViewerModel, options: Options, status: StatusLine) -> None:
        self._viewer, self._options, self._status = viewer, options, status
        self.source = Source(viewer, status)
        self.image = self.source.image
        self.psf = LayerBox(
            viewer,
            extra=_PSFS,
            name="psf",
            label="PSF",
            tooltip="The blur: what a single point looks like. It can be found from the image "
            "itself. If you have measured or made one, choose its layer.",
        )
        self.axes = LineEdit(name="axes", label="Axes", tooltip=AXES_TOOLTIP)
        self.clean = CheckBox(
            name="clean_psf",
            text="Clean the PSF, which looks measured",
            value=True,
            tooltip="Remove the camera's offset and the noise, and centre the bead. "
            "Untick this to use the PSF exactly as it is.",
        )
        self.note = Note(name="reading")
        self.make_psf = button(
            "make_psf", "Make a PSF layer…", "From beads, or from a shape.", self._make_psf
        )
        self.instrument = Instrument(status, self.make_psf)
        self.corrections = Corrections(viewer)
        boxes = form([*self.source.boxes, self.psf, self.axes])
        self.calibrate_button = button(
            "calibrate",
            "Give the layer this voxel size",
            "Set the layer's scale, so that a scale bar is right, and a saved result lies on it "
            "when it is opened again. Its pixels and its file stay as they are.",
            self.calibrate,
        )
        below: list[Any] = [self.source.all_channels, self.note, self.calibrate_button, self.clean]
        self.form = form([boxes, *below], labels=False)
        self._quiet = StatusLine()  # a PSF that cannot be read is reported by the run
        self.task = Task(self._quiet)
        self._key: Any = None
        self._psf_voxel: Any = ()
        self._typed: dict[Any, tuple[str, dict[str, Any]]] = {}  # for the images chosen before
        self._paired: Any = None  # the id of the PSF that was chosen for being a simulation's
        for box in (self.psf, *self.corrections.maps.values()):
            self.source.leave_out(box)
        psfs = [x for x in viewer.layers if _layers.is_image(x) and _layers.is_psf(x)]
        if psfs and not any(self._pair_of(layer) is psfs[-1] for layer in viewer.layers):
            self.psf.value = psfs[-1]
        self.source.changed.connect(self._read_image)
        self.psf.changed.connect(self._read_psf)
        for part in (self.axes, self.clean, self.instrument, self.corrections, options):
            part.changed.connect(self._describe)
        viewer.layers.events.inserted.connect(self._offer, position="last")
        self._read_image()

    @property
    def spell(self) -> Spell:
        return partial(spell, section=self.instrument.title)

    def _sized(self) -> Any:
        """The chosen layer with the axes and the voxel size that were typed."""
        image = _layers.describe(self.image.value, self.typed_axes())
        return with_typed_size(image, self.instrument.values().get("spacing"))

    def calibrate(self) -> None:
        """Scale the image's layers, and what was made from them or drawn on them."""
        with self._status.reporting():
            group, image = self.source.layers(all_channels=True), self._sized()
            if self.typed_axes():
                for layer in group:
                    layer.axis_labels = list(image.axes[: layer.ndim].lower())
            shape = tuple(_layers.shape_of(group[0]))
            others = [
                layer
                for layer in self._viewer.layers
                if ((run := RUNS.of(layer)) and run.source.layer in group)
                or _layers.is_drawn_on(layer, shape)
            ]
            results = [
                x
                for one in others
                if _layers.is_image(one)
                for x in _layers.group_of(self._viewer, one)
            ]
            _calibrating.calibrate(group, image, dict.fromkeys(others + results))
            self.instrument.spacing.value = ""
            self._viewer.reset_view()

    def reversed_voxel(self) -> tuple[float, ...] | None:
        """The voxel size that was typed, if it looks like x, y, z."""
        sizes = self.instrument.values().get("spacing")
        image = self.image.value and _layers.describe(self.image.value, self.typed_axes())
        return sizes if image and looks_reversed(image, sizes) else None

    def settings(self) -> tuple[Any, dict[str, Any]]:
        """The PSF and the keywords that would serve any image."""
        psf, loaded = self.psf.value, {}
        if isinstance(psf, Loaded):
            psf, loaded = psf.psf, psf.without_a_field
        options = loaded | self._options.values() | self.instrument.values()
        options |= self.corrections.values(self.source.all_channels.value)
        options |= {} if self.clean.value else {"clean_psf": False}
        return None if isinstance(psf, str) and psf == NONE else psf, options

    def settings_for_files(self) -> tuple[Any, dict[str, Any]]:
        """Without what a preset has filled in: for each file, that is the preset's to decide."""
        (psf, options), filled = self.settings(), self.instrument.for_other_files()[1]
        optics = {k: v for k, v in options.pop("optics", {}).items() if k not in filled}
        options = {k: v for k, v in options.items() if k not in filled}
        return psf, options | ({"optics": optics} if optics else {})

    def summary(self) -> str:
        """The settings in a line, as they would be applied to other files."""
        typed = (
            self.instrument.changes(presets_too=False)
            + self.corrections.changes()
            + self._options.changes()
        )
        typed += [f"Axes {axes}"] if (axes := self.typed_axes()) else []
        every = f" For every file: {'; '.join(typed)}." if typed else ""
        return f"PSF: {self.psf.current_choice}.{every}"

    def typed_axes(self) -> str | None:
        """The axes, if they are not as they were read."""
        axes, layer = self.axes.value.strip().upper(), self.image.value
        return axes if axes and layer is not None and axes != _layers.describe(layer).axes else None

    def arguments(self) -> tuple[Any, Any, dict[str, Any]]:
        """The layer or layers, the PSF and the keywords for `deconvolve_layer`."""
        if not (group := self.source.layers()):
            raise InputError("There is no image. Open one, or try File > Open Sample.")
        psf, options = self.settings()
        options |= {"axes": self.axes.value.strip() or None, "phase": self.source.phase.value}
        return group if len(group) > 1 else group[0], psf, options

    def load(self, loaded: Loaded) -> None:
        """Fill the fields from saved settings, and offer their PSF."""
        self.psf.offer([*_PSFS, (f"from {loaded.name}", loaded)])
        self.psf.value = loaded
        self.instrument.fill({})
        options = dict(loaded.options)
        self.corrections.load(options.pop("uncorrected", ()))
        loaded.without_a_field = self._options.load(options)
        if not loaded.without_a_field and not isinstance(loaded.psf, list):
            self.psf.value = NONE if loaded.psf is None else AUTO
            self.psf.offer(_PSFS)
        if self.image.value is not None:
            self._load_geometry(loaded)

    def _load_geometry(self, loaded: Loaded) -> None:
        """Saved axes and voxel sizes fill the file's gaps, and never overrule it."""
        image = _layers.describe(self.image.value)
        if image.axes_guessed and len(loaded.axes) == len(image.axes):
            self.axes.value = loaded.axes
            image = image.with_axes(loaded.axes)
        own = {a: s for a, s in zip(image.axes, image.spacing_um, strict=True) if a in loaded.voxel}
        sizes = [loaded.voxel[letter] for letter in own]
        if not all(own.values()):
            factor = self.instrument.unit[1]
            self.instrument.spacing.value = " ".join(f"{size / factor:.10g}" for size in sizes)
        elif not np.allclose(np.array(list(own.values()), float), sizes, _SAME_VOXEL, 0):
            self._status.warn(
                f"The settings were saved for voxels of {_note.lengths(sizes)}, and this image "
                f"has {_note.lengths(list(own.values()))}. Check that their PSF suits it."
            )

    def _make_psf(self) -> None:
        fields = open_widget(self._viewer, "Make PSF").form
        if self.image.value in fields.image.choices:
            fields.image.value, fields.axes.value = self.image.value, self.axes.value
            fields.take_axes()

    def _pair_of(self, image: Any) -> Any:
        """The PSF layer that a simulated image was made with."""
        name = (_metadata.find(image.metadata, "simulation") or {}).get("psf")
        return next(
            (x for x in self._viewer.layers if x.name == name and _layers.is_image(x)), None
        )

    def _offer(self, event: Any) -> None:
        layer = event.value
        if is_alive(self.form) and _layers.is_image(layer) and _layers.is_psf(layer):
            self.psf.refresh()
            if _metadata.find(layer.metadata) or psf_fit.is_auto(self.psf.value):
                self.psf.value = layer

    def _read_image(self) -> None:
        layer = self.image.value
        if self.source.key != self._key:
            with self.changed.blocked():
                self._switch_to(layer)
        if layer is not None:
            for name in ("scale", "units", "affine"):
                getattr(layer.events, name).connect(self._on_calibration)
            layer.events.axis_labels.connect(self._on_labels)
            layer.events.data.connect(self._on_data)
        self._read_psf(new=False)

    def _switch_to(self, layer: Any) -> None:
        """What was typed for one image stays with it, and is not applied to the next."""
        image = None if layer is None else _layers.describe(layer)
        if self._key is not None:
            self._typed[self._key] = self.axes.value, self.instrument.state()
        self._key = self.source.key
        fresh = image.axes if image else "", self.instrument.for_next(image)
        returning = self._key in self._typed and _layers.is_image(self.psf.value)
        returning = returning and self.psf.value.unique_id != self._paired
        axes, state = self._typed.get(self._key, fresh)
        with self.axes.changed.blocked(), self.source.phase.changed.blocked():
            self.axes.value, self.source.phase.value = axes, None
        with self.instrument.changed.blocked():
            self.instrument.fill(state)
        if returning:
            return
        if layer is not None and (paired := self._pair_of(layer)) is not None:
            self.psf.value, self._paired = paired, paired.unique_id
        elif self._paired and getattr(self.psf.value, "unique_id", None) == self._paired:
            self.psf.value = AUTO

    def _on_calibration(self, event: Any) -> None:
        if is_alive(self.form) and event.source in self.source.layers():
            self._describe()

    def _on_labels(self, event: Any) -> None:
        if is_alive(self.form) and event.source is self.image.value:
            self.axes.value = _layers.describe(event.source).axes

    def _on_data(self, event: Any) -> None:
        if is_alive(self.form) and event.source is self.image.value:
            if len(self.axes.value.strip()) != len(_layers.full_data(event.source).shape):
                self._on_labels(event)
            self._describe()

    def _on_psf_data(self, event: Any) -> None:
        if is_alive(self.form) and event.source is self.psf.value:
            self._read_psf(new=False)

    def _read_psf(self, _: Any = None, new: bool = True) -> None:
        self.clean.visible = False
        if new:
            self.clean.value, self._options.psf_spacing.value = True, ""
        self.task.cancel()
        theirs: Any = ()
        if self.image.value is not None and _layers.is_image(self.psf.value):
            self.psf.value.events.data.connect(self._on_psf_data)
            with suppress(InputError):  # the note reports it
                kernels = kernels_in(read_blur(self.psf.value, _layers.describe(self.image.value)))
                theirs = kernels[0].spacing_um
                if any(kernel.provenance.get("kind") != "psf" for kernel in kernels):
                    self.task.start(lambda: any(map(looks_measured, kernels)), self._offer_cleaning)
        self._psf_voxel = theirs
        self._describe()

    def _offer_cleaning(self, measured: bool) -> None:
        self.clean.visible = measured

    def _describe(self) -> None:
        self.axes.visible = len(self.axes.value) > 2 or getattr(self.image.value, "ndim", 0) > 2
        try:
            self.note.value, layer = self._reading(), self.image.value
            calibrated = layer is None or _calibrating.is_calibrated(layer, self._sized())
        except InputError as error:
            self.note.value, calibrated = str(error), True
        self.calibrate_button.visible = not calibrated
        self.changed.emit()

    def _reading(self) -> str:
        image = None
        try:
            image = self.source.reading(self.typed_axes())
        finally:
            self._show_fields_for(
                image or (self.image.value and _layers.describe(self.image.value))
            )
        if image is None:
            return "Press Open, drop a file on napari, or try File > Open Sample > napari-pesc."
        return _note.reading(image, Recipe(*self.settings(), self.spell))

    def _show_fields_for(self, image: Any) -> None:
        self.instrument.follow(image, fitting=psf_fit.is_auto(self.psf.value))
        self.corrections.follow(self.instrument.for_mri)
        unit = self.instrument.unit
        has_kernel = not isinstance(self.psf.value, str)
        self._options.follow(self.instrument.for_mri, unit, has_kernel)
        placeholder = as_typed(self._psf_voxel, unit[1]) or "as the image's"
        self._options.psf_spacing.native.setPlaceholderText(placeholder)
