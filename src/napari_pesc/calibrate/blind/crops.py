"""The parts of an image that its blur is read from, cleared of what would pass for sharp detail."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from itertools import product

import numpy as np
from scipy import ndimage

from ...model.cells import binned
from ...psf import gaussian
from .. import defects
from ..blanked import mask_value, masked
from ..noise.estimate import rough_noise
from ..noise.grey_levels import quantisation_step
from ..saturation import saturation_level

# The sizes that the networks were trained on.
LEAST_PLANES, _LEAST_SIDE = 8, 24
_LARGEST = {2: (320, 320), 3: (40, 96, 96)}
_MOST_CROPS, _MOST_CANDIDATES = 6, 4  # the second along each axis of a sample
_CHANCE = 12.0  # about five standard errors of the mean square of second differences
_ROUNDING = 1e-6  # of float32, with room to spare
_NARROWEST_SIGMA = 0.8  # pixels: what is far sharper than this blur allows is a defect
_SMOOTH = 500  # the energy of bends between blocks of 4 pixels, over that between pixels
_SPARSE, _ROUND = (8, 20), (0.6, 0.8)  # where `spottiness` sets in
_FADE = 12  # pixels, over which the image fades towards a hole


def crops(samples: Sequence[np.ndarray], ndim: int) -> Iterator[np.ndarray]:
    """The most detailed crops, finite and with some structure. With `ndim` 2, of single planes."""
    frames = [frame for s in samples for frame in (s if s.ndim > ndim else [s])]
    candidates = [part for f in frames if min(f.shape[-2:]) >= _LEAST_SIDE for part in _parts(f)]
    detail = np.array([_detail(part) for part in candidates])
    for index in np.argsort(-detail, kind="stable")[:_MOST_CROPS]:
        # A crop of bare background would vote for no blur.
        if detail[index] > detail.max() / 3 and _has_structure(crop := _cleaned(candidates[index])):
            yield crop


def _parts(frame: np.ndarray) -> Iterator[np.ndarray]:
    cuts = []
    for n, size in zip(frame.shape, _LARGEST[frame.ndim], strict=True):
        size = n if n < 1.35 * size else size
        starts = np.linspace(0, n - size, min(math.ceil(n / size), _MOST_CANDIDATES)).astype(int)
        cuts.append([slice(start, start + size) for start in starts])
    return (frame[region] for region in product(*cuts))


def _bends(image: np.ndarray, block: int) -> np.ndarray:
    """Second differences between square blocks, scaled so that white noise gives the same at all
    sizes of block. A ramp gives none."""
    height, width = (n // block * block for n in image.shape[-2:])
    rows = sum(image[..., k:height:block, :width].astype(float) for k in range(block))
    blocks = np.sum([np.asarray(rows)[..., k::block] for k in range(block)], 0) / block
    return np.concatenate([np.diff(blocks, 2, axis).ravel() for axis in (-2, -1)])


def spottiness(crop: np.ndarray) -> float:
    """1 if the detail is in a few round spots, and 0 for lines, edges or texture."""
    yy, xy, xx = (
        ndimage.gaussian_filter(crop, 1.5, order, axes=(-2, -1), mode="nearest")
        for order in ((2, 0), (1, 1), (0, 2))
    )
    squares = np.square(yy + xx)
    fourth = np.mean(squares**2) + 1e-300
    kurtosis = fourth / (3 * np.mean(squares) ** 2 + 1e-300)  # over that of noise
    roundness = np.mean(squares * 4 * (yy * xx - xy * xy)) / fourth  # 1 at a spot's middle
    return float(np.interp(kurtosis, _SPARSE, (0, 1)) * np.interp(roundness, _ROUND, (0, 1)))


def halved(plane: np.ndarray) -> np.ndarray | None:
    """Binned, if it is as smooth as an enlarged image, whose blur the network misses."""
    fine, coarse = (np.mean(np.square(_bends(plane, block))) for block in (1, 4))
    if min(plane.shape) < 2 * _LEAST_SIDE or fine * _SMOOTH > coarse:
        return None
    return binned(plane[: len(plane) // 2 * 2, : plane.shape[1] // 2 * 2], (2, 2))


def _detail(part: np.ndarray) -> float:
    with np.errstate(invalid="ignore", over="ignore"):
        bends = np.abs(_bends(part[::3] if part.ndim == 3 else part, 4))
    # Where holes are scattered, no block may be whole.
    return float(np.where(np.isfinite(bends), bends, 0).mean() + 1e-300 * np.isfinite(part).mean())


def _has_structure(image: np.ndarray) -> bool:
    """Whether there is more than white noise on a ramp, in an image whose values reach 1."""
    noise = np.mean(_bends(image, 1) ** 2) + _ROUNDING**2
    coarse = (_bends(image, block) for block in (2, 4, 8))
    return any(np.mean(b**2) > noise * (1.02 + _CHANCE / math.sqrt(b.size)) for b in coarse)


def _cleaned(part: np.ndarray) -> np.ndarray:
    image = part.astype(float, order="C")
    missing = ~np.isfinite(image)
    defects.fill(image, missing)
    image /= np.abs(image).max() or 1
    narrowest = gaussian(sigma=(_NARROWEST_SIGMA,) * image.ndim)
    if (value := mask_value([image], narrowest)) is not None:
        missing |= masked(image, value)
    noise = rough_noise(np.where(missing, np.nan, image), quantisation_step([image]))
    defects.remove_hot(image, narrowest, noise.variance_line())
    in_plane = np.ones((1, 3, 3)[-image.ndim :], bool)
    holes = ndimage.binary_opening(missing, in_plane) if missing.any() else missing
    if (ceiling := saturation_level([part.astype(float)])) is not None:
        holes = holes | (part == ceiling)
    if holes.any():
        distance = ndimage.distance_transform_edt(~holes, (_FADE / 3, 1, 1)[-image.ndim :])
        weight = np.sin(np.pi / 2 * np.minimum(distance / _FADE, 1)) ** 2
        image = weight * (image - np.sum(image * weight) / (weight.sum() or 1))
    return image
