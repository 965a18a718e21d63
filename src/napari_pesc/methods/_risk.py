"""Stein's unbiased estimate of a result's error, which needs no true image.

A twin of the exposure, with a little more noise, shows how much noise the method lets through
(Ramani, Blu and Unser, IEEE TIP 17(9), 2008).
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import islice, product

import numpy as np
from scipy import fft

from ..instruments.exposure import Exposure
from ..model.convolution import transfer

FLOOR = 3e-3  # errors are measured through the inverse of the blur, down to this squared gain


class Risk:
    """The squared error of a restoration of `exposure`, up to a constant."""

    def __init__(self, exposure: Exposure) -> None:
        z, precision = exposure.observed, exposure.precision
        self.exposure, self._measured = exposure, precision > 0
        signs = np.random.default_rng(0).choice([-1.0, 1.0], z.shape)
        self._noise = np.divide(signs, np.sqrt(precision), where=self._measured, out=0 * signs)
        self._nudge = max(0.1, 1e-5 * float(np.abs(z).max()))  # well above float32's rounding
        self.twin = replace(exposure, observed=(z + self._nudge * self._noise).astype(np.float32))
        power = abs(transfer(exposure.psf, z.shape)) ** 2
        self._gain = 1 / np.sqrt(power + FLOOR * power.max())
        # Without a taper, the jump from one border to the opposite one would count as detail.
        self._window = self._measured.astype(float)
        if exposure.settings.boundary == "open":
            for edge in np.ix_(*[np.minimum(np.arange(n), np.arange(n)[::-1]) for n in z.shape]):
                self._window *= np.minimum((edge + 0.5) / 3, 1)
        self._noise = self._deblur(self._noise)

    def _deblur(self, image: np.ndarray) -> np.ndarray:
        return fft.irfftn(fft.rfftn(self._window * image) * self._gain, image.shape)

    def __call__(self, blurred: np.ndarray, twin_blurred: np.ndarray) -> float:
        """From Hw for the exposure and for its twin."""
        residual = self._deblur(blurred - self.exposure.observed)
        passed = self._deblur(twin_blurred - blurred) / self._nudge
        return float(np.vdot(residual, residual) + 2 * np.vdot(self._noise, passed))


def best_level(risk_at: Callable[[float], float], guess: float) -> float:
    """Walk downhill from `guess` in steps of three, then fit a parabola."""
    risks = {step: risk_at(guess * 3.0**step) for step in (0, 1)}
    while True:
        best = min(risks, key=lambda step: (risks[step], -step))
        missing = [step for step in (best - 1, best + 1) if step not in risks]
        if not missing:
            break
        if abs(best) >= 8:
            return guess * 3.0**best
        risks[missing[0]] = risk_at(guess * 3.0 ** missing[0])
    below, above = risks[best - 1] - risks[best], risks[best + 1] - risks[best]
    return guess * 3.0 ** (best + (below - above) / (2 * (below + above) or 1.0))


def best_count(
    blurred: Callable[[Exposure], Iterator[np.ndarray]], exposure: Exposure, limit: int
) -> int:
    """The number of iterations with the least risk; `blurred` yields Hw from the start on."""
    if exposure.settings.max_iterations:  # far enough past it to confirm a best before it
        limit = min(limit, round(1.25 * exposure.settings.max_iterations) + 5)
    risk, least, best = Risk(exposure), math.inf, 0
    pairs = zip(blurred(exposure), blurred(risk.twin), strict=False)
    for count, pair in enumerate(islice(pairs, limit + 1)):
        if (now := risk(*pair)) < least:
            least, best = now, count
        elif count > 1.25 * best + 4:
            break
    return best


def typical_crop(exposures: Sequence[Exposure], pixels: int, faint: float = 0.0) -> Exposure:
    """A window of about this many pixels with an average amount of detail.

    The PSF loses its margins under `faint` times its peak. It is not scaled up again, so fine
    detail keeps its gain.
    """
    windows = [(p, w) for p in exposures for w in _windows(p.observed.shape, pixels)]
    windows = [(p, w) for p, w in windows if p.precision[w].any()] or windows
    detail = np.array([_detail(p.observed[w], p.precision[w] > 0) for p, w in windows])
    enough = detail >= min(detail.mean(), detail.max())
    exposure, window = windows[int(np.argmin(np.where(enough, detail, np.inf)))]
    crop, psf = exposure.window(window), exposure.psf
    if crop.settings.boundary == "open":
        centre = np.array(psf.shape) // 2
        reach = abs(np.argwhere(abs(psf) > faint * abs(psf).max()) - centre).max(0)
        reach = np.minimum(reach, crop.observed.shape)
        psf = psf[tuple(slice(c - r, c + r + 1) for c, r in zip(centre, reach, strict=True))]
    return replace(crop, psf=psf)


def _windows(shape: tuple[int, ...], pixels: int) -> Iterator[tuple[slice, ...]]:
    size, left = list(shape), float(pixels)
    for rank, axis in enumerate(np.argsort(shape)):
        size[axis] = min(shape[axis], round(left ** (1 / (len(shape) - rank))))
        left /= size[axis]
    starts = [
        np.linspace(0, n - k, min(6, math.ceil(2 * n / k) - 1)).astype(int)
        for n, k in zip(shape, size, strict=True)
    ]
    for corner in product(*starts):
        yield tuple(slice(start, start + k) for start, k in zip(corner, size, strict=True))


def _detail(image: np.ndarray, measured: np.ndarray) -> float:
    steps = (np.roll(image, 3, axis) - image for axis in range(image.ndim))
    inner = tuple(slice(min(3, n - 1), None) for n in image.shape)
    return sum(float(np.mean(np.square(step * measured, dtype=float)[inner])) for step in steps)
