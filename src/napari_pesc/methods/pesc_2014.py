"""Algorithm 1 of the paper: sweeps over the hyperplanes, each followed by the epigraph."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator, Sequence
from itertools import islice, pairwise

import numpy as np

from .._errors import InputError, PescWarning
from ..calibrate.calibration import Settings
from ..instruments.exposure import Exposure
from ..model.likelihood import Misfit
from ..paper.epigraph import Epigraph
from ..paper.sets import LevelSet
from ..priors import Cost, resolve
from ..solve.loop import Iterate
from ..solve.margin import extend
from ._risk import best_count, typical_crop

MAX_ROUNDS = 100


def run(exposure: Exposure) -> Iterator[Iterate]:
    settings, planned = exposure.settings, exposure.calibration.iterations or 1
    if exposure.observed.size * exposure.psf.size > 5e10:
        warnings.warn(
            "pesc-2014 visits the whole PSF for each pixel, so one round on this image will take "
            'a minute or more. Crop the image or the PSF, or use method="pesc".',
            PescWarning,
            stacklevel=2,
        )
    limit = min(planned, settings.max_iterations or planned)
    for k, ((previous, _), (scene, cost)) in enumerate(
        islice(pairwise(rounds(exposure, settings.strength)), limit), 1
    ):
        misfit, change = (
            exposure.mean_misfit(exposure.instrument.forward(scene)),
            exposure.change(scene, previous),
        )
        yield Iterate(scene[exposure.frame].copy, misfit, cost, change, k / limit, k == planned)


def cost_of(settings: Settings) -> str | Cost:
    return "tv-anisotropic" if settings.cost == "auto" else settings.cost


def rounds(exposure: Exposure, strength: float = 1.0) -> Iterator[tuple[np.ndarray, float]]:
    """The scene and its cost for each pixel, from v = z on.

    A `strength` under 1 shortens the step to the epigraph, and one over 1 repeats it.
    """
    settings = exposure.settings
    cost = resolve(cost_of(settings))
    epigraph = Epigraph(cost, spacing=exposure.spacing, boundary=settings.boundary)
    sweeps = Sweeps(exposure)
    v = sweeps.from_grid(extend(exposure.flat_fielded, exposure.grid.shape))
    repeats = min(math.ceil(strength), 100)
    while True:
        yield sweeps.to_grid(v), epigraph.height(v) / exposure.observed.size
        sweeps.project(v)
        for _ in range(repeats):
            # One supporting hyperplane: a second undoes its smoothing, and the rounds diverge.
            w = LevelSet().project(epigraph.project_by_hyperplanes(v, max_steps=1).point).w
            v += min(strength / repeats, 1) * (w - v)
        if settings.nonnegative:
            np.maximum(v, 0, out=v)


class Sweeps:
    """The sets C_i of all measured pixels, on the scene that can send light into the frame."""

    def __init__(self, exposure: Exposure) -> None:
        grid, psf = exposure.grid, exposure.psf
        if psf.ndim > 3 or exposure.psf_at is not None:
            raise InputError(
                "pesc-2014 takes one PSF for all depths, of up to three axes. "
                'Give it as an array, or use method="pesc".'
            )
        self._grid_shape, shape = grid.shape, exposure.observed.shape
        # The scene starts where the first pixel's window does.
        first = [k // 2 + 1 - k for k in psf.shape]
        sizes = [len(inside) for inside in exposure.scene] if exposure.scene else shape
        self._index = np.ix_(
            *[(a + np.arange(n)) % m for a, n, m in zip(first, sizes, grid.shape, strict=True)]
        )
        # A PSF that is larger than a periodic image wraps onto itself.
        normal = np.zeros(np.minimum(psf.shape, sizes))
        folded = [np.arange(k) % n for k, n in zip(psf.shape, sizes, strict=True)]
        np.add.at(normal, np.ix_(*folded), np.flip(psf))
        misfit = Misfit(exposure.observed, exposure.precision).before(exposure.gain)
        sigma = 1 / np.sqrt(np.where(exposure.measured, misfit.precision, 1))
        epsilon = np.where(exposure.measured, exposure.settings.slab * sigma, -1)
        self._sets = [
            _three_axes(np.array(a, float, order="C")) for a in (misfit.observed, epsilon, normal)
        ]

    def from_grid(self, scene: np.ndarray) -> np.ndarray:
        return np.array(scene[self._index], np.float64, order="C")

    def to_grid(self, v: np.ndarray) -> np.ndarray:
        scene = np.zeros(self._grid_shape, np.float32)
        scene[self._index] = v
        return scene

    def project(self, v: np.ndarray) -> None:
        """One raster sweep, in place."""
        from ..kernels.sweep import sweep

        sweep(_three_axes(v), *self._sets)


def _three_axes(array: np.ndarray) -> np.ndarray:
    return array.reshape((1,) * (3 - array.ndim) + array.shape)


def choose_rounds(exposures: Sequence[Exposure]) -> int:
    """The number with the least estimated error."""
    psf = exposures[0].psf
    # A projection moves the middle pixel by this many times the residual: under 3 for a Gaussian.
    if abs(psf).max() / np.sum(psf**2) > 4:
        warnings.warn(
            "pesc-2014 overshoots with a PSF that has a sharp core in a wide haze, as this one "
            'has, and its result may be worse than the input. Use method="pesc".',
            PescWarning,
            stacklevel=2,
        )
    crop = typical_crop(exposures, 256**2 if exposures[0].observed.ndim < 3 else 24**3, faint=1e-3)

    def blurred(exposure: Exposure) -> Iterator[np.ndarray]:
        return (exposure.instrument.forward(scene) for scene, _ in rounds(exposure))

    count = best_count(blurred, crop, MAX_ROUNDS)
    if not count and not crop.settings.slab:
        warnings.warn(
            "This image is too noisy for the hyperplanes of pesc-2014: one round already adds "
            'more noise than it removes blur. Give slab=2 for hyperslabs, or use method="pesc".',
            PescWarning,
            stacklevel=2,
        )
    return max(1, count)
