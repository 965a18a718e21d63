"""The bias of magnitude images at low signal. All values are in units of sigma.

The root of the sum of squares M of N coils has a non-central chi distribution, Rice's for N = 1,
and E[M^2] = A^2 + 2 N for a signal A.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import ndimage

RAYLEIGH_MEAN = math.sqrt(math.pi / 2)
# By the number of axes: sides of the means that give the signal, and that tell it from air.
_SIDES = {1: (9, 41), 2: (3, 7), 3: (3, 5)}
_EDGE = 3.0  # a pixel that lies further from the mean around it is no part of that mean


def noise_floor(coils: float) -> float:
    """E[M] where there is no signal: sqrt(2) Gamma(N + 1/2) / Gamma(N)."""
    return math.sqrt(2) * math.exp(math.lgamma(coils + 0.5) - math.lgamma(coils))


def _excess(mean: np.ndarray, coils: float) -> np.ndarray:
    """E[M]^2 - A^2, within 0.02: it falls from the floor's square at no signal to 2 N - 1."""
    most, least, power = noise_floor(coils) ** 2, 2 * coils - 1, 1 + 1 / coils
    above = np.maximum(mean * mean - most, 0)
    return least + (most - least) / (1 + above / (2 * coils * power)) ** power


def variance_at_mean(mean: np.ndarray, coils: float = 1) -> np.ndarray:
    return 2 * coils - _excess(mean, coils)


def remove_bias(image: np.ndarray, coils: float = 1) -> None:
    """Subtract from each pixel, in place, E[M] - A at the mean magnitude around it."""
    (near, wide), floor = _SIDES[image.ndim], noise_floor(coils)
    mean = ndimage.uniform_filter(image, near) - image
    mean /= 1 + np.square(np.square(np.minimum(np.abs(mean) / _EDGE, 1e3)))
    mean += image
    signal = np.sqrt(np.maximum(mean * mean - _excess(mean, coils), 0))
    # The root turns noise at the floor into signal, so a wider mean decides what is background.
    around = ndimage.uniform_filter(image, wide)
    error = math.sqrt((2 * coils - floor**2) / wide**image.ndim)
    lit = np.clip((around - floor) / (3 * error) - 0.5, 0, 1)
    image -= lit * (mean - signal) + (1 - lit) * np.clip(around, 0, floor)
