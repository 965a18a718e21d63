"""Small blocks of an image, and their energy at each frequency of the cosine transform.

The transform is orthonormal, so white noise has its variance at every frequency. The scene adds
to that: much in some blocks and at some frequencies, and nothing in others.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache, reduce

import numpy as np
from scipy import fft

_SIDES = {1: (16,), 2: (8, 8), 3: (4, 8, 8)}
_LEAST_BLOCKS = 1000  # a small image gives so many by overlapping them
_OFF_GRID = 3  # pixels: on JPEG's own grid a block has no energy at most frequencies
_MOST_AT_THE_BOTTOM = 0.1  # of a block's pixels: clipping so many takes a sixth of the variance
_CLEANEST = 0.3  # of the blocks: so many are kept even if scattered holes touch them all


@lru_cache(8)
def basis(sides: tuple[int, ...]) -> np.ndarray:
    """The orthonormal DCT-II of a block, as (frequency, pixel)."""
    return reduce(np.kron, [fft.dct(np.eye(n), axis=0, norm="ortho") for n in sides]).astype("f4")


@dataclass(frozen=True)
class Blocks:
    sides: tuple[int, ...]
    pixels: np.ndarray  # (block, pixel)
    energy: np.ndarray  # (block, frequency), without the frequency 0
    overlap: float  # how many blocks hold the same noise

    @property
    def indices(self) -> np.ndarray:
        """(axis, frequency): the half periods that fit in a block."""
        return np.indices(self.sides).reshape(len(self.sides), -1)[:, 1:]

    @property
    def frequencies(self) -> np.ndarray:
        """(axis, frequency), in cycles for each pixel."""
        return self.indices / (2 * np.array(self.sides)[:, None])

    def signal(self, frequencies: np.ndarray) -> np.ndarray:
        """Each block's mean, with its pixels weighted as these frequencies weigh their noise."""
        return self.pixels @ np.square(basis(self.sides)[1:][frequencies]).mean(0)

    def quietest_first(self) -> np.ndarray:
        """The frequencies by their energy. Where chance would decide, high is first."""
        energy = self.energy.mean(0, dtype=float) + 1e-30
        totals = self.energy.sum(1, dtype=float) + 1e-30
        share = min(totals @ totals / totals.sum() ** 2, max(0.02, 1 / len(totals)))
        chance = math.sqrt(2 * self.overlap * share)
        height = np.square(np.sin(np.pi * self.frequencies)).mean(0)
        return np.argsort(np.log(energy) - 12 * chance * height)


def _corners(shape: tuple[int, ...], sides: tuple[int, ...], most: int) -> tuple[np.ndarray, ...]:
    """The sample and first pixel of each block: side by side, or closer in a small image."""
    starts = [_OFF_GRID * (size >= 64) for size in (1, *shape[1:])]
    shape = tuple(size - start for size, start in zip(shape, starts, strict=True))
    for closer in (1, 2, 4):
        steps = (1, *(max(side // closer, 1) for side in sides))
        room = zip(shape, (1, *sides), steps, strict=True)
        counts = [(size - side) // step + 1 for size, side, step in room]
        if (total := math.prod(counts)) >= min(_LEAST_BLOCKS, most / 4):
            break
    chosen = np.arange(total)
    if total > most:
        chosen = np.sort(np.random.default_rng(0).choice(total, most, replace=False))
    places = zip(starts, np.unravel_index(chosen, counts), steps, strict=True)
    return tuple(start + k * step for start, k, step in places)


def blocks_of(samples: np.ndarray, unmeasured: np.ndarray, most_pixels: int) -> Blocks:
    """Those that can show the noise: not blank, not filled in, and not clipped."""
    shape = samples.shape[1:]
    long = [size for size in shape if size > 1]
    wanted = iter(_SIDES[len(long)] if long else ())
    sides = tuple(min(size, next(wanted)) if size > 1 else 1 for size in shape)
    corners = _corners(samples.shape, sides, most_pixels // math.prod(sides))

    def cut(stack: np.ndarray) -> np.ndarray:
        axes = tuple(range(1, stack.ndim))
        windows = np.lib.stride_tricks.sliding_window_view(stack, sides, axes)
        return windows[corners].reshape(len(corners[0]), -1)

    pixels = cut(samples).astype(np.float32, copy=False)
    overlap = max(pixels.size / samples.size, 1.0)
    top = pixels == pixels.max()
    holes = np.mean(cut(unmeasured) | top & (top.sum() > 2 * overlap), 1)
    if (rough := (pixels != pixels[:, :1]).any(1) & (holes < 1)).any():
        kept = rough & (holes <= np.quantile(holes[rough], _CLEANEST))
        whole = kept & (
            np.mean(pixels == pixels.min(), 1) <= max(_MOST_AT_THE_BOTTOM, 1 / pixels.shape[1])
        )
        if 2 * whole.sum() > kept.sum():  # else the dark is most of the image, as with few photons
            kept = whole
        pixels, holes = pixels[kept], holes[kept]
    energy = np.square((pixels - pixels[:, :1]) @ basis(sides)[1:].T)
    energy /= np.maximum(1 - holes, 0.5, dtype=np.float32)[:, None]  # a filled pixel has no noise
    return Blocks(sides, pixels, energy, overlap)
