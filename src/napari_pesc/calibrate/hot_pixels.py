"""Hot and dead pixels, small clusters of them, and whole columns or rows.

All are found as runs of up to three pixels that stand out along one axis more sharply than the PSF
allows. What tells them from a real spot under a PSF that is too wide is the skirt: a spot lifts
the pixels beside it above the next ones, and a defect does not.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from ..kernels.runs import SIGMAS, find_runs

_WIDEST = 3
_TEXTURE, _STRICTER = 2, 5  # with so many more runs than crossings, raise the sharpness so much
_MOST_SHARE = 0.02  # more pixels than this are the scene's own texture
_LEAST_SHARPNESS, _PSF_MARGIN = (
    2.0,
    3.0,
)  # times the spread of the neighbours, and times a point's own
_MOST_SHARPNESS = 100.0  # a PSF this near to one pixel allows anything
_CLUSTER_SHARPNESS = 4.0  # runs wider than a pixel need a PSF wide enough to stay under this
_MOST_SKIRT = 0.06  # a Gaussian spot has more from a sigma of 0.6 pixels, wherever it is centred
_LINE_PIXELS, _LINE_SHARE = 12, 0.1  # of a line must stand out, at the least
_BORDER_SHARE = 0.75  # of a line that has neighbours on one side only, which an edge can mimic
_PROFILE_ROWS = 96  # show a line that is twice the noise, and a fainter one does no harm
_FAINTEST = 2.0  # in sigmas of one plane, for a defect that all planes share


def _sharpness(psf: np.ndarray, axis: int) -> float:
    """How far a run must stand out along this axis, over the spread of the pixels around it."""
    peak = [int(at) for at in np.unravel_index(psf.argmax(), psf.shape)]
    through = tuple(slice(None) if a == axis else at for a, at in enumerate(peak))
    line = np.pad(psf[through], 2)
    around = line[peak[axis] + np.array([0, 1, 3, 4])]
    own = (line.max() - around.max()) / (np.ptp(around) + 1e-9 * line.max())
    return max(_PSF_MARGIN * float(own), _LEAST_SHARPNESS)


def _runs(
    image: np.ndarray, axis: int, sharpness: float, factor: float, noise: Sequence[float]
) -> tuple[np.ndarray, np.ndarray]:
    """The flat indices of the pixels that stand out along an axis, and their skirts."""
    room = int(_WIDEST * _MOST_SHARE * image.size) + 3 * max(image.shape)
    found, skirts = np.empty(room, np.int64), np.empty(room)
    lines = image.reshape(-1, image.shape[axis], math.prod(image.shape[axis + 1 :]))
    widest = _WIDEST if sharpness < _CLUSTER_SHARPNESS and image.ndim > 1 else 1
    count = find_runs(lines, factor * sharpness, widest, np.array(noise, float), found, skirts)
    places, first = np.unique(found[: count if count < room else 0], return_index=True)
    return places, skirts[first]


def _mark(
    image: np.ndarray, sharpness: dict[int, float], noise: Sequence[float], marks: np.ndarray
) -> None:
    """Lines whose pixels stand out across them, and pixels that do so along both axes."""
    for factor in 1, _STRICTER:
        runs = {axis: _runs(image, axis, sharp, factor, noise) for axis, sharp in sharpness.items()}
        if not any(len(places) for places, _ in runs.values()):
            return
        if len(runs) == 2 and factor == 1:
            for (places, skirts), along in zip(runs.values(), reversed(runs), strict=True):
                marks |= _lines(places[skirts < _MOST_SKIRT], along, image.shape)
        places, skirts = (np.concatenate(parts) for parts in zip(*runs.values(), strict=True))
        alone = ~marks.flat[places]
        places, which, axes = np.unique(places[alone], return_inverse=True, return_counts=True)
        bare, closed = np.bincount(which, skirts[alone]) < _MOST_SKIRT * axes, axes == len(runs)
        crossings = int(np.count_nonzero(closed))
        # A scene that is sharper than its PSF stands out along one axis far more often.
        textured = len(places) - crossings > _TEXTURE * crossings
        if not textured or not crossings:
            break
    # Where most have no skirt, the rest are defects too: on a ridge, or beside another one.
    plain = not textured and 2 * np.count_nonzero(closed & bare) > max(crossings, 4)
    if crossings <= max(_MOST_SHARE * image.size, 1):
        marks.flat[places[closed | bare if plain else closed & bare]] = True


def _lines(places: np.ndarray, along: int, shape: tuple[int, ...]) -> np.ndarray:
    """Those along an axis that hold enough of these pixels, shaped to broadcast."""
    index = list(np.unravel_index(places, shape))
    index[along] = np.zeros_like(places)
    counts = np.zeros([1 if axis == along else n for axis, n in enumerate(shape)], int)
    np.add.at(counts, tuple(index), 1)
    shares = np.full(counts.shape[-2:], _LINE_SHARE)
    shares.flat[[0, -1]] = _BORDER_SHARE
    return counts >= np.maximum(_LINE_PIXELS, shares * shape[along])


def _faint_lines(plane: np.ndarray, sharpness: float) -> np.ndarray:
    """Columns that stand out of the profile that the typical step from each to the next gives."""
    steps = np.sort(np.diff(plane[:: math.ceil(len(plane) / _PROFILE_ROWS)]), axis=0)
    quarter = len(steps) // 4
    typical = steps[quarter:-quarter].mean(0)
    # The quartiles of a normal law are 1.35 sigmas apart, and the median of its size is 0.67.
    spread = np.median(steps[-quarter] - steps[quarter]) / 1.35
    sigma = max(np.median(np.abs(np.diff(typical))) / 0.67 / 2, spread / math.sqrt(len(steps)))
    profile = np.concatenate([[0], typical.cumsum()])[None]
    places, skirts = _runs(profile, 1, sharpness, 1, (0, 0, sigma**2))
    return places[skirts < 2 * _MOST_SKIRT] if spread else places[:0]


def find(image: np.ndarray, psf: np.ndarray, noise: Sequence[float]) -> np.ndarray:
    """The defects in the planes of the last two axes.

    `image` is finite float64, and `noise` the slope, intercept and floor of its variance.
    """
    marks = np.zeros(image.shape, bool)
    sharpness = {axis: _sharpness(psf, axis) for axis in range(image.ndim)[-2:]}
    if min(image.shape[-2:]) < 2 * _WIDEST or max(sharpness.values()) > _MOST_SHARPNESS:
        return marks
    _mark(image, sharpness, noise, marks)
    if image.ndim == 1:
        return marks
    plane, shared = image, np.zeros(image.shape[-2:], bool)
    rows, columns = sharpness.values()
    if image.ndim == 3:  # the mean plane shows what is too faint in each
        plane, share = image.mean(0), max(1 / len(image), (_FAINTEST / SIGMAS) ** 2)
        _mark(plane, {0: rows, 1: columns}, [share * part for part in noise], shared)
        # A cosmic ray in one plane shows there too, but not once that plane is left out.
        y, x = np.nonzero(shared & marks.any(0))
        found, level = marks[:, y, x], ndimage.median_filter(plane, 5)[y, x] if len(y) else 0.0
        rest = np.sum((image[:, y, x] - level) * ~found, 0) / np.maximum(np.sum(~found, 0), 1)
        shared[y, x] = found.all(0) | (np.abs(rest) > np.abs(plane[y, x] - level) / 4)
        if marks.any():  # on a bright ridge a defect may stand out too little in a few planes
            shared |= 2 * marks.sum(0) > max(len(image), 2)
    if min(plane.shape) >= 4 * _LINE_PIXELS:
        shared[:, _faint_lines(plane, columns)] = True
        shared[_faint_lines(plane.T, rows)] = True
    return marks | shared
