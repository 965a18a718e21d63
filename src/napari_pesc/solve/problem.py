"""What the default solves: minimise over x  likelihood(A x) + prior(x)."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from ..model.grid import Grid
from ..model.likelihood import Likelihood
from ..model.operator import Operator
from ..priors.weighted import Weighting

# A step under this share of the distance from the observed image ends a run: waiting longer gains
# about 0.1 dB.
TOLERANCE = 0.04


class Prior(Protocol):
    """A cost on the scene's differences, whose weights follow the estimate for some stages."""

    @property
    def steps(self) -> Sequence[int]:
        """The iterations of each stage but the last, which has no end."""

    @property
    def nonnegative(self) -> bool:
        """Whether x >= 0."""

    def weigh(
        self, stage: int, scene: np.ndarray, bands: np.ndarray, precision: np.ndarray
    ) -> Weighting:
        """`bands` is ADMM's variable for the differences, and `precision` is the data's."""

    def release(self) -> None:
        """Let go of what only another stage would need."""


@dataclass(frozen=True)
class Problem:
    grid: Grid  # on which the scene x lives
    operator: Operator  # A: from x to the data that it would give without noise
    likelihood: Likelihood
    prior: Prior
    # Hands over a first x, and a guess at its image before the detector if it has a better one.
    start: Callable[[], tuple[np.ndarray, np.ndarray | None]]
    picture: Callable[[Any], np.ndarray]  # from x to the image that the user gets
    tolerance: float = TOLERANCE  # less for a problem that is known to settle slowly
    notes: tuple[str, ...] = ()  # sentences on what was corrected in the frame
