"""Variances for `WeightedSquares` from the bands' energy nearby, for scans cut off in k-space.

At an edge the variance is large, so the edge may sharpen. Beside it the variance is small, so
ringing is dear. Where the energy is even, as in fine texture, the cost is a Wiener filter's, which
puts nothing into the k-space that was not acquired. A small perceptron tells these cases apart.
training/mri runs this very code on tensors, so it keeps to the calls of training/tensors.py.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, partial, reduce
from pathlib import Path

import numpy as np

from ..model.grid import Grid
from ..model.operator import Weight
from .learned import Weights, perceptron
from .weighted import Differences, WeightedSquares, Weighting, along

WEIGHTS_FILE = Path(__file__).with_name("kspace_weights.npz")
WEIGHTS_VERSION = 1
STAGES, STEPS = 7, 3  # reweightings, and the iterations between them
HIDDEN, PIXEL_FEATURES, SCAN_FEATURES = 16, 8, 7

# These define the features that the weights were trained on. Energies count in the noise's.
_NEAR, _WIDE = 0.6, 2.0  # acquired voxels: the widths of the Gaussians that average them
_ENERGY_FLOOR, _NOISE_ENERGY = 0.05, 0.5
_LOG_FACTORS, _LOG_PRECISIONS = (-9.0, 7.0), (-6, 0.7)
_BINOMIAL = (0.25, 0.5, 0.25)


@cache
def load() -> Weights:
    with np.load(WEIGHTS_FILE) as stored:
        if stored["version"] != WEIGHTS_VERSION:
            raise ValueError(f"{WEIGHTS_FILE} is not of version {WEIGHTS_VERSION}.")
        return {name: stored[name] for name in stored if name != "version"}


@dataclass(frozen=True)
class Summary:
    """What the rule knows of a scan."""

    voxel: Sequence[float]  # the acquired one, in points of the grid
    brightness: float  # of bright tissue, in sigmas
    anatomy: float  # its power in the corners of k-space, over the noise's
    magnitude: bool
    strength: float = 1.0


class LocalVariance:
    """For data with this squared OTF, and white noise of variance 1 before it."""

    perceptron = staticmethod(perceptron)  # training puts one with a gradient here

    def __init__(
        self, weights: Weights, grid: Grid, squared_otf: np.ndarray, summary: Summary
    ) -> None:
        """`squared_otf` is shaped as a spectrum of `grid`, which is of real scenes."""
        self.weights, self.grid, self.summary = weights, grid, summary
        pairs = zip(grid.frequencies(), summary.voxel, strict=True)
        self._squares = [np.float32(-2 * (np.pi * f * size) ** 2) for f, size in pairs]
        self._share, ndim = float(squared_otf.mean()), len(grid.shape)
        # Each band's mean squared gain within the acquired k-space.
        self._gains = [
            max(float((squared_otf * symbol**power).mean()) / self._share, 1e-6)
            for power in (1, 2)
            for symbol in grid.difference_symbols()
        ]
        self._scale = ndim / 2 / summary.strength  # each axis adds a cost of its own
        voxel = float(np.mean(np.log(summary.voxel)))
        features = [
            1,
            min(max(math.log1p(summary.brightness) - 3.5, -2.5), 2.5),
            min(math.log1p(summary.anatomy), 2) - 0.7,
            min(max(2 * voxel - 1.2, -1), 1),
            max(3 * (math.log(self._share) + ndim * voxel), -1.5),
            float(ndim == 3),
            float(summary.magnitude) - 0.5,
        ]
        self._features = np.array(features, np.float32)
        # Of what the cost takes from the acquired samples, this share is given back in the end.
        # It is nearly all where the SNR is high, unless `strength` asks for more smoothing.
        odds = weights["kept"] @ self._features - 3 * math.log(summary.strength)
        self.kept = (1 + np.tanh(odds / 2)) / 2

    def penalties(self, stage: int) -> tuple[Weight, Weight]:
        """ADMM's, for the data and the bands."""
        values, ndim = np.exp(self.weights["penalties"][stage] @ self._features), len(self._squares)
        scales = 1 / (self._scale * np.array(self._gains, np.float32))
        bands = values[np.repeat([1, 2], ndim)] * scales
        return values[0], bands.reshape(-1, *(1,) * ndim)

    def _smoothed(self, energy: np.ndarray, width: float) -> np.ndarray:
        gain = reduce(np.multiply, [np.exp(width**2 * square) for square in self._squares])
        return self.grid.filter(energy, gain)

    def weigh(
        self, stage: int, scene: np.ndarray, noise: np.ndarray, factor: float = 1.0
    ) -> tuple[WeightedSquares, np.ndarray]:
        """The cost around this estimate, and a factor on the data's precision.

        `noise` is the variance at each point, and `factor` multiplies the cost's variances.
        """
        grid, ndim = self.grid, len(self._squares)
        energies = list(Differences(grid).forward(scene))
        for energy, gain in zip(energies, self._gains, strict=True):
            energy *= (gain * self._share) ** -0.5
        bend = reduce(np.add, energies[ndim:]) / ndim
        for band, energy in enumerate(energies):
            np.square(energy, out=energy)
            if band >= ndim:
                smooth = grid.stencil(energy[None], along(0, _BINOMIAL, _BINOMIAL, ndim), 1, 1)
                np.multiply(smooth.reshape(grid.shape), 1, out=energy)
        around = []
        for order in energies[:ndim], energies[ndim:]:
            mean = reduce(np.add, order) / ndim
            around += [self._smoothed(mean, _NEAR), self._smoothed(mean, _WIDE)]
        bias = self.weights["stages"][stage] + self.weights["scan"] @ self._features
        work = partial(self._to_variances, bias, factor * self._scale)
        grid.blockwise(work, noise, scene, bend, *around, *energies)
        return WeightedSquares(tuple(energies)), bend

    def _to_variances(self, bias: np.ndarray, scale: float, *arrays: np.ndarray) -> None:
        """In place: each energy becomes a variance, and `bend` the factor on the precision."""
        (noise, scene, bend), energies, weights = arrays[:3], arrays[7:], self.weights
        ndim, root = len(energies) // 2, np.sqrt(noise)
        means = [reduce(np.add, energies[at : at + ndim]) / ndim for at in (0, ndim)]
        levels = [np.maximum(energy, 0) / noise for energy in (*means, *arrays[3:7])]
        features = [np.log(level + _ENERGY_FLOOR) / 3 for level in levels]
        features.append(bend / root / np.sqrt(levels[4] + _NOISE_ENERGY))
        bright = np.log(np.maximum(scene, 0) / root * self._share**-0.5 + 1) / 1.5 - 1.5
        features.append(bright * float(self.summary.magnitude))

        layers = [
            (weights["pixel_in"], bias[:HIDDEN], 0.0, np.inf),
            (weights["pixel_mid"], weights["pixel_mid_bias"], 0.0, np.inf),
            (weights["pixel_out"], bias[HIDDEN:], *_LOG_FACTORS),
        ]
        *logs, precision = np.moveaxis(self.perceptron(np.stack(features, -2), layers), -2, 0)
        np.exp(np.clip(precision, *_LOG_PRECISIONS), out=bend)
        for order, shared in enumerate([levels[0], levels[5]]):
            own, common = np.exp(logs[order]), np.exp(logs[2 + order])
            common = common * (shared + _NOISE_ENERGY) * noise
            for band in range(order * ndim, (order + 1) * ndim):
                energy = energies[band]
                np.multiply(energy * own + common, scale * self._gains[band], out=energy)


@dataclass(frozen=True)
class ScanPrior:
    """The rule on one scan, whose noise has the variance `noise` at each point."""

    rule: LocalVariance
    noise: np.ndarray
    imaginary: float | None  # for a complex scene, a factor on the imaginary part's variances

    steps = (STEPS,) * (STAGES - 1)
    nonnegative = False

    def weigh(
        self, stage: int, scene: np.ndarray, bands: np.ndarray, precision: np.ndarray
    ) -> Weighting:
        rule, noise = self.rule, self.noise
        if self.imaginary is None:
            cost, trust = rule.weigh(stage, scene, noise)
            return Weighting(cost, *rule.penalties(stage), trust=trust)
        real, trust = rule.weigh(stage, scene.real.copy(), noise)
        imaginary, _ = rule.weigh(stage, scene.imag.copy(), noise, self.imaginary)
        return Weighting(ByParts(real, imaginary), *rule.penalties(stage), trust=trust)

    def release(self) -> None:
        """It holds nothing for a stage."""


@dataclass(frozen=True)
class ByParts:
    """One cost on the real part, and another on the imaginary."""

    real: WeightedSquares
    imaginary: WeightedSquares

    def value(self, bands: np.ndarray) -> float:
        return self.real.value(bands.real) + self.imaginary.value(bands.imag)

    def prox(self, bands: np.ndarray, step: Weight) -> np.ndarray:
        out = np.empty_like(bands)
        out.real, out.imag = self.real.prox(bands.real, step), self.imaginary.prox(bands.imag, step)
        return out
