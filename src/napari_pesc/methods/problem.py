"""What goes into a method and what comes out of it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..calibrate.calibration import Calibration, Settings
from ..model.convolution import Convolution
from ..model.depth import DepthVarying
from ..model.grid import Grid
from ..model.operator import Crop, Gain, Mask, Operator
from ..solve.admm import norm


@dataclass(frozen=True)
class Problem:
    """One frame in the solver's units: (image - offset) / sigma, so the noise is about 1."""

    observed: np.ndarray  # float32 and finite; unmeasured pixels hold a fill from their neighbours
    precision: np.ndarray  # float32, 1 / variance of each pixel; 0 where nothing was measured
    psf: np.ndarray  # sums to 1, with as many axes as `observed`; that of the middle depth
    spacing: tuple[float, ...]  # relative voxel sizes; the smallest is 1
    settings: Settings
    calibration: Calibration
    saturated: np.ndarray | None = None  # unmeasured pixels where the truth is at least as high
    gain: np.ndarray | None = None  # float32, positive: a factor on the blurred scene, broadcast
    psf_at: Callable[[float], np.ndarray] | None = None  # by plane, if the PSF varies with depth

    @property
    def frame(self) -> tuple[slice, ...]:
        return tuple(map(slice, self.observed.shape))

    @cached_property
    def measured(self) -> np.ndarray:
        return self.precision > 0

    @cached_property
    def grid(self) -> Grid:
        """With room for all the scene that can send light into the frame."""
        settings = self.settings
        return Grid.around(self.observed.shape, self.psf.shape, settings.boundary, settings.workers)

    @property
    def scene(self) -> list[range] | None:
        """That scene's place along each axis of `grid`, or None for the whole of it."""
        sizes = zip(self.observed.shape, self.psf.shape, strict=True)
        ranges = [range(k // 2 + 1 - k, n + k // 2) for n, k in sizes]
        return ranges if self.settings.boundary == "open" else None

    def blur(self, grid: Grid) -> Operator:
        if self.psf_at is None:
            return Convolution.of(self.psf, grid)
        return DepthVarying.of(self.psf_at, len(self.observed), grid)

    @cached_property
    def detector(self) -> Operator:
        """From the blurred scene on `grid` to the expected frame, zero where it is unmeasured."""
        shape = self.observed.shape
        crop: Operator = Crop(self.grid.shape, shape)
        return Mask(self.measured) @ (crop if self.gain is None else Gain(self.gain, shape) @ crop)

    @cached_property
    def instrument(self) -> Operator:
        """The whole forward model, from a scene on `grid`."""
        return self.detector @ self.blur(self.grid)

    @property
    def flat_fielded(self) -> np.ndarray:
        return self.observed if self.gain is None else self.observed / self.gain

    def window(self, region: tuple[slice, ...]) -> Problem:
        """A part of the frame, under the PSF of the middle depth."""
        arrays = {
            name: getattr(self, name) for name in ("observed", "precision", "saturated", "gain")
        }
        shape = self.observed.shape
        parts: dict[str, Any] = {
            k: np.broadcast_to(a, shape)[region] for k, a in arrays.items() if a is not None
        }
        whole = parts["observed"].shape == shape
        settings = self.settings if whole else replace(self.settings, boundary="open")
        return replace(self, settings=settings, psf_at=None, **parts)

    def mean_misfit(self, expected: np.ndarray) -> float:
        squares = self.precision * np.square(self.observed - expected)
        return float(squares.sum(dtype=np.float64)) / max(1, int(self.measured.sum()))

    def change(self, scene: np.ndarray, previous: np.ndarray) -> float:
        return norm(scene[self.frame] - previous[self.frame]) / (norm(scene[self.frame]) or 1.0)


@dataclass(frozen=True)
class Iterate:
    """The state of a method after one iteration."""

    image: Callable[[], np.ndarray]  # of the frame's shape; valid until the next iteration
    misfit: float  # mean squared residual over the noise variance: about 1 for a good fit
    cost: float  # the cost of the estimate, for each pixel
    change: float  # the relative size of this iteration's step
    progress: float  # a guess at the share of the run that is done, from 0 to 1
    converged: bool
    notes: tuple[str, ...] = ()  # sentences on what was corrected in this frame
