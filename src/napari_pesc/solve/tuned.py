"""`admm` for a misfit and a cost that the user chose, with penalties that tune themselves."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..model.grid import Grid
from ..model.likelihood import Misfit
from ..model.operator import Identity, Operator, Weight
from ..priors.bands import Bands, subgradient
from ..priors.protocol import Cost
from ..priors.weighted import NonNegative
from .admm import Proximable, Term, Variables, admm, norm

# The penalties change a finite number of times, which keeps ADMM's proof of convergence.
_RETUNE_AT = frozenset({3, 6, 12, 25, 50, 100, 200, 400})
# From a search for the fewest iterations over the built-in costs. Penalties count in the typical
# precision, and the bands' one makes their scaled multiplier 0.4 of their own size.
_MULTIPLIER_SHARE, _BAND_PENALTIES = 0.4, (1e-7, 1e4)
_MOST_PENALTY, _DATA_PER_ROOT_OF_BANDS = 0.4, 0.7


@dataclass(frozen=True)
class _WeightedCost:
    """weight * cost, on the bands that stay within the scene. The others are free."""

    cost: Cost
    weight: float
    bands: Bands

    def prox(self, values: np.ndarray, step: Weight) -> np.ndarray:
        shrunk = self.cost.prox(self.bands.cut(values), self.weight * float(step))
        shrunk = np.array(shrunk, values.dtype)
        for index in self.bands.outside:
            shrunk[index] = values[index]
        return shrunk


class TunedAdmm:
    """Minimises misfit(blur x) + weight * cost(x), perhaps over x >= 0, from the scene `start`."""

    def __init__(
        self,
        grid: Grid,
        start: np.ndarray,
        misfit: Misfit,
        blur: Operator,
        cost: Cost,
        bands: Bands,
        weight: float,
        nonnegative: bool = False,
    ) -> None:
        self._grid, self._bands, self._count = grid, bands, 0
        self._parts: list[tuple[Proximable, Operator]] = [
            (misfit, blur),
            (_WeightedCost(cost, weight, bands), bands),
        ]
        self._parts += [(NonNegative(), Identity(grid.shape))] * nonnegative
        self._state = Variables(start, [start, bands.forward(start), *[start] * nonnegative])
        self._band_gain = float(np.mean(bands.gram_symbol())) or 1.0
        measured = misfit.precision[misfit.precision > 0]
        self._precision = float(np.exp(np.log(measured).mean())) if measured.size else 1.0

        self.scene = self.blurred = start
        self.filtered = bands.cut(self._state.splits[1])
        self.gap = math.inf  # how far the splits are from agreeing, in the image's units
        self._tune(weight * _total(subgradient(cost, self.filtered)))

    def _tune(self, multiplier: float) -> None:
        size, unit = _total(self.filtered), self._precision / self._band_gain
        band = multiplier / _MULTIPLIER_SHARE / size / unit if multiplier and size else 1.0
        band = float(np.clip(band, *_BAND_PENALTIES))
        data = self._precision * min(_MOST_PENALTY, _DATA_PER_ROOT_OF_BANDS * math.sqrt(band))
        penalties = data, unit * band, _MOST_PENALTY * self._precision * min(1.0, band)
        self._terms = [Term(*p, rho) for p, rho in zip(self._parts, penalties, strict=False)]
        self._steps = admm(self._terms, self._state, self._grid)

    def _retune(self) -> None:
        before, splits = self._terms, self._state.splits
        points = [t.function.prox(s, 1 / t.rho) for t, s in zip(before, splits, strict=True)]
        self._tune(float(before[1].rho) * _total(splits[1] - points[1]))
        for k, (old, new, point) in enumerate(zip(before, self._terms, points, strict=True)):
            splits[k] = point + (old.rho / new.rho) * (splits[k] - point)

    def step(self) -> None:
        """One iteration, which puts new arrays in `scene`, `blurred` and `filtered`."""
        self._count += 1
        if self._count in _RETUNE_AT:
            self._retune()
        iteration = next(self._steps)
        self.scene, self.blurred = self._state.scene, iteration.images[0]
        self.filtered = self._bands.cut(iteration.images[1])
        gaps = list(map(norm, iteration.gaps))
        gaps[1] /= math.sqrt(self._band_gain)
        self.gap = math.hypot(*gaps)


def _total(values: np.ndarray) -> float:
    return float(np.abs(values).sum(dtype=np.float64))
