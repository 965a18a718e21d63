"""A raw image beside its result, with all that is needed to measure them."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import ndimage

from .. import diagnostics, io
from .._arrays import Region, read
from .._errors import InputError
from ..calibrate import psf_fit
from ..calibrate.camera import MAPS
from ..diagnostics._rerun import Rerun, Watcher, as_result
from ..diagnostics._resolution import sample_of
from ..io import psf_choice, sixteen_bits
from ..io._axes import arrange
from ..io.image import reordered
from ..io.methods import origin_of
from ..io.streaming import provenance_of
from ..stacks import Result

Table = dict[str, Any]

_LIMITS = ("workers", "memory")  # of the computer that made a result
_LEAST_LIKENESS = 0.3  # the correlation of a smoothed plane with its result
_PROBE = 256  # pixels along Y and X in which that is looked for


@dataclass(frozen=True)
class Review:
    """Both images have the run's axes and calibration."""

    raw: io.Image
    restored: io.Image
    result: Result
    options: Mapping[str, Any] = field(default_factory=dict)  # those that a Result does not keep

    @classmethod
    def of(cls, raw: Any, result: Result) -> Review:
        """From the arguments of the public functions. A bare array's `spacing` is micrometres."""
        run = Rerun(raw.data if isinstance(raw, io.Image) else raw, result, {})
        if not isinstance(raw, io.Image):
            raw = io.Image(run.raw, _distinct(result.axes))
            letters = run.layout.of_frame(tuple(raw.axes))
            raw = raw.with_spacing(dict(zip(letters, run.spacing or (), strict=False)), "um")
        elif raw.axes != result.axes and run.options["axes"] == result.settings.get("axes"):
            raw = raw.with_axes(_distinct(result.axes))
        given = [{"kind": "given" if kernel.size > 1 else "none"} for kernel in run.kernels]
        record = provenance_of(result) | {"psf": {"kind": "files", "channels": given}}
        return cls(raw, replace(raw, data=run.restored, provenance=record), result)

    @property
    def unit(self) -> tuple[str, dict[str, float]]:
        """That of lengths, and a voxel's size in it along each spatial axis."""
        sizes = dict(zip(self.restored.axes, self.restored.spacing_um, strict=True))
        sizes = {a: size for a, size in sizes.items() if a in "ZYX" and self.raw.sizes[a] > 1}
        known = {letter: size for letter, size in sizes.items() if size}
        if not known or len(known) < len(sizes):
            return "pixels", dict.fromkeys(sizes, 1.0)
        name, factor = ("mm", 1e-3) if min(known.values()) >= 100 else ("µm", 1.0)
        return name, {letter: size * factor for letter, size in known.items()}

    def channel_name(self, channel: int) -> str:
        return "".join(self.raw.channel_names[channel : channel + 1])

    def in_order(self, pixels: np.ndarray, axes: str) -> np.ndarray:
        """From the run's axes to those that its result was saved with."""
        own = (
            self.raw.axes
            if "S" in axes or "C" in self.raw.axes
            else self.raw.axes.replace("S", "C")
        )
        return arrange(pixels, own, axes)

    def sample(self) -> Region:
        """A part that takes seconds to restore, with all the channels and planes."""
        return sample_of(Rerun(self.raw.data, self.result, self.options))

    def call(self, function: Callable[..., Any], *given: Any, **keywords: Any) -> Any:
        """One of the functions of `diagnostics` that take the image and its result."""
        return function(self.raw.data, self.result, *given, **keywords, **self.options)

    def resolution(self, progress: Watcher = None) -> Table:
        """With a column for the unit."""
        table, (unit, sizes) = self.call(diagnostics.resolution, progress=progress), self.unit
        run = Rerun(self.raw.data, self.result, self.options)
        letters = run.layout.of_frame(tuple(self.raw.axes))
        steps = dict(zip(letters, run.spacing or (1.0,) * len(letters), strict=True))
        lateral = max((a for a in letters if a != "Z"), key=steps.__getitem__, default="Z")
        axial = "Z" if "Z" in letters else letters[0]
        along = [axial if name == "axial" else lateral for name in table["direction"]]
        factors = np.array([sizes.get(letter, math.nan) / steps[letter] for letter in along])
        table |= {name: table[name] * factors for name in ("before", "after", "limit")}
        return table | {"unit": [unit] * len(factors)}

    def measure(self, labels: Any = None, points: Any = None, progress: Watcher = None) -> Table:
        """With the channels' names, and with places and sizes in the image's unit too."""
        table = self.call(diagnostics.measure, labels, points=points, progress=progress)
        if "channel" in table and any(self.raw.channel_names):
            table["channel name"] = np.array([self.channel_name(c) for c in table["channel"]])
        unit, sizes = self.unit
        if unit == "pixels":
            return table
        for prefix in ("", "width_"):
            for letter, size in sizes.items():
                name = prefix + letter.lower()
                table[f"{name} ({unit})"] = table[name] * size
        if "voxels" in table and len(sizes) > 1:
            name = f"volume ({unit}³)" if len(sizes) == 3 else f"area ({unit}²)"
            table[name] = table["voxels"] * math.prod(sizes.values())
        return table


def _distinct(axes: str) -> str:
    """A result may have several axes of unknown meaning, and an `Image` needs a letter for each."""
    spare = iter(letter for letter in "QRAPHE" if letter == "Q" or letter not in axes)
    return "".join(next(spare) if letter in "QI" else letter for letter in axes)


def _read_as(image: io.Image, axes: str) -> list[io.Image]:
    """The ways in which a file's image may have come to have the axes of a run."""
    ways = []
    if "S" in axes and "C" not in axes and "S" not in image.axes:  # stored as channels
        image = image.with_axes(image.axes.replace("C", "S"))
    if all(letter in axes or n == 1 for letter, n in image.sizes.items()):
        ways.append(reordered(image, axes))
    if len(axes) == len(image.axes):
        ways.insert(0 if image.axes_guessed else 1, image.with_axes(axes))
    return ways


def _check_likeness(raw: io.Image, restored: io.Image) -> None:
    probe = tuple(
        slice(max(n - _PROBE, 0) // 2, (n + _PROBE) // 2)
        if a in "YX"
        else slice(n // 2, n // 2 + 1)
        for a, n in raw.sizes.items()
    )
    before, after = (
        ndimage.gaussian_filter(np.nan_to_num(np.abs(read(x.data, probe)) * 1.0, posinf=0), 3)
        for x in (raw, restored)
    )
    if before.std() and after.std():
        likeness = np.corrcoef(before.ravel(), after.ravel())[0, 1]
        if likeness < _LEAST_LIKENESS:
            raise InputError(
                "The result does not look like this raw image. Choose the one it was made from."
            )


def recalled(
    raw: io.Image,
    restored: io.Image,
    choose: Callable[[io.Image], psf_choice.Choice] | None = None,
    maps: Mapping[str, Any] | None = None,
) -> Review:
    """For a result from a file, by its record. The noise is measured again.

    The record does not hold a PSF that came from a file, nor the camera's `maps`. `choose` is
    asked for such a PSF, with the raw image as the run read it.
    """
    record, maps = restored.provenance, maps or {}
    if record.get("kind") != "result" or not isinstance(record.get("settings"), dict):
        raise InputError("The result has no record of a run. Choose one that napari-pesc made.")
    if not record.get("finished", True):
        raise InputError("This run was stopped. Measure the result of a finished one.")
    options = {k: v for k, v in record["settings"].items() if v is not None and k not in _LIMITS}
    if missing := [name for name in MAPS if name in options and name not in maps]:
        raise InputError(
            f"The run used the camera's maps ({', '.join(missing)}), which a result does not "
            "hold. Give them again."
        )
    axes, restored = options.get("axes", restored.axes), sixteen_bits.in_counts(restored)
    pairs = [
        (a, b) for b in _read_as(restored, axes) for a in _read_as(raw, axes) if a.shape == b.shape
    ]
    if not pairs:
        raise InputError(
            f"The raw image has the shape {raw.shape}, and the result {restored.shape}. Choose "
            "the image, with all its channels, that the result was made from."
        )
    own, restored = pairs[0]
    raw = replace(restored, data=own.data, provenance=own.provenance, files=own.files)
    _check_likeness(raw, restored)
    psf = _recorded_psf(raw, record)
    if psf is ...:
        if choose is None:
            raise InputError(
                "The run's PSF came from a file, which a result does not hold. Give it."
            )
        choice = choose(raw)
        psf, options = choice.psf, options | {"psf_spacing": None} | choice.options
    options |= {name: value for name, value in maps.items() if name in options}
    return Review(raw, restored, as_result(raw.data, restored.data, psf, options))


def _recorded_psf(raw: io.Image, record: Mapping[str, Any]) -> Any:
    """The ellipsis if the record does not tell it."""
    origin, models = origin_of(record), record.get("psf_models") or [None]
    with suppress(KeyError, TypeError):
        if origin.get("kind") == "none":
            return None
        if origin.get("kind") == "gaussian":
            return psf_choice.choose_psf(raw, psf_choice.Gaussian(origin["sigma"])).psf
        if all(models):
            psfs = [psf_fit.from_json(model) for model in models]
            for channel in record.get("kept", ()):
                psfs.insert(channel, "keep")
            return psfs if len(psfs) > 1 else psfs[0]
        if origin.get("kind") == "optics":  # which the result has too
            return psf_choice.choose_psf(raw, psf_fit.AUTO, fit=False).psf
    return ...
