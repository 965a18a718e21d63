"""The periodic grid on which a scene lives, and all the heavy array work that is done on it.

The frame, which is what was measured, is the grid's first corner. The rest is the margin: scene
outside the frame, which serves both sides of each axis.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import fft

from .._threads import Team, spans

Shape = tuple[int, ...]

BLOCK = 60_000  # voxels: with a third of this, two threads lost a fifth waiting for the GIL
_WORTH_THREADS = 50_000  # voxels; on fewer, a second thread was measured to gain nothing


def as_volume(array: np.ndarray) -> np.ndarray:
    """A view with three axes: an image is (rows, 1, columns) and a line (1, 1, length)."""
    depth = array.shape[0] if array.ndim > 1 else 1
    return array.reshape(depth, -1, array.shape[-1])


def fast_length(least: int) -> int:
    """The next product of 2, 3, 5 and 7, which `fourier` is quick at."""
    length = fft.next_fast_len(least)
    return length if length % 11 else fast_length(length + 1)


def volume_axes(ndim: int) -> tuple[int, ...]:
    """Where `as_volume` puts each axis."""
    return {1: (2,), 2: (0, 2), 3: (0, 1, 2)}[ndim]


def as_cubes(taps: np.ndarray) -> np.ndarray:
    """The (filter, axis, tap) of `Grid.stencil`, for the three axes of a volume."""
    cubes = np.zeros((len(taps), 3, 3), taps.dtype)
    cubes[..., 1] = 1
    for own, axis in enumerate(volume_axes(taps.shape[1])):
        cubes[:, axis] = taps[:, own]
    return cubes


@dataclass(frozen=True)
class Grid:
    """Blocks never depend on the number of threads, so neither do results."""

    shape: Shape
    workers: int = 1
    complex_valued: bool = False  # real scenes have half a spectrum

    @classmethod
    def around(cls, frame: Shape, kernel: Shape, boundary: str, workers: int = 1) -> Grid:
        """With open borders, room for all the scene that this kernel can bring into the frame."""
        if boundary == "periodic":
            return cls(tuple(frame), workers)
        sizes = zip(frame, kernel, strict=True)
        return cls(tuple(fft.next_fast_len(n + k + 3, True) for n, k in sizes), workers)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @cached_property
    def team(self) -> Team:
        return Team(self.workers if self.size >= _WORTH_THREADS else 1)

    def spectrum(self, image: np.ndarray) -> np.ndarray:
        return (fft.fftn if self.complex_valued else fft.rfftn)(image, workers=self.team.size)

    def image(self, spectrum: np.ndarray) -> np.ndarray:
        """The inverse of `spectrum`, which may spoil its argument."""
        inverse = fft.ifftn if self.complex_valued else fft.irfftn
        return inverse(spectrum, self.shape, workers=self.team.size, overwrite_x=True)

    def filter(self, image: np.ndarray, gain: np.ndarray) -> np.ndarray:
        if image.dtype == np.float32 and image.ndim > 1 and not self.complex_valued:
            return self._filter_by_blocks(as_volume(image), gain).reshape(self.shape)
        spectrum = self.spectrum(image)
        spectrum *= gain
        return self.image(spectrum)

    def _filter_by_blocks(self, volume: np.ndarray, gain: np.ndarray) -> np.ndarray:
        from ..kernels import fourier  # numba is slow to import

        depth, height, width = volume.shape
        spectrum = np.empty((depth, height, width // 2 + 1), np.complex64)
        columns, out = spectrum.reshape(1, depth, -1), np.empty(volume.shape, np.float32)
        gains = np.broadcast_to(gain, (*self.shape[:-1], width // 2 + 1)).reshape(depth, -1)

        def transform(planes: slice, _: int) -> None:
            fourier.from_real(np.ascontiguousarray(volume[planes]), width, spectrum[planes])
            fourier.along_columns(spectrum[planes], inverse=False)

        def multiply(span: tuple[int, int], _: int) -> None:
            fourier.along_columns(columns, False, span)
            columns[..., slice(*span)] *= gains[:, slice(*span)]
            fourier.along_columns(columns, True, span)

        def return_to_real(planes: slice, _: int) -> None:
            fourier.along_columns(spectrum[planes], inverse=True)
            fourier.to_real(spectrum[planes], out[planes])

        slabs = [slice(*span) for span in self.spans(depth)]
        self.team.each(transform, slabs)
        self.team.each(multiply, self.spans(gains.shape[1]))
        self.team.each(return_to_real, slabs)
        return out

    def spans(self, length: int) -> list[tuple[int, int]]:
        """Ranges along an axis that each take about two blocks, and an even number of them."""
        count = 2 * math.ceil(self.size / BLOCK / 4) if self.size >= _WORTH_THREADS else 1
        return spans(length, min(length, count))

    def transfer(self, kernel: np.ndarray) -> np.ndarray:
        """The spectrum of a kernel that is centred at n // 2. A larger one wraps round."""
        for axis in reversed(range(kernel.ndim)):  # one at a time, so empty rows cost nothing
            size, length = self.shape[axis], kernel.shape[axis]
            wrapped = np.zeros(
                (*kernel.shape[:axis], size, *kernel.shape[axis + 1 :]), kernel.dtype
            )
            source, target = np.moveaxis(kernel, axis, 0), np.moveaxis(wrapped, axis, 0)
            for at in range(length // 2 % size - size, length, size):
                part = source[max(at, 0) : at + size]
                target[max(-at, 0) :][: len(part)] += part
            half = axis == kernel.ndim - 1 and not self.complex_valued
            transform = fft.rfft if half else fft.fft
            kernel = transform(wrapped, axis=axis, overwrite_x=True, workers=self.team.size)
        return kernel

    def frequencies(self) -> tuple[np.ndarray, ...]:
        """Cycles for each pixel along each axis, shaped to broadcast to a spectrum."""
        last = np.fft.fftfreq if self.complex_valued else np.fft.rfftfreq
        return np.ix_(*map(np.fft.fftfreq, self.shape[:-1]), last(self.shape[-1]))

    def difference_symbols(self) -> list[np.ndarray]:
        """The squared gain of a first difference along each axis."""
        return [symbol.copy() for symbol in _difference_symbols(self.shape, self.complex_valued)]

    def blockwise(self, work: Callable[..., object], *arrays: np.ndarray) -> None:
        """Call `work` on matching blocks of rows of the arrays, which it may change in place."""
        tables = [array.reshape(-1, self.shape[-1]) for array in arrays]
        blocks = spans(len(tables[0]), min(len(tables[0]), math.ceil(self.size / BLOCK)))
        self.team.each(lambda rows, _: work(*(table[slice(*rows)] for table in tables)), blocks)

    def stencil(self, images: np.ndarray, taps: np.ndarray, step: int, bands: int) -> np.ndarray:
        """Filter a stack of images by separable kernels of three taps, `step` pixels apart.

        `taps` is (filter, axis, tap). A single image goes through every filter, and with one
        band all the filtered images are added up.
        """
        from ..kernels.stencil import filter_planes, room_for  # numba is slow to import

        if np.iscomplexobj(images):
            real, imaginary = (
                self.stencil(x, taps, step, bands) for x in (images.real, images.imag)
            )
            return real + 1j * imaginary
        sources = list(map(as_volume, np.ascontiguousarray(images)))
        out = np.empty((bands, *sources[0].shape), images.dtype)
        cubes = as_cubes(taps.astype(images.dtype))

        def work(planes: tuple[int, int], _: int) -> None:
            room = room_for(sources[0], step)
            for k, cube in enumerate(cubes):
                target = out[k % bands, slice(*planes)]
                part = target if k < bands else np.empty_like(target)
                filter_planes(sources[k % len(sources)], cube, step, planes[0], part, *room)
                if k >= bands:
                    target += part

        self.team.each(work, self.spans(len(sources[0])))
        return out.reshape(bands, *self.shape)


@lru_cache(16)
def _difference_symbols(shape: Shape, complex_valued: bool) -> list[np.ndarray]:
    frequencies = Grid(shape, complex_valued=complex_valued).frequencies()
    return [np.square(2 * np.sin(np.pi * f), dtype=np.float32) for f in frequencies]
