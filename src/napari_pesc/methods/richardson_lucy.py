"""Richardson-Lucy as a method. Stopping early is its only smoothing."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from itertools import islice, pairwise

import numpy as np

from .._errors import InputError
from ..instruments.exposure import Exposure
from ..solve.loop import Iterate
from ..solve.margin import extend
from ..solve.richardson_lucy import richardson_lucy
from ._risk import best_count, typical_crop

MAX_ITERATIONS = 400
_MOST_NEGATIVE_LIGHT = 0.02  # of the PSF: no more than a measured one's noise
_NOISE_REACH = 6  # sigmas under zero that noise alone can give


def run(exposure: Exposure) -> Iterator[Iterate]:
    settings, chosen = exposure.settings, exposure.calibration.iterations or 1
    # With momentum, the smoothing falls as the square of the number of iterations.
    planned = max(1, round(chosen / math.sqrt(settings.strength)))
    limit = min(planned, settings.max_iterations or 10 * MAX_ITERATIONS)
    steps = islice(pairwise(_steps(exposure)), limit)
    for k, ((previous, *_), (scene, expected, cost)) in enumerate(steps, 1):
        misfit, change = exposure.mean_misfit(expected), exposure.change(scene, previous)
        yield Iterate(scene[exposure.frame].copy, misfit, cost, change, k / limit, k == planned)


def choose_iterations(exposures: Sequence[Exposure]) -> int:
    """The number with the least estimated error."""
    crop = typical_crop(exposures, 512**2 if exposures[0].observed.ndim < 3 else 48**3, faint=2e-4)
    return max(1, best_count(lambda p: (step[1] for step in _steps(p)), crop, MAX_ITERATIONS))


def _steps(exposure: Exposure) -> Iterator[tuple[np.ndarray, np.ndarray, float]]:
    """The scene, its expected frame and the I-divergence for each pixel, from the flat start on."""
    if -exposure.psf[exposure.psf < 0].sum() > _MOST_NEGATIVE_LIGHT:
        raise InputError(
            "Richardson-Lucy needs a PSF without negative values, and this one has negative "
            'lobes. Use method="pesc", which handles them.'
        )
    # Values under zero by more than the noise are signal, so they are lifted, not clipped.
    lowest = float(exposure.observed.min())
    pedestal = -lowest if lowest < -_NOISE_REACH and not exposure.calibration.nonnegative else 0.0
    lift = pedestal * exposure.detector.forward(np.ones(exposure.grid.shape, np.float32))
    counts = np.maximum(exposure.observed + lift, 0) * exposure.measured
    # The frame's own pixels that nothing sees keep the value that was filled in for them.
    filled = np.maximum(extend(exposure.flat_fielded, exposure.grid.shape) + pedestal, 0)
    floor = 1e-6 * float(counts.mean()) + 1e-20
    for scene in richardson_lucy(exposure.instrument, counts, filled):
        expected = exposure.instrument.forward(scene)
        model = np.maximum(expected, floor)
        divergence = counts * np.log(np.maximum(counts, floor) / model) - counts + model
        yield scene - pedestal, expected - lift, float(divergence.mean())
