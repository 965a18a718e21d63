"""A camera's offset for each column or row: noise whose power lies on an axis.

Such stripes run the whole length of every plane, and are white across it. A specimen's straight
lines are neither: the lens has taken their highest frequencies, or they are few, or periodic.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import fft, ndimage

LEAST_SIDE = 48  # pixels: fewer columns give no spectrum, and shorter ones no mean
_MOST_RUNS = 64  # each column is averaged into so many runs of pixels, for speed
_NEARBY = (3, 5)  # runs and columns over which flatness is judged
_LEAST_AGREEMENT, _CHANCE = 0.4, 4.0  # the correlation of two halves; in standard errors
_MOST_TILT = 2.5  # of the power, between the two highest quarters of the frequencies
_LEAST_EVENNESS = 0.4  # of the median square to that of Gaussian values with the same mean square
_GAUSSIAN_MEDIAN = 0.455  # of a standard normal's square
_SMOOTHING = 4.0  # frequencies: the sigma of the window that gives the profile's power
_SCATTER = 1.4  # chance lifts that power so far, at one standard error


def _steps(planes: np.ndarray) -> np.ndarray:
    """From each column to the next, as means over runs of rows: NaN where nothing was measured."""
    run = math.ceil(planes.shape[1] / _MOST_RUNS)
    steps = np.diff(planes[:, : planes.shape[1] // run * run])
    steps = steps.reshape(len(planes), -1, run, steps.shape[-1])
    known = np.isfinite(steps)
    with np.errstate(invalid="ignore"):
        return np.where(known, steps, 0).sum(2) / known.sum(2)


def _profile(steps: np.ndarray) -> np.ndarray:
    """The cosine transform of the columns' offsets, from their steps where the scene is flat."""
    steps = steps.reshape(-1, steps.shape[-1])
    known = np.isfinite(steps)
    steps, weight = np.where(known, steps, 0), known * 1.0
    for _ in range(2):
        misfit = known * (steps - (weight * steps).sum(0) / (weight.sum(0) + 1e-30)) ** 2
        misfit /= misfit.mean() + 1e-30
        weight = known / (ndimage.uniform_filter(misfit, _NEARBY) + 1e-3) ** 2
    mean = (weight * steps).sum(0) / (weight.sum(0) + 1e-30)
    return fft.dct(np.concatenate([[0], mean.cumsum()]), norm="ortho")


def _is_even(values: np.ndarray) -> bool:
    squares = np.square(values)
    return bool(np.median(squares) > _LEAST_EVENNESS * _GAUSSIAN_MEDIAN * squares.mean())


def _variance(first: np.ndarray, second: np.ndarray) -> float:
    """Of the stripes that two halves' profiles share, or 0 if what they share is not white."""
    size = len(first)
    fine = slice(size // 2, size - 1)  # the last frequency may hold two amplifiers' difference
    shared = (first * second)[fine]
    agreement = shared.sum() / (np.linalg.norm(first[fine]) * np.linalg.norm(second[fine]) + 1e-30)
    if agreement < max(_LEAST_AGREEMENT, _CHANCE / math.sqrt(len(shared))):
        return 0.0
    lower, upper = (float(part.mean()) for part in np.array_split(shared, 2))
    both = first + second
    across = fft.idct(both * np.sin(np.linspace(0, np.pi / 2, size)) ** 8, norm="ortho")
    white = lower < _MOST_TILT * upper and _is_even(both[fine]) and _is_even(across)
    return float(shared.mean()) if white else 0.0


def column_offsets(planes: np.ndarray) -> np.ndarray | None:
    """A Wiener estimate, with mean 0, of the offsets that these (plane, row, column) share.

    None if there are no stripes. Where the specimen's own lines outweigh the stripes, the gain is
    the stripes' share of the power, so a line loses less than the stripes are high.
    """
    finite = np.isfinite(planes)
    if min(planes.shape[1:]) < LEAST_SIDE or not finite.any():
        return None
    top, scale = planes[finite].max(), float(np.abs(planes[finite].astype(float)).max()) or 1.0
    # Blanked and clipped pixels have lost their offsets.
    steps = _steps(np.where(finite & (planes != 0) & (planes != top), planes / scale, np.nan))
    # The halves share neither rows nor, if there are several, planes.
    middle, several = steps.shape[1] // 2, len(steps) > 1
    halves = steps[:: 1 + several, :middle], steps[int(several) :: 1 + several, middle:]
    if not (variance := _variance(*map(_profile, halves))):
        return None
    profile = _profile(steps)
    profile[0] = 0
    power = ndimage.gaussian_filter1d(profile**2, _SMOOTHING) / _SCATTER
    return scale * fft.idct(profile * variance / np.maximum(power, variance), norm="ortho")
