"""Least squares in a window whose background is not flat, with an error that allows for that.

The data are d = X a + b + n. The noise n is white. The background b is taken as random, with the
power A u^-p exp(-u) at the squared frequency u, in units of the PSF's width. Cosine modes make
both diagonal, so for each A and p this is a weighted fit. The fits are averaged by their restricted
likelihood (REML). On an even background that is ordinary least squares; among haze and other
objects the low frequencies count for less, and the error grows by what they might hide.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise

import numpy as np
from scipy import fft

from ..model.noise_spectrum import NoiseSpectrum

_HIGHEST = 9  # octaves of u above the lowest; beyond them one band holds all
_FLATNESS = (1, 0.1, 0.01)  # the weight of Z in u: haze is smooth across a plane, more than along Z
_SLOPES = (0, 1.5, 3, 5)  # p: from separate spots to smooth haze
_LEVELS = 10.0 ** np.arange(-1, 9, 0.7)  # A: the power in the lowest band, over the noise's
_EVEN = 0.5  # the prior probability of an even background
_RIDGE = 1e-10  # on unit columns: terms that cannot be told apart give a huge error, and no crash


@dataclass(frozen=True)
class Estimate:
    amounts: np.ndarray  # of each column
    error: float  # the standard deviation of the first


@lru_cache(maxsize=256)
def _bands(
    shape: tuple[int, ...], sigmas: tuple[float, ...]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The modes in order, where each band starts, and each model's variance in each band."""
    along = np.ix_(
        *((np.pi * s * np.arange(n) / n) ** 2 for n, s in zip(shape, sigmas, strict=True))
    )
    stack = len(shape) == 3
    parts = (sum(along[1:]), along[0]) if stack else (sum(along), np.zeros(()))
    lateral, axial = (np.broadcast_to(part, shape).ravel()[1:] for part in parts)  # less the mean
    ring, level = (
        np.log2(1 + part / part[part > 0].min(initial=np.inf)).clip(max=_HIGHEST) // octaves
        for part, octaves in ((lateral, 1.5 if stack else 1), (axial, 2))
    )
    ring += lateral > 0  # what is even across each plane has bands of its own
    _, band, counts = np.unique(ring * _HIGHEST + level, return_inverse=True, return_counts=True)
    lateral, axial = (np.bincount(band, part) / counts for part in (lateral, axial))
    spectra = []
    for flatness in _FLATNESS if stack else _FLATNESS[:1]:
        u = lateral + flatness * axial
        spectra += [(u / u.min()) ** -p * np.exp(u.min() - u) for p in _SLOPES]
    powers = (_LEVELS[:, None, None] * np.array(spectra)).reshape(-1, len(counts))
    order, starts = 1 + np.argsort(band, kind="stable"), np.concatenate([[0], counts.cumsum()])
    return order, starts, 1 + np.vstack([np.zeros(len(counts)), powers])


def fit_first(
    columns: np.ndarray,
    data: np.ndarray,
    variance: np.ndarray,
    sigmas: tuple[float, ...],
    colour: NoiseSpectrum | None = None,
) -> Estimate | None:
    """`columns` are images like `data`, whose noise has this `variance`. None if it is too small.

    `sigmas` are the PSF's along each axis, in pixels. Noise with a `colour` is whitened first.
    """
    if data.size <= max(len(columns), 8) + 2:
        return None
    order, starts, models = _bands(data.shape, sigmas)
    typical, axes = float(variance.mean()), tuple(range(1, data.ndim + 1))
    modes = fft.dctn(np.concatenate([columns, data[None]], dtype=float), axes=axes, norm="ortho")
    power = colour.power(np.ix_(*(np.arange(n) / (2 * n) for n in data.shape))) if colour else 1.0
    modes /= np.sqrt(power)
    modes = modes.reshape(len(modes), -1)[:, order] / math.sqrt(typical)
    lengths = np.linalg.norm(modes[:-1], axis=1)
    if not lengths[0]:
        return None
    lengths[lengths == 0] = 1
    modes[:-1] /= lengths[:, None]
    bands = [modes[:, a:b] for a, b in pairwise(starts)]

    grams = np.tensordot(1 / models, np.array([band @ band.T for band in bands]), 1)
    normal, projected = grams[:, :-1, :-1], grams[:, :-1, -1]
    normal = normal * (1 + _RIDGE * np.eye(len(columns))) + _RIDGE**2 * np.eye(len(columns))
    first = np.broadcast_to(np.eye(len(columns))[0], projected.shape)
    amounts, covariances = np.linalg.solve(normal, np.stack([projected, first], -1)).transpose(
        2, 0, 1
    )
    left = np.maximum(grams[:, -1, -1] - np.sum(amounts * projected, 1), 0)
    # The noise's level is known, unless the data show more of it.
    free = len(order) - len(columns)
    scale = np.maximum(left / free, 1)
    deviance = left / scale + free * np.log(scale) + np.log(models) @ np.diff(starts)
    deviance += np.linalg.slogdet(normal)[1]
    weights = np.exp((deviance.min() - deviance) / 2)
    weights[0] *= (len(weights) - 1) * _EVEN / (1 - _EVEN)
    weights /= weights.sum()
    mean = weights @ amounts
    spread = weights @ (scale * covariances[:, 0] + (amounts[:, 0] - mean[0]) ** 2)

    # Photon noise is highest on the object, just where the fit looks.
    mixes = (weights[:, None] / models).T @ covariances
    kernel = np.zeros(data.size)
    kernel[order] = np.concatenate([m @ band[:-1] for m, band in zip(mixes, bands, strict=True)])
    kernel = fft.idctn(kernel.reshape(data.shape), norm="ortho")
    spread += np.sum(kernel**2 * (variance / typical - 1))
    return Estimate(mean / lengths, math.sqrt(max(spread, 0)) / lengths[0])
