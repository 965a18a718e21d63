"""The number of coils behind a magnitude, from the noise in its air.

The air of N coils has a chi distribution of 2 N degrees of freedom, whose squared mean over its
variance is 4 N - 0.35 to within 2%. Even, dim tissue under one coil has any such ratio too. Air
differs in being skewed, and in having about half the variance that bright tissue has.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..noise.rician import noise_floor, variance_at_mean
from .cells import Cells

DARKEST = 0.05  # the quantile of the cells that is taken for air
_PLATEAU = 0.5  # standard deviations above it: four standard errors of a mean over 3 cells each way
_COILS = (1.3, 160)  # fewer are one coil, and more are tissue
_LEAST_BORDER = 0.2  # the share of the frame's border that air takes up
_MOST_UNEVEN = 1.6  # the variance of the cells' levels, over what chance gives
_RATIO_ERROR = 0.2  # of the logarithm of the variance in tissue over that in air
_LEAST_EVIDENCE = 2.0  # a log-likelihood ratio. A floor that is none would take away tissue


@dataclass(frozen=True)
class Air:
    """The darkest even part of a magnitude, taken for air."""

    coils: float
    variance: float  # sigma^2 of one coil, in one part
    skewness: float
    samples: float  # independent ones

    def is_borne_out(self, tissue_level: float, tissue_variance: float) -> bool:
        """Whether these coils explain it better than dim tissue under one coil does."""
        floor, level = noise_floor(self.coils), np.array(tissue_level / math.sqrt(self.variance))
        in_air = 2 * self.coils - floor**2
        ratio = math.log(tissue_variance / (in_air * self.variance))
        expected_ratio = math.log(float(variance_at_mean(level, self.coils)) / in_air)
        expected_skewness = floor * (1 - 2 * in_air) / in_air**1.5
        evidence = _evidence(ratio, expected_ratio, _RATIO_ERROR)
        evidence += _evidence(self.skewness, expected_skewness, math.sqrt(6 / self.samples))
        return evidence > _LEAST_EVIDENCE


def _evidence(seen: float, expected: float, error: float) -> float:
    """The log-likelihood ratio of `expected` against 0, under Student's t with 4 degrees."""
    return 2.5 * math.log((4 + (seen / error) ** 2) / (4 + ((seen - expected) / error) ** 2))


def air_of_several_coils(samples: Sequence[Cells]) -> Air | None:
    """None unless the darkest part is even, lies at the border, and is too quiet for one coil."""
    levels = np.concatenate([cells.around[cells.whole] for cells in samples])
    if not levels.size:
        return None

    def pixels(places: Sequence[np.ndarray]) -> np.ndarray:
        pairs = zip(samples, places, strict=True)
        return np.concatenate([c.image[c.on_pixels(at)] for c, at in pairs], dtype=float)

    darkest = np.quantile(levels, DARKEST)
    spread = pixels([cells.whole & (cells.around <= darkest) for cells in samples]).std()
    places = [cells.whole & (cells.around <= darkest + _PLATEAU * spread) for cells in samples]
    values, share = pixels(places), samples[0].acquisition.noise_share()
    mean, variance = float(values.mean()), float(values.var())
    if not variance or not _COILS[0] < (coils := (mean**2 / variance + 0.35) / 4) < _COILS[1]:
        return None
    means = np.concatenate([cells.level[at] for cells, at in zip(samples, places, strict=True)])
    uneven = means.var() * values.size / means.size * share / variance
    border = np.concatenate(
        [
            at.take([0, -1], axis)[cells.whole.take([0, -1], axis)]
            for cells, at in zip(samples, places, strict=True)
            for axis in range(at.ndim)
        ]
    )
    if uneven > _MOST_UNEVEN or border.sum() < _LEAST_BORDER * border.size:
        return None
    skewness = float(np.mean((values - mean) ** 3)) / variance**1.5
    return Air(coils, (mean / noise_floor(coils)) ** 2, skewness, values.size * share)
