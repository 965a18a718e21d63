"""From chosen beads to one PSF."""

from __future__ import annotations

import warnings
from dataclasses import dataclass

import numpy as np

from .._errors import InputError, PescWarning
from ._checks import unit_sum
from ._cleaning import remove_background, remove_bead, remove_noise_floor, remove_stray_haze, trim
from ._finding import Bead, Field, around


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


def counts(rejected: dict[str, np.ndarray]) -> str:
    return ", ".join(f"{len(places)} {reason}" for reason, places in rejected.items())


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


def average(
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
    _check(field, beads, diameter)
    if diameter is not None:
        mean = remove_bead(mean.reshape(light.shape), diameter).reshape(planes)
    psf = remove_noise_floor(mean, coverage, noise).reshape(light.shape)
    if ndim == 3 and np.count_nonzero(field.bright) > 1:
        psf = remove_stray_haze(psf, field.width[0])
    if not psf[tuple(half)] > 0:
        raise InputError("No bead stands out of the noise. Give a brighter image of beads.")
    if psf.max() < 20 * noise:
        message = f"The PSF's peak is only {psf.max() / noise:.0f} times its noise. Use more light."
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
        f"Rejected {counts(rejected)}." if rejected else "",
        f"Removed a background of {level:.4g} and the noise floor.",
        "" if diameter is None else "Corrected for the beads' size.",
    ]
    return Measured(unit_sum(psf), " ".join(filter(None, summary)), centres, rejected)


def _check(field: Field, beads: list[Bead], diameter: np.ndarray | None) -> None:
    ratio = 0.0 if diameter is None else (diameter / field.width)[-2:].max()
    if ratio > 1.25:
        raise InputError(
            f"Beads of that diameter would be {ratio:.3g} times as wide as their images. "
            "Give the diameter in the unit of the voxel size (micrometres, not nanometres)."
        )
    widths = np.log([bead.width for bead in beads])
    scatter = np.median(np.abs(widths - np.median(widths, axis=0)), axis=0)
    doubts = {
        "The beads are nearly as wide as their images, so the PSF is uncertain. "
        "Use smaller beads.": ratio > 0.85,
        "The beads are under two voxels wide, so aligning them widens the PSF. "
        "Image them on finer voxels.": field.width.min() < 1.7,
        "The spots differ so much in width that they may not be beads. "
        "Check the image.": scatter.max() > 0.2,
    }
    for message, applies in doubts.items():
        if applies:
            warnings.warn(message, PescWarning, stacklevel=4)
