"""One raster sweep of projections onto the pixels' hyperplanes or hyperslabs."""

from __future__ import annotations

import numpy as np

from .jit import kernel


@kernel
def sweep(v: np.ndarray, z: np.ndarray, epsilon: np.ndarray, normal: np.ndarray) -> None:
    """Project `v` in place onto each pixel's set in turn; each sees all the steps before it.

    All arrays have three axes. Pixel i's window of `v` starts at i and wraps round, and `normal`,
    no larger than `v`, is the mirrored PSF. A pixel with a negative `epsilon` is left out.
    """
    depth, height, width = normal.shape
    energy = 0.0
    for weight in normal.flat:
        energy += weight * weight
    for i, j, k in np.ndindex(*z.shape):
        if epsilon[i, j, k] < 0:
            continue
        ahead = min(width, v.shape[2] - k)  # the part of each row before it wraps
        residual = z[i, j, k]
        for a in range(depth):
            plane = i + a - v.shape[0] * (i + a >= v.shape[0])
            for b in range(height):
                row = j + b - v.shape[1] * (j + b >= v.shape[1])
                for c in range(ahead):
                    residual -= normal[a, b, c] * v[plane, row, np.uintp(k + c)]
                for c in range(ahead, width):
                    residual -= normal[a, b, c] * v[plane, row, c - ahead]
        excess = abs(residual) - epsilon[i, j, k]
        if excess <= 0:
            continue
        step = np.copysign(excess, residual) / energy
        for a in range(depth):
            plane = i + a - v.shape[0] * (i + a >= v.shape[0])
            for b in range(height):
                row = j + b - v.shape[1] * (j + b >= v.shape[1])
                for c in range(ahead):
                    v[plane, row, np.uintp(k + c)] += step * normal[a, b, c]
                for c in range(ahead, width):
                    v[plane, row, c - ahead] += step * normal[a, b, c]
