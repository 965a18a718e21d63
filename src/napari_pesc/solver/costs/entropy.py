"""The modified entropy (Kose, Gunay and Cetin, Digital Signal Processing, 2013)."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ._pointwise import OnValues


@dataclass(frozen=True)
class Entropy(OnValues):
    """The sum of (|w| + 1/e) log(|w| + 1/e) + 1/e over all pixels.

    This is w log w, moved to have its minimum at zero and mirrored to allow either sign.

    Parameters
    ----------
    smoothness : float
        The second differences, times this, are counted as well.

    Examples
    --------
    >>> from napari_pesc.costs import Entropy, evaluate
    >>> round(evaluate(Entropy(), [0.0, 1.0]), 3)
    0.796
    """

    def value(self, bands: np.ndarray) -> float:
        size = math.e * np.abs(bands)
        return float(((1 + size) * np.log1p(size) - size).sum(dtype=np.float64)) / math.e

    def prox(self, bands: np.ndarray, step: float) -> np.ndarray:
        # With x = e |u|, solve x + t log(1 + x) = e |b|. The left side is concave, so Newton's
        # method rises to the root from any point under it, such as these two.
        target, t = math.e * np.abs(bands), math.e * float(step)
        x = np.maximum(target / (1 + t), target - t * np.log1p(target))
        for _ in range(4 if bands.itemsize < 8 else 8):
            x += (target - x - t * np.log1p(x)) / (1 + t / (1 + x))
        return np.copysign(x / math.e, bands)
