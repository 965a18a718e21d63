"""Out-of-focus light, solved for on a coarse grid that has room for the whole PSF.

On the fine grid's thin margin the haze wraps round, and none arrives from farther out. That error
is smooth, so a coarse solution gives it, and it is taken as a known background.

The coarse solution is also the start. ADMM moves the unmeasured margin very slowly, so any light
that a guess puts there stays, and the frame pays for its haze with negative values.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
from scipy import ndimage, sparse

from ..model.cells import binned, coverage, enlarged
from ..model.convolution import Convolution
from ..model.grid import Grid, Shape, fast_length
from ..model.operator import Crop, Gain
from .richardson_lucy import richardson_lucy

# A deeper cone is slower to undo. On PSFs of 25 to 80 planes, more gained about 0.1 dB.
_ITERATIONS_FOR_A_PLANE, _ITERATIONS = 2, (50, 200)
_LOWEST_SIGMAS = (1.5, 4, 4)  # in cells; from 0.4 dB lost on flat cells to 0.15 gained on spots
_ERROR_SIGMAS = (1, 2, 2)  # with less, tiles agree less well


@dataclass(frozen=True)
class Haze:
    scene: np.ndarray  # smooth, on the fine grid
    background: np.ndarray  # in the frame: the true blur's light less the periodic blur's


@dataclass(frozen=True)
class CoarseScene:
    """The solution for a frame, or for so much of it that its tiles can share it."""

    cell: Shape
    kernel: np.ndarray
    scene: np.ndarray  # on a periodic grid with a wide margin
    blurred: np.ndarray  # on the same
    origin: Shape  # in voxels: where the part that is being restored begins

    def at(self, origin: Shape) -> CoarseScene:
        return replace(self, origin=tuple(np.add(self.origin, origin).tolist()))

    def haze(self, frame: Shape, shape: Shape) -> Haze:
        """For a part with the shape `frame`, on a fine grid of this shape in whole cells."""
        cell, thin = self.cell, Grid(tuple(np.floor_divide(shape, self.cell).tolist()))
        counts = [-(-n // size) for n, size in zip(frame, cell, strict=True)]
        # The fine grid holds the frame, and half of its margin on each side.
        ends = [(n + cells + 1) // 2 for n, cells in zip(counts, thin.shape, strict=True)]
        places = [np.r_[:end, end - n : 0] for end, n in zip(ends, thin.shape, strict=True)]
        near = self._cells(self.scene, places)
        wrapped = Convolution.of(self.kernel, thin).forward(near)[tuple(map(slice, counts))]
        background = self._cells(self.blurred, list(map(np.arange, counts))) - wrapped
        return Haze(enlarged(near, cell, shape, periodic=True), enlarged(background, cell, frame))

    def _cells(self, values: np.ndarray, places: Sequence[np.ndarray]) -> np.ndarray:
        """The part's own, which may lie between those of the solution."""
        for axis, (at, origin, size) in enumerate(zip(places, self.origin, self.cell, strict=True)):
            low, high = (values.take(at + origin // size + k, axis, mode="wrap") for k in (0, 1))
            values = low + np.float32(origin % size / size) * (high - low)
        return values


def coarse_scenes(
    light: np.ndarray, frame: Shape, psf: np.ndarray, shape: Shape, cell: Shape
) -> Iterator[CoarseScene | None]:
    """None after each iteration, and then the solution. `light` is the `binned` frame.

    `shape` is the fine grid's, in whole cells. An axis without a margin is periodic.
    """
    covered = coverage(frame, cell)
    means = light / covered
    pedestal = max(-float(means.min()), 0.0)  # Richardson-Lucy takes no negative values
    kernel = _coarse_kernel(psf, cell).clip(0)
    kernel /= kernel.sum()
    wide = [fast_length(n + k // 2 + 1) for n, k in zip(light.shape, kernel.shape, strict=True)]
    sizes = zip(frame, shape, np.floor_divide(shape, cell).tolist(), wide, strict=True)
    grid = Grid(tuple(cells if n == fine else max(cells, room) for n, fine, cells, room in sizes))
    blur = Convolution.of(kernel, grid)
    instrument = Gain(covered) @ Crop(grid.shape, light.shape) @ blur
    steps = richardson_lucy(instrument, covered * (means + pedestal))
    for _ in islice(steps, np.clip(_ITERATIONS_FOR_A_PLANE * len(psf), *_ITERATIONS)):
        yield None
    scene = next(steps) - pedestal
    yield CoarseScene(cell, kernel, scene, blur.forward(scene), (0,) * len(cell))


def cell_count(frame: Shape, psf: np.ndarray, cell: Shape) -> int:
    """About as many as the coarse grid has."""
    sizes = zip(frame, psf.shape, cell, strict=True)
    return math.prod(fast_length((n + k // 2) // size + 3) for n, k, size in sizes)


def estimate_haze(observed: np.ndarray, psf: np.ndarray, shape: Shape, cell: Shape) -> Haze:
    """From this frame alone."""
    steps = coarse_scenes(binned(observed, cell), observed.shape, psf, shape, cell)
    return next(filter(None, steps)).haze(observed.shape, shape)


def with_lowest_frequencies(image: np.ndarray, light: np.ndarray, cell: Shape) -> np.ndarray:
    """`image` with the lowest frequencies of the coarse solution, whose cells hold `light`.

    A widefield PSF hardly passes them, so on the thin grid they follow the prior and the margin:
    the first and last planes would glow, and a tile would differ from the whole frame.
    """
    return image + _smoothed(light - binned(image, cell), _LOWEST_SIGMAS, cell, image.shape)


def smooth_part(excess: np.ndarray, cell: Shape) -> np.ndarray:
    """Of a residual: what an error of the haze would leave."""
    return _smoothed(binned(excess, cell), _ERROR_SIGMAS, cell, excess.shape)


def _smoothed(cells: np.ndarray, sigmas: Sequence[float], cell: Shape, shape: Shape) -> np.ndarray:
    total, covered = (ndimage.gaussian_filter(x, sigmas) for x in (cells, coverage(shape, cell)))
    return enlarged(total / covered, cell, shape)


def _coarse_kernel(psf: np.ndarray, cell: Shape) -> np.ndarray:
    """The light in each cell from a point in the middle of the central one."""
    kernel = psf.astype(np.float32)
    for n, size in zip(psf.shape, cell, strict=True):
        reach = -(-(n // 2) // size)
        distance = abs(np.arange(n) - n // 2 - size * np.arange(-reach, reach + 1)[:, None])
        shares = sparse.csr_array(np.clip((size + 1) / 2 - distance, 0, 1, dtype="f4"))
        # A dense product would wake BLAS's threads, which then spin on the solver's cores.
        kernel = (shares @ kernel.reshape(n, -1)).T.reshape(*kernel.shape[1:], -1)
    return kernel
