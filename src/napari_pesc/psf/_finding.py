"""Finding the beads in an image, and judging which of them are fit to average."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from .._errors import InputError
from ._cleaning import pixel_noise
from ._width import fwhm, line_through

_MOST_PEAKS = 1500
# All distances here are in units of the beads' FWHM along each axis.
_NEAREST_NEIGHBOUR = 3.5
_NEAREST_EDGE = (1.5, 2.5, 2.5)


@dataclass(frozen=True)
class Bead:
    peak: np.ndarray  # the index of its brightest voxel
    centre: np.ndarray
    width: np.ndarray
    background: float
    brightness: float  # the light in its core


def around(index: np.ndarray, reach: np.ndarray) -> tuple[slice, ...]:
    spans = zip(np.rint(index).astype(int), np.ceil(reach).astype(int), strict=True)
    return tuple(slice(max(i - r, 0), i + r + 1) for i, r in spans)


def without_hot_pixels(image: np.ndarray) -> np.ndarray:
    """A copy without the pixels that tower over their neighbours as no focused light does."""
    mended = image.copy()
    ring = np.array([[1, 1, 1], [1, 0, 1], [1, 1, 1]], bool)
    sides_less_corners = np.array([[-1, 1, -1], [1, 0, 1], [-1, 1, -1]]) / 4
    for plane in mended.reshape(-1, *image.shape[-2:]):
        level = np.median(plane)
        neighbours = ndimage.maximum_filter(plane, footprint=ring, mode="mirror")
        noise = pixel_noise(plane)
        hot = plane - level > np.maximum(8 * (neighbours - level), 12 * noise)
        if hot.any():  # however sharp a bead is, it lights the pixels beside it more than corners
            skirt = ndimage.correlate(plane, sides_less_corners, mode="mirror")
            hot &= skirt < np.maximum(4 * noise, 0.02 * (plane - level))
            plane[hot] = neighbours[hot]
    return mended


class Field:
    """An image of beads: their usual `width` in pixels, and the `peaks` that may be beads.

    `points` are rough positions of beads, which then set what is usual.
    """

    def __init__(self, image: np.ndarray, points: np.ndarray | None = None) -> None:
        self.image = image
        self._smooth = ndimage.gaussian_filter(image, (0.5, 1, 1)[-image.ndim :])
        # Less the surroundings in each plane, so that haze and uneven light make no peaks.
        size = _surroundings(self._smooth)
        self._smooth -= ndimage.uniform_filter(self._smooth, (1, size, size)[-image.ndim :])
        peaks, heights = self._local_maxima(0.02 if points is None else 0.002)
        seeds = range(len(peaks)) if points is None else self._near(peaks, heights, points)
        self.width = self._usual_width(peaks[seeds], heights[seeds], points is None)
        own = self._not_lobes(peaks, heights)
        self.peaks, heights = peaks[own], heights[own]
        self.pointed = None if points is None else self._match(points)
        found = heights if self.pointed is None else heights[self.pointed[self.pointed >= 0]]
        if not found.size:
            raise InputError("There is no bead at any of the points. Put each point on a bead.")
        # Weighted, so that neither many specks nor one bright clump decide what is usual.
        found = np.sort(found)
        weights = np.sqrt(found).cumsum()
        self.bright = heights > 0.25 * found[np.searchsorted(weights, weights[-1] / 2)]

    def _local_maxima(self, faintest: float) -> tuple[np.ndarray, np.ndarray]:
        """Brightest first, down to the noise or to this share of the brightest."""
        smooth = self._smooth
        noise = pixel_noise(smooth.reshape(-1, *smooth.shape[-2:])[:, ::2, ::2])
        rim = np.concatenate([smooth[..., [0, -1], :].ravel(), smooth[..., [0, -1]].ravel()])
        noise = min(noise, rim.std())  # in a tight crop, most differences are the bead's
        floor = max(7 * noise, faintest * smooth.max())
        peaks = np.argwhere((smooth > floor) & (smooth == ndimage.maximum_filter(smooth, 3)))
        if not len(peaks):
            raise InputError("No bead stands out of the noise. Give a brighter image of beads.")
        heights = smooth[tuple(peaks.T)]
        order = np.argsort(-heights, kind="stable")[:_MOST_PEAKS]
        return peaks[order], heights[order]

    def _near(self, peaks: np.ndarray, heights: np.ndarray, points: np.ndarray) -> list[int]:
        distances = np.linalg.norm(peaks[:, -2:] - points[:, None, -2:], axis=2)
        return sorted(set((heights / (3 + distances) ** 3).argmax(1)))

    def _usual_width(self, peaks: np.ndarray, heights: np.ndarray, weighted: bool) -> np.ndarray:
        """The median over the brighter peaks, each hiding its own surroundings."""
        seen: list[tuple[np.ndarray, np.ndarray, float]] = []
        for peak, height in zip(peaks, heights, strict=True):
            if len(seen) == 25 or (seen and height < 0.15 * seen[-1][2]):
                break
            if not any(_lobe_height((peak - p) / w) * h > height for p, w, h in seen):
                seen.append((peak, _run_above_half(self._smooth, peak), height))
        widths = np.array([width for _, width, _ in seen])
        weights = np.array([height for *_, height in seen]) ** (0.5 * weighted)
        self.width = np.quantile(widths, 0.5, axis=0, weights=weights, method="inverted_cdf")
        widths = np.array([self.measure(peak).width for peak, *_ in seen])
        return np.quantile(widths, 0.5, axis=0, weights=weights, method="inverted_cdf")

    def _not_lobes(self, peaks: np.ndarray, heights: np.ndarray) -> list[int]:
        kept = [0]
        for i in range(1, len(peaks)):
            lobes = _lobe_height((peaks[i] - peaks[kept]) / np.maximum(self.width, 2))
            if np.all(heights[i] > lobes * heights[kept]) and not self._on_ridge(peaks, i):
                kept.append(i)
        return kept

    def _on_ridge(self, peaks: np.ndarray, i: int) -> bool:
        """Whether no real dip parts this peak from the nearest brighter one."""
        nearest = np.square((peaks[:i] - peaks[i]) / self.width).sum(1).argmin()
        path = np.linspace(peaks[i], peaks[nearest], 32).round().astype(int)
        values = self._smooth[tuple(path.T)]
        return bool(values.min() > 0.7 * values[0])

    def _match(self, points: np.ndarray) -> np.ndarray:
        """For each point the index of its peak, or -1. The plane of a click counts for little."""
        n = points.shape[1]
        apart = (self.peaks[:, -n:] - points[:, None]) / np.maximum(self.width[-n:], 2)
        lateral = np.linalg.norm(apart[..., -2:], axis=2)
        cost = np.where(lateral < 2.5, lateral + 0.1 * np.abs(apart[..., :-2]).sum(2), np.inf)
        return np.where(np.isfinite(cost.min(1)), cost.argmin(1), -1)

    def measure(self, peak: np.ndarray) -> Bead:
        ndim = self.image.ndim
        surroundings = self.image[around(peak, self.width * (0.5, 5, 5)[-ndim:])]
        rim = np.ones(surroundings.shape, bool)
        rim[..., 2:-2, 2:-2] = False
        low, high = np.quantile(surroundings[rim], [0.02, 0.9])
        background = float(surroundings[rim].clip(low, high).mean())
        box = around(peak, 1.5 * self.width)
        corner = np.array([s.start for s in box])
        core = self.image[box].astype(float) - background
        # Only the blob that holds the peak counts, and not a neighbour at the side of the box.
        smooth = ndimage.gaussian_filter(core, self.width / 8, mode="nearest")
        top = smooth[tuple(peak - corner)]
        labels, _ = ndimage.label(smooth > 0.4 * top)
        blob = labels == labels[tuple(peak - corner)]
        if not labels[tuple(peak - corner)] or core[blob].max() <= 0:
            return Bead(peak, peak.astype(float), self.width, background, 0.0)
        # The middle of the very top is the peak; a narrow bead needs more of its pixels for that.
        cut = np.interp(self.width.prod() ** (1 / ndim), (3, 6), (0.4, 0.65))
        centre = corner + ndimage.center_of_mass(blob * np.maximum(smooth - cut * top, 0))
        steady = ndimage.gaussian_filter(core, np.maximum(self.width - 4, 0) / 10, mode="nearest")
        width = np.array(fwhm(np.where(ndimage.binary_dilation(blob, iterations=2), steady, 0)))
        return Bead(peak, centre, width, background, max(float(core.sum()), 0.0))

    def fault(self, bead: Bead, saturation: float) -> str | None:
        """Why this bead, taken by itself, is unfit."""
        margin = self.width * _NEAREST_EDGE[-self.image.ndim :]
        room = np.minimum(bead.centre + 0.5, np.subtract(self.image.shape, 0.5) - bead.centre)
        apart = np.linalg.norm((self.peaks[self.bright] - bead.peak) / self.width, axis=1)
        faults = {
            "saturated": self.image[around(bead.peak, self.width)].max() >= saturation,
            "at the edge": np.any(room < margin),
            "crowded": np.any((apart > 0) & (apart < _NEAREST_NEIGHBOUR)),
            "faint": bead.brightness <= 0,
        }
        return next((reason for reason, applies in faults.items() if applies), None)


def clumps(beads: list[Bead]) -> np.ndarray:
    """Which of these are much brighter or wider than most, as two beads that touch are."""
    traits = np.log([[bead.brightness, *bead.width] for bead in beads])
    excess = traits - np.median(traits, axis=0)
    if len(beads) == 2:
        excess = traits - traits.min(0)
    # Clumps only add light, so the dimmer half shows how single beads scatter.
    scatter = -np.quantile(excess, 0.16, axis=0)
    least = np.log([1.65] + [1.2] * (traits.shape[1] - 1))
    return np.any(excess > np.maximum(least, 3 * scatter), axis=1)


def _lobe_height(apart: np.ndarray) -> np.ndarray:
    """The most that a bead's rings and axial lobes reach at this offset, over its peak."""
    lateral, axial = np.square(apart[..., -2:]).sum(-1), np.square(apart[..., :-2]).sum(-1)
    in_cone = (axial > 0.5) & (lateral < 25 * axial)  # spherical aberration brightens the rings
    return np.maximum(1 / (1e-9 + lateral / 0.5 + axial / 6), in_cone * 0.6 / (1 + axial**0.5))


def _surroundings(smooth: np.ndarray) -> int:
    """The side of a square that is much wider than the brightest spot."""
    peak = np.array(np.unravel_index(smooth.argmax(), smooth.shape))
    plane = smooth[tuple(peak[:-2])]
    return 1 + 6 * int(_run_above_half(plane - np.median(plane), peak[-2:]).max())


def _run_above_half(image: np.ndarray, peak: np.ndarray) -> np.ndarray:
    runs = []
    for axis, at in enumerate(peak):
        line = line_through(image, peak, axis)
        labels, _ = ndimage.label(line >= line[at] / 2)
        runs.append(np.count_nonzero(labels == labels[at]))
    return np.array(runs, float)
