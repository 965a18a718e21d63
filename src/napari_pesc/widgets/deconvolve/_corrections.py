"""The Deconvolve widget's Corrections section: the camera's maps, and a switch for each flaw."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from magicgui.widgets import CheckBox
from napari.layers import Labels
from psygnal import Signal

from ...calibrate.calibration import CORRECTIONS
from ..common import _layers
from ..common._layer_box import LayerBox
from ..common._parts import Fold, form, in_words

if TYPE_CHECKING:
    from napari.components import ViewerModel

_SWITCHES = {
    "flicker": ("Lamp flicker", "Allow for planes that the lamp lit more or less than the next."),
    "bleaching": (
        "Bleaching along Z",
        "Allow for fading from the first plane to the last. Fading over time is left as it is.",
    ),
    "hot-pixels": ("Hot pixels", "Leave out the camera's pixels and columns that are stuck."),
    "stripes": ("Stripes", "Subtract an offset that the camera adds to each column or row."),
    "blank-regions": (
        "Seams and blank regions",
        "Leave out what stitching, registration or masking has filled in.",
    ),
    "psf-error": (
        "A PSF that is too wide",
        "Sharpen less where the image is sharper than the PSF allows.",
    ),
    "saturation": (
        "Saturated pixels",
        "Take pixels at the camera's limit as at least that bright.",
    ),
}
# By option: the field's name, label and tooltip.
_MAPS = {
    "dark": ("dark", "Dark frame", "The mean of many frames taken with the shutter closed."),
    "flat": ("flat", "Flat field", "An image of an even specimen, such as a dye solution."),
    "read_noise": (
        "read_noise_map",
        "Noise map",
        "For an sCMOS camera: each pixel's standard deviation over many dark frames.",
    ),
    "bad_pixels": (
        "bad_pixels",
        "Bad pixels",
        "An image or labels layer that is not zero at the pixels to leave out.",
    ),
}


def _may_be_a_mask(layer: Any) -> bool:
    return _layers.is_image(layer) or isinstance(layer, Labels)


class Corrections:
    """The fields, under `fold`. Only one of them applies to an MRI."""

    changed = Signal()

    def __init__(self, viewer: ViewerModel) -> None:
        self._viewer, self._mri = viewer, False
        self.switches = {
            flaw: CheckBox(name=flaw.replace("-", "_"), text=words, value=True, tooltip=tooltip)
            for flaw in CORRECTIONS
            for words, tooltip in [_SWITCHES[flaw]]
        }
        self.maps = {
            option: LayerBox(
                viewer,
                _may_be_a_mask if option == "bad_pixels" else None,
                [("none", None)],
                name=name,
                label=label,
                tooltip=f"{tooltip} Open it as a layer, and choose it here.",
            )
            for option, (name, label, tooltip) in _MAPS.items()
        }
        body = form([*self.switches.values(), form(list(self.maps.values()))], labels=False)
        self.fold = Fold("Corrections", body)
        for field in (*self.switches.values(), *self.maps.values()):
            field.changed.connect(self._edited)

    def follow(self, mri: bool) -> None:
        if mri != self._mri:
            self._mri = mri
            for field in (*self.switches.values(), *self.maps.values()):
                field.visible = field in self._applying()
            self._retitle()

    def values(self, all_channels: bool) -> dict[str, Any]:
        """The keywords of `deconvolve_layer`. A map's file may have a layer for each channel."""
        values: dict[str, Any] = {}
        for option, box in self.maps.items():
            if box in self._changed():
                group = _layers.group_of(self._viewer, box.value, all_channels)
                values[option] = group if len(group) > 1 else box.value
        off = tuple(flaw for flaw, switch in self.switches.items() if switch in self._changed())
        return values | ({"uncorrected": off} if off else {})

    def load(self, uncorrected: Sequence[str]) -> None:
        for flaw, switch in self.switches.items():
            switch.value = flaw not in uncorrected

    def changes(self) -> list[str]:
        return [in_words(field) for field in self._changed()]

    def _applying(self) -> list[Any]:
        every = [*self.switches.values(), *self.maps.values()]
        return [self.switches["blank-regions"]] if self._mri else every

    def _changed(self) -> list[Any]:
        return [
            x
            for x in self._applying()
            if x.value is not (None if isinstance(x, LayerBox) else True)
        ]

    def _retitle(self) -> None:
        count = len(self._changed())
        self.fold.retitle(f"Corrections ({count} changed)" if count else "Corrections")

    def _edited(self) -> None:
        self._retitle()
        self.changed.emit()
