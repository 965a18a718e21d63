"""Choose the parts of an image that say most about the lens, and put them on the fit's grid."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from ..blanked import mask_value, masked
from ..saturation import saturation_level

Sample = tuple[Sequence[int], np.ndarray]  # the first voxel's place in the frame, and the pixels

# On the fit's grid. Half the voxels double the variance of the fit; twice as many double its time.
_VOXELS, _PLANES, _CROPS = 420_000, 40, 3
_CELL = 8  # pixels of the fit's grid that share one value of richness
_BORDER = 6  # pixels over which a crop fades in: filters mirror the image there, and a lens cannot
_MOST_STRIDE = 4


@dataclass(frozen=True)
class Crops:
    """Boxes of one shape. Arrays have the axes (crop, z, y, x); a 2-D image has one plane."""

    spectrum: np.ndarray  # the orthonormal cosine transform of each plane
    weight: np.ndarray  # 1 where the pixels can be trusted
    noise: float  # its mean variance
    steps: np.ndarray  # of the grid on which the scene is sought
    stride: int  # planes of that grid for each measured one: objects lie between far planes too
    middle: float  # the first crop's distance along z from the frame's first plane


def stride_for(step: float, nyquist: float) -> int | None:
    """None for planes so far apart that they do not see the same objects."""
    stride = math.ceil(step / nyquist / 1.25)
    return stride if stride <= _MOST_STRIDE else None


def choose(
    samples: Sequence[Sample],
    spacing: np.ndarray,
    nyquist: np.ndarray,
    psf: np.ndarray,
    same_planes: bool,
) -> Crops | None:
    """The richest boxes, or None if all are flat or noise. All arguments have three axes."""
    stride = stride_for(spacing[0], nyquist[0]) or _MOST_STRIDE
    shrink = np.minimum(spacing / nyquist, 1)
    shrink[0] = shrink[0] if shrink[0] < 0.8 else 1  # else too little is saved for its ringing
    images = [_Image(pixels, psf) for _, pixels in samples]
    size, count = _box_size(np.array(samples[0][1].shape), shrink, stride, len(samples))
    cell = np.maximum(np.rint(np.array([2, _CELL, _CELL]) / shrink), 1).astype(int)
    cell = np.minimum(cell, size)
    richness = [
        image.richness(cell, shrink) if np.all(image.values.shape >= size) else np.zeros((1, 1, 1))
        for image in images
    ]
    boxes = _richest(richness, size // cell, count, same_planes)
    shape = np.ceil(size * shrink - 1e-6).astype(int)
    steps = spacing * size / shape
    spectra, weights, noises, starts = [], [], [], []
    for number, corner in boxes:
        start = np.minimum(corner * cell, images[number].values.shape - size)
        box = tuple(map(slice, start, start + size))
        values, weight = images[number].mended(box, float(np.max(spacing[1:] / nyquist[1:])))
        spectrum = fft.dctn(values, norm="ortho")
        if not _has_detail(spectrum, shape):
            continue
        noises.append(np.mean(np.square(spectrum[tuple(slice(3 * n // 4, n) for n in size)])))
        spectra.append(fft.idct(spectrum[tuple(map(slice, shape))], axis=0, norm="ortho"))
        nearest = [
            ((np.arange(m) + 0.5) * n / m).astype(int) for m, n in zip(shape, size, strict=True)
        ]
        weights.append(weight[np.ix_(*nearest)])
        starts.append(samples[number][0][0] + start[0])
    if not spectra:
        return None
    spectrum, weight = np.array(spectra), np.array(weights)
    for axis in (1, 2):
        index, along = np.arange(shape[axis]), (-1, 1)[: 3 - axis]
        share = index / shape[axis] / 2  # the frequency in cycles a pixel: new pixels are larger
        larger = np.sinc(share) / np.sinc(share * spacing[axis] / steps[axis])
        spectrum *= larger.astype(np.float32).reshape(along)
        fade = np.clip((np.minimum(index, index[::-1]) - 1) / (_BORDER - 1), 0, 1)
        weight *= fade.astype(np.float32).reshape(along)
    unit = float(np.sqrt(np.mean(np.square(spectrum, dtype=np.float64))))
    if not weight.any():
        return None
    middle = (starts[0] + (size[0] - 1) / 2) * spacing[0]
    noise = max(float(np.mean(noises)) / unit**2, 1e-8)
    return Crops(spectrum / unit, weight, noise, steps / [stride, 1, 1], stride, float(middle))


def _has_detail(spectrum: np.ndarray, shape: np.ndarray) -> bool:
    """Whether the band that a lens passes well holds more than white noise does."""
    band = spectrum[: (shape[0] + 1) // 2, : shape[1] // 3, : shape[2] // 3]
    band = band[:, np.hypot(*np.indices(band.shape[1:])) > 1]
    finest = spectrum[tuple(slice(n // 2, n) for n in spectrum.shape)]
    chance = math.sqrt(2 / band.size + 2 / finest.size)
    low, high = (np.mean(np.square(part, dtype=float)) for part in (band, finest))
    return bool(low > (1 + 5 * chance) * high)


def _box_size(
    shape: np.ndarray, shrink: np.ndarray, stride: int, samples: int
) -> tuple[np.ndarray, int]:
    """The size in the image's voxels and the number of boxes: several, if they fit apart."""
    planes = min(shape[0], int(_PLANES / shrink[0] / stride))
    area = _VOXELS / max(planes * shrink[0] * stride, 4) / shrink[1] / shrink[2]
    for count in range(_CROPS, 0, -1):
        short = min(math.sqrt(area / count), shape[1:].min())
        sides = np.array([short, area / count / short])[:: 1 if shape[1] <= shape[2] else -1]
        sides = np.minimum(sides.astype(int), shape[1:])
        if samples * np.prod(shape[1:] // sides) >= count:
            break
    return np.array([planes, *sides]), count


def _richest(
    richness: list[np.ndarray], cells: np.ndarray, count: int, same_planes: bool
) -> list[tuple[int, np.ndarray]]:
    """The sample and first cell of boxes that do not overlap."""
    sums = []
    for values in richness:
        for axis, length in enumerate(np.minimum(cells, values.shape)):
            values = np.lib.stride_tricks.sliding_window_view(values, length, axis).sum(-1)
        sums.append(values)
    boxes: list[tuple[int, np.ndarray]] = []
    least = 0.0
    while len(boxes) < count:
        number = int(np.argmax([values.max() for values in sums]))
        if (best := sums[number].max()) <= least:
            break
        corner = np.array(np.unravel_index(sums[number].argmax(), sums[number].shape))
        sums[number][tuple(map(slice, np.maximum(corner - cells + 1, 0), corner + cells))] = 0
        if same_planes:
            for values in sums:
                values[np.arange(len(values)) != corner[0]] = 0
        boxes.append((number, corner))
        least = max(least, best / 10)  # a poorer box would only cost time
    return boxes


class _Image:
    """A sample in single precision, with the pixels that cannot be trusted."""

    def __init__(self, pixels: np.ndarray, psf: np.ndarray) -> None:
        self.missing = ~np.isfinite(pixels)
        if not self.missing.all() and (blank := mask_value([pixels], psf)) is not None:
            self.missing |= masked(pixels, blank)
        level = None if self.missing.all() else saturation_level([pixels])
        self.saturated = np.zeros_like(self.missing) if level is None else pixels == level
        # Less its floor, so that a large offset costs no digits.
        floor = 0 if self.missing.all() else pixels[~self.missing].min()
        precise = np.result_type(pixels.dtype, np.float32)
        self.values = np.subtract(pixels, floor, dtype=precise).astype(np.float32, copy=False)
        self.values[self.missing] = 0

    def richness(self, cell: np.ndarray, shrink: np.ndarray) -> np.ndarray:
        """For each cell, the logarithm of its fine detail's power over the noise's."""
        counts = self.values.shape // cell
        window = tuple(map(slice, counts * cell))

        def means(values: np.ndarray) -> np.ndarray:
            for axis, length in enumerate(cell):
                values = np.add.reduceat(values, np.arange(counts[axis]) * length, axis, "f4")
            return values / np.prod(cell)

        width = (1, *np.rint(2 / shrink[1:]).astype(int))
        detail, noise = np.empty((2, *counts * cell), np.float32)
        for z, plane in enumerate(self.values[window]):
            smooth = ndimage.uniform_filter(plane, width[1:])
            detail[z] = smooth - ndimage.uniform_filter(smooth, 2 * np.array(width[1:]) + 1)
            noise[z] = np.pad(np.diff(np.diff(plane, 2, 0), 2, 1), 1, "edge") / 6
        power, variance = (means(np.square(part, out=part)) for part in (detail, noise))
        variance = (variance + 0.05 * variance.mean() + 1e-30) / np.prod(width)
        trusted = 1 - means((self.missing | self.saturated)[window])
        return np.log1p(power / variance) ** 2 * trusted**8

    def mended(self, box: tuple[slice, ...], coarseness: float) -> tuple[np.ndarray, np.ndarray]:
        """The values without holes and hot pixels, and the weight of each."""
        values, missing = self.values[box].copy(), self.missing[box]
        holes = missing.copy()
        for sigma in 1, 4, 16:
            if holes.any():
                known = (~holes).astype(np.float32)
                total, share = (
                    ndimage.gaussian_filter(part, (0, sigma, sigma))
                    for part in (values * known, known)
                )
                reached = holes & (share > 0.01)
                values[reached] = total[reached] / share[reached]
                holes &= ~reached
        values[holes] = 0 if holes.all() else values[~holes].mean()

        ring = np.array([[[1, 1, 1], [1, 0, 1], [1, 1, 1]]], bool)
        top = ndimage.maximum_filter(values, footprint=ring, mode="mirror")
        bottom = ndimage.minimum_filter(values, footprint=ring, mode="mirror")
        # Focused light lifts the nearest pixels above the corners, the less the larger they are.
        spread = top - bottom
        photon = spread.min(where=spread > 0, initial=spread.max())  # in a dark, counted image
        limit = 3 * max(coarseness, 1) ** 3 * np.maximum(spread, max(spread.mean(), photon))
        hot = (values - top > limit) | (bottom - values > limit)
        values[hot] = (top[hot] + bottom[hot]) / 2

        # A lone filled pixel is nearly right, and a clipped one may be far off.
        wrong = np.float32(3) * missing + np.float32(100) * self.saturated[box]
        if wrong.any():
            wrong = ndimage.gaussian_filter(wrong, (0, 1.5, 1.5)) ** 2
        return values - values.mean(), np.maximum(1 - wrong, 0)
