"""A gain for each plane of a stack: the lamp's flicker, dim planes, and bleaching along Z.

A gain moves a whole plane at once, and a specimen does not: its profile along Z is blurred by the
PSF, and differs from place to place. So each finding has to stand out from the same figure taken
under cosine patterns across the plane, which a gain leaves alone. docs/flaws.md has the limits.
"""

from __future__ import annotations

import math
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
from scipy import linalg, ndimage

from ..model.cells import binned
from .blanked import masked
from .outliers import patches
from .outliers import planes as odd_planes

_LEAST_PLANES, _LEAST_WIDTH = 12, 16  # in fewer planes, one layer cannot be told from flicker
_CELLS, _LEAST_CELL = 32, 4  # along each side of a plane, and their size in pixels
_LEAST_MEASURED = 0.75  # of a cell's pixels
_PATTERNS = 3  # cosines along each side, of which the first is flat
_MOST_PLANES_AT_ONCE = 160  # the fit's time grows with the cube
_MOST_AT_NYQUIST = 0.08  # of the axial transfer function: above it a specimen can look like flicker
_LEAST_FLICKER = 0.002  # rms. Less costs under 0.05 dB
_MOST_FLICKER = 0.15  # rms. No lamp in use is as bad, so the specimen is sharper than the PSF
_TYPICAL_FLICKER = 0.01  # only says how dark a plane must be for its gain to be lost in noise
_DIM_SIGMAS, _LEAST_DIMMING, _MOST_DIM_SHARE = 5.0, 0.02, 0.15
# Deconvolution amplifies the slow flicker that is left in, so the profile gets less variance than
# is likeliest. On stacks of filaments, 1 and 0.2 each had cases that lost 0.7 dB or more.
_PROFILE_SHARE = 0.5
_EVEN = 0.35  # median over rms: 0.67 for flicker, and near 0 for the trace of one thin layer
# These stand between the clean and the flawed stacks of tests/flaws and benchmarks/flaws.py.
_OVER_PATTERNS, _OVER_DEFOCUS = 3.0, 1.5
_MOST_BEND = 0.2  # the rms departure from a steady loss, over that loss
_BLEACHING_WIDTH = 48  # pixels. A narrower frame loses the light of a layer all over at once
_OVER_EDGES = 15.0  # an even layer gives up to 11 in a frame as wide as the stack is deep
# In the logarithm. Less costs under 0.1 dB, and nobody goes on recording after more.
_LEAST_BLEACHING, _MOST_BLEACHING = 0.05, 1.2
_WIDEFIELD = 2.5  # how much farther along Z the PSF's light reaches than its peak: 1.3 if confocal
_LEAST_AREA = 40**2  # pixels. A smaller plane holds so few objects that one of them can condemn it
_MOST_WRONG = 0.25  # of the planes. If more do not fit, it is the PSF that is wrong
DARK_PLANE = 0.2  # a plane with a lower gain is left out


@dataclass(frozen=True, eq=False)
class Lamp:
    """The gain of each plane of a whole frame, about 1 on average, and what it corrects."""

    gains: np.ndarray
    notes: tuple[str, ...] = ()

    def at(self, first: int, count: int) -> Lamp:
        """For some planes of the frame, which may wrap round its ends."""
        return Lamp(self.gains.take(range(first, first + count), mode="wrap"), self.notes)


def can_tell(shape: tuple[int, ...], psf: np.ndarray, uncorrected: Collection[str]) -> bool:
    """Whether a frame of this shape, with Z first, can show a flaw that is not its specimen's."""
    if len(shape) != 3 or shape[0] < odd_planes.LEAST_PLANES or min(shape[1:]) < _LEAST_WIDTH:
        return False
    if "flicker" in uncorrected and "bleaching" in uncorrected:
        return False
    return _is_smooth(psf.sum((1, 2)))


def _is_smooth(light: np.ndarray) -> bool:
    """Whether an axial profile passes next to nothing that alternates from plane to plane."""
    return bool(abs(light[::2].sum() - light[1::2].sum()) < _MOST_AT_NYQUIST * light.sum())


def _cell(shape: tuple[int, ...]) -> tuple[int, ...]:
    return (1, *(max(_LEAST_CELL, math.ceil(n / _CELLS)) for n in shape[1:]))


def cell_means(planes: np.ndarray, mask: float | None) -> np.ndarray:
    """Each plane on a coarse grid, with NaN in cells of which too little was measured."""
    blank = np.zeros(planes.shape, bool) if mask is None else masked(planes, mask, axes=(1, 2))
    blank |= patches.find(planes, blurred=True, blank=blank)
    cell = _cell(planes.shape)
    whole = np.s_[:, : planes.shape[1] // cell[1] * cell[1], : planes.shape[2] // cell[2] * cell[2]]
    with np.errstate(over="ignore", invalid="ignore"):
        means = binned(planes[whole], cell)
        if not blank.any() and np.isfinite(means).all():
            return means.astype(float)
        measured = (np.isfinite(planes) & ~blank)[whole]
        share = binned(measured, cell).astype(float)
        share[share < _LEAST_MEASURED] = np.nan
        return binned(np.where(measured, planes[whole], 0), cell) / share


def estimate(
    cells: np.ndarray, shape: tuple[int, ...], psf: np.ndarray, uncorrected: Collection[str] = ()
) -> Lamp | None:
    """From the `cell_means`, less the offset, of a stack of this shape. None if all is even."""
    known = np.isfinite(cells) & ~odd_planes.empty(cells)[:, None, None]
    planes = np.flatnonzero(known.mean((1, 2)) > 0.25 * known.mean())
    usable = known[planes].all(0)
    if len(planes) < odd_planes.LEAST_PLANES or usable.mean() < 0.2:
        return None
    cells = np.where(usable, cells, 0)
    axial, wrong = odd_planes.axial_profile(psf, _cell(shape)), list[int]()
    first = gains, notes = _gains(cells[planes], usable, planes, shape, psf, uncorrected)
    while "flicker" not in uncorrected:
        lit = gains > DARK_PLANE
        even = cells[planes[lit]] / gains[lit, None, None]
        if math.prod(shape[1:]) < _LEAST_AREA:
            break
        if not (rows := odd_planes.misplaced(even, usable, planes[lit], axial)):
            break
        wrong = sorted(wrong + planes[lit][rows].tolist())
        if len(wrong) > _MOST_WRONG * len(cells):
            (gains, notes), planes, wrong = first, np.union1d(planes, wrong), []
            break
        planes = np.setdiff1d(planes, wrong)  # they had a say in the gains
        gains, notes = _gains(cells[planes], usable, planes, shape, psf, uncorrected)
    everywhere = np.interp(np.arange(len(known)), planes, gains).astype(np.float32)
    everywhere[wrong] = 0
    notes += [
        f"Plane {plane} does not fit the planes beside it, and was left out. It may be from "
        "another depth or time."
        for plane in wrong
    ]
    return Lamp(everywhere, tuple(notes)) if notes else None


def _gains(
    cells: np.ndarray,
    usable: np.ndarray,
    planes: np.ndarray,
    shape: tuple[int, ...],
    psf: np.ndarray,
    uncorrected: Collection[str],
) -> tuple[np.ndarray, list[str]]:
    """Those of these planes, and sentences on them."""
    gains, notes = np.ones(len(planes)), list[str]()
    if len(planes) < _LEAST_PLANES:
        return gains, notes
    if "flicker" not in uncorrected:
        sums = _under_patterns(cells, usable, tapered=True)
        gains, notes = _flicker(sums, planes, psf.sum((1, 2)))
    lit = gains > DARK_PLANE
    if "bleaching" not in uncorrected and _is_widefield(psf) and min(shape[1:]) >= _BLEACHING_WIDTH:
        sums = _under_patterns(cells[lit], usable, tapered=False) / gains[lit]
        rate = _bleaching_rate(sums, planes[lit])
        fading = np.exp(-rate * planes)
        even = cells[lit] / (gains * fading)[lit, None, None]
        if rate and rate > _OVER_DEFOCUS * abs(
            _defocus_rate(even, usable, planes[lit], shape, psf)
        ):
            gains *= fading / fading.mean()
            notes.append(
                f"Bleaching took {1 - fading[-1] / fading[0]:.0%} of the light between the first "
                "plane and the last. All planes were restored to the mean brightness."
            )
    return gains, notes


def _under_patterns(cells: np.ndarray, usable: np.ndarray, tapered: bool) -> np.ndarray:
    """Each plane's mean, and below it the means under cosines, less what the mean explains."""
    sides = []
    for size in cells.shape[1:]:
        place = (np.arange(size) + 0.5) / size
        cosines = np.cos(np.pi * np.arange(_PATTERNS)[:, None] * place)
        cosines[1:] *= math.sqrt(2)
        # Light that crosses a hard edge would make the sums rough.
        sides.append(cosines * np.sin(np.pi * place) if tapered else cosines)
    sums = (sides[0] @ cells @ sides[1].T).reshape(len(cells), -1).T
    sums /= sides[0][0] @ usable @ sides[1][0]
    if (total := sums[0].sum()) > 0:
        sums[1:] -= np.outer(sums[1:].sum(1) / total, sums[0])
    return sums


def _rms(values: np.ndarray) -> float:
    return math.sqrt(np.mean(np.square(values)))


def _flicker(
    sums: np.ndarray, planes: np.ndarray, axial: np.ndarray
) -> tuple[np.ndarray, list[str]]:
    """The gains that change from one plane to the next, and sentences on them."""
    mean, gains = sums[0], np.ones(len(planes))
    rough = np.diff(sums, 4) / math.sqrt(70)  # which keeps the size of white noise
    chance, level = _rms(rough[1:]), ndimage.median_filter(mean, 5, mode="nearest").clip(0)
    least = max(_OVER_PATTERNS * chance, _LEAST_FLICKER * _rms(level) / 2)
    if _rms(rough[0]) <= least or not level.any():
        return gains, []
    scale = np.hypot(level, max(chance / _TYPICAL_FLICKER, 1e-3 * level.max()))
    smooth, without_dim = mean.copy(), mean.copy()
    for part in np.array_split(np.arange(len(mean)), math.ceil(len(mean) / _MOST_PLANES_AT_ONCE)):
        smooth[part], without_dim[part] = _Profile(planes[part], axial, scale[part]).fit(mean[part])

    notes = []
    flicker = (without_dim - smooth) * level / scale**2
    size, bright = _rms(flicker), level > level.max() / 4
    if (
        _LEAST_FLICKER < size < _MOST_FLICKER
        and _rms(without_dim - smooth) > _OVER_PATTERNS * chance / 2
        and np.median(np.abs(flicker[bright])) > _EVEN * _rms(flicker[bright])
    ):
        gains += flicker
        notes.append(f"The lamp flickered by {size:.1%} between planes, which was corrected.")
    lost = without_dim - mean
    for at in np.flatnonzero(lost > np.maximum(_LEAST_DIMMING * scale, _DIM_SIGMAS * chance)):
        gains[at] *= max(mean[at], 0) / max(without_dim[at], lost[at])
        done = "left out" if gains[at] <= DARK_PLANE else "corrected"
        notes.append(f"Plane {planes[at]} had {gains[at]:.0%} of its light, and was {done}.")
    return gains, notes


class _Profile:
    """A Gaussian process for the planes' means: a specimen's blurred profile, plus white flicker.

    The profile is white noise, or its first or second integral, on top of any straight line. It may
    also be twice as sharp as the PSF says. Which of these it is, and its size against the flicker,
    are chosen by restricted maximum likelihood.
    """

    _RATIOS = np.geomspace(1e-2, 1e14, 49)[:, None]  # of the profile's largest variance to flicker

    def __init__(self, planes: np.ndarray, axial: np.ndarray, scale: np.ndarray) -> None:
        self.scale, place = scale, planes - planes[0]
        blur, sharper = (
            linalg.convolution_matrix(kernel, place[-1] + 1).T[place] / scale[:, None]
            for kernel in (axial, axial[len(axial) // 2 % 2 :: 2])
        )
        models = [blur, blur.cumsum(1), blur.cumsum(1).cumsum(1)]
        models += [sharper] * _is_smooth(axial[len(axial) // 2 % 2 :: 2])
        free = linalg.null_space(np.stack([1 / scale, place / scale]))
        self.bases = []
        for model in models:
            vectors, sizes, _ = np.linalg.svd(free.T @ model, full_matrices=False)
            self.bases.append((free @ vectors, np.square(sizes / sizes[0])))

    def _precision(self, values: np.ndarray) -> np.ndarray:
        """The likeliest inverse covariance, which turns the values into their flicker."""
        fits = []
        for vectors, powers in self.bases:
            variances = 1 + self._RATIOS * powers
            misfits = np.mean(np.square(values @ vectors) / variances, 1)
            costs = np.log(misfits + 1e-300) + np.log(variances).mean(1)
            fits.append((costs.min(), vectors, variances[costs.argmin()]))
        _, vectors, variances = min(fits, key=lambda fit: fit[0])
        return vectors / (1 + _PROFILE_SHARE * (variances - 1)) @ vectors.T

    def fit(self, means: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The profile, and the means with what the others predict in place of dim planes.

        A bright plane is never singled out: it may be a thin layer of the specimen.
        """
        values, dim = means / self.scale, list[int]()
        while True:
            precision = self._precision(values)
            flicker = precision @ values
            sigmas = flicker / np.sqrt(precision.diagonal())
            worst = int(sigmas.argmin())
            others = (values @ flicker - sigmas[worst] ** 2) / (len(values) - len(dim) - 3)
            stands_out = -sigmas[worst] > _DIM_SIGMAS * math.sqrt(max(others, 1e-12))
            if not stands_out or worst in dim or len(dim) >= _MOST_DIM_SHARE * len(values):
                return (values - flicker) * self.scale, values * self.scale
            dim.append(worst)
            for _ in range(3):  # the model changes once the dim plane no longer counts as flicker
                values[dim] -= np.linalg.solve(precision[np.ix_(dim, dim)], precision[dim] @ values)
                precision = self._precision(values)


def _is_widefield(psf: np.ndarray) -> bool:
    """Whether light that is out of focus stays in the image."""
    light, peak = psf.sum((1, 2)), psf.max((1, 2))
    return bool(light.sum() / light.max() > _WIDEFIELD * peak.sum() / peak.max())


def _bleaching_rate(sums: np.ndarray, planes: np.ndarray) -> float:
    """The loss for each plane, if the light falls steadily and alike all over the field, else 0.

    In a widefield stack only the light that crosses the frame's edges can change a plane's total.
    About as much crosses between the halves of the frame, where the patterns show it.
    """
    if len(planes) < _LEAST_PLANES or sums[0].min() <= 0:
        return 0.0
    series = np.vstack([np.log(sums[0]), sums[1:] / sums[0]])
    depth = (planes - planes.mean()) / np.ptp(planes)
    series -= series.mean(1, keepdims=True)
    changes = series @ depth / (depth @ depth)
    bends, loss = series - np.outer(changes, depth), -changes[0]
    steady = _rms(bends[0]) < _MOST_BEND * loss + _rms(bends[1:])
    # The light of an even layer leaves the middle and the edges at different depths.
    edges = -(changes[2] + changes[2 * _PATTERNS]) / 2
    least = max(_LEAST_BLEACHING, _OVER_PATTERNS * _rms(changes[1:]), _OVER_EDGES * edges)
    clear = least < loss < _MOST_BLEACHING
    return float(loss / np.ptp(planes)) if steady and clear else 0.0


def _defocus_rate(
    cells: np.ndarray,
    usable: np.ndarray,
    planes: np.ndarray,
    shape: tuple[int, ...],
    psf: np.ndarray,
) -> float:
    """The loss for each plane that defocus would cause if all but an even glow came from detail.

    A layer at one end of the stack sends its light out of the frame on all sides alike.
    """
    known = np.where(usable, cells, np.nan)
    detail = sum(np.nansum(np.square(np.diff(known, 2, axis)), (1, 2)) for axis in (1, 2))
    sources = np.bincount(planes, detail - 0.9 * np.min(detail) + 1e-300)  # the least is noise
    rows, columns = (
        (1 - abs(np.arange(k) - k // 2) / n).clip(0)
        for k, n in zip(psf.shape[1:], shape[1:], strict=True)
    )
    light = ndimage.convolve1d(sources, rows @ psf @ columns, mode="constant")[planes]
    share = 1 - max(cells[:, usable].min(), 0) / cells[:, usable].mean()
    return -share * np.polyfit(planes, light / light.mean(), 1)[0]
