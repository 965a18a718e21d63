"""PSFs from images of beads."""

from __future__ import annotations

import math
import warnings
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from .._errors import InputError, PescWarning
from ._averaging import Measured, average, counts
from ._checks import PerAxis, per_axis, positive, real_array, whole_shape
from ._finding import Bead, Field, clumps, without_hot_pixels
from ._resample import resample

_MOST_BEADS = 200
# From the centre to the side of the window, in FWHMs along (z, y, x).
_WINDOW = (8, 12, 12)
_LONE_WINDOW = (40, 30, 30)


def from_beads(
    image: ArrayLike,
    *,
    points: ArrayLike | None = None,
    spacing: PerAxis | None = None,
    bead_diameter: float | None = None,
    saturation: float | None = None,
    shape: Sequence[int] | None = None,
) -> Measured:
    """Find the beads in an image, align the good ones to a fraction of a pixel, and average them.

    Clumps and saturated, crowded, faint and edge beads are rejected. The background and the
    noise floor are removed.

    Parameters
    ----------
    image : array of shape (y, x) or (z, y, x)
        One channel.
    points : array of shape (beads, axes), optional
        Rough pixel coordinates of the beads to consider; (y, x) will do in a stack.
    spacing, bead_diameter : optional
        The voxel size and the beads' diameter, in one unit, to correct for the beads' size.
    saturation : float, optional
        The value at which the camera clips. By default it is recognised in the image.
    shape : tuple of int, optional
        By default the PSF is as large as the light that stands out of the noise.

    Returns
    -------
    Measured
        Its ``psf`` has the image's voxel size, sums to 1 and is centred at ``n // 2``.

    Examples
    --------
    >>> from napari_pesc import psf, simulate
    >>> scene = np.zeros((96, 96))
    >>> scene[[25, 30, 70], [25, 70, 45]] = 1
    >>> image = simulate(scene, psf.gaussian(fwhm=4), photons=5000, offset=100, rng=0).image
    >>> measured = from_beads(image)
    >>> len(measured.beads), [round(width) for width in psf.fwhm(measured.psf)]
    (3, [4, 4])
    """
    raw = _bead_image(image)
    diameter = None
    if bead_diameter:
        if spacing is None:
            raise InputError("Correcting for the beads' size needs the voxel size. Give spacing.")
        diameter = positive("bead diameter", bead_diameter) / per_axis("spacing", spacing, raw.ndim)
    sizes = None if shape is None else whole_shape(shape, raw.ndim)
    places = None if points is None else _points(points, raw.ndim)
    field = Field(without_hot_pixels(raw), places)
    level = _saturation(raw) if saturation is None else positive("saturation level", saturation)
    beads, rejected = _select(field, places, level)
    if not beads:
        raise InputError(
            f"None of the beads is fit to use: {counts(rejected)}. Image sparser beads, below "
            "saturation, in a stack that reaches well above and below their focus."
        )
    return average(field, beads, rejected, _WINDOW, diameter, sizes)


def prepare(
    psf: ArrayLike, psf_spacing: PerAxis | None = None, spacing: PerAxis | None = None
) -> Measured:
    """Clean, centre and resample a measured PSF, given as the microscope saved it.

    The camera's offset, hot pixels and the noise floor are removed. An image of several beads
    is averaged as by `from_beads`. Never use this on a motion trail, which is rightly off centre.

    Parameters
    ----------
    psf : array of shape (y, x) or (z, y, x)
    psf_spacing, spacing : float or one for each axis, optional
        The voxel sizes of the PSF and of the image to restore. With both, it is resampled.

    Returns
    -------
    Measured
        Its ``psf`` sums to 1 and is centred at ``n // 2``; its ``summary`` says what was done.

    Examples
    --------
    >>> from napari_pesc.psf import gaussian
    >>> saved = 100 + 1e5 * np.pad(gaussian(2), [(5, 20), (14, 9)])
    >>> prepare(saved).psf.shape
    (13, 13)
    """
    raw = _bead_image(psf)
    field = Field(without_hot_pixels(raw))
    several = np.count_nonzero(field.bright) > 1
    beads, rejected = _select(field, None, _saturation(raw)) if several else ([], {})
    if beads:
        made = average(field, beads, rejected, _WINDOW)
    else:
        bead = field.measure(field.peaks[0])
        _warn_of_faults(field, bead)
        made = average(field, [bead], {}, _LONE_WINDOW)
    if psf_spacing is not None and spacing is not None:
        old, new = (
            _last(name, s, np.ndim(psf), raw.ndim)
            for name, s in (("PSF's spacing", psf_spacing), ("spacing", spacing))
        )
        if not np.allclose(old, new, rtol=1e-3, atol=0):
            summary = f"{made.summary} Resampled from voxels of {_by(old)} to {_by(new)}."
            made = replace(made, psf=resample(made.psf, old, new), summary=summary)
    return made


def _last(name: str, spacing: PerAxis, given: int, ndim: int) -> np.ndarray:
    return per_axis(name, spacing, given if np.size(spacing) == given else ndim)[-ndim:]


def _by(values: np.ndarray) -> str:
    return " × ".join(f"{value:.3g}" for value in values)


def _bead_image(image: ArrayLike) -> np.ndarray:
    array = np.asarray(image)
    while array.ndim > 2 and len(array) == 1:
        array = array[0]
    if array.ndim not in (2, 3) or min(array.shape[-2:]) < 7:
        raise InputError(
            f"The bead image has shape {np.shape(image)}. Give one channel as (y, x) or (z, y, x), "
            "at least 7 pixels across."
        )
    return real_array("bead image", array, np.float32)


def _points(points: ArrayLike, ndim: int) -> np.ndarray:
    places = np.atleast_2d(np.asarray(points, float))
    if places.size == 0:
        raise InputError("There are no points. Put one on each bead, or let the beads be found.")
    if places.ndim != 2 or places.shape[1] not in (2, 3) or not np.isfinite(places).all():
        raise InputError("Give the points as rows of finite (y, x) or (z, y, x) pixel coordinates.")
    return places[:, -ndim:]


def _saturation(image: np.ndarray) -> float:
    """The maximum, if it is a converter's last code or several voxels share it."""
    top = float(image.max())
    last_code = top in [2**bits - 1 for bits in (8, 10, 12, 14, 15, 16)]
    counted = top.is_integer() and np.count_nonzero(image == top) >= 3 and top >= 100
    return top if last_code or counted else math.inf


def _warn_of_faults(field: Field, bead: Bead) -> None:
    room = np.minimum(bead.centre + 0.5, np.subtract(field.image.shape, 0.5) - bead.centre)
    faults = {
        "is saturated, so the PSF is too wide": np.sum(field.image == field.image.max()) > 4
        and math.isfinite(_saturation(field.image)),
        "is cut by the edge of its image": np.any(room < bead.width),
        "has close neighbours": field.fault(bead, math.inf) == "crowded",
    }
    for fault, applies in faults.items():
        if applies:
            message = f"The bead {fault}. Image another bead, or use a computed PSF."
            warnings.warn(message, PescWarning, stacklevel=3)


def _select(
    field: Field, points: np.ndarray | None, saturation: float
) -> tuple[list[Bead], dict[str, np.ndarray]]:
    rejected: dict[str, list[np.ndarray]] = defaultdict(list)
    chosen = np.flatnonzero(field.bright)
    if points is not None and field.pointed is not None:
        chosen = np.unique(field.pointed[field.pointed >= 0])
        for point in points[field.pointed < 0]:
            rejected["not found"].append(np.append(field.peaks[0, : -len(point)], point))
    beads = []
    for index in chosen:
        bead = field.measure(field.peaks[index])
        fault = field.fault(bead, saturation) or (None if field.bright[index] else "faint")
        if fault:
            rejected[fault].append(bead.centre)
        else:
            beads.append(bead)
    singles = []
    for bead, clumped in zip(beads, clumps(beads) if beads else [], strict=True):
        if clumped:
            rejected["clumped"].append(bead.centre)
        else:
            singles.append(bead)
    return singles[:_MOST_BEADS], {reason: np.array(at) for reason, at in rejected.items()}
