"""PSFs from images of beads."""

from __future__ import annotations

import math
import warnings
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from .._errors import InputError, PescWarning
from ._checks import PerAxis, per_axis, positive, real_array, unit_sum, whole_shape
from ._cleaning import remove_background, remove_bead, remove_noise_floor, trim
from ._finding import Bead, Field, around, clumps, without_hot_pixels
from ._resample import resample

_MOST_BEADS = 200
# From the centre to the side of the window, in FWHMs along (z, y, x).
_WINDOW = (8, 10, 10)
_LONE_WINDOW = (40, 30, 30)


@dataclass(frozen=True)
class Measured:
    """A `psf` made from beads, with a `summary` for the user of what was done.

    `beads` holds the pixel coordinates of those that were used, in shape (beads, axes).
    `rejected` holds those of the others, under their reasons.
    """

    psf: np.ndarray
    summary: str
    beads: np.ndarray
    rejected: dict[str, np.ndarray]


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
            f"None of the beads is fit to use: {_counts(rejected)}. Image sparser beads, below "
            "saturation, in a stack that reaches well above and below their focus."
        )
    return _average(field, beads, rejected, _WINDOW, diameter, sizes)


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
        made = _average(field, beads, rejected, _WINDOW)
    else:
        bead = field.measure(field.peaks[0])
        _warn_of_faults(field, bead)
        made = _average(field, [bead], {}, _LONE_WINDOW)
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


def _counts(rejected: dict[str, np.ndarray]) -> str:
    return ", ".join(f"{len(places)} {reason}" for reason, places in rejected.items())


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


def _centred(field: Field, bead: Bead, half: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The window with the bead at its very centre, and the voxels of it that are the bead's own."""
    from scipy.interpolate import make_interp_spline

    box = around(bead.centre, half + 4)
    window = field.image[box].astype(float) - bead.background
    own = np.ones(2 * half + 1, bool)
    steps = np.ix_(*[np.arange(-h, h + 1) for h in half])
    for axis, step in enumerate(steps):
        length = window.shape[axis]
        at = bead.centre[axis] - box[axis].start + step
        own &= (at >= -0.5) & (at <= length - 0.5)
        spline = make_interp_spline(np.arange(length), window, min(5, length - 1), axis=axis)
        window = spline(at.ravel().clip(0, length - 1))
    for other in (field.peaks[field.bright] - bead.centre) / field.width:
        if np.linalg.norm(other) > 1.5 and np.all(np.abs(other) < 2 * half / field.width):
            along = sum(s * o / w for s, o, w in zip(steps, other, field.width, strict=True))
            own &= along < other @ other / 2
    return window, own


def _average(
    field: Field,
    beads: list[Bead],
    rejected: dict[str, np.ndarray],
    reach: tuple[int, ...],
    diameter: np.ndarray | None = None,
    shape: tuple[int, ...] | None = None,
) -> Measured:
    ndim = field.image.ndim
    centres = np.array([bead.centre for bead in beads])
    furthest = np.maximum(centres, np.subtract(field.image.shape, 1) - centres).max(0)
    half = np.ceil(np.maximum(field.width, 2) * reach[-ndim:])
    if shape is not None:
        half = np.maximum(half, np.array(shape) // 2)
    half = np.minimum(half, np.rint(furthest)).astype(int)
    light, weight = np.zeros((2, *(2 * half + 1)))
    for bead in beads:
        window, own = _centred(field, bead, half)
        light += own * window
        weight += own * (bead.brightness or 1.0)

    planes = (-1, *light.shape[-2:])
    coverage = (weight / weight.max()).reshape(planes)
    coverage[coverage < 0.2] = 0
    mean = np.divide(light * weight.max() / len(beads), weight, out=light, where=weight > 0)
    mean, level, noise = remove_background(mean.reshape(planes), coverage)
    level += np.mean([bead.background for bead in beads])
    if diameter is not None:
        _require_small(diameter, field.width)
        mean = remove_bead(mean.reshape(light.shape), noise, diameter).reshape(planes)
    psf = remove_noise_floor(mean, coverage, noise).reshape(light.shape)
    if not psf[tuple(half)] > 0:
        raise InputError("No bead stands out of the noise. Give a brighter image of beads.")
    if psf.max() < 20 * noise:
        message = f"The PSF's peak is only {psf.max() / noise:.0f} times its noise. Use more beads, or brighter ones."
        warnings.warn(message, PescWarning, stacklevel=3)
    if shape is None:
        psf = trim(psf)
    else:
        psf = np.pad(psf, [(max(n // 2 - h, 0),) * 2 for n, h in zip(shape, half, strict=True)])
        starts = np.array(psf.shape) // 2 - np.array(shape) // 2
        psf = psf[tuple(slice(s, s + n) for s, n in zip(starts, shape, strict=True))]

    level = level if abs(level) > 1e-6 * psf.max() else 0
    where = ", ".join(f"{c:.1f}" for c in centres[0])
    summary = [
        f"Averaged {len(beads)} beads." if len(beads) > 1 else f"Centred the bead at ({where}).",
        f"Rejected {_counts(rejected)}." if rejected else "",
        f"Removed a background of {level:.4g} and the noise floor.",
        "" if diameter is None else "Corrected for the beads' size.",
    ]
    return Measured(unit_sum(psf), " ".join(filter(None, summary)), centres, rejected)


def _require_small(diameter: np.ndarray, width: np.ndarray) -> None:
    ratio = (diameter / width)[-2:].max()
    if ratio > 1.25:
        raise InputError(
            f"Beads of that diameter would be {ratio:.3g} times as wide as their images. "
            "Give the diameter in the unit of the voxel size (micrometres, not nanometres)."
        )
    if ratio > 0.85:
        message = "The beads are nearly as wide as their images, so the PSF is uncertain. Use smaller beads."
        warnings.warn(message, PescWarning, stacklevel=4)
