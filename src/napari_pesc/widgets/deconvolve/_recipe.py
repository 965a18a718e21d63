"""A PSF and options, read from their layers at once, for any image and thread. Imports no Qt."""

from __future__ import annotations

from collections.abc import Mapping
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np

from ... import io
from ..._arrays import checksum
from ..._errors import InputError
from ...calibrate import psf_fit
from ...io import layer_groups
from ...io.components import why_not_restored
from ...io.psf_choice import Choice, Spell, choose_psf, optics_of
from ...psf import Optics
from ..common import _layers
from ._psf_source import detached, read_blur, spell_as_code, with_typed_size

_OF_THE_CHOICE = ("axes", "spacing", "psf_spacing", "psf_axes", "optics", "clean_psf")


def _pixels(option: Any) -> Any:
    """A camera's map, if the option is a layer or one for each channel; else the option."""
    from napari.layers import Layer

    if isinstance(option, Layer):
        return _layers.sliceable(_layers.full_data(option)).squeeze()
    if isinstance(option, list) and option and all(map(_layers.is_image, option)):
        return layer_groups.join(option).data.squeeze()
    return option


class Recipe:
    """The arguments are those of `deconvolve_layer`. `spell` words an option in a message."""

    def __init__(self, psf: Any, options: dict[str, Any], spell: Spell = spell_as_code) -> None:
        self.psf, self._spell = detached(psf), spell
        self.given = {name: _pixels(value) for name, value in options.items() if value is not None}

    def over(self, defaults: Mapping[str, Any]) -> Recipe:
        """With these options, and these fields of `optics`, wherever none were given."""
        merged = copy(self)
        merged.given = {**defaults, **self.given}
        if optics := {**defaults.get("optics", {}), **self.given.get("optics", {})}:
            merged.given["optics"] = optics
        return merged

    def sized(self, image: io.Image) -> io.Image:
        return with_typed_size(image, self.given.get("spacing"))

    def as_saved(self, image: io.Image) -> io.Image:
        """With the optics that were typed or loaded, as its result is to be saved."""
        typed = self.given.get("optics", {}) if psf_fit.is_auto(self.psf) else {}
        typed = {name: typed[name] for name in typed if name in Optics.__dataclass_fields__}
        if "S" in image.axes:
            return image
        if typed:
            return replace(image, optics=tuple(optics_of(image, typed, self._spell)))
        entries = self.psf if isinstance(self.psf, list) else [self.psf]
        optics: list[Any] = [getattr(entry, "description", entry) for entry in entries]
        optics *= image.sizes.get("C", 1) if len(optics) == 1 else 1
        complete = len(optics) == image.sizes.get("C", 1)
        if complete and all(isinstance(entry, Optics) for entry in optics):
            return replace(image, optics=tuple(optics))
        return image

    def blur(self, image: io.Image) -> Any:
        return read_blur(self.psf, image, self.given.get("psf_spacing"))

    def choose(self, image: io.Image) -> Choice:
        """For a `sized` image. It may read and clean a PSF, so it is not for the GUI thread."""
        if reason := why_not_restored(image):
            raise InputError(reason)
        return choose_psf(
            image,
            self.blur(image),
            optics=self.given.get("optics"),
            fit=self.given.get("fit", True),
            clean=self.given.get("clean_psf", True),
            spell=self._spell,
        )

    def options(self, choice: Choice) -> dict[str, Any]:
        """The keywords of `deconvolve`, whose PSF is `choice.psf`."""
        return {k: v for k, v in self.given.items() if k not in _OF_THE_CHOICE} | choice.options

    def plain_values(self) -> Any:
        """All that changes a result, for a batch to know its own. It reads the PSF."""
        return _plain([self.psf, {k: v for k, v in self.given.items() if k != "memory"}])


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _plain(entry) for name, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    if isinstance(value, io.Image):
        return [_plain(value.data), value.axes, value.spacing_um]
    if psf_fit.kind_of(value):
        return psf_fit.as_json(value)
    if hasattr(value, "dtype") and np.ndim(value):
        return [value.shape, checksum(np.asarray(value))]
    return value
