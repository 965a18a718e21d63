"""Give back the light that the cost took.

Smoothing costs each object a few photons, and clipping at zero adds some. Both matter for dim
objects. So the result is scaled by the local ratio of measured to fitted light, taken over an area
much wider than the PSF: too smooth to change any detail.
"""

from __future__ import annotations

import numpy as np
from numpy import ndarray as Array
from scipy import ndimage

from ..jit import f32, kernel
from .step_kernels import pull

CELL = 4


@kernel
def sum_rows(
    scene: Array, data: Array, observed: Array, precision: Array, rho_data: np.float32,
    sums: Array, start: int, stop: int,
) -> None:  # fmt: skip
    """Over cells of the first two axes: light missed, light fitted, light clipped, light kept."""
    depth, height, width = observed.shape
    for z in range(start * CELL, min(stop * CELL, depth)):
        for y in range(height):
            x, t, value, weight = scene[z, y], data[z, y], observed[z, y], precision[z, y]
            missed, fitted = sums[0, z // CELL, y // CELL], sums[1, z // CELL, y // CELL]
            for i in range(width):
                fit = t[i] + pull(t[i], value[i], weight[i], rho_data, f32(1e30))
                missed[i] += value[i] - fit if weight[i] > 0 else f32(0)
                fitted[i] += fit
            clipped, kept = sums[2, z // CELL, y // CELL], sums[3, z // CELL, y // CELL]
            for i in range(width):
                clipped[i] += min(x[i], f32(0))
                kept[i] += max(x[i], f32(0))


def reach(psf: Array) -> Array:
    """The standard deviation of the averaging along each axis, in cells."""
    core, widths = np.square(psf), []
    for axis, size in enumerate(psf.shape):
        profile = core.sum(tuple(a for a in range(psf.ndim) if a != axis)) / core.sum()
        widths.append(np.sqrt(profile @ (np.arange(size) - size // 2) ** 2))
    return np.maximum(3 * np.array(widths), 5) / CELL


def factors(sums: Array, width: int, sigmas: Array, faint: float) -> Array:
    """From `sum_rows` to the factor for each cell of rows and each column.

    `faint` is the sum over a cell below which light cannot be told from noise.
    """
    cells = sum(sums[..., k::CELL] for k in range(CELL))
    missed, fitted, clipped, kept = ndimage.gaussian_filter(cells, (0, *sigmas), truncate=3)
    factor = (1 + missed / (np.abs(fitted) + faint)) * (1 + clipped / (kept + faint))
    factor = np.clip(factor, 0.5, 1.5)
    position = np.clip((np.arange(width) + 0.5) / CELL - 0.5, 0, factor.shape[2] - 1)
    left, share = position.astype(int), (position % 1).astype(f32)
    right = np.minimum(left + 1, factor.shape[2] - 1)
    return np.ascontiguousarray(factor[..., left] * (1 - share) + factor[..., right] * share, f32)


@kernel
def _between_cells(index: int, cells: int) -> tuple[int, int, np.float32]:
    position = min(max((index + 0.5) / CELL - 0.5, 0.0), cells - 1.0)
    return int(position), min(int(position) + 1, cells - 1), f32(position - int(position))


@kernel
def scale(image: Array, factor: Array, start: int, stop: int) -> None:
    for z in range(start, min(stop, len(image))):
        z0, z1, p = _between_cells(z, factor.shape[0])
        for y in range(image.shape[1]):
            y0, y1, q = _between_cells(y, factor.shape[1])
            row, a, b, c, d = (
                image[z, y],
                factor[z0, y0],
                factor[z0, y1],
                factor[z1, y0],
                factor[z1, y1],
            )
            for i in range(len(row)):
                near, far = a[i] + q * (b[i] - a[i]), c[i] + q * (d[i] - c[i])
                row[i] *= near + p * (far - near)
