"""The numbers that the fit adjusts, and the kernels that they give."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from ...psf._diffraction import COARSE_PUPIL
from ...psf._imaging import Microscope
from ...psf._pupil import Pupil, ansi_index, orders
from .model import LensModel

_PHASE_ORDER, _SPHERICAL_ORDER, _AMPLITUDE_ORDER = 5, 8, 2  # the highest radial orders
_REACH = 4  # depths of field: farther haze is smooth, and the whitening removes it
_RADIUS = 14  # periods of the cut-off, which hold the cone over that reach
_TAPER = 0.35  # of the window's half-width


@dataclass(frozen=True)
class Unknown:
    name: str
    group: str  # those of a group are kept or dropped together, such as the two comas
    spread: float  # the standard deviation among real microscopes
    step: float  # small enough for a finite difference
    stage: int = 0  # from which it is fitted: the large and common faults come first
    low: float = -math.inf
    high: float = math.inf
    usual: float = 0.0
    held: bool = False  # until the parts of the image agree on it: a specimen can imitate it


# The specimen's finest structures have a size of their own. Without these, the fit would bend the
# lens to make the scene sparser. They describe a Student-shaped blur: its variance along z and
# sideways, in squared periods of the cut-off, the weight of its tails, and its orientation.
GRAIN = [
    Unknown("grain z", "scene", 1, 0.004, low=0, high=1.5),
    Unknown("grain xy", "scene", 1, 0.004, low=0, high=1),
    Unknown("grain tails", "scene", 1, 0.05, low=0.02, high=2, usual=0.02),
    *(Unknown(f"grain lean {axis}", "scene", 0.5, 0.03, 0, -2, 2) for axis in "yx"),
    *(Unknown(f"grain stretch {way}", "scene", 0.3, 0.03, 0, -0.7, 0.7) for way in "+x"),
]
# Free, so that an aberration that moves the focus need not wait for the scene to follow.
_SHIFTS = [Unknown(f"shift {axis}", "scene", 1, 0.02) for axis in "zyx"]
# Logarithms of `LensModel.stretch`. A forgotten magnifier of 1.6 or binning of 2 is within them.
STRETCHES = ["stretch z", "stretch xy"]


def _pupil_unknowns(stack: bool, mismatch: bool) -> list[Unknown]:
    unknowns = []
    for index in range(3, ansi_index(_SPHERICAL_ORDER, 0) + 1):
        n, m = orders(index)
        name, group = f"phase {index}", f"phase {n} {abs(m)}"
        # In one plane an even term has no sign, and blurs just as a thicker specimen does.
        if (n, m) == (2, 0) or not (stack or n == 3):
            continue
        if (n, m) == (4, 0):
            unknowns.append(Unknown(name, group, 0.2 if mismatch else 0.5, 0.03))
        elif n <= 3 and abs(m) <= 2:
            unknowns.append(Unknown(name, group, 0.25, 0.03, held=True))
        elif n <= _PHASE_ORDER or m == 0:
            unknowns.append(Unknown(name, group, 0.15 if m == 0 else 0.08, 0.03, stage=2))
    unknowns.append(Unknown("fill", "fill", 0.07, -0.005, low=0.5, high=1, usual=1.0))
    for index in range(1, ansi_index(_AMPLITUDE_ORDER, _AMPLITUDE_ORDER) + 1) if stack else ():
        n, m = orders(index)
        spread, stage = (0.1, 0) if n == 1 else (0.05, 2)
        unknown = Unknown(
            f"amplitude {index}", f"amplitude {n} {abs(m)}", spread, 0.02, stage, held=n == 1
        )
        unknowns.append(unknown)
    return unknowns


class Unknowns:
    """Values are an array in the order of `all`. The depth is that of the crops' middle."""

    def __init__(self, textbook: LensModel, steps: np.ndarray, planes: int, middle: float) -> None:
        self.textbook, self.steps, self.middle = textbook, steps, middle
        self.microscope = microscope = textbook.microscope()
        optics, stated = microscope.optics, textbook.description
        self.stack = len(textbook.shape) == 3
        self.mismatch = self.stack and optics.sample_index != optics.immersion_index
        self.rate = 1 / microscope.lens(0).focal_shift()
        self.all = [*GRAIN, *_SHIFTS[0 if self.stack else 1 :]]
        if self.mismatch and stated.depth is None:
            sign = {None: 0, False: 1, True: -1}[stated.towards_coverslip]
            low, high = (0 if sign > 0 else -math.inf), (0 if sign < 0 else math.inf)
            step = 0.03 / self.radians_per_depth()
            self.all.append(Unknown("depth", "depth", 100 * step, step, 0, low, high))
            # Geometry gives the rate if the stated indices are right, which they seldom are.
            self.all.append(Unknown("rate", "rate", 1, step / 4, 0, -2, 2, self.rate))
        if optics.modality == "sted" or (optics.modality == "light-sheet" and self.stack):
            self.all.append(Unknown("beam", "beam", 0.7, 0.03, 0, -1.5, 1.5))
        for name in STRETCHES[0 if self.stack else 1 :]:
            self.all.append(Unknown(name, name, 0.15, -0.01, low=-0.9, high=0.7))
        self.all += _pupil_unknowns(self.stack, self.mismatch)
        self.index = {unknown.name: index for index, unknown in enumerate(self.all)}
        self.knots = [0.0]
        if self.mismatch and planes > 1:
            self.knots = list(0.45 * planes * steps[0] * np.array([-1, 0, 1]))

        halves = np.array(microscope.natural_shape(steps, 0)) // 2 * steps
        reach = _REACH * microscope.depth_of_field * (1.25 if self.mismatch else 1)
        field = np.multiply(textbook.shape, textbook.spacing)[-2:]  # a small one holds no wide cone
        radii = np.minimum(_RADIUS * microscope.period, 0.35 * field)
        halves = np.minimum(halves * 1.2, [reach, *radii])
        sizes = np.maximum(2 * np.rint(halves / steps).astype(int), 9)
        sizes[0] = min(sizes[0], 2 * planes + 3) if self.stack else 1
        self.window = tuple(fft.next_fast_len(int(size), True) for size in sizes)
        ramps = [(1 - np.abs(np.arange(w) - w // 2) / (w // 2 + 1)) / _TAPER for w in self.window]
        ramps = [np.sin(np.pi / 2 * np.minimum(ramp, 1)) ** 2 for ramp in ramps]
        self._taper = np.asarray(math.prod(np.ix_(*ramps)), np.float32)
        fz, fy = (fft.fftfreq(self.window[axis], steps[axis]) for axis in (0, 1))
        frequencies = np.ix_(fz, fy, fft.rfftfreq(self.window[2], steps[2]))
        self._scales = microscope.depth_of_field, microscope.period, microscope.period
        self.ramps = {  # times a spectrum, its derivative by a shift
            self.index[name]: (2j * np.pi * scale * along).astype(np.complex64)
            for axis, scale, along in zip("zyx", self._scales, frequencies, strict=True)
            if (name := f"shift {axis}") in self.index
        }
        # A point between voxels is shared among them, which on average blurs it as a tent does.
        tents = (np.sinc(along * step) ** 2 for along, step in zip(frequencies, steps, strict=True))
        self._tent = np.asarray(math.prod(tents), np.float32)
        period = microscope.period / math.sqrt(1 + optics.saturation_factor)
        self._frequencies = [  # scaled so that exp(-variance * square) is a Gaussian's spectrum
            (math.sqrt(2) * np.pi * length * along).astype(np.float32)
            for along, length in zip(
                frequencies, (microscope.depth_of_field, period, period), strict=True
            )
        ]

    def column(self, field: str) -> np.ndarray:
        return np.array([getattr(unknown, field) for unknown in self.all])

    def restricted(self, values: np.ndarray, kept: np.ndarray) -> np.ndarray:
        """With all but those `kept` as the textbook has them."""
        values = np.where(kept, values, self.column("usual"))
        if "depth" in self.index and not kept[self.index["depth"]]:
            values[self.index["rate"]] = 0
        return values

    def radians_per_depth(self) -> float:
        """The root mean square of the aberration that a micrometre of depth brings."""
        optics = self.microscope.optics
        ni, ns = optics.immersion_index, optics.sample_index
        squares = np.linspace(0, min(optics.na, ns) ** 2, 64, endpoint=False)
        path = np.sqrt(ns**2 - squares) - np.sqrt(ni**2 - squares) / self.rate
        return max(2 * math.pi / optics.wavelength * float(path.std()), 1e-3)

    def model(self, values: np.ndarray) -> LensModel:
        named = dict(zip(self.index, values.tolist(), strict=True))

        def series(kind: str) -> tuple[float, ...]:
            last = ansi_index(_SPHERICAL_ORDER, 0)
            terms = [named.get(f"{kind} {index}", 0.0) for index in range(last + 1)]
            return tuple(np.trim_zeros(terms, "b"))

        model = replace(
            self.textbook,
            pupil=Pupil(series("phase"), series("amplitude"), named["fill"]),
            beam_scale=math.exp(named.get("beam", 0.0)),
            stretch=(math.exp(named.get("stretch z", 0.0)), math.exp(named["stretch xy"])),
            fitted=True,
        )
        if named.get("depth"):
            first = named["depth"] - named["rate"] * self.middle
            return replace(model, depth=first, depth_rate=named["rate"])
        return model

    def lens_spectrum(self, values: np.ndarray, knot: float) -> np.ndarray:
        """Of the PSF at this distance from the crops' middle, faded out within the window."""
        named = dict(zip(self.index, values.tolist(), strict=True))
        model = self.model(values)
        depth = model.depth + model.depth_rate * (self.middle + knot)
        if "depth" in named:
            depth = named["depth"] + named["rate"] * knot
        microscope = Microscope(model.microscope().optics, model.pupil, COARSE_PUPIL)
        centre = np.array([named.get(f"shift {axis}", 0.0) for axis in "zyx"]) * self._scales
        steps = model.true_steps(self.steps)
        return fft.rfftn(microscope.on_voxels(steps, self.window, depth, centre) * self._taper)

    def grain_spectrum(self, values: np.ndarray) -> np.ndarray:
        axial, lateral, tails, lean_y, lean_x, upright, diagonal = values[: len(GRAIN)].tolist()
        z, y, x = self._frequencies
        sideways = (1 - upright) * y**2 + (1 + upright) * x**2 + 2 * diagonal * y * x
        squares = axial * (z + (lean_y * y + lean_x * x)) ** 2 + lateral * np.maximum(sideways, 0)
        return np.exp(np.log1p(tails * squares) / -tails) / self._tent
