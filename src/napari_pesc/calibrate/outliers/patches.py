"""Patches of a plane that are cut off from the rest: lettering, scale bars, dirt on the sensor."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

_SAMPLED = 5000  # steps between pixels give their median to 2%
_LEAST_OUTLINE = 18  # pixel edges. Three by three hot pixels have 12
_PAINT_REACH, _REACH = 4, 2  # pixels that are so near count as one patch, as the letters of a word
_SPACE = 12  # pixels. So near to a patch, a dot or a dash is taken for a part of it
_MOST_PAINTED, _MOST_OTHERS = 0.3, 0.15  # of a plane. Larger blanks are left to blanked.py
_DRAWING = 0.5  # with this share of equal neighbours, even fills are the scene's own
_SHARED = 0.3  # what is found in so many of a stack's planes lies over all of them
_MOST_VALUES = 4  # paint has few. An image that was enlarged by repeating its pixels has many
_LEAST_SKIRT = 0.5  # of the PSF's peak, one pixel from it: a Gaussian with a sigma of 0.85


def find(frame: np.ndarray, blurred: bool, blank: np.ndarray | None = None) -> np.ndarray:
    """In the planes of the last two axes. Unless all that is real is `blurred`, only paint.

    Where much of a plane is known to be `blank`, the islands in it are the specimen's.
    """
    found = np.zeros(frame.shape, bool)
    if frame.ndim < 2 or not (typical := _typical_step(frame)):
        return found
    unpainted = np.zeros(frame.shape[-2:], np.int32)  # in how many planes
    for index in np.ndindex(frame.shape[:-2]):
        plane = np.asarray(frame[index], float, order="C")
        if (missing := ~np.isfinite(plane)).any():
            plane = np.where(missing, 0, plane)
        if blank is not None and blank[index].mean() > _MOST_PAINTED:
            missing |= blank[index]
        painted = _search(plane, missing, typical, None)
        if painted.any() and len(np.unique(plane[painted])) > _MOST_VALUES:
            continue
        found[index] = painted
        if blurred and (others := _search(plane, missing, typical, painted) & ~painted).any():
            others = ndimage.maximum_filter(others, 3) & ~missing  # with their smoothed edges
            if others.mean() <= _MOST_OTHERS:
                found[index] |= others
                unpainted += others & ~painted
    if frame.ndim == 3 and found.any():  # where the specimen is bright, a plane may hide a patch
        least = max(_SHARED * len(found), 2)
        found |= (unpainted > least) & np.isfinite(frame)
        found |= (found.sum(0) > least) & (frame == frame.max(0, where=found, initial=frame.min()))
    return found


def _search(
    plane: np.ndarray, missing: np.ndarray, typical: float, painted: np.ndarray | None
) -> np.ndarray:
    """For paint, or for other patches once that is known."""
    from ...kernels.patches import find_patches  # numba is slow to import

    paint, found = painted is None, np.zeros(plane.shape, bool)
    reach, most = (_PAINT_REACH, _MOST_PAINTED) if paint else (_REACH, _MOST_OTHERS)
    queue = np.empty((int(most * plane.size) + 1, 2), np.int32)

    def mark(least: int, barred: np.ndarray) -> None:
        owner, tried = (-np.array(where, np.int32, order="C") for where in (missing, barred))
        find_patches(plane, typical, paint, reach, least, owner, tried, queue, found)

    mark(_LEAST_OUTLINE, missing if painted is None else painted)
    if found.any():
        near = ndimage.maximum_filter(found, 2 * _SPACE + 1)
        if painted is None:
            found |= near & np.isin(plane, plane[found]) & ~missing
        else:
            mark(0, painted | ~near)
    return found


def _typical_step(frame: np.ndarray) -> float:
    """Between neighbours that differ: about the noise, or one photon where most pixels are dark."""
    rows = frame.reshape(-1, frame.shape[-1])[:: frame.size // _SAMPLED | 1].astype(float)
    with np.errstate(invalid="ignore", over="ignore"):
        steps = np.abs(np.diff(rows))
    if steps.size and np.mean((steps == 0) & (rows[:, 1:] != 0)) > _DRAWING:
        return 0.0
    steps = steps[(steps > 0) & (steps < np.inf)]
    return float(np.median(steps)) if steps.size else 0.0


def blurs_edges(psf: np.ndarray) -> bool:
    """Whether the pixels are so small that the PSF leaves no edge sharp."""
    for axis in range(psf.ndim)[-2:]:
        line = np.pad(np.moveaxis(psf, axis, 0).reshape(psf.shape[axis], -1).max(1), 2)
        peak = line.argmax()
        if min(line[peak - 1], line[peak + 1]) < _LEAST_SKIRT * line[peak]:
            return False
    return True
