"""Small problems in the solver's units, and a cost as a user would write it."""

from collections import deque
from types import SimpleNamespace

import numpy as np
from scipy import ndimage

from napari_pesc.calibrate.calibration import Settings
from napari_pesc.instruments.exposure import Exposure


def blobs(shape, seed=0):
    """Bright patches with soft edges on a dim background."""
    field = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), 2, mode="wrap")
    return 10 + 100 * ndimage.gaussian_filter((field > 0.4 * field.std()) * 1.0, 0.6, mode="wrap")


def lopsided_psf(shape, seed=0):
    psf = np.random.default_rng(seed).random(shape) ** 3
    return psf / psf.sum()


def problem(observed, psf, *, weight=1.0, iterations=1, precision=None, spacing=None, **options):
    settings = Settings(**options)
    precision = np.ones(observed.shape) if precision is None else precision
    return Exposure(
        observed.astype(np.float32),
        precision.astype(np.float32),
        psf,
        spacing or (1.0,) * observed.ndim,
        settings,
        SimpleNamespace(
            cost_weight=weight,
            iterations=iterations,
            nonnegative=bool(settings.nonnegative),
            variance_line=lambda: None,
        ),
    )


def last(iterates):
    return deque(iterates, maxlen=1)[0]


class Huber:
    def filters(self, spacing):
        axes = np.eye(len(spacing), dtype=int)
        return [np.reshape([1, -1], 1 + a) / step for a, step in zip(axes, spacing, strict=True)]

    def value(self, bands):
        return float(np.where(abs(bands) < 1, bands**2 / 2, abs(bands) - 0.5).sum())

    def prox(self, bands, step):
        return bands - step * np.clip(bands / (1 + step), -1, 1)
