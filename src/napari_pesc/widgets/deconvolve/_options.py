"""The Deconvolve widget's Advanced section."""

from __future__ import annotations

import math
from typing import Any

from magicgui.widgets import FloatSpinBox, Slider
from psygnal import Signal

from ...methods.frame import METHODS
from ...model.noise import CameraNoise, GaussianNoise, Noise, RicianNoise
from ...priors import COSTS
from ..common._numbers import one_number, voxel_size
from ..common._parts import Fold, choice, form, in_words, row, text

_NOTCHES = 20  # of the strength slider, for a factor of ten
_METHODS = {
    "pesc": "PESC",
    "pesc-2014": "PESC as printed (2014)",
    "ftl": "FTL (wavelets)",
    "richardson-lucy": "Richardson-Lucy",
}
_COSTS = {
    "auto": "automatic",
    "tv": "total variation",
    "tv-anisotropic": "anisotropic TV",
    "fv": "filtered variation",
}
_NOISES = {"estimated": "", "Gaussian": "gaussian", "camera": "camera", "Rician (MRI)": "rician"}
_MODELS = {"gaussian": GaussianNoise, "camera": CameraNoise, "rician": RicianNoise}


class Options:
    """The fields, under `fold`. An empty or automatic one leaves the choice to the data."""

    changed = Signal()

    def __init__(self) -> None:
        self._mri, self._has_kernel, self._micrometres = False, False, 1.0
        smoothing = "How much noise is smoothed away: below 1 is sharper, above 1 smoother."
        self.strength = FloatSpinBox(
            name="strength",
            label="Strength",
            value=1.0,
            min=0.01,
            max=100,
            step=0.05,
            tooltip=smoothing,
        )
        self.slider = Slider(min=-_NOTCHES, max=_NOTCHES, value=0, readout=False, tooltip=smoothing)
        self.strength.max_width = 96
        self.slider.native.setMinimumWidth(40)
        self.method = choice(
            "method",
            "Method",
            {_METHODS.get(name, name): name for name in METHODS},
            "PESC needs no tuning. The others are here so that you can compare.",
        )
        self.cost = choice(
            "cost",
            "Cost",
            {_COSTS.get(name, name): name for name in ("auto", *COSTS)},
            "What counts as grain, and is smoothed away. By default it is chosen from the image.",
        )
        self.slab = text(
            "slab", "Slab", "0", "How far the result may stray from each pixel, in noise sigmas."
        )
        self.noise = choice(
            "noise",
            "Noise",
            _NOISES,
            "The noise is measured in the image. Give it yourself only if you have calibrated it.",
        )
        self.noise.choices = self._noises
        self._coils = 1  # it has no field, but loaded settings may have it
        self.sigma = text(
            "sigma", "Sigma", "grey levels", "The standard deviation of an empty part of the image."
        )
        self.gain = text(
            "gain", "Gain", "grey levels a photon", "How many grey levels one detected photon adds."
        )
        self.read_noise = text(
            "read_noise", "Read noise", "0", "The standard deviation of a dark frame's grey levels."
        )
        self.offset = text("offset", "Offset", "estimated", "The grey level of no signal at all.")
        self.nonnegative = choice(
            "nonnegative",
            "Below offset",
            {"automatic": "", "forbidden": "yes", "allowed (signed data)": "no"},
            "Whether the result may be darker than no signal, as CT and difference images are.",
        )
        self.boundary = choice(
            "boundary",
            "Borders",
            {"open": "open", "periodic": "periodic"},
            "Open: the specimen goes on outside the frame. Periodic is for simulations that wrap.",
        )
        self.psf_spacing = text(
            "psf_spacing",
            "PSF voxel (µm)",
            "as the image's",
            "The voxel size that the PSF was taken with. It is resampled to the image's.",
        )
        self.max_iterations = text(
            "max_iterations",
            "Iterations",
            "automatic",
            "End each frame after this many rounds, even if it is still improving.",
        )
        self.memory = text(
            "memory",
            "Memory",
            "all that is free",
            "A limit such as 4GB. A larger image is restored piece by piece.",
        )
        fields: list[Any] = [
            *(self.method, self.cost, self.slab),
            *(self.noise, self.sigma, self.gain, self.read_noise, self.offset, self.nonnegative),
            *(self.boundary, self.psf_spacing, self.max_iterations, self.memory),
        ]
        strength = row([self.slider, self.strength], label="Strength", tooltip=smoothing)
        self.fold = Fold("Advanced", form([form([strength, *fields])], labels=False))
        self._defaults = [(field, field.value) for field in (self.strength, *fields)]
        self.slider.changed.connect(self._slide)
        for field in (self.strength, *fields):
            field.changed.connect(self._edited)
        self._lay_out()

    def follow(self, mri: bool, unit: tuple[str, float], has_kernel: bool) -> None:
        """Show the fields that matter for this kind of image and PSF."""
        if (mri, has_kernel) == (self._mri, self._has_kernel):
            return
        self._mri, self._has_kernel, self._micrometres = mri, has_kernel, unit[1]
        self.psf_spacing.label = f"PSF voxel ({unit[0]})"
        with self.changed.blocked():
            self.noise.reset_choices()
        self._lay_out()

    def values(self) -> dict[str, Any]:
        """The keywords of `deconvolve_layer` that differ from their defaults."""
        sizes = voxel_size(self.psf_spacing, self._micrometres) if self._has_kernel else None
        values = {
            "strength": round(self.strength.value, 2),
            "method": self.method.value,
            "cost": self.cost.value if self.method.value.startswith("pesc") else "auto",
            "slab": one_number(self.slab) if self.method.value == "pesc-2014" else None,
            "noise": self._noise(),
            "offset": one_number(self.offset),
            "nonnegative": {"yes": True, "no": False}.get(self.nonnegative.value),
            "boundary": self.boundary.value,
            "psf_spacing": sizes,
            "max_iterations": one_number(self.max_iterations),
            "memory": self.memory.value.strip() or None,
        }
        if (count := values["max_iterations"]) is not None and count.is_integer():
            values["max_iterations"] = int(count)
        usual = {"strength": 1.0, "method": "pesc", "cost": "auto", "boundary": "open"}
        return {name: value for name, value in values.items() if value != usual.get(name)}

    def changes(self) -> list[str]:
        return [in_words(field) for field in self._changed]

    def load(self, options: dict[str, Any]) -> dict[str, Any]:
        """Show these options and the defaults of the others. Returns those that no field holds."""
        shown = {name: value for name, value in options.items() if not isinstance(value, tuple)}
        self._coils = getattr(options.get("noise"), "coils", 1)
        if (noise := shown.pop("noise", None)) is not None:
            kind = next(name for name, model in _MODELS.items() if isinstance(noise, model))
            shown = vars(noise) | shown | {"noise": kind} if kind in self.noise.choices else shown
        if "nonnegative" in shown:
            shown["nonnegative"] = "yes" if shown["nonnegative"] else "no"
        with self.changed.blocked():
            for field, usual in self._defaults:
                field.value = shown.get(field.name, usual)
        self.changed.emit()
        held = self.values()
        return {name: value for name, value in options.items() if name not in held}

    def _noises(self, _: Any = None) -> list[tuple[str, str]]:
        return [entry for entry in _NOISES.items() if not (self._mri and entry[1] == "camera")]

    def _noise(self) -> Noise | None:
        if self.noise.value == "camera":
            gain, offset = one_number(self.gain, needed=True), one_number(self.offset, needed=True)
            return CameraNoise(gain, one_number(self.read_noise) or 0.0, offset)
        if self.noise.value == "rician":
            return RicianNoise(one_number(self.sigma, needed=True), self._coils)
        return GaussianNoise(one_number(self.sigma, needed=True)) if self.noise.value else None

    def _slide(self, notch: int) -> None:
        self.strength.value = round(10 ** (notch / _NOTCHES), 2)

    def _edited(self) -> None:
        self._lay_out()
        self.changed.emit()

    def _lay_out(self) -> None:
        with self.slider.changed.blocked():
            notch = round(_NOTCHES * math.log10(self.strength.value))
            self.slider.value = max(-_NOTCHES, min(_NOTCHES, notch))
        camera = self.noise.value == "camera"
        self.cost.enabled = self.method.value.startswith("pesc")
        self.offset.native.setPlaceholderText("grey levels" if camera else "estimated")
        applies = {
            "slab": self.method.value == "pesc-2014",
            "sigma": self.noise.value in ("gaussian", "rician"),
            "gain": camera,
            "read_noise": camera,
            "psf_spacing": self._has_kernel,
        }
        for name, shown in applies.items():
            getattr(self, name).visible = shown
        # A closed section must not hide that the run is no longer the default one.
        self._changed = [f for f, x in self._defaults if f.value != x and applies.get(f.name, True)]
        count = len(self._changed)
        self.fold.retitle(f"Advanced ({count} changed)" if count else "Advanced")
