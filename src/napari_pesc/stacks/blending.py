"""Cross-fading between tiles.

Where the data leave the scene open, as with widefield haze, two tiles disagree a little however
far they overlap. So each gives a *patch*, its core with a fading rim, and the result is their sum.
It is put together in *cells*: the cores, moved back by the rim, so that a block's cell is whole
once that block and those before it are done.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from itertools import product

import numpy as np

from .source import Region, shape_of, within
from .tiling import Block, Shape

Share = tuple[Region, np.ndarray]  # a region of the image, and a weighted patch's values there


def weigh(block: Block, patch: np.ndarray) -> np.ndarray:
    """Fade a patch in place. At every pixel the weights of all the patches sum to 1."""
    parts = zip(block.core, block.patch, block.fade, strict=True)
    for axis, (core, part, fade) in enumerate(parts):
        if part == core:
            continue
        lines = np.moveaxis(patch, axis, -1)
        rise = np.sin(np.pi / 2 * (np.arange(2 * fade) + 0.5) / (2 * fade)) ** 2
        if part.start < core.start:
            rim = lines[..., : 2 * fade]
            rim *= rise[: rim.shape[-1]]
        if part.stop > core.stop:
            rim = lines[..., core.stop - fade - part.start :]
            rim *= rise[::-1][: rim.shape[-1]]
    return patch


def cell_of(block: Block) -> Region:
    return tuple(
        slice(part.start, core.stop - fade * (part.stop > core.stop))
        for core, part, fade in zip(block.core, block.patch, block.fade, strict=True)
    )


def givers_of(blocks: Sequence[Block], counts: Shape) -> list[list[int]]:
    """For each block, the numbers of those whose patches reach its cell, ending with its own."""
    strides = np.cumprod([1, *counts[:0:-1]])[::-1].tolist()
    givers = []
    for block in blocks:
        parts = zip(block.core, block.patch, strides, strict=True)
        steps = [(stride, 0) for core, part, stride in parts if part.start < core.start]
        givers.append([block.number - sum(back) for back in product(*steps)])
    return givers


def common(a: Region, b: Region) -> Region:
    return tuple(
        slice(max(p.start, q.start), min(p.stop, q.stop)) for p, q in zip(a, b, strict=True)
    )


def share_of(giver: Block, patch: np.ndarray, taker: Block) -> Share:
    region = common(giver.patch, cell_of(taker))
    values = patch[within(region, giver.patch)]
    return region, values if values.size == patch.size else values.copy()


def summed(region: Region, shares: Iterable[Share], dtype: np.dtype) -> np.ndarray:
    """Given in the order of their blocks, shares add up to the same bits in every kind of run."""
    total = np.zeros(shape_of(region), dtype)
    for where, values in shares:
        total[within(where, region)] += values
    return total
