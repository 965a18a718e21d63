"""Unitary single-precision transforms along one axis, into arrays that the caller owns.

Lengths that are products of 2, 3, 5 and 7 go through compiled kernels, and others through
scipy.fft, as all do if the environment has NAPARI_PESC_FFT=scipy. scipy's wheels use 4 lanes and no
fused multiply-add: benchmarks/speed.py compares the two.
"""

from __future__ import annotations

import math
import os
import threading
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import fft

from . import fourier_passes as passes
from .butterfly import LINES, RADICES
from .simd import aligned

_LONGEST = 16_384  # beyond it, the lines that go through together outgrow the cache


class Factors(NamedTuple):
    radices: np.ndarray
    roots: np.ndarray  # for each k, the cosine c and the sine s of 2 pi k / n, as (c, c, s, -s)
    places: np.ndarray  # where the butterflies leave each frequency
    scale: np.float32


def _factors(length: int, inverse: bool = False) -> Factors | None:
    """None where scipy has to do it."""
    return None if os.environ.get("NAPARI_PESC_FFT") == "scipy" else _factorised(length, inverse)


@lru_cache(64)
def _factorised(length: int, inverse: bool) -> Factors | None:
    radices, rest = [], length
    for radix in RADICES:
        while rest % radix == 0:
            radices.append(radix)
            rest //= radix
    if rest > 1 or length > _LONGEST:
        return None
    radices.reverse()  # the last stage needs no roots, so the largest radix goes there
    angles = 2 * np.pi * np.arange(length) / length
    places = np.arange(length).reshape(radices).T.ravel() * LINES
    return Factors(
        np.array(radices, np.intp),
        np.stack([np.cos(angles) * (1 + 1j), np.sin(angles) * (1 - 1j)], 1).astype(np.complex64),
        np.roll(places[::-1], 1) if inverse else places,
        np.float32(length**-0.5),
    )


class _Room(threading.local):
    """Each thread's working space, as complex numbers and as floats."""

    length = 0

    def for_lines(self, length: int) -> tuple[np.ndarray, np.ndarray]:
        if self.length < length:
            work = aligned((2 * length + 2) * LINES, np.complex64)
            self.length, self.views = length, (work, work.view(np.float32))
        return self.views


_room = _Room()


def _flat(array: np.ndarray, dtype: type) -> np.ndarray:
    assert array.flags.c_contiguous
    assert array.dtype == dtype
    return array.reshape(-1)


def from_real(image: np.ndarray, length: int, out: np.ndarray) -> None:
    """Of the first `length` values along the last axis. `image` may be `out`, seen as floats."""
    step = image.shape[-1]
    assert step >= length
    assert out.shape == (*image.shape[:-1], length // 2 + 1)
    if (plan := _factors(length)) is None:
        out[...] = fft.rfft(image[..., :length], norm="ortho")
        return
    source, target = _flat(image, np.float32), _flat(out, np.complex64)
    passes.from_real(source, step, image.size // step, target, plan, *_room.for_lines(length))


def to_real(spectrum: np.ndarray, out: np.ndarray) -> None:
    length = out.shape[-1]
    assert spectrum.shape == (*out.shape[:-1], length // 2 + 1)
    if (plan := _factors(length)) is None:
        out[...] = fft.irfft(spectrum, length, norm="ortho")
        return
    source, target = _flat(spectrum, np.complex64), _flat(out, np.float32)
    passes.to_real(source, out.size // length, target, length, plan, *_room.for_lines(length))


def along_columns(tables: np.ndarray, inverse: bool, span: tuple[int, int] | None = None) -> None:
    """In place along the middle of three axes, for this range of the last."""
    count, length, width = tables.shape
    start, stop = span or (0, width)
    assert 0 <= start <= stop <= width
    if length == 1:
        return
    if (plan := _factors(length, inverse)) is None:
        part = tables[..., start:stop]
        part[...] = (fft.ifft if inverse else fft.fft)(part, axis=1, norm="ortho")
        return
    values = _flat(tables, np.complex64)
    passes.along_columns(values, count, width, start, stop, plan, _room.for_lines(length)[0])


def spectra_of(volumes: np.ndarray) -> np.ndarray:
    """`scipy.fft.rfftn` over the last three of four axes, with its scale."""
    count, depth, height, width = volumes.shape
    spectra = np.empty((count, depth, height, width // 2 + 1), np.complex64)
    scale = np.float32(math.sqrt(depth * height * width))
    from_real(np.multiply(volumes, scale, dtype=np.float32, order="C"), width, spectra)
    along_columns(spectra.reshape(count * depth, height, -1), inverse=False)
    along_columns(spectra.reshape(count, depth, -1), inverse=False)
    return spectra


def volumes_of(spectra: np.ndarray, width: int) -> np.ndarray:
    """The inverse of `spectra_of`."""
    count, depth, height, _ = spectra.shape
    scale = np.float32(1 / math.sqrt(depth * height * width))
    spectra = np.multiply(spectra, scale, dtype=np.complex64, order="C")
    along_columns(spectra.reshape(count, depth, -1), inverse=True)
    along_columns(spectra.reshape(count * depth, height, -1), inverse=True)
    volumes = np.empty((count, depth, height, width), np.float32)
    to_real(spectra, volumes)
    return volumes
