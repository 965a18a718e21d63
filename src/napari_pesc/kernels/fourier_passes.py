"""Transforms of 8 complex lines, or 16 real ones, at a time: one in each lane of a vector.

`work` is flat, complex, and has 8 numbers for each point of a line. `plan` is a `fourier.Factors`.
"""

from __future__ import annotations

from typing import Any

from numba.extending import register_jitable
from numpy import float32 as f32
from numpy import ndarray as Array

from .butterfly import LINES, stage
from .jit import CALLED, INLINED, kernel
from .simd import LANES, SIDE, conjugate, load, spread, store, times_minus_i, transpose

_HALF = f32(0.5)


@register_jitable(**CALLED)
def _butterflies(work: Array, radices: Array, roots: Array) -> None:
    """Cooley and Tukey's decimation in frequency, in place. It leaves the digits reversed."""
    blocks, span = 1, len(roots)
    for number in range(len(radices)):
        span //= radices[number]
        stage(work, roots, radices[number], blocks, span)
        blocks *= radices[number]


@register_jitable(**CALLED)
def _copy_transposed(
    source: Array, at: int, step: int, out: Array, to: int, out_step: int, rows: int, columns: int
) -> None:
    """Between flat arrays."""
    if min(rows, columns) < SIDE:
        for r in range(rows):
            for c in range(columns):
                out[to + c * out_step + r] = source[at + r * step + c]
        return
    for top in range(0, rows, SIDE):
        for left in range(0, columns, SIDE):
            r, c = min(top, rows - SIDE), min(left, columns - SIDE)  # the last ones overlap
            transpose(source, at + r * step + c, step, out, to + c * out_step + r, out_step)


@register_jitable(**INLINED)
def _copy(source: Array, at: int, out: Array, to: int, count: int) -> None:
    for k in range(count):
        out[to + k] = source[at + k]


@kernel
def along_columns(
    values: Array, count: int, width: int, start: int, stop: int, plan: Any, work: Array
) -> None:
    """In place, on a range of the columns of `count` flat tables of this width."""
    radices, roots, places, scale = plan
    length = len(places)
    for table in range(count):
        for column in range(start, stop, LINES):
            first, lines = table * length * width + column, min(LINES, stop - column)
            for k in range(length if lines == LINES else 0):
                store(work, k * LINES, load(values, first + k * width))
            for k in range(length if lines < LINES else 0):
                store(work, k * LINES, spread(f32(0)))
                _copy(values, first + k * width, work, k * LINES, lines)
            _butterflies(work, radices, roots)
            for k in range(length if lines == LINES else 0):
                store(values, first + k * width, load(work, places[k]) * scale)
            for k in range(length if lines < LINES else 0):
                store(work, places[k], load(work, places[k]) * scale)
                _copy(work, places[k], values, first + k * width, lines)


@kernel
def from_real(
    image: Array, step: int, rows: int, out: Array, plan: Any, work: Array, real: Array
) -> None:
    """Half spectra of rows that begin `step` apart. `real` is `work` seen as floats.

    Two rows go through as one complex row, and are told apart by their symmetry.
    """
    radices, roots, places, scale = plan
    length, half = len(places), len(places) // 2 + 1
    even, odd, scale = length * LINES, (length + half) * LINES, scale * _HALF
    for row in range(0, rows, LANES):
        count = min(LANES, rows - row)
        for k in range(length if count < LANES else 0):
            store(work, k * LINES, spread(f32(0)))
        _copy_transposed(image, row * step, step, real, 0, LANES, count, length)
        _butterflies(work, radices, roots)
        for k in range(half):
            a, b = load(work, places[k]), conjugate(load(work, places[-k]))
            store(work, even + k * LINES, (a + b) * scale)
            store(work, odd + k * LINES, times_minus_i(a - b) * scale)
        _copy_transposed(work, even, LINES, out, row * half, 2 * half, half, (count + 1) // 2)
        _copy_transposed(work, odd, LINES, out, (row + 1) * half, 2 * half, half, count // 2)


@kernel
def to_real(
    spectrum: Array, rows: int, out: Array, step: int, plan: Any, work: Array, real: Array
) -> None:
    """The inverse of `from_real`, given the forward plan."""
    radices, roots, places, scale = plan
    length, half = len(places), len(places) // 2 + 1
    even, odd = length * LINES, (length + half) * LINES
    for row in range(0, rows, LANES):
        count = min(LANES, rows - row)
        for k in range(2 * half if count < LANES else 0):
            store(work, even + k * LINES, spread(f32(0)))
        _copy_transposed(spectrum, row * half, 2 * half, work, even, LINES, (count + 1) // 2, half)
        _copy_transposed(spectrum, (row + 1) * half, 2 * half, work, odd, LINES, count // 2, half)
        for k in range(half):
            a, b = load(work, even + k * LINES) * scale, load(work, odd + k * LINES) * scale
            opposite = length - k if k else 0
            here, there = a - times_minus_i(b), conjugate(a + times_minus_i(b))
            if k == opposite:  # only the real parts count
                here = there = (here + there) * _HALF
            store(work, opposite * LINES, here)  # reversed, the forward transform is the inverse
            store(work, k * LINES, there)
        _butterflies(work, radices, roots)
        for k in range(length):
            store(work, even + k * LINES, load(work, places[k]))
        _copy_transposed(real, 2 * even, LANES, out, row * step, step, length, count)
