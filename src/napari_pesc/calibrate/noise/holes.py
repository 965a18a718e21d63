"""Fill large holes so that their edges add nothing to the spectrum.

A kink at the edge of a mask, or of a saturated patch, is power that the blur could not have
passed. It would be taken for noise, at many times the true level.
"""

from __future__ import annotations

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from ..spectrum import Periodogram, fit_spectrum

_STEPS = 25  # the pixels next to the edge, which matter most, settle first


def refill(samples: np.ndarray, holes: np.ndarray, periodogram: Periodogram) -> None:
    """Put in the holes, in place, the values that are likeliest under the samples' spectrum."""
    spectrum, variance = fit_spectrum(periodogram)
    power = periodogram.squared_otf * spectrum.power(periodogram.symbol) + variance
    weight, window = (power.min() / power).astype(np.float32), periodogram.window

    def gradient(transform: np.ndarray) -> np.ndarray:
        return (window * periodogram.samples_of(weight * transform))[holes]

    def curvature(values: np.ndarray) -> np.ndarray:
        change = np.zeros_like(samples)
        change[holes] = values
        return gradient(periodogram.transformed(change))

    slope = gradient(periodogram.transform)
    system = LinearOperator((len(slope),) * 2, curvature, dtype=np.float32)
    samples[holes] -= cg(system, slope, maxiter=_STEPS)[0]
