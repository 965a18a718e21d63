"""Each object's light in one part of a frame, by least squares on the raw pixels.

The result gives only each object's shape t, with a sum of 1. Around the object the raw image is

    H (a t + changes of t that add no light) + each neighbour's H t + background + noise,

for the blur H. So `a` is its light whatever the prior has done to its height, place or width, and
the error of `a` includes what the other terms leave open.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from .._arrays import Region, shape_of, whole, within
from ..model.noise_spectrum import NoiseSpectrum
from ._clutter import fit_first

FWHM = math.sqrt(8 * math.log(2))  # of a Gaussian, in sigmas

_COLLAR = 0.5  # widths of the PSF around a label, into which the result may have smeared its light
_MARGIN = 1.2  # widths of the PSF around that, which show the blur's tails and the background
_PASSES = 2  # the second sees the neighbours as the first has fitted them
_MOST_NEIGHBOURS = 16  # that are fitted along; the others stay as they were
# A shape is faded out below this share of its typical height, where it is mostly background.
_FOOT = 0.2
# An object within this many errors of zero gets its shape from its label. A shape that followed
# the noise would fit the noise, and read high.
_FAINT = 3.0
# Widths of the PSF. The shape of a larger object shows detail, and takes up that of the background
# under it, where the fit can no longer tell the two apart.
_RESOLVED = 2.5


@dataclass(frozen=True)
class Pixels:
    """A part of a frame in counts above the offset, as an even camera and lamp would give it."""

    image: np.ndarray
    variance: np.ndarray
    left_out: np.ndarray  # those that were filled in
    colour: NoiseSpectrum | None


@dataclass
class Object:
    box: Region  # of its label and collar
    window: Region  # of the pixels that it is fitted to
    shape: np.ndarray  # over the box, with a sum of 1
    scene: np.ndarray  # over the box: what it adds, as last fitted
    blurred: np.ndarray  # the shape's image, over the window
    texture: np.ndarray | None  # over the box: of a large one, all that the result shows there
    hidden: float  # the standard deviation of the background's light under a large one
    light: float = math.nan
    error: float = math.nan
    unmeasured: float = 0.0  # the share of its light that fell on pixels which were left out

    def moments(self) -> tuple[list[float], list[float]]:
        """Its centre, and the FWHM of a Gaussian as wide. A faint one has no width."""
        clear = abs(self.light) > _FAINT * self.error
        share = self.scene / self.light if clear else self.shape
        centre, widths = [], []
        for part, place in zip(self.box, _places(share.shape), strict=True):
            middle = float(np.clip(np.sum(share * place), 0, place.size - 1))
            spread = max(float(np.sum(share * (place - middle) ** 2)), 0.0)
            centre.append(part.start + middle)
            widths.append(FWHM * math.sqrt(spread) if clear else math.nan)
        return centre, widths


def _collar(widths: np.ndarray) -> np.ndarray:
    return np.maximum(_COLLAR * widths, 1.5)


def _margins(widths: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """A large object needs a wide rim, or the background under it would be a wild guess."""
    return np.maximum(np.ceil(_MARGIN * widths).astype(int).clip(3), np.array(shape) // 4)


def reach(widths: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The voxels beyond a label of this shape that bear on its fit."""
    return 2 * np.ceil(_collar(widths)).astype(int) + 2 * _margins(widths, shape)


def grown(labels: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """With each empty voxel within these radii of a label given to the nearest."""
    distance, nearest = ndimage.distance_transform_edt(labels == 0, 1 / radii, return_indices=True)
    return np.where(distance <= 1, labels[tuple(nearest)], 0)


def _surroundings(scene: np.ndarray, known: np.ndarray) -> np.ndarray:
    """`scene` where it is `known`, carried smoothly into the rest from ever coarser copies."""
    if known.all() or not known.any():
        return np.where(known, scene, 0)
    halved = (slice(None, None, 2),) * scene.ndim
    weight, total = (
        ndimage.gaussian_filter(x.astype(np.float32), 1.0, truncate=2.0)
        for x in (known, np.where(known, scene, 0))
    )
    mean = total / np.maximum(weight, 1e-9)
    coarse = _surroundings(mean[halved], weight[halved] > 0)
    for axis, n in enumerate(scene.shape):
        at = np.arange(n)
        above = np.minimum((at + 1) // 2, coarse.shape[axis] - 1)
        coarse = (coarse.take(at // 2, axis) + coarse.take(above, axis)) / 2
    return np.where(known, scene, coarse)


class _Blur:
    """The PSF applied to scenes over a box, as seen in a window around it."""

    def __init__(self, kernel: np.ndarray, box: Region, window: Region) -> None:
        # Only the part of the kernel that leads from the box into the window is needed.
        far = [max(b.stop - w.start, w.stop - b.start) for b, w in zip(box, window, strict=True)]
        radii = [min(f - 1, k // 2) for f, k in zip(far, kernel.shape, strict=True)]
        middle = (
            slice(k // 2 - r, k // 2 + r + 1) for k, r in zip(kernel.shape, radii, strict=True)
        )
        sizes = zip(shape_of(window), far, radii, strict=True)
        self._size = [fft.next_fast_len(max(n, f + r, 2 * r + 1), True) for n, f, r in sizes]
        self._axes = tuple(range(-kernel.ndim, 0))
        self._otf = fft.rfftn(kernel[tuple(middle)].astype(np.float32), self._size)
        self._seen = [
            (np.arange(w.start, w.stop) - b.start + r) % n
            for w, b, r, n in zip(window, box, radii, self._size, strict=True)
        ]

    def __call__(self, scenes: np.ndarray) -> np.ndarray:
        spectra = fft.rfftn(scenes.astype(np.float32), self._size, self._axes) * self._otf
        return fft.irfftn(spectra, self._size, self._axes)[(..., *np.ix_(*self._seen))]


def _places(shape: tuple[int, ...]) -> tuple[np.ndarray, ...]:
    return np.ix_(*(np.arange(n, dtype=np.float32) for n in shape))


def _changes(shape: np.ndarray, label: np.ndarray, texture: np.ndarray | None) -> list[np.ndarray]:
    """Ways to move, widen and flatten a shape, none of which changes its sum."""
    found = [label / label.sum()]
    if texture is not None and texture.any():
        found.append(texture / np.abs(texture).sum())
    for place in _places(shape.shape):
        offset = place - np.sum(shape * place)
        found += [shape * offset, shape * offset**2]
    found = [one - shape * one.sum() for one in found]
    return [one for one in found if np.abs(one).sum() > 1e-4]


def _mound(label: np.ndarray) -> np.ndarray:
    """The shape of an object of which nothing is known but its label."""
    depth = ndimage.distance_transform_edt(np.pad(label, 1))[(slice(1, -1),) * label.ndim]
    return ndimage.gaussian_filter(depth, 0.5) ** 2


class Photometry:
    """`labels` count from 1 without gaps. `widths` are the PSF's FWHM, in voxels.

    `kernel_at` gives the PSF in a plane of this part.
    """

    def __init__(
        self,
        pixels: Pixels,
        scene: np.ndarray,
        labels: np.ndarray,
        kernel_at: Callable[[int], np.ndarray],
        widths: np.ndarray,
    ) -> None:
        self._pixels, self._labels, self._widths = pixels, labels, widths
        self._kernel_at, self._kernel = kernel_at, kernel_at(len(labels) // 2)
        self._owners, known = grown(labels, _collar(widths)), np.isfinite(scene)
        self._around = _surroundings(scene, known & (self._owners == 0))
        self._excess = np.where(known, scene - self._around, 0).astype(np.float32)
        self.objects: list[Object] = []

    def run(self) -> Iterator[float]:
        """Fill `objects`. Yields the share that is done."""
        boxes = ndimage.find_objects(self._owners)
        steps, everything = len(boxes) * (1 + _PASSES), whole(self._labels.shape)
        for number, box in enumerate(boxes, 1):
            self.objects.append(self._object(number, box))
            yield number / steps
        for turn in range(1, _PASSES + 1):
            scene = np.zeros(self._labels.shape, np.float32)
            for one in self.objects:
                scene[one.box] += one.scene
            left = self._pixels.image - _Blur(self._kernel, everything, everything)(scene)
            for number in range(1, len(boxes) + 1):
                self._fit(number, left)
                yield (turn * len(boxes) + number) / steps

    def _kernel_of(self, box: Region) -> np.ndarray:
        return self._kernel_at((box[0].start + box[0].stop) // 2)

    def _object(self, number: int, box: Region) -> Object:
        own, label = self._owners[box] == number, self._labels[box] == number
        scene = self._excess[box] * own
        shape = np.maximum(scene if scene[label].sum() >= 0 else -scene, 0)  # it may be a dark hole
        if shape.any():
            shape *= np.minimum(shape / (_FOOT * np.average(shape, weights=shape)), 1)
        voxels = max(label.sum(), np.prod(2 * self._widths))  # that its light is spread over
        error, mound = (
            math.sqrt(self._pixels.variance[box][own].mean() * voxels),
            _mound(label) * own,
        )
        shape = shape + _FAINT * error * mound / mound.sum()
        shape /= shape.sum()
        margins = _margins(self._widths, own.shape).tolist()
        window = tuple(
            slice(max(part.start - margin, 0), min(part.stop + margin, n))
            for part, margin, n in zip(box, margins, self._owners.shape, strict=True)
        )
        blurred = _Blur(self._kernel_of(box), box, window)(shape)
        unmeasured = np.average(self._pixels.left_out[window], weights=np.abs(blurred))
        detailed = label.sum() - np.prod(_RESOLVED * self._widths)  # voxels
        texture, hidden = (
            (scene, detailed * self._unevenness(number, window)) if detailed > 0 else (None, 0.0)
        )
        return Object(
            box, window, shape, scene, blurred, texture, hidden, unmeasured=float(unmeasured)
        )

    def _unevenness(self, number: int, window: Region) -> float:
        """How far the background's level around an object strays from a plane, from part to part.

        The parts are the near and the far half of the rim, on either side along each axis.
        """
        owners = self._owners[window]
        if np.count_nonzero(rim := owners == 0) < 2:
            return 0.0
        distance = ndimage.distance_transform_edt(owners != number)[rim]
        places = np.argwhere(rim) - np.argwhere(owners == number).mean(0)
        sides = np.c_[places > 0, distance > np.median(distance)]
        _, part, sizes = np.unique(
            sides @ 2 ** np.arange(sides.shape[1]), return_inverse=True, return_counts=True
        )
        levels, *centres = (
            np.bincount(part, x) / sizes for x in (self._around[window][rim], *places.T)
        )
        weights = np.sqrt(sizes / sizes.mean())
        plane = np.array([np.ones(len(sizes)), *centres]).T * weights[:, None]
        slopes, _, rank, _ = np.linalg.lstsq(plane, levels * weights)
        return float(
            np.linalg.norm(levels * weights - plane @ slopes) / math.sqrt(max(len(sizes) - rank, 1))
        )

    def _neighbours(self, number: int, window: Region) -> Iterator[np.ndarray]:
        others, sizes = np.unique(self._owners[window], return_counts=True)
        nearest = [n for n in others[np.argsort(-sizes)].tolist() if n not in (0, number)]
        for other in (self.objects[n - 1] for n in nearest[:_MOST_NEIGHBOURS]):
            shared = tuple(
                slice(max(a.start, b.start), min(a.stop, b.stop))
                for a, b in zip(window, other.window, strict=True)
            )
            column = np.zeros(shape_of(window), np.float32)
            column[within(shared, window)] = other.blurred[within(shared, other.window)]
            yield column

    def _fit(self, number: int, left: np.ndarray) -> None:
        """`left` is the image less all objects as they were last fitted."""
        one, pixels = self.objects[number - 1], self._pixels
        box, window, kernel = one.box, one.window, self._kernel_of(one.box)
        blur = _Blur(kernel, box, window)
        taken_out = blur if kernel is self._kernel else _Blur(self._kernel, box, window)
        data = left[window] + taken_out(one.scene)
        scenes = np.array(
            [one.shape, *_changes(one.shape, self._labels[box] == number, one.texture)]
        )
        slopes = [np.broadcast_to(p, data.shape) for p in _places(data.shape) if p.size > 2]
        columns = np.array([*blur(scenes), *self._neighbours(number, window), *slopes])
        sigmas = tuple(self._widths / FWHM)
        if found := fit_first(columns, data, pixels.variance[window], sigmas, pixels.colour):
            one.light, one.error = float(found.amounts[0]), math.hypot(found.error, one.hidden)
            one.scene = np.tensordot(found.amounts[: len(scenes)], scenes, 1).astype(np.float32)
