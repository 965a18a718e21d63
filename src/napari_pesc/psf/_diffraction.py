"""The light near the focus of a round lens, as a function of defocus and radius.

Gibson and Lanni, JOSA A 9, 154 (1992) give the scalar integral and its path difference.
Richards and Wolf, Proc. R. Soc. A 253, 358 (1959) and Török and Varga, Appl. Opt. 36, 2305 (1997)
give the vector one, here for light without a preferred polarisation and one interface.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse, special

from .._errors import InputError
from ._optics import axial_period

_MOST_NODES = 6000


@dataclass(frozen=True)
class Lens:
    """An objective that looks at a point `depth` micrometres inside the sample."""

    na: float
    immersion_index: float
    sample_index: float
    depth: float
    vectorial: bool

    def _aperture(self, phase: float) -> tuple[np.ndarray, np.ndarray]:
        """Nodes and weights over the angle in the immersion, for `phase` radians of oscillation."""
        count = 32 + int(0.6 * phase)
        if count > _MOST_NODES:
            raise InputError(
                "The PSF would span thousands of wavelengths. Check that the depth and the voxel "
                "size are in micrometres, or ask for a smaller shape."
            )
        # The integrand has a kink at the critical angle, so that is a limit of its own.
        sines = sorted({0.0, min(self.na, self.sample_index), self.na})
        limits = np.arcsin(np.divide(sines, self.immersion_index))
        nodes, weights = special.roots_legendre(count)
        half = np.diff(limits)[:, None] / 2
        return (limits[:-1, None] + half * (nodes + 1)).ravel(), (half * weights).ravel()

    def intensity(self, wavelength: float, focus: np.ndarray, radii: np.ndarray) -> np.ndarray:
        """Shape (focus, radii). `focus` is how far the stage has moved past the coverslip."""
        k, ni, ns = 2 * math.pi / wavelength, self.immersion_index, self.sample_index
        edge = wavelength / axial_period(self.na, wavelength, ni)
        path = self.na * radii.max() + edge * np.abs(focus).max() + min(ns, self.na) * self.depth
        angle, weight = self._aperture(k * path)
        sin_i, cos_i = np.sin(angle), np.cos(angle)
        sin_s = ni * sin_i / ns
        cos_s = np.sqrt(1 - sin_s**2 + 0j)  # imaginary past the critical angle: the wave decays
        wave = np.exp(1j * k * (ns * self.depth * cos_s - ni * np.outer(focus, cos_i)))
        wave *= weight * sin_i
        argument = np.outer(k * ni * sin_i, radii)

        def power(amplitude: np.ndarray, bessel: np.ndarray) -> np.ndarray:
            pupil = wave * amplitude
            return (pupil.real.copy() @ bessel) ** 2 + (pupil.imag.copy() @ bessel) ** 2

        j0 = special.j0(argument)
        if not self.vectorial:
            return power(cos_i, j0)
        j1 = special.j1(argument)
        j2 = np.divide(2 * j1, argument, out=np.ones_like(j1), where=argument > 0) - j0
        wave *= np.sqrt(cos_i)
        t_s = 2 * ni * cos_i / (ni * cos_i + ns * cos_s)
        t_p = 2 * ni * cos_i / (ns * cos_i + ni * cos_s)
        return (
            power(t_s + t_p * cos_s, j0) + 2 * power(t_p * sin_s, j1) + power(t_s - t_p * cos_s, j2)
        )

    def ray_foci(self) -> tuple[float, float]:
        """The range of stage positions at which all but the steepest rays cross the axis."""
        ni, ns = self.immersion_index, self.sample_index
        sine = 0.95 * min(self.na, ns)
        steep = self.depth * math.sqrt((ni**2 - sine**2) / (ns**2 - sine**2))
        paraxial = self.depth * ni / ns
        return min(steep, paraxial), max(steep, paraxial)


def _averaging(samples: np.ndarray, weights: np.ndarray, radii: np.ndarray) -> sparse.csr_array:
    """The matrix from a profile on `radii` to its weighted sum over each row of `samples`."""
    position = np.minimum(samples / radii[1], len(radii) - 1.000001)
    below = position.astype(int)
    above = position - below
    values = np.concatenate([weights * (1 - above), weights * above], axis=1)
    columns = np.concatenate([below, below + 1], axis=1)
    rows = np.repeat(np.arange(len(samples)), columns.shape[1])
    return sparse.csr_array((values.ravel(), (rows, columns.ravel())), (len(samples), len(radii)))


def through_pinhole(
    profiles: np.ndarray, radii: np.ndarray, at: np.ndarray, pinhole_radius: float, period: float
) -> np.ndarray:
    """The mean of radial `profiles` over a disk centred at each radius of `at`."""
    count = 6 + int(4 * pinhole_radius / period)
    nodes, weights = special.roots_legendre(count)
    rings = (nodes + 1) / 2
    turns = np.exp(1j * np.pi * (np.arange(2 * count) + 0.5) / (2 * count))
    points = pinhole_radius * np.outer(rings, turns).ravel()
    weights = np.repeat(weights * rings, len(turns))
    return profiles @ _averaging(np.abs(at[:, None] - points), weights / weights.sum(), radii).T


def on_pixels(
    profiles: np.ndarray,
    radii: np.ndarray,
    shape: tuple[int, ...],
    pixel: np.ndarray,
    period: float,
) -> np.ndarray:
    """Radial `profiles`, with no detail finer than `period`, integrated over (y, x) pixels."""
    (y, y_weights), (x, x_weights) = (
        _pixel_nodes(n // 2 + 1, step, period) for n, step in zip(shape, pixel, strict=True)
    )
    weights = np.outer(y_weights, x_weights).ravel()
    quadrant = np.empty((len(profiles), len(y), len(x)))
    for row, nodes in enumerate(y):
        samples = np.hypot(nodes[None, :, None], x[:, None, :]).reshape(len(x), -1)
        quadrant[:, row] = profiles @ _averaging(samples, weights, radii).T
    rows, columns = (np.abs(np.arange(n) - n // 2) for n in shape)
    return quadrant[:, rows[:, None], columns]


def _pixel_nodes(pixels: int, step: float, period: float) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = special.roots_legendre(3 + int(2.5 * step / period))
    return step * (np.arange(pixels)[:, None] + nodes / 2), weights
