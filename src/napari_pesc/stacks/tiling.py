"""Blocks: frames, or tiles of frames with the overlap that the PSF needs."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from .layout import Layout
from .source import Region, shape_of

Shape = tuple[int, ...]

_COST_REACH = 8  # pixels that the cost's filters and local weights look beyond the PSF
_SMALLEST_TILE = 16


@dataclass(frozen=True)
class Block:
    """A part of the image that is restored on its own."""

    number: int
    core: Region  # its own part of the image
    patch: Region  # what it contributes to the result: the core, and a rim towards other tiles
    fade: Shape  # the rim's width
    window: Region  # what it reads; beyond the image's borders, it wraps around

    def pieces(self, shape: Shape) -> Iterator[tuple[Region, Region]]:
        """Regions of the image, each with its place in the window."""
        runs = [list(_runs(part, n)) for part, n in zip(self.window, shape, strict=True)]
        for parts in product(*runs):
            yield tuple(part[0] for part in parts), tuple(part[1] for part in parts)


def _runs(window: slice, size: int) -> Iterator[tuple[slice, slice]]:
    at = window.start
    while at < window.stop:
        length = min(size - at % size, window.stop - at)
        place = at - window.start
        yield slice(at % size, at % size + length), slice(place, place + length)
        at += length


def overlap_for(kernels: Sequence[np.ndarray]) -> Shape:
    """How far beyond its core a tile must read, along each axis of the frame."""
    return tuple(
        max(_reach(kernel, axis) for kernel in kernels) + _COST_REACH
        for axis in range(kernels[0].ndim)
    )


def _reach(kernel: np.ndarray, axis: int) -> int:
    others = tuple(a for a in range(kernel.ndim) if a != axis)
    light, core = np.abs(kernel).sum(others), np.square(kernel).sum(others)
    # A hard-edged blur, such as a box or a trail, has gaps within its pass band. Filling them
    # draws on pixels several of its widths away.
    response = np.abs(np.fft.rfft(core / core.sum(), 8 * core.size))
    if np.max(response - np.minimum.accumulate(response)) > 0.05:
        return 12 * _radius(core, 0.98)
    return max(_radius(light, 0.9), 2 * _radius(core, 0.98))


def _radius(profile: np.ndarray, share: float) -> int:
    distance = np.abs(np.arange(profile.size) - profile.size // 2)
    return int(np.searchsorted(np.bincount(distance, profile).cumsum(), share * profile.sum()))


@dataclass(frozen=True)
class Tiling:
    """How the frames of an image are cut. Shapes have one entry for each axis of the frame."""

    layout: Layout
    tile: Shape
    overlap: Shape
    periodic: bool

    @property
    def tiled(self) -> bool:
        return self.tile != self.layout.frame_shape

    @property
    def block_shape(self) -> Shape:
        """The shape of a block's core, with one entry for each axis of the image."""
        sizes = dict(zip(self.layout.frame_axes, self.tile, strict=True))
        return tuple(sizes.get(axis, 1) for axis in range(len(self.layout.shape)))

    @property
    def counts(self) -> Shape:
        return tuple(-(-n // t) for n, t in zip(self.layout.shape, self.block_shape, strict=True))

    @property
    def window_shape(self) -> Shape:
        """The largest frame that the solver gets."""
        if not self.tiled:
            return self.tile
        sizes = zip(self.layout.frame_shape, self.tile, self.overlap, strict=True)
        if self.periodic:
            return tuple(t + 2 * h for _, t, h in sizes)
        return tuple(min(n, t + h if 2 * t >= n else t + 2 * h) for n, t, h in sizes)

    @property
    def work(self) -> float:
        """The voxels restored for each voxel of the result."""
        sizes = zip(self.layout.frame_shape, self.tile, self.overlap, strict=True)
        return math.prod(1 + 2 * h * (-(-n // t) - 1) / n for n, t, h in sizes)

    def cores(self, region: Region) -> list[list[slice]]:
        """The parts into which each axis of a region is cut."""
        return [
            [slice(at, min(at + step, part.stop)) for at in range(part.start, part.stop, step)]
            for part, step in zip(region, self.block_shape, strict=True)
        ]

    def blocks(self, region: Region) -> list[Block]:
        overlap = dict(zip(self.layout.frame_axes, self.overlap, strict=True))
        fade = tuple(min(overlap.get(a, 0), n) // 2 for a, n in enumerate(self.block_shape))
        blocks = []
        for number, core in enumerate(product(*self.cores(region))):
            patch = tuple(
                slice(max(part.start - rim, outer.start), min(part.stop + rim, outer.stop))
                for part, rim, outer in zip(core, fade, region, strict=True)
            )
            blocks.append(Block(number, core, patch, fade, self._window(core)))
        return blocks

    def _window(self, core: Region) -> Region:
        if self.layout.of_frame(shape_of(core)) == self.layout.frame_shape:
            return core
        window = list(core)
        for axis, overlap in zip(self.layout.frame_axes, self.overlap, strict=True):
            start, stop = core[axis].start - overlap, core[axis].stop + overlap
            if not self.periodic:
                start, stop = max(start, 0), min(stop, self.layout.shape[axis])
            window[axis] = slice(start, stop)
        return tuple(window)

    def finer(self, needs: Callable[[Tiling], int]) -> Tiling | None:
        """The next smaller tiles that save the most memory for the work they add, if any."""
        best, best_saving = None, 0.0
        for axis, size in enumerate(self.layout.frame_shape):
            count = -(-size // self.tile[axis])
            # Two steps, because three tiles have a middle one that may be no smaller.
            for more in (max(1, count // 8), max(2, count // 4)):
                length = -(-size // (count + more))
                if length < max(_SMALLEST_TILE, self.overlap[axis] // 2):
                    break
                tile = (*self.tile[:axis], length, *self.tile[axis + 1 :])
                other = Tiling(self.layout, tile, self.overlap, self.periodic)
                added = math.log(other.work / self.work) + 1e-9
                saving = math.log(needs(self) / needs(other)) / added
                if best is None or saving > best_saving:
                    best, best_saving = other, saving
        return best
