"""The noise's spectrum.

A detector's noise is white, and lies as a level floor under the blurred scene. A filter, an
interpolation or a compression that comes later leaves no such floor, but for that of rounding.
Then the noise is told from the scene by its evenness: at a given brightness it has the same energy
in every block, so it is what busier blocks have no more of than the flattest.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ...model.noise_spectrum import NoiseSpectrum, cosines
from .blocks import Blocks

_LEAST_BLOCKS, _LEAST_PIXELS = 16, 3000  # fewer give no spectrum
_BIN = 32  # blocks of like brightness, whose median stands for the noise there
# Quantiles of the blocks' activity: the flattest, the flat, the busy and all.
_CLASSES = (0.0, 0.15), (0.15, 0.35), (0.4, 0.85), (0.0, 1.0)
_UNEVEN = 1.6  # noise itself can be this much stronger in busier blocks, as with few photons
_SCENE = 0.25  # the log ratio of busier to flatter blocks at which a frequency has half its weight
_LEAST_TRUSTED = 0.1  # of the frequencies: fewer give no spectrum
_SLOWEST = 0.1  # cycles for each pixel: below this the scene is in every block
_WHITE_SHARE = 0.4  # of the frequencies, the quietest: a white floor is at least so wide
# Root mean squares of the log power: of a level floor, and of noise that passes for white. The
# correlation of neighbours is about 0.7 times this.
_LEVEL, _WHITE = 0.06, 0.17
_CHANCE = 2.5  # times the square that chance alone gives
_MOST_LAG = 4  # pixels, summed over the axes
_PLATEAU = 1.5  # times the greatest power that is clearly noise: the most that any has
_SMOOTHNESS = 0.002  # the price of the log power's squared slope, which levels it under the scene
_LEAST_POWER = 0.13  # of the mean is added: with less, errors at edges rule the weakest frequencies


@dataclass(frozen=True)
class Colour:
    spectrum: NoiseSpectrum | None  # None for white noise
    power: np.ndarray  # what noise of variance 1 shows at the blocks' frequencies
    clearest_first: np.ndarray  # those frequencies, by how well they show it


def _classes(blocks: Blocks, quiet: np.ndarray) -> np.ndarray:
    """The log mean energy of each class at each frequency, with the brightness evened out."""
    energy = blocks.energy[np.argsort(blocks.pixels.mean(1))]
    mean = energy.mean(0)
    typical = np.median(energy[:: len(energy) // 500 + 1], 0) + 1e-6 * mean + 1e-9 * mean.max()
    level = energy[:, quiet] @ (1 / typical[quiet])
    size = min(round(_BIN * blocks.overlap), len(level))
    whole = len(level) // size
    medians = np.median(level[: whole * size].reshape(whole, size), 1)
    level = np.interp(np.arange(len(level)), (np.arange(whole) + 0.5) * size, medians)
    energy /= (level / (level.mean() + 1e-30) + 1e-3).astype(np.float32)[:, None]
    telling = np.sqrt(energy.mean(0) / typical) / typical
    telling[quiet] /= 4
    # Even frequencies rank the blocks for the odd ones, and the reverse: by symmetry they are
    # uncorrelated under any spectrum.
    means, odd = np.empty((len(_CLASSES), len(mean))), blocks.indices.sum(0) % 2 == 1
    for own in odd, ~odd:
        ranked = np.argsort(energy @ (telling * ~own))
        for row, span in zip(means, np.multiply(_CLASSES, len(ranked)).astype(int), strict=True):
            row[own] = energy[ranked[slice(*span)]].mean(0)[own]
    return np.log(means + 1e-9 * mean.max())


def _scene_in(flatter: np.ndarray, busier: np.ndarray, blocks: Blocks) -> np.ndarray:
    """By how much, as a logarithm, the busier blocks exceed the flatter for the scene's sake."""
    excess = busier - flatter
    table = np.concatenate([[excess.max()], excess]).reshape(blocks.sides)
    excess = ndimage.gaussian_filter(table, 0.6, mode="nearest").ravel()[1:]
    return np.maximum(excess - np.clip(np.quantile(excess, 0.25), 0, math.log(_UNEVEN)), 0)


def _trust(scene: np.ndarray, blocks: Blocks) -> np.ndarray:
    fast = np.linalg.norm(blocks.frequencies, axis=0) > _SLOWEST
    return (fast + 1e-6) / (1 + (scene / _SCENE) ** 4)


def _cepstrum(
    blocks: Blocks, log_power: np.ndarray, weight: np.ndarray, most_lag: int
) -> tuple[list[tuple[int, ...]], np.ndarray, np.ndarray]:
    """The lags, their coefficients by penalised least squares, and the log power that they give."""
    ranges = (range(min(n // 2, most_lag) + 1 if n > 2 else 1) for n in blocks.sides)
    lags = [lag for lag in itertools.product(*ranges) if sum(lag) <= most_lag]
    design = np.array([cosines(lag, tuple(blocks.frequencies)) for lag in lags])
    slopes = np.square(lags).sum(1) * 0.5 ** np.count_nonzero(lags, axis=1)
    weighted = design * weight / weight.sum()
    normal = weighted @ design.T + _SMOOTHNESS * np.diag(slopes)
    coefficients = np.linalg.solve(normal, weighted @ log_power)
    return lags, coefficients, coefficients @ design


def _is_level(
    blocks: Blocks, log_power: np.ndarray, weight: np.ndarray, share: float, tolerance: float
) -> bool:
    """Whether this spectrum, which is of a `share` of the blocks, is flat where it has weight."""
    lags, _, fitted = _cepstrum(blocks, log_power, weight, 2)
    weight = weight / weight.sum()
    chance = 2 * blocks.overlap / (share * len(blocks.energy)) * len(lags) * (weight @ weight)
    return bool(weight @ (fitted - weight @ fitted) ** 2 < tolerance**2 + _CHANCE * chance)


def _coloured(blocks: Blocks, flattest: np.ndarray, flat: np.ndarray, every: np.ndarray) -> Colour:
    """The flattest blocks show the noise even where most others hold the scene.

    In doubt this errs high: noise that is left over would be restored as structure.
    """
    scene, calm = _scene_in(flattest, flat, blocks), np.logaddexp(flattest, flat) - math.log(2)
    trust = _trust(scene, blocks)
    # Filtered noise is uneven, so that its flattest blocks have less than their share.
    uneven = np.clip(np.median(every - calm), 0, math.log(_UNEVEN))
    power = np.exp(np.minimum(every, calm + uneven - (1 - trust) * scene))
    # Under the scene the spectrum is taken to be level.
    power = np.minimum(power, _PLATEAU * np.max(trust * power))
    floor = _LEAST_POWER * power.mean()
    weight = np.maximum(trust, 0.3) * np.sqrt(power + floor)
    lags, coefficients, fitted = _cepstrum(blocks, np.log(power + floor), weight, _MOST_LAG)
    spectrum = NoiseSpectrum(tuple(lags[1:]), tuple(map(float, coefficients[1:])))
    variance = np.exp(fitted[0]) / spectrum.power(tuple(blocks.frequencies))[0]
    # The weakest frequencies hold rounding and leakage, which need not follow the signal.
    order = np.argsort(np.log(blocks.energy.mean(0) + floor) - np.log(power) + floor / power)
    return Colour(spectrum, power / variance, order)


def white(blocks: Blocks) -> Colour:
    order = blocks.quietest_first()
    return Colour(None, np.ones(len(order)), order)


def fit_colour(blocks: Blocks, least: float) -> Colour:
    """A white floor of less than the variance `least` is only rounding."""
    plain, count = white(blocks), len(blocks.energy) / blocks.overlap
    order = plain.clearest_first
    if count < _LEAST_BLOCKS or count * len(order) < _LEAST_PIXELS or not blocks.energy.any():
        return plain
    flattest, flat, busy, every = _classes(blocks, order[: len(order) // 2])
    calm = np.logaddexp(flattest, flat) - math.log(2)
    scene = _scene_in(calm, busy, blocks)
    weight = _trust(scene, blocks) ** 2
    if weight.mean() < _LEAST_TRUSTED or _is_level(blocks, calm - scene, weight, 0.35, _WHITE):
        return plain
    quiet = weight * (np.argsort(order) < _WHITE_SHARE * len(order)) + 1e-12
    above_rounding = np.average(np.exp(calm), weights=quiet) > least
    if above_rounding and _is_level(blocks, (calm + busy - scene) / 2, quiet, 0.75, _LEVEL):
        return plain
    return _coloured(blocks, flattest, flat, every)
