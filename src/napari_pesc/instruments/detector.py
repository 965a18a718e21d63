"""The likelihood of a camera's or a photomultiplier's frame."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..model.grid import Shape
from ..model.likelihood import Misfit
from ..solve.haze import smooth_part
from .exposure import Exposure


class DetectorLikelihood:
    """z ~ Normal(A x + b, slope * (A x + b) + intercept), and censored where it was clipped.

    b is the haze that the grid has no room for, and `signal` is z - b. With a `cell`, b is an
    unknown too: it takes up the residual's smooth part, so that a part agrees with the whole frame.
    """

    def __init__(self, exposure: Exposure, signal: np.ndarray, cell: Shape | None) -> None:
        self.exposure, self.signal, self.cell = exposure, signal, cell
        self.samples = int(np.count_nonzero(exposure.precision))
        self._next: Misfit | None = None

    def misfit(self, stage: int, scene: np.ndarray, expected: Callable[[], np.ndarray]) -> Misfit:
        """It takes two transforms and changes little, so each serves two stages."""
        if self._next is not None:
            misfit, self._next = self._next, None
        else:
            misfit = self._next = self._around(expected, self.cell if stage else None)
        return misfit

    def release(self) -> None:
        self._next = None

    def _around(self, expected: Callable[[], np.ndarray], cell: Shape | None) -> Misfit:
        exposure, line = self.exposure, self.exposure.calibration.variance_line()
        excess = np.asarray(expected()) - self.signal if line or cell else np.zeros(())
        if cell:
            error = smooth_part(excess, cell)
            self.signal += error
            excess -= error
            del error
        if not line:
            return Misfit(self.signal, exposure.precision).censoring(exposure.saturated, 1.0)
        # The variance is read at the fit, which is far less noisy than the data.
        variance = excess
        variance += exposure.observed
        variance *= line[0]
        variance += line[1]
        np.maximum(variance, line[2], out=variance)
        misfit = Misfit(self.signal, exposure.precision / variance)
        return misfit.censoring(exposure.saturated, variance)
