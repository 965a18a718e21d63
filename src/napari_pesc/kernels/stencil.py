"""The inner loops of `Grid.stencil`: periodic correlations with three taps on each axis."""

from __future__ import annotations

import numpy as np
from numba.extending import register_jitable
from numpy import ndarray as Array

from .jit import CALLED, kernel


def room_for(volume: Array, step: int) -> tuple[Array, Array]:
    """The working space of `filter_plane`."""
    return np.empty(volume.shape[1:], volume.dtype), np.empty(
        volume.shape[-1] + 2 * step, volume.dtype
    )


@register_jitable(**CALLED)
def _combine(a: Array, b: Array, c: Array, taps: Array, out: Array) -> None:
    p, q, r = taps[0], taps[1], taps[2]
    for i in range(len(out)):
        out[i] = p * a[i] + q * b[i] + r * c[i]


@register_jitable(**CALLED)
def filter_plane(
    before: Array, here: Array, after: Array, taps: Array, step: int, out: Array, plane: Array,
    row: Array,
) -> None:  # fmt: skip
    height, width = here.shape
    for y in range(height):
        _combine(before[y], here[y], after[y], taps[0], plane[y])
    middle, above, below = row[step : step + width], -step % height, step % height
    left, right = -step % width, width - 1
    for y in range(height):
        _combine(plane[above], plane[y], plane[below], taps[1], middle)
        above, below = (
            above + 1 if above + 1 < height else 0,
            below + 1 if below + 1 < height else 0,
        )
        source, first = left, 0
        for i in range(step):
            row[i], row[step + width + i] = middle[source], middle[first]
            source, first = source + 1 if source < right else 0, first + 1 if first < right else 0
        _combine(row, middle, row[2 * step :], taps[2], out[y])


@kernel
def filter_planes(
    source: Array, taps: Array, step: int, start: int, out: Array, plane: Array, row: Array
) -> None:
    """`out` takes the planes from `start` on."""
    for k in range(len(out)):
        z = start + k
        before, after = source[(z - step) % len(source)], source[(z + step) % len(source)]
        filter_plane(before, source[z], after, taps, step, out[k], plane, row)
