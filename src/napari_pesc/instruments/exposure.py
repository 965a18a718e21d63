"""A microscope's frame with its forward model, which the default and the other methods share."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..calibrate.calibration import Calibration, Settings
from ..model.convolution import Convolution
from ..model.depth import DepthVarying
from ..model.grid import Grid, Shape
from ..model.operator import Crop, Gain, Mask, Operator
from ..solve.admm import norm


@dataclass(frozen=True)
class Exposure:
    """One frame in the solver's units: (image - offset) / sigma, so the noise is about 1."""

    observed: np.ndarray  # float32 and finite; unmeasured pixels hold a fill from their neighbours
    precision: np.ndarray  # float32, 1 / variance of each pixel; 0 where nothing was measured
    psf: np.ndarray  # sums to 1, with as many axes as `observed`; that of the middle depth
    spacing: tuple[float, ...]  # relative voxel sizes; the smallest is 1
    settings: Settings
    calibration: Calibration
    saturated: np.ndarray | None = None  # clipped pixels, which have no precision
    gain: np.ndarray | None = None  # float32, positive: a factor on the blurred scene, broadcast
    psf_at: Callable[[float], np.ndarray] | None = None  # by plane, if the PSF varies with depth
    grid_shape: Shape | None = None  # if the light from beyond that grid is already subtracted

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
        if self.grid_shape is not None:
            return Grid(self.grid_shape, settings.workers)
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

    def _sensor(self, grid: Grid) -> Operator:
        shape = self.observed.shape
        crop = Crop(grid.shape, shape)
        return crop if self.gain is None else Gain(self.gain, shape) @ crop

    def operator(self, grid: Grid) -> Operator:
        """A = Gain Crop Blur: the forward model, from a scene on this grid to the frame."""
        return self._sensor(grid) @ self.blur(grid)

    @cached_property
    def detector(self) -> Operator:
        """From the blurred scene on `grid` to the expected frame, zero where it is unmeasured."""
        return Mask(self.measured) @ self._sensor(self.grid)

    @cached_property
    def instrument(self) -> Operator:
        """The forward model on `grid`, zero where the frame is unmeasured."""
        return Mask(self.measured) @ self.operator(self.grid)

    @property
    def flat_fielded(self) -> np.ndarray:
        return self.observed if self.gain is None else self.observed / self.gain

    def with_psf(self, changed: Callable[[np.ndarray], np.ndarray]) -> Exposure:
        """With the PSF of every depth changed so."""
        at = self.psf_at
        psf_at = None if at is None else lambda plane: changed(at(plane))
        return replace(self, psf=changed(self.psf), psf_at=psf_at)

    def window(self, region: tuple[slice, ...]) -> Exposure:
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
