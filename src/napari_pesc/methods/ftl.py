"""The fast thresholded Landweber method (Vonesch and Unser, IEEE TIP 17(4), 2008).

It lowers |z - Hw|^2 + level * (the l1 norm of w's Shannon wavelet details), for white noise.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import islice, pairwise

import numpy as np
from scipy import fft

from ..instruments.exposure import Exposure
from ..model.convolution import Convolution
from ..priors._pointwise import soft_threshold
from ..solve.loop import Iterate
from ..solve.margin import extend
from ._risk import Risk, best_level, typical_crop
from ._shannon import sub_bands

LEVELS = 3
ITERATIONS = 300  # the random shifts never let the iterates settle, so the length is fixed
TRIAL_ITERATIONS = 40  # the best level hardly depends on the length of the run


def run(exposure: Exposure) -> Iterator[Iterate]:
    limit = min(ITERATIONS, exposure.settings.max_iterations or ITERATIONS)
    weight = (exposure.calibration.cost_weight or 0.0) * exposure.settings.strength
    steps = islice(pairwise(_steps(exposure, weight)), limit)
    for k, ((previous, *_), (scene, expected, cost)) in enumerate(steps, 1):
        misfit, change = exposure.mean_misfit(expected), exposure.change(scene, previous)
        yield Iterate(scene[exposure.frame].copy, misfit, cost, change, k / limit, k == ITERATIONS)


def choose_weight(exposures: Sequence[Exposure]) -> float:
    """The weight of the l1 norm with the least estimated error."""
    pixels = 256**2 if exposures[0].observed.ndim < 3 else 32**3
    risk = Risk(typical_crop(exposures, pixels, faint=0.005))

    def risk_at(weight: float) -> float:
        runs = (_steps(exposure, weight) for exposure in (risk.exposure, risk.twin))
        return risk(*(next(islice(steps, TRIAL_ITERATIONS, None))[1] for steps in runs))

    return best_level(risk_at, 0.05)


def _steps(exposure: Exposure, level: float) -> Iterator[tuple[np.ndarray, np.ndarray, float]]:
    """The scene, its expected frame and its cost for each pixel, from the start on."""
    grid, instrument, workers = exposure.grid, exposure.instrument, exposure.settings.workers
    bands = sub_bands(grid.shape, LEVELS)
    power = fft.fftn(fft.irfftn(instrument.gram_symbol(), grid.shape)).real
    # Each band takes the longest safe step: one over the largest squared gain within it.
    gains = [max(float(power[band.index].max()), 1e-4) for band in bands]
    stride = np.zeros(grid.shape, np.float32)
    for band, gain in zip(bands, gains, strict=True):
        stride[band.index] = 1 / gain
    stepping = Convolution(grid, stride[..., : grid.shape[-1] // 2 + 1])

    rng, axes = np.random.default_rng(0), tuple(range(len(grid.shape)))
    scene, cost = extend(exposure.flat_fielded, grid.shape), 0.0
    while True:
        expected = instrument.forward(scene)
        yield scene, expected, cost / expected.size
        step = stepping.forward(instrument.adjoint(exposure.observed - expected))
        shift = rng.integers(0, 2**LEVELS, len(axes))
        shifted = np.roll(scene + step, shift, axes)
        spectrum, cost = fft.fftn(shifted, norm="ortho", workers=workers), 0.0
        for band, gain in zip(bands[:-1], gains, strict=False):
            details = soft_threshold(band.analyse(spectrum), level / (2 * gain))
            band.synthesise(details, spectrum)
            cost += float(np.abs(details).sum())
        scene = np.roll(fft.ifftn(spectrum, norm="ortho", workers=workers).real, -shift, axes)
        if exposure.settings.nonnegative:
            np.maximum(scene, 0, out=scene)
