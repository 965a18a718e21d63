"""The spacing of an image's grey levels."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

_OFF_LATTICE, _ON_LATTICE = 0.2, 0.9  # gaps within this of whole steps; the share that must be


def quantisation_step(samples: Sequence[np.ndarray]) -> float:
    """The spacing of the grey levels, or 0 where they are not on a lattice."""
    values = samples[0].ravel()[:: samples[0].size // 5000 * 2 + 1]
    values = values[np.isfinite(values)]
    levels = np.unique(values).astype(float)
    least = float(samples[0].dtype.kind in "iu")
    if not 4 <= len(levels) <= len(values) / 2:
        return least
    gaps = np.diff(levels)
    step = np.quantile(gaps, 0.2, method="lower")
    on_lattice = np.mean(np.abs(gaps / step - np.round(gaps / step)) < _OFF_LATTICE) > _ON_LATTICE
    return float(step) if on_lattice else least
