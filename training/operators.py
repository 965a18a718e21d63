"""Periodic three-tap filters with hand-written gradients, much faster than torch's own on a CPU.

Tensors have the axes (batch, band, *image). Bands are the first differences along each axis, then
the second differences.
"""

from __future__ import annotations

import numba
import numpy as np
import torch

FIRST, SECOND, SMOOTH = (0, -1, 1), (1, -2, 1), (0.25, 0.5, 0.25)
TO_PIXELS, TO_EDGES, SAME = (0.5, 0.5, 0), (0, 0.5, 0.5), (0, 1, 0)


@numba.njit(cache=True, fastmath=True)
def _filter(source, routes, taps, bands):
    """Each route is (band read, band added to, period, step) in the flattened image."""
    out = np.zeros((len(source), bands, source.shape[2]), np.float32)
    for n in range(len(source)):
        for route in range(len(routes)):
            read, write, period, step = routes[route]
            p, q, r = taps[route]
            for start in range(0, source.shape[2], period):
                a, b = source[n, read, start:], out[n, write, start:]
                here, after, inner = a[step:], a[2 * step :], b[step:]
                for i in range(period - 2 * step):
                    inner[i] += p * a[i] + q * here[i] + r * after[i]
                last, before, end = a[period - step :], a[period - 2 * step :], b[period - step :]
                for i in range(step):
                    b[i] += p * last[i] + q * a[i] + r * here[i]
                    end[i] += p * before[i] + q * last[i] + r * a[i]
    return out


class _Filter(torch.autograd.Function):
    @staticmethod
    def forward(context, source, routes, taps):
        context.transpose = routes[:, [1, 0, 2, 3]].copy(), taps[:, ::-1].copy()
        flat = source.detach().contiguous().flatten(2).numpy()
        out = _filter(flat, routes, taps, routes[:, 1].max() + 1)
        return torch.from_numpy(out).unflatten(2, source.shape[2:])

    @staticmethod
    def backward(context, gradient):
        return _Filter.apply(gradient, *context.transpose), None, None


def _apply(source, filters, step=1):
    """`filters` lists (band read, band added to, axis, taps)."""
    sizes = np.cumprod([1, *source.shape[:1:-1]])[::-1]
    routes = [(a, b, sizes[axis], step * sizes[axis + 1]) for a, b, axis, _ in filters]
    return _Filter.apply(source, np.array(routes), np.array([f[3] for f in filters], np.float32))


def _bands(ndim):
    return [(band, band % ndim, FIRST if band < ndim else SECOND) for band in range(2 * ndim)]


def differences(image):
    return _apply(image, [(0, b, axis, taps) for b, axis, taps in _bands(image.ndim - 2)])


def differences_transposed(bands):
    return _apply(bands, [(b, 0, axis, taps[::-1]) for b, axis, taps in _bands(bands.ndim - 2)])


def smooth(source, step=1, of_bands=False):
    """With `of_bands`, first differences move from the edges between pixels to the pixels."""
    for axis in range(source.ndim - 2):
        taps = [TO_PIXELS if of_bands and b == axis else SMOOTH for b in range(source.shape[1])]
        source = _apply(source, [(b, b, axis, t) for b, t in enumerate(taps)], step)
    return source


def to_edges(bands):
    filters = _bands(bands.ndim - 2)
    return _apply(bands, [(b, b, axis, TO_EDGES if b == axis else SAME) for b, axis, _ in filters])
