"""The Deconvolve widget's Microscope or Scan section: what a file does not say, or says wrongly."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from magicgui.widgets import CheckBox, ComboBox, Label
from psygnal import Signal
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QHBoxLayout

from ..._errors import InputError
from ...io import presets
from ...io.geometry import in_order_of
from ...io.psf_choice import is_mri
from ...io.typed import OPTICS, WAVELENGTHS, kinds_of, value_of
from ...psf._optics import MODALITIES
from ..common import _layers
from ..common._dialogs import ask_name
from ..common._numbers import voxel_size
from ..common._parts import Fold, StatusLine, button, choice, form, in_words, narrow, row, text
from ..make_psf._psf_models import TITLES

if TYPE_CHECKING:
    from ... import io

MRI = "mri"
_MEDIA = "oil, water, glycerol, silicone or air, or its refractive index"


@dataclass(frozen=True)
class _Field:
    name: str  # in `optics=`
    label: str
    tooltip: str
    empty: str = "unknown"
    choices: Sequence[tuple[str, Any]] = ()


# fmt: off
_FIELDS = (
    _Field("modality", "Kind", "The kind of microscope that took the image.",
           choices=[("as the file says", ""), *((TITLES[name], name) for name in MODALITIES)]),
    _Field("na", "NA",
           "The number after the slash on the objective: 1.4 for a 60×/1.4."),
    _Field("immersion_index", "Immersion",
           f"What lies between the objective and the coverslip: {_MEDIA}."),
    _Field("wavelength", "Emission (nm)",
           "The colour of the light that is detected: 520 for GFP. One for each channel."),
    _Field("excitation", "Laser (nm)",
           "The exciting laser's line, such as 488. One for each channel."),
    _Field("pinhole", "Pinhole (AU)", "Its diameter in Airy units, usually 1."),
    _Field("pinhole_spacing", "Hole spacing",
           "The distance between pinholes over their diameter: 5 for 50 µm holes 250 µm apart."),
    _Field("depletion", "STED (nm)", "The depletion laser's line, such as 775."),
    _Field("saturation_factor", "STED power",
           "The doughnut's peak intensity over the one that halves the fluorescence; 5 to 50. "
           "It is a first guess, which the fit improves.", "fitted"),
    _Field("sheet_thickness", "Sheet (µm)", "How thick the light sheet is."),
    _Field("sample_index", "Mounted in",
           f"What the specimen lies in: {_MEDIA}. If that is not the immersion, the blur grows "
           "with depth.", "as the immersion"),
    _Field("depth", "Depth (µm)",
           "From the coverslip to the first plane. It matters only if the specimen's medium is "
           "not the immersion.", "fitted"),
    _Field("matrix", "Matrix",
           "The acquisition matrix, before zero filling: rows and columns, such as 160 192, or "
           "slices, rows and columns.", "from the scan"),
    _Field("filter", "Filter", "The filter that the scanner applied to k-space.",
           choices=[("from the scan", ""), ("none", "none"), ("Hamming", "hamming"),
                    ("Hann", "hann"), ("Fermi", "fermi")]),
    _Field("partial_fourier", "Partial Fourier",
           "The share of the lines that was acquired: 0.75 for 6/8.", "from the scan"),
    _Field("dimensions", "Acquired", "Whether slices or a whole volume were encoded.",
           choices=[("from the scan", ""), ("slice by slice (2-D)", 2), ("as a volume (3-D)", 3)]),
)
# fmt: on


class Instrument:
    """The fields, under `fold`. An empty one leaves the value to the file, and shows that."""

    changed = Signal()

    def __init__(self, status: StatusLine, make_psf: Any) -> None:
        self._status, self._fitting = status, True
        self._image: io.Image | None = None
        self._chosen = ""  # the preset, which outlives the images that do not need it
        self._presets: dict[str, presets.Values] = {}
        with status.reporting():
            self._presets = presets.read()
        self.preset = narrow(
            ComboBox(
                name="preset",
                choices=lambda _: [
                    ("no preset", ""),
                    *((name, name) for name in sorted(self._presets)),
                ],
                tooltip="A microscope that you have saved, for files that do not describe theirs.",
            )
        )
        self.spacing = text(
            "spacing",
            "Voxel (µm)",
            "unknown",
            "The distance between planes, then a pixel's height and width in the specimen, such "
            "as 0.3 0.13 0.13.",
        )
        self.fields: dict[str, Any] = {
            f.name: choice(f.name, f.label, dict(f.choices), f.tooltip)
            if f.choices
            else text(f.name, f.label, f.empty, f.tooltip)
            for f in _FIELDS
        }
        self.fit = CheckBox(
            name="fit",
            text="Fit the lens to the image",
            value=True,
            tooltip="Find your lens's own faults in the image. Untick to assume a perfect one.",
        )
        keep = button("keep", "Save…", "Keep what you typed here under a name.", self._ask_to_save)
        self._forget = button("forget", "Delete", "Remove this preset.", self.delete_preset)
        self._preset_row = row([self.preset, keep, self._forget])
        self._preset_row.native.layout().setStretch(0, 1)
        self._order = Label(tooltip="The order of the voxel's sizes.")
        self.spacing.native.setLayout(inside := QHBoxLayout())
        inside.setContentsMargins(0, 0, 6, 0)
        inside.addWidget(self._order.native, 0, Qt.AlignmentFlag.AlignRight)
        self._order.native.setStyleSheet("background: transparent; font-style: italic;")
        self.spacing.native.setTextMargins(0, 0, 40, 0)
        rows = form([self.spacing, *self.fields.values()])
        self.fold = Fold(
            "Microscope", form([self._preset_row, rows, self.fit, make_psf], labels=False)
        )
        self._boxes = {"spacing": self.spacing, **self.fields, "fit": self.fit}
        self._blank = {name: box.value for name, box in self._boxes.items()}
        for box in self._boxes.values():
            box.changed.connect(self._edited)
        self.preset.changed.connect(self._apply_preset)
        self._lay_out()

    @property
    def for_mri(self) -> bool:
        return self._image is not None and is_mri(self._image)

    @property
    def title(self) -> str:
        return "Scan" if self.for_mri else "Microscope"

    @property
    def unit(self) -> tuple[str, float]:
        """That of typed voxel sizes, and its length in micrometres."""
        return ("mm", 1000.0) if self.for_mri else ("µm", 1.0)

    def state(self) -> dict[str, Any]:
        """What is filled in, for `fill`."""
        filled = {n: box.value for n, box in self._boxes.items() if box.value != self._blank[n]}
        return filled | ({"preset": self.preset.value} if self.preset.value else {})

    def changes(self, presets_too: bool = True) -> list[str]:
        """Each field that is filled in and matters, with its value."""
        names = {"spacing", *(f.name for f in self._active()), *["fit"] * self._fits_a_lens()}
        names -= set() if presets_too else self.for_other_files()[1]
        return [in_words(self._boxes[name]) for name in self.state() if name in names]

    def fill(self, state: dict[str, Any]) -> None:
        with self.changed.blocked(), self.preset.changed.blocked():
            self.preset.value = state["preset"] if state.get("preset") in self._presets else ""
            for name, box in self._boxes.items():
                value = state.get(name, self._blank[name])
                known = not isinstance(box, ComboBox) or value in box.choices
                box.value = value if known else self._blank[name]
        self._edited()

    def for_next(self, image: io.Image | None) -> dict[str, Any]:
        """The state for a new image: typed values never pass on, and a preset only fills gaps."""
        if image is not None and (is_mri(image) or any(o.na for o in image.optics)):
            return {}
        return self._state_of(self._chosen, image)[0]

    def _state_of(self, name: str, image: io.Image | None) -> tuple[dict[str, Any], str]:
        """What a preset fills in for an image, and a sentence on any conflict with its file."""
        values, conflict = self._presets.get(name, {}), ""
        if values and image is not None:
            with suppress(InputError):  # the note reports a field that cannot be read
                used, conflict = presets.Preset(name, values).for_image(image)
                values = {k: v for k, v in values.items() if k in (*used, *used.get("optics", ()))}
        return values | {"preset": name}, conflict

    def for_other_files(self) -> tuple[str, set[str]]:
        """The preset that is chosen, and the fields that hold nothing but its values."""
        values = self._presets.get(self.preset.value, {})
        return self._chosen, {k for k, v in self.state().items() if values.get(k) == v}

    def follow(self, image: io.Image | None, fitting: bool) -> None:
        """Show the fields that matter for this image, and its file's values in the empty ones."""
        self._image, self._fitting = image, fitting
        self._lay_out()

    def values(self) -> dict[str, Any]:
        """The keywords of `deconvolve_layer` that were filled in."""
        optics = {f.name: self._value(f) for f in self._active() if self.fields[f.name].value}
        values = {
            "spacing": voxel_size(self.spacing, self.unit[1]),
            "optics": {name: value for name, value in optics.items() if value != ()} or None,
            "fit": False if self._fits_a_lens() and not self.fit.value else None,
        }
        return {name: value for name, value in values.items() if value is not None}

    def save_preset(self, name: str) -> None:
        """Keep what is typed under `name`, in place of any preset of that name."""
        with self._status.reporting():
            self.values()  # which checks them
            state = {key: value for key, value in self.state().items() if key != "preset"}
            if not state:
                raise InputError("Nothing is typed under Microscope, so there is nothing to keep.")
            self._store(name, state)
            self._chosen = name
            self.fill(state | {"preset": name})
            self._status.clear(f"Saved the preset {name}.")

    def delete_preset(self) -> None:
        """Remove the chosen preset. Its values stay in the fields, so it can be saved again."""
        with self._status.reporting():
            name, state = self.preset.value, self.state()
            self._store(name, None)
            self._chosen = ""
            self.fill(state)
            self._status.clear(f"Deleted the preset {name}. Its values are still in the fields.")

    def _store(self, name: str, state: dict[str, Any] | None) -> None:
        presets.store(name, state)
        self._presets = presets.read()
        with self.preset.changed.blocked():
            self.preset.reset_choices()

    def _ask_to_save(self) -> None:
        if name := ask_name(self.fold, "Name of the microscope", self.preset.value, self._presets):
            self.save_preset(name)

    def _apply_preset(self, name: str) -> None:
        self._chosen = name
        state, conflict = self._state_of(name, self._image)
        self.fill(state)
        self._status.clear()
        if conflict:
            self._status.warn(f"{conflict} To overrule the file, type the value.")

    def _fits_a_lens(self) -> bool:
        return self._fitting and not self.for_mri

    def _active(self) -> list[_Field]:
        kinds = {MRI} if self.for_mri else kinds_of(self._image, self.fields["modality"].value)
        return [f for f in _FIELDS if self._fitting and kinds & set(OPTICS.get(f.name, [MRI]))]

    def _value(self, field: _Field) -> Any:
        typed = self.fields[field.name].value
        if field.choices:
            return typed
        value = value_of(field.name, field.label, typed)
        if field.name == "matrix":
            return tuple(int(n) if n.is_integer() else n for n in np.atleast_1d(value).tolist())
        return value

    def _stated(self, field: _Field) -> str:
        values = [getattr(o, field.name, None) for o in self._image.optics] if self._image else []
        if not any(values):
            return field.empty
        factor = 1000 if field.name in WAVELENGTHS else 1
        values = values[:1] if len(set(values)) == 1 else values
        return "  ".join(f"{factor * value:.4g}" if value else "?" for value in values)

    def _edited(self) -> None:
        self._lay_out()
        self.changed.emit()

    def _lay_out(self) -> None:
        active, (unit, factor) = self._active(), self.unit
        for field in _FIELDS:
            box = self.fields[field.name]
            box.visible = field in active
            if not field.choices:
                box.native.setPlaceholderText(self._stated(field))
        if self.spacing.label != f"Voxel ({unit})":
            self.spacing.label = f"Voxel ({unit})"
        self._order.value = " ".join(
            in_order_of(self._image, "ZYX") if self._image else "ZYX"
        ).lower()
        own = _layers.voxel_um(self._image) if self._image else []
        self.spacing.native.setPlaceholderText(as_typed(own, factor) or "unknown")
        self._preset_row.visible, self.fit.visible = not self.for_mri, self._fits_a_lens()
        self._forget.enabled = bool(self.preset.value)
        # A closed section must not hide that the file's values are overruled.
        count = len(self.changes())
        typed = f" ({self.preset.value[:20] or f'{count} typed'})" if count else ""
        self.fold.retitle(self.title + typed)


def as_typed(sizes: Sequence[float | None], factor: float = 1.0) -> str:
    return "  ".join(f"{s / factor:.4g}" if s else "?" for s in sizes) if any(sizes) else ""
