"""The one estimator of a scanner's noise: its level in tissue, and the floor of a magnitude.

Tissue is where the signal stands highest over the noise around it. Brightness would not do: the
air of a ratio or of a fitted map is bright, and far noisier than its tissue.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from operator import attrgetter, methodcaller

import numpy as np
from scipy import ndimage

from ..._errors import InputError
from ...model.noise import GaussianNoise, RicianNoise
from ..calibration import Calibration, Settings
from ..noise.rician import RAYLEIGH_MEAN
from ..spectrum import Spectrum
from .air import DARKEST, air_of_several_coils
from .band import ANATOMY_SLOPE
from .cells import Cells, least_tissue
from .model import KspaceModel
from .pixels import filled, recentred, unit_of

_CLEAREST = 0.1  # the share of the cells, those of the highest SNR, from which the tissue grows
_AIR_SNR = 3.0  # the level over the spread, which is about 2 in the air of one coil
_LEAST_NOISE = 1e-4  # of the brightest pixel: single precision holds the squares of no less
_INNER = 0.75  # of the band: the reach of the inner corners. Near, so that the slope matters little
_MOST_OVER_AIR = 3.0  # the variance in tissue over that in air, as parallel imaging makes it
_LEAST_SHARE = 0.15  # of the corners' power that is taken for noise
# A map was computed from scans if this share of it has so many times the tissue's variance, and an
# SNR under this. The air of a magnitude is never noisier than its tissue.
_MAP_SHARE, _MAP_VARIANCE, _MAP_SNR = 0.1, 16.0, 4.0


@dataclass(frozen=True)
class _Tissue:
    level: float
    corners: float  # the variance of noise and anatomy in the outer corners of k-space
    variance: float  # less the part that falls with frequency as anatomy does


def _pooled(samples: Sequence[Cells], values: Callable[[Cells], np.ndarray]) -> np.ndarray:
    return np.concatenate([values(cells).ravel() for cells in samples])


def _may_be_tissue(cells: Cells) -> np.ndarray:
    """Not what was clipped or filled in, nor dark air, whose noise may lie outside the corners."""
    spread, darkest = cells.spread(), np.quantile(cells.around, DARKEST)
    dark = cells.around < 2 * darkest
    air = dark & (cells.around < _AIR_SNR * ndimage.uniform_filter(spread, 3))
    return ~air & (ndimage.minimum_filter(spread, 3) > _LEAST_NOISE / 100)


def _tissue(samples: Sequence[Cells], coils: float = 1, above: float = 0.0) -> _Tissue:
    """From the cells that are no busier than the noise, and brighter than `above` if any are."""
    whole, logs, level, around, busyness = (
        _pooled(samples, attrgetter(name))
        for name in ("whole", "logs", "level", "around", "busyness")
    )
    allowed = np.ones_like(whole)
    for wanted in whole, _pooled(samples, _may_be_tissue), level > above:
        allowed = allowed & wanted if (allowed & wanted).any() else allowed
    snr = np.minimum(level, around) / np.sqrt(np.maximum(busyness, _LEAST_NOISE**2))
    chosen = allowed & (snr >= np.quantile(snr[allowed], 1 - _CLEAREST))
    for allowance in 4, 1, 1:  # the first cells were chosen for being quiet
        variance = math.exp(logs[chosen].mean())
        usable = allowed & _pooled(samples, methodcaller("usable", variance, coils, allowance))
        if usable.sum() > 0.05 * allowed.sum():
            chosen = usable
    inner = _pooled(samples, lambda cells: cells.log_variance(cells.squares(_INNER)))
    outer = max(math.exp(logs[chosen].mean()), _LEAST_NOISE**2)
    # Noise is as strong in both corners, and anatomy is not.
    anatomy = max(math.exp(inner[chosen].mean()) - outer, 0) / (_INNER**-ANATOMY_SLOPE - 1)
    return _Tissue(float(level[chosen].mean()), outer, max(outer - anatomy, _LEAST_SHARE * outer))


def _is_computed_map(samples: Sequence[Cells], tissue: _Tissue) -> bool:
    def is_noisy_air(cells: Cells) -> np.ndarray:
        variance = np.exp(ndimage.uniform_filter(cells.logs, 3))
        noisy = variance > _MAP_VARIANCE * tissue.corners
        return cells.whole & noisy & (cells.around**2 < _MAP_SNR**2 * variance)

    return bool(_pooled(samples, is_noisy_air).mean() > _MAP_SHARE)


def _estimate(samples: Sequence[Cells], signed: bool) -> tuple[float | None, float, float, float]:
    """The coils of a magnitude, and the variances of the noise, the corners and the floor."""
    if not signed and (found := air_of_several_coils(samples)):
        tissue = _tissue(samples, found.coils, least_tissue(found.coils) * found.variance**0.5)
        if found.is_borne_out(tissue.level, tissue.variance):
            variance = min(max(tissue.variance, found.variance), _MOST_OVER_AIR * found.variance)
            return found.coils, variance, tissue.corners, found.variance
    tissue = _tissue(samples)
    if _is_computed_map(samples, tissue):
        return None, tissue.variance, tissue.corners, 0.0
    levels = _pooled(samples, lambda cells: cells.around[cells.whole])
    air = (float(np.quantile(levels, DARKEST)) / RAYLEIGH_MEAN) ** 2 if levels.size else 0.0
    variance = tissue.variance
    if air < tissue.corners:
        variance = min(max(variance, air), _MOST_OVER_AIR * air)
    variance = max(variance, _LEAST_SHARE * tissue.corners)
    return None if signed else 1, variance, tissue.corners, air


def measure(samples: Sequence[np.ndarray], model: KspaceModel, settings: Settings) -> Calibration:
    """`least_variance` is what the darkest places allow, and sets the bias of a magnitude.

    `spectrum` is the anatomy's power in the corners of k-space.
    """
    one_sided = min(model.acquisition.partial_fourier) < 1
    if one_sided and np.iscomplexobj(samples[0]) and not model.complex_valued:
        raise InputError(
            "This partial Fourier sampling was found on a magnitude, which does not show the side "
            "that was cut. Give Kspace() to find it on the complex image."
        )
    unit = max(map(unit_of, samples))
    pairs = [
        filled(recentred(sample, model.shifted), unit, settings.uncorrected) for sample in samples
    ]
    signed = any(np.iscomplexobj(image) or image.min() < 0 for image, _ in pairs)
    cells = [Cells(*pair, model.acquisition) for pair in pairs]
    coils, variance, outer, air = _estimate(cells, signed)
    level = math.sqrt(variance) * unit
    noise = settings.noise or (RicianNoise(level, coils) if coils else GaussianNoise(level))
    assert isinstance(noise, GaussianNoise | RicianNoise)
    sigma = max(noise.sigma / unit, _LEAST_NOISE / 10)
    bright = max(
        float(np.quantile(c.level[c.whole], 0.98)) if c.whole.any() else 0.0 for c in cells
    )
    return Calibration(
        noise=noise,
        offset=0.0,
        nonnegative=not signed if settings.nonnegative is None else settings.nonnegative,
        saturation=None,
        sigma=sigma * unit,
        spectrum=Spectrum(max(outer / sigma**2 - 1, 0.0), 0.0),
        brightness=bright / sigma,
        least_variance=1.0 if settings.noise else min(air / variance, 1.0),
        correlated=model.acquisition.noise_share() < 0.95,
        psf_model=model,
    )
