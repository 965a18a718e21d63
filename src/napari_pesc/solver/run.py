"""The solver's two entry points: calibrate on samples of a channel, then restore its frames."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage

from .methods import choice
from .noise import GaussianNoise
from .problem import Calibration, Iterate, Problem, Settings
from .spectrum import Spectrum

METHODS: dict[str, Callable[[Problem], Iterator[Iterate]]] = choice.METHODS


def calibrate(samples: Sequence[np.ndarray], psf: np.ndarray, settings: Settings) -> Calibration:
    """Choose noise, offset, cost and level from frames, or large crops, of one channel."""
    noise = settings.noise
    if noise is None:
        rough = np.concatenate([np.diff(s.astype(float), 2).ravel() for s in samples])
        rough = np.abs(rough[np.isfinite(rough)])
        noise = GaussianNoise(float(np.median(rough)) / 0.6745 / math.sqrt(6) or 1.0)
    sigma = math.sqrt(np.nanmean(noise.variance(samples[0])))
    offset = settings.offset or 0.0
    calibration = Calibration(
        noise, offset, bool(settings.nonnegative), None, sigma, Spectrum(1.0, 1.0), "l2", 0.01
    )
    if choice.is_adaptive(settings):
        return calibration
    cost, level = choice.cost_and_level([_problem(s, psf, settings, calibration) for s in samples])
    return replace(calibration, cost=cost, level=level)


def _problem(
    frame: np.ndarray, psf: np.ndarray, settings: Settings, calibration: Calibration
) -> Problem:
    observed = ((frame.astype(float) - calibration.offset) / calibration.sigma).astype(np.float32)
    measured = np.isfinite(observed)
    observed = np.where(
        measured, observed, ndimage.median_filter(np.where(measured, observed, 0), 3)
    )
    spacing = settings.spacing or (1.0,) * frame.ndim
    spacing = tuple(s / min(spacing) for s in spacing)
    return Problem(observed, measured.astype(np.float32), psf, spacing, settings, calibration)


def restore(
    frame: np.ndarray, psf: np.ndarray, settings: Settings, calibration: Calibration
) -> Iterator[Iterate]:
    """Iterates for one frame of any real dtype, in its own units with the offset included.

    There is at least one. Their images are new arrays: float64 for float64, else float32.
    """
    dtype = np.float64 if frame.dtype.kind == "f" and frame.itemsize >= 8 else np.float32
    problem = _problem(frame, psf, settings, calibration)
    for state in METHODS[settings.method](problem):

        def image(state: Iterate = state) -> np.ndarray:
            return state.image().astype(dtype) * calibration.sigma + calibration.offset

        yield replace(state, image=image)


def bytes_needed(shape: tuple[int, ...], psf: np.ndarray, settings: Settings) -> int:
    """The peak memory of `restore` on a frame of this shape."""
    return 64 * math.prod(n + k for n, k in zip(shape, psf.shape, strict=True))


def warm_up() -> None:
    """Compile the default method's kernels, or load them from the disk cache."""
    frame, psf = np.random.default_rng(0).random((16, 16)), np.full((3, 3), 1 / 9)
    list(restore(frame, psf, Settings(), calibrate([frame], psf, Settings())))
