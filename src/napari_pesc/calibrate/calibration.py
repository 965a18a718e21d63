"""What the user chose for a channel, and what was measured on it."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from ..model.noise import CameraNoise, Noise
from ..model.noise_spectrum import NoiseSpectrum
from ..priors import name_of
from ..priors.protocol import Cost
from ..psf._model import PsfModel
from ..solve.haze import CoarseScene
from .camera import CameraMaps
from .caution import Caution
from .lamp import DARK_PLANE, Lamp, can_tell, cell_means, estimate
from .spectrum import Spectrum

Boundary = Literal["open", "periodic"]
CORRECTIONS = (
    "flicker",
    "bleaching",
    "hot-pixels",
    "blank-regions",
    "saturation",
    "psf-error",
    "stripes",
)


@dataclass(frozen=True)
class Settings:
    """The user's choices, already checked. None leaves a choice to the data."""

    method: str = "pesc"
    cost: str | Cost = "auto"
    boundary: Boundary = "open"
    offset: float | None = None
    noise: Noise | None = None
    strength: float = 1.0
    nonnegative: bool | None = None
    slab: float = 0.0  # "pesc-2014": half-width of the hyperslabs in noise sigmas; 0 is hyperplanes
    spacing: tuple[float, ...] | None = None  # one entry for each axis of the frame
    max_iterations: int | None = None
    workers: int = 1
    uncorrected: tuple[str, ...] = ()  # those of CORRECTIONS that are switched off
    camera: CameraMaps = field(default_factory=CameraMaps)
    # The run sets these for each block.
    lamp: Lamp | None = None
    coarse: CoarseScene | None = None
    tiled: bool = False
    stepwise: bool = True  # whether images may be asked for before the last iteration

    @property
    def is_default(self) -> bool:
        """Whether this is the default method with its own choice of cost."""
        return self.method == "pesc" and isinstance(self.cost, str) and self.cost == "auto"

    @property
    def purpose(self) -> str:
        """The settings that a level is chosen for."""
        cost = self.cost
        # The default repr holds an address, which differs from run to run.
        described = name_of(cost) if type(cost).__repr__ is object.__repr__ else repr(cost)
        return f"{self.method}, cost {described}, slab {self.slab:g}"

    def relative_spacing(self, ndim: int) -> tuple[float, ...]:
        spacing = self.spacing or (1.0,) * ndim
        return tuple(size / min(spacing) for size in spacing)

    def at(self, origin: tuple[int, ...] | None, shape: tuple[int, ...]) -> Settings:
        """With the maps, gains and haze cut to a part of the frame."""
        origin = origin or (0,) * len(shape)
        lamp = self.lamp and self.lamp.at(origin[0], shape[0])
        coarse = self.coarse and self.coarse.at(origin)
        return replace(self, camera=self.camera.at(origin, shape), lamp=lamp, coarse=coarse)

    def with_lamp_of(
        self, sample: np.ndarray, psf: np.ndarray, mask: float | None, offset: float
    ) -> Settings:
        """With the gains that a sample shows by itself."""
        if not can_tell(sample.shape, psf, self.uncorrected):
            return self
        light = cell_means(sample, mask) - offset
        return replace(self, lamp=estimate(light, sample.shape, psf, self.uncorrected))

    def gain(self) -> np.ndarray | None:
        """The flat field times the lamp. Planes that were too dark to use have 1."""
        if self.lamp is None:
            return self.camera.flat
        planes = np.where(self.lamp.gains > DARK_PLANE, self.lamp.gains, 1)[:, None, None]
        return planes if self.camera.flat is None else planes * self.camera.flat


@dataclass(frozen=True)
class Calibration:
    """All that is chosen from the data. One serves every tile and time point of a channel."""

    noise: Noise
    offset: float
    nonnegative: bool
    saturation: float | None  # pixels at this value were clipped by the detector
    sigma: float  # the typical standard deviation of the noise: the solver's unit of intensity
    spectrum: Spectrum  # in units of sigma^2
    brightness: float = 0.0  # the mean above the offset, in sigmas
    unevenness: float = 1.0  # of the noise: its mean variance times its mean precision
    least_variance: float = 1.0  # that any pixel is credited with, in units of sigma^2
    mismatch: float = 0.0  # the evidence in the spectrum that the PSF is too wide
    rise: float = 0.0  # of the spectrum under this PSF; above 0 the PSF is too wide
    sparseness: float = 1.0  # how few and bright the details are
    correlated: bool = False  # neighbouring pixels share their noise: see `noise_spectrum`
    step: float = 0.0  # between grey levels, or 0 if they are not evenly spaced
    mask: float | None = None  # regions of this value were blanked afterwards, and stay as they are
    mask_edge: int = 0  # pixels around those regions that were interpolated towards that value
    psf_model: PsfModel | None = None  # None for a PSF that was given as an array
    # The rest is chosen for one method and cost, before `strength`, and is wrong for any other.
    chosen_for: str = ""
    cost: str = ""  # the cost's name, for reports
    cost_weight: float | None = None  # against the misfit: for a named cost, and for "ftl"
    iterations: int | None = None  # for the methods that smooth by stopping early
    caution: Caution = field(default_factory=Caution)  # for the default
    wiener_error: float | None = None  # in sigma^2: the unit of the learned weights
    # Measured like `noise`, and last only so that the other fields keep their positions.
    noise_spectrum: NoiseSpectrum | None = None  # None for white noise

    @property
    def level(self) -> float:
        """How much is smoothed, as one number for reports. Only runs of one method compare."""
        if self.cost_weight is not None:
            return self.cost_weight
        return 1 / (self.iterations or self.wiener_error or 1.0)

    def variance_line(self) -> tuple[float, float, float] | None:
        """For photon noise the slope, intercept and floor of the variance, in solver units."""
        if not isinstance(noise := self.noise, CameraNoise):
            return None
        slope, zero = noise.gain / self.sigma, (noise.offset - self.offset) / self.sigma
        return slope, (noise.read_noise / self.sigma) ** 2 - slope * zero, self.least_variance
