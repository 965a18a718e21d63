"""The learned rule that sets the variances of `WeightedSquares` from the estimate so far.

Two small perceptrons: one reads the channel's summary, and the other each pixel's surroundings.
training/ runs this very code on tensors, so it keeps to the NumPy calls that training/tensors.py
lists. fused_rule.py is its compiled form.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial, reduce
from pathlib import Path
from typing import Any

import numpy as np

from ..model.grid import Grid
from ..model.operator import Crop
from .weighted import WeightedSquares, Weighting, along

Weights = Mapping[str, np.ndarray]

WEIGHTS_FILE = Path(__file__).with_name("weights.npz")
WEIGHTS_VERSION = 3
STEPS = (2, 3, 3, 4)  # iterations between reweightings: the fewest that cost no quality
HIDDEN, PIXEL_FEATURES, CHANNEL_FEATURES = 16, 8, 16
# The channel's outputs, and what each stage adds to the first two.
OUTPUTS = {"bias": HIDDEN + 4, "penalties": 4, "start": 2, "softening": 2, "last": 4, "pooling": 2}
STAGE_OUTPUTS = {"bias": HIDDEN + 4, "multiplier": 2, "penalties": 4, "pooling": 2}

# Times the mean squared OTF. With next to no blur or noise, which training hardly saw, the learned
# rho falls so low that a run stops at twenty times its final error.
_LEAST_DATA_PENALTY = 0.5

# Any narrower, and a PSF that is a tenth too wide would double the spots' peaks.
_LEAST_SPOT_VARIANCE = 0.3

_RECTIFIED, _LOG_FACTORS = np.array([(0, 1e30), (-12, 9)], np.float32)  # the layers' bounds
_BINOMIAL, _TO_PIXELS, _EVEN = (0.25, 0.5, 0.25), (0.5, 0.5, 0), (1 / 3,) * 3
NEAR, FAR, POOLED = 2, 4, 3  # pixels between the taps that average a pixel's surroundings


@cache
def load(ndim: int, file: Path = WEIGHTS_FILE, scenes: str = "any") -> Weights:
    """Those that were fitted to "any" scenes, or refined on "spots"."""
    with np.load(file) as stored:
        if stored["version"] != WEIGHTS_VERSION:
            raise ValueError(f"{file} is of version {stored['version']}, not {WEIGHTS_VERSION}.")
        prefix = f"{scenes}/{ndim}d/"
        return {key.removeprefix(prefix): stored[key] for key in stored if key.startswith(prefix)}


def weights_for(ndim: int, spottiness: float) -> Weights:
    """The two sets lie near each other, so a scene that is partly spots gets a blend."""
    usual = load(ndim)
    spots = load(ndim, scenes="spots") or usual
    return {name: w + np.float32(spottiness) * (spots[name] - w) for name, w in usual.items()}


@dataclass(frozen=True)
class Summary:
    """What the rule knows of a channel. Variances count in the noise's."""

    features: np.ndarray  # each of order 1
    pixel_error: float  # the variance of what a Wiener filter misses
    band_errors: np.ndarray  # the same in each band
    squared_otf: float  # its mean over all frequencies
    softening_limit: float
    spottiness: float  # 1 for a scene of separate points, 0 for one of lines, edges or texture
    spot_variance: float  # of the Gaussian that such points call for, in square pixels
    nonnegative: bool


@dataclass(frozen=True)
class Stage:
    """One reweighting, and the ADMM's penalties from there on."""

    bias: np.ndarray
    multiplier_share: np.ndarray  # for each order: the energy is that of u + share * (t - u)
    pooling: np.ndarray  # for each order: the share of a band's energy that is its wider mean
    data_rho: np.ndarray
    band_rho: np.ndarray
    sign_rho: np.ndarray


def _split(values: np.ndarray, sizes: Mapping[str, int]) -> dict[str, np.ndarray]:
    ends = np.cumsum(list(sizes.values())).tolist()
    return {name: values[end - sizes[name] : end] for name, end in zip(sizes, ends, strict=True)}


def perceptron(values: np.ndarray, layers: Sequence[tuple[Any, ...]]) -> np.ndarray:
    """On columns of features."""
    for weights, bias, least, most in layers:
        values = np.clip(weights @ values + bias[:, None], least, most)
    return values


class Rule:
    """The rule for one channel. Tiles and time points share it."""

    perceptron = staticmethod(perceptron)

    def __init__(self, weights: Weights, summary: Summary, strength: float = 1.0) -> None:
        self.weights, self.summary, self.strength = weights, summary, strength
        hidden = np.tanh(weights["channel_in"] @ summary.features + weights["channel_in_bias"])
        seen = np.concatenate([hidden, summary.features])
        channel = _split(weights["channel_out"] @ seen + weights["channel_out_bias"], OUTPUTS)

        self.start_power = np.exp(channel["start"][0]) / strength  # a factor on the spectrum
        self.start_damping = np.exp(2 * channel["start"][1] - 7)  # a floor under the squared OTF
        sides = 0.25 / (1 + np.exp(-2 * channel["softening"]))
        sides = sides * np.minimum(summary.softening_limit / (sides[0] + sides[1] + 1e-12), 1)
        # The scene goes under the taps (s, 1 - 2 s, s) along each axis, for both of these s.
        self.softening = (1 - summary.spottiness) * sides
        spot = summary.spot_variance * np.exp(np.tanh(weights["spot_width"] @ seen) / 2)
        self.spot_variance = summary.spottiness * np.maximum(spot, _LEAST_SPOT_VARIANCE)

        self.stages = []
        orders = np.repeat([0, 1], len(summary.band_errors) // 2)
        for number in range(len(STEPS) + 1):
            own = _split(weights["stages"][number], STAGE_OUTPUTS)
            logs = channel["penalties"] + own["penalties"]
            penalties = np.exp(logs + channel["last"] if number == len(STEPS) else logs)
            stage = Stage(
                bias=channel["bias"] + own["bias"],
                multiplier_share=1 / (1 + np.exp(1 - 2 * own["multiplier"])),
                pooling=1 / (1 + np.exp(2 - 2 * (channel["pooling"] + own["pooling"]))),
                data_rho=np.maximum(penalties[2], _LEAST_DATA_PENALTY * summary.squared_otf),
                band_rho=penalties[orders] * (strength / summary.band_errors),
                sign_rho=penalties[3] * (strength / summary.pixel_error),
            )
            self.stages.append(stage)
        self.first_variances = 1 / self.stages[0].band_rho
        self.smoothing = along(0, _BINOMIAL, _BINOMIAL, len(orders) // 2)
        self.pooling_taps = along(0, _EVEN, _EVEN, len(orders) // 2)
        self.scales = np.array([summary.pixel_error**-0.5, summary.nonnegative], np.float32)

    def softening_gain(self, grid: Grid) -> np.ndarray:
        gain: np.ndarray = np.ones((), np.float32)
        for f, symbol in zip(grid.frequencies(), grid.difference_symbols(), strict=True):
            taps = (1 - self.softening[0] * symbol) * (1 - self.softening[1] * symbol)
            gain = gain * (taps * np.exp(self.spot_variance * np.float32(-2 * (np.pi * f) ** 2)))
        return gain

    def variances(
        self,
        grid: Grid,
        number: int,
        bands: np.ndarray,
        before: Any,
        scene: np.ndarray,
        precision: np.ndarray,
    ) -> Any:
        """Each band's variance in this stage: a learned affine function of its local energy.

        `before` is what the last stage got, or None. `precision` is the frame's.
        """
        from ..kernels.pixel_network import features, square  # numba is slow to import

        ndim, summary = len(grid.shape), self.summary
        energies = []
        for band, (state, variance) in enumerate(
            zip(bands, self.first_variances if before is None else before, strict=True)
        ):
            *shrinking, taps = self.energy_of(number, band)
            energies.append(_filtered(grid, square(state, variance, *shrinking), taps))
        smooth = partial(_filtered, grid, taps=self.smoothing)
        near = smooth(reduce(np.add, energies) / len(energies), step=NEAR)
        # Under a wide blur a band's own energy is mostly noise, which breaks a line into beads.
        for band, energy in enumerate(energies):
            pooled = _filtered(grid, energy, self.pooling_taps, POOLED)
            energies[band] = energy + self.stages[number].pooling[band // ndim] * (pooled - energy)
        orders = [reduce(np.add, energies[at : at + ndim]) / ndim for at in (0, ndim)]
        context = near, smooth(near, step=FAR), scene, smooth(smooth(scene), step=NEAR)
        measured = Crop(grid.shape, precision.shape).adjoint(precision)
        pixels = [*orders, *context, measured, *self.scales]
        values = np.stack(features(*pixels)).reshape(PIXEL_FEATURES, -1)
        factors = list(np.exp(self.perceptron(values, self.layers(number))).reshape(4, *grid.shape))
        variances = [
            (energy * factors[band // ndim] + factors[2 + band // ndim]) * (error / self.strength)
            for band, (energy, error) in enumerate(zip(energies, summary.band_errors, strict=True))
        ]
        for axis in range(ndim):  # a first difference takes the geometric mean of its two pixels
            root = np.sqrt(variances[axis])
            variances[axis] = root * np.roll(root, -1, axis)
        return variances

    def energy_of(self, number: int, band: int) -> tuple[Any, Any, np.ndarray]:
        """The arguments of `square`, and the taps that give its mean over the Wiener error."""
        ndim = self.smoothing.shape[1]
        taps = along(band, _TO_PIXELS, _BINOMIAL, ndim)  # a first difference is between two pixels
        taps[:, 0] /= self.summary.band_errors[band]
        penalty = self.stages[max(number - 1, 0)].band_rho[band]
        return penalty, 1 - self.stages[number].multiplier_share[band // ndim], taps

    def layers(self, number: int) -> tuple[tuple[Any, ...], ...]:
        """Of the pixel's perceptron: weights, bias and the two bounds on the output."""
        weights, bias = self.weights, self.stages[number].bias
        return (
            (weights["pixel_in"], bias[:HIDDEN], *_RECTIFIED),
            (weights["pixel_mid"], weights["pixel_mid_bias"], *_RECTIFIED),
            (weights["pixel_out"], bias[HIDDEN:], *_LOG_FACTORS),
        )


class LearnedPrior:
    """The rule on one frame's grid. Each stage starts from the variances of the one before."""

    steps = STEPS

    def __init__(self, rule: Rule, grid: Grid, damping: float = 0.0) -> None:
        """`damping` is the least rho of the sign over that of the data."""
        self.damping = damping
        self.rule, self.grid, self.nonnegative = rule, grid, rule.summary.nonnegative
        self._variances: Any = None

    def weigh(
        self, stage: int, scene: np.ndarray, bands: np.ndarray, precision: np.ndarray
    ) -> Weighting:
        rule, own = self.rule, self.rule.stages[stage]
        self._variances = rule.variances(self.grid, stage, bands, self._variances, scene, precision)
        band_rho = own.band_rho.reshape(-1, *(1,) * len(self.grid.shape))
        sign_rho = own.sign_rho + self.damping * own.data_rho
        return Weighting(WeightedSquares(self._variances), own.data_rho, band_rho, sign_rho)

    def release(self) -> None:
        self._variances = None


def _filtered(grid: Grid, image: np.ndarray, taps: np.ndarray, step: int = 1) -> np.ndarray:
    return grid.stencil(image[None], taps, step, 1).reshape(grid.shape)
