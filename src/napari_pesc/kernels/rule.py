"""The inner loops of `FusedRule`. Energies and variances are `narrowed`."""

from __future__ import annotations

from typing import Any

import numpy as np
from numba.extending import register_jitable
from numpy import float32 as f32
from numpy import int32 as i32
from numpy import ndarray as Array

from .jit import CALLED, INLINED, kernel
from .pixel_network import HIDDEN, PIXEL_FEATURES, features, square
from .short_float import narrowed, widened
from .simd import LANES, clipped, load, spread, store
from .stencil import filter_plane

_CHUNK = 192  # pixels that go through the layers together, to stay in the first-level cache
_ROW = _CHUNK + LANES  # so that the rows do not compete for the same places in the cache
WORK_SHAPE = (2, HIDDEN, _ROW)


@kernel
def band_energy(
    state: Array, values: Array, edges: Array, penalty: np.float32, shrunk: np.float32,
    taps: Array, share: np.float32, total: Array, start: int, stop: int, squares: Array,
    plane: Array, row: Array,
) -> None:  # fmt: skip
    """Turn these planes of `values` from variances into energies, and add a share to `total`.

    `edges` are the variances of the planes before and after them.
    """
    depth, height, width = state.shape
    energy = squares[3]
    for z in range(start - 1, stop + 1):
        variance = edges[0] if z < start else edges[1] if z == stop else values[z]
        source, newest = state[z % depth], squares[z % 3]
        for y in range(height):
            t, v, out = source[y], variance[y], newest[y]
            for i in range(width):
                out[i] = square(t[i], widened(v[i]), penalty, shrunk)
        if z > start:
            before, here = squares[(z + 1) % 3], squares[(z + 2) % 3]
            filter_plane(before, here, newest, taps, 1, energy, plane, row)
            for y in range(height):
                e, v, out = energy[y], values[z - 1, y], total[z - 1, y]
                for i in range(width):
                    v[i] = narrowed(e[i])
                    out[i] += share * e[i]


@kernel
def widen(values: Array, out: Array) -> None:
    for i in range(len(values)):
        out[i] = widened(values[i])


@kernel
def pool(
    energy: Array, taps: Array, step: int, share: np.float32, values: Array, start: int, stop: int,
    pooled: Array, plane: Array, row: Array,
) -> None:  # fmt: skip
    """On these planes, values = energy + share * (filtered energy - energy)."""
    depth, height, width = energy.shape
    for z in range(start, stop):
        before, after = energy[(z - step) % depth], energy[(z + step) % depth]
        filter_plane(before, energy[z], after, taps, step, pooled, plane, row)
        for y in range(height):
            own, wide, out = energy[z, y], pooled[y], values[z, y]
            for i in range(width):
                out[i] = narrowed(own[i] + share * (wide[i] - own[i]))


@register_jitable(**INLINED)
def _exp(value: Any) -> Any:
    """Within 0.01%, and unlike the C library's it can be vectorised."""
    power = value * f32(1.442695) + f32(127)
    whole = i32(power)
    m = power - f32(whole)
    curve = f32(1) + m * (f32(0.695424) + m * (f32(0.226307) + m * f32(0.078024)))
    return i32(whole << 23).view(f32) * curve


@register_jitable(**CALLED)
def _layer(layer: Any, source: Array, out: Array) -> None:
    """Four outputs at a time, which share each load."""
    w, bias, least, most = layer
    for four in range(len(w) // 4):
        j = 4 * four
        for vector in range(_CHUNK // LANES):
            at = vector * LANES
            a, b = spread(bias[j]), spread(bias[j + 1])
            c, d = spread(bias[j + 2]), spread(bias[j + 3])
            for k in range(w.shape[1]):
                x = load(source, k * _ROW + at)
                a, b = a + x * w[j, k], b + x * w[j + 1, k]
                c, d = c + x * w[j + 2, k], d + x * w[j + 3, k]
            at += j * _ROW
            store(out, at, clipped(a, least, most))
            store(out, at + _ROW, clipped(b, least, most))
            store(out, at + 2 * _ROW, clipped(c, least, most))
            store(out, at + 3 * _ROW, clipped(d, least, most))


@kernel
def pixel_variances(
    values: Array, first: int, context: Any, unit: np.float32, positive: np.float32, layers: Any,
    factors: Array, work: Array,
) -> None:  # fmt: skip
    """Turn each band's flat energies into variances, from pixel `first` on.

    `context` has the other arguments of `features`, for those pixels.
    """
    ndim, seen, out = len(values) // 2, work[0], work[1]
    share = f32(1 / ndim)
    for at in range(0, len(context[0]), _CHUNK):
        size = min(_CHUNK, len(context[0]) - at)
        for band in range(2 * ndim):
            energy, row = values[band, first + at :], seen[PIXEL_FEATURES + band // ndim]
            kept = f32(band % ndim > 0)
            for i in range(size):
                row[i] = kept * row[i] + share * widened(energy[i])
        # Within one array, the compiler knows that rows do not overlap.
        for k in range(len(context)):
            source, row = context[k][at:], seen[PIXEL_FEATURES + 2 + k]
            for i in range(size):
                row[i] = source[i]
        for i in range(size):
            f = features(
                seen[8, i], seen[9, i], seen[10, i], seen[11, i], seen[12, i], seen[13, i],
                seen[14, i], unit, positive,
            )  # fmt: skip
            seen[0, i], seen[1, i], seen[2, i], seen[3, i] = f[:4]
            seen[4, i], seen[5, i], seen[6, i], seen[7, i] = f[4:]
        for k in range(len(layers)):
            _layer(layers[k], work[k % 2], work[1 - k % 2])
        for k in range(4):
            row = out[k]
            for i in range(size):
                row[i] = _exp(row[i])
        for band in range(2 * ndim):
            energy, factor = values[band, first + at :], factors[band]
            slope, least = out[band // ndim], out[2 + band // ndim]
            for i in range(size):
                energy[i] = narrowed((widened(energy[i]) * slope[i] + least[i]) * factor)


@kernel
def geometric_mean(values: Array, others: Array) -> None:
    for i in range(len(values)):
        values[i] = narrowed(np.sqrt(widened(values[i])) * np.sqrt(widened(others[i])))
