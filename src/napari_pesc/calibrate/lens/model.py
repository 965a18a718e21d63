"""The PSF of a frame, as optics and the few numbers that were fitted to its image."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from ..._errors import InputError
from ...psf._checks import finite, per_axis, positive
from ...psf._findings import pupil_findings
from ...psf._imaging import Microscope
from ...psf._optics import Optics, axial_period, checked
from ...psf._pupil import Pupil
from .findings import beam_findings, depth_findings, size_findings

KIND, VERSION = "lens", 2

_USUAL_DEPTH = 10.0  # micrometres: sizes the kernel while the depth is unknown
_STRONG_SUPPORT = 4.0  # standard errors: with less, nobody is sent to adjust a microscope
_MOST_STRETCH = 10.0
_ADDED_IN_VERSION_2 = {"stretch": (1.0, 1.0), "support": None, "reason": ""}


@dataclass(frozen=True)
class LensModel:
    """A `PsfModel`. Without the fitted values it is the textbook PSF of `description`."""

    description: Optics  # as they were stated
    shape: tuple[int, ...]  # of the whole frame
    spacing: tuple[float, ...]
    pupil: Pupil = field(default_factory=Pupil)
    # At the first plane, and its change for each micrometre along z. It is negative where the
    # planes run towards the coverslip, which mirrors the PSF.
    depth: float = 0.0
    depth_rate: float = 0.0
    # The sheet's thickness or the STED beam's saturation factor, over the stated one.
    beam_scale: float = 1.0
    fitted: bool = False  # whether an image had its say, even if it changed nothing
    # The PSF's size in voxels over the stated optics' own, along z and sideways. It is also the
    # stated voxel size over the one that the image shows.
    stretch: tuple[float, float] = (1.0, 1.0)
    # By how many standard errors a fitted lens predicted unseen voxels better than the textbook's.
    support: float | None = field(default=None, compare=False)
    reason: str = field(default="", compare=False)  # why a fit ended with the textbook PSF

    @property
    def varies_with_depth(self) -> bool:
        return self.depth_rate != 0

    def kernel(self, plane: float | None = None) -> np.ndarray:
        return _kernel(self, self.depth_at(plane)).copy()

    def depth_at(self, plane: float | None = None) -> float:
        middle = (self.shape[0] - 1) / 2
        run = self.depth_rate * self.spacing[0]
        depth = self.depth + run * (middle if plane is None else plane)
        # Planes beyond the coverslip hold no specimen, and add no aberration.
        return depth if depth * (self.depth + run * middle) > 0 else 0.0

    def microscope(self) -> Microscope:
        optics = checked(self.description, len(self.shape))
        optics = replace(
            optics,
            sheet_thickness=self.beam_scale * optics.sheet_thickness,
            saturation_factor=self.beam_scale * optics.saturation_factor,
        )
        return Microscope(optics, self.pupil)

    def true_steps(self, steps: Sequence[float] | np.ndarray) -> np.ndarray:
        """The size in the specimen of voxels that are stated to be `steps`."""
        axial, lateral = self.stretch
        return np.divide(steps, (axial, lateral, lateral)[-len(steps) :])

    def relative_widths(self) -> tuple[float, float]:
        """The PSF's length and width over the textbook's, from the NA in use and the stretch."""
        optics, fill = self.microscope().optics, self.pupil.fill
        used, stated = (axial_period(optics.na * f, 1, optics.immersion_index) for f in (fill, 1))
        axial = self.stretch[0] * used / stated if len(self.shape) == 3 else 1.0
        return axial, self.stretch[1] / fill

    def kernel_shape(self) -> tuple[int, ...]:
        """The same whatever was fitted, and no longer than can join two voxels of the frame."""
        stated = self.textbook()
        ends = [abs(stated.depth_at(plane)) for plane in (0, self.shape[0] - 1)]
        depth = _USUAL_DEPTH if self.description.depth is None else max(ends)
        sizes = stated.microscope().natural_shape(np.array(self.spacing), depth)
        return tuple(min(size, 2 * n - 1) for size, n in zip(sizes, self.shape, strict=True))

    def textbook(self) -> LensModel:
        """The model of the stated optics, with nothing fitted."""
        model = LensModel(self.description, self.shape, self.spacing)
        lens, depth = model.microscope().lens(0), self.description.depth
        if depth is None or lens.sample_index == lens.immersion_index:
            return model
        towards = self.description.towards_coverslip
        rate = 0.0 if towards is None or len(self.shape) == 2 else 1 / lens.focal_shift()
        return replace(model, depth=-float(depth) if towards else float(depth), depth_rate=rate)

    def for_frame(self, shape: Sequence[int], spacing: Sequence[float] | None) -> LensModel:
        """The same lens for a frame whose first plane lies at the same depth."""
        if len(shape) != len(self.shape):
            raise InputError(
                f"The PSF was fitted to a {len(self.shape)}-D image, and this one is "
                f"{len(shape)}-D. Fit it again."
            )
        steps = _checked_spacing(
            self.description, shape, self.spacing if spacing is None else spacing
        )
        return replace(self, shape=tuple(int(n) for n in shape), spacing=steps)

    def findings(self) -> list[str]:
        if self.reason:
            return [f"{self.reason}, so the textbook PSF is used."]
        if not self.fitted:
            return ["This is the textbook PSF of the stated optics. Nothing was fitted."]
        optics, pupil, found = self.microscope().optics, self.pupil, []
        if stretched := self.stretch != (1, 1):  # then the NA in use is only part of the size
            found = size_findings(optics, *self.relative_widths(), self.spacing)
            pupil = replace(pupil, fill=1.0)
        sure = self.support is None or self.support >= _STRONG_SUPPORT
        found += pupil_findings(pupil, optics.na, optics.wavelength, sure)
        found += depth_findings(self.depth_at(0), self.depth_at(self.shape[0] - 1))
        if self.beam_scale != 1:
            found += beam_findings(optics)
        if found:
            return found
        if self.pupil == Pupil() and not stretched:
            return ["The image shows no clear departure from the textbook PSF, so that was kept."]
        return ["The lens is close to the textbook one. Nothing needs adjusting."]

    def as_json(self) -> dict[str, Any]:
        stated = {
            name: value for name, value in asdict(self.description).items() if value is not None
        }
        return {
            "kind": KIND,
            "version": VERSION,
            "optics": {name: np.asarray(value).item() for name, value in stated.items()},
            "shape": list(self.shape),
            "spacing": list(self.spacing),
            "phase": list(self.pupil.phase),
            "amplitude": list(self.pupil.amplitude),
            "fill": self.pupil.fill,
            "depth": self.depth,
            "depth_rate": self.depth_rate,
            "beam_scale": self.beam_scale,
            "fitted": self.fitted,
            "stretch": list(self.stretch),
            "support": self.support,
            "reason": self.reason,
        }


@functools.lru_cache(maxsize=6)  # each tile and time point asks for the same few
def _kernel(model: LensModel, depth: float) -> np.ndarray:
    return model.microscope().centred(model.true_steps(model.spacing), model.kernel_shape(), depth)


def nominal(
    description: Optics, shape: Sequence[int], spacing: Sequence[float] | None
) -> LensModel:
    """The textbook PSF for a frame of this `shape`. Warns of the values that it had to assume."""
    steps = _checked_spacing(description, shape, spacing)
    checked(description, len(shape), warn=True)
    return LensModel(description, tuple(int(n) for n in shape), steps).textbook()


def _checked_spacing(
    optics: Optics, shape: Sequence[int], spacing: Sequence[float] | None
) -> tuple[float, ...]:
    if len(shape) not in (2, 3):
        raise InputError(
            f"A microscope's PSF has 2 or 3 axes, and the image has {len(shape)} spatial ones. "
            "Name its axes, or give the PSF as an array."
        )
    microscope = Microscope(checked(optics, len(shape)))
    if spacing is None:
        raise InputError("A PSF from optics needs the voxel size. Give spacing in micrometres.")
    return tuple(microscope.checked_steps(per_axis("spacing", spacing, len(shape))).tolist())


def from_json(values: Mapping[str, Any]) -> LensModel:
    """The inverse of `LensModel.as_json`."""
    if values.get("version") == 1:
        values = {**values, **_ADDED_IN_VERSION_2}
    elif values.get("version") != VERSION:
        raise InputError(
            f"The fitted lens has version {values.get('version')!r}, and this release reads "
            f"up to {VERSION}. Update napari-pesc, or fit the PSF again."
        )
    try:
        optics, shape = Optics(**values["optics"]), tuple(int(n) for n in values["shape"])
        phase, amplitude = (
            tuple(finite(f"pupil's {name}", value) for value in values[name])
            for name in ("phase", "amplitude")
        )
        axial, lateral = (positive("stretch", value) for value in values["stretch"])
        model = LensModel(
            optics,
            shape,
            _checked_spacing(optics, shape, values["spacing"]),
            Pupil(phase, amplitude, positive("pupil's fill", values["fill"])),
            finite("depth", values["depth"]),
            finite("depth rate", values["depth_rate"]),
            positive("beam scale", values["beam_scale"]),
            bool(values["fitted"]),
            (axial, lateral),
            None if values["support"] is None else finite("support", values["support"]),
            str(values["reason"]),
        )
    except InputError:
        raise
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"The fitted lens is damaged ({error}). Fit the PSF again.") from None
    used = model.microscope().optics
    if used.na * model.pupil.fill >= used.immersion_index or math.hypot(*phase) > 50:
        raise InputError("The fitted lens has a pupil that no objective has. Fit the PSF again.")
    if max(axial, lateral, 1 / axial, 1 / lateral) > _MOST_STRETCH:
        raise InputError("The fitted lens has a size that no fit gives. Fit the PSF again.")
    return model
