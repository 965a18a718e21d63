"""The frames or crops that stand for a whole channel. The same image gives the same choice."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from .layout import Layout
from .source import Region, read, shape_of
from .tiling import Shape

_MOST_FRAMES = 4
_CROPS = 3
_MOST_LOOKS, _MOST_LOOKS_IF_EMPTY = 16, 64
_PRIMES = (2, 3, 5, 7)


@dataclass(frozen=True)
class Look:
    """Rough figures of a frame, enough to rank it and to tell it from another channel's."""

    noise: float
    contrast: float  # the standard deviation of what is not noise
    floor: float
    measured: float  # the share of finite pixels


def look_at(frame: np.ndarray) -> Look:
    rows = np.moveaxis(frame, int(np.argmax(frame.shape)), -1).reshape(-1, max(frame.shape))
    rows = rows[:: max(1, rows.size // 2**17) | 1].astype(np.float64)
    finite = np.isfinite(rows)
    if not finite.any():
        return Look(0.0, 0.0, 0.0, 0.0)
    floor, scale = float(np.quantile(rows[finite], 0.05)), float(np.abs(rows[finite]).max()) or 1.0
    rows = np.where(finite, rows, np.nan) / scale
    bends = np.diff(rows, 2)
    bends = bends[np.isfinite(bends)]
    noise = float(np.abs(bends).mean()) * math.sqrt(math.pi / 12) if bends.size else 0.0
    contrast = math.sqrt(max(float(rows[finite].var()) - noise**2, 0))
    return Look(noise * scale, contrast * scale, floor, float(finite.mean()))


def crop_shape(frame_shape: Shape, voxels: int) -> Shape:
    """The most cubic part of a frame with at most this many voxels."""
    shape = list(frame_shape)
    for done, axis in enumerate(np.argsort(frame_shape, kind="stable")):
        shape[axis] = max(1, min(shape[axis], int(voxels ** (1 / (len(shape) - done)) + 1e-6)))
        voxels //= shape[axis]
    return tuple(shape)


def sample_shape(frame_shape: Shape, voxels: int) -> Shape:
    small = math.prod(frame_shape) <= voxels
    return frame_shape if small else crop_shape(frame_shape, max(1, voxels // _CROPS))


def read_frame(source: Any, layout: Layout, region: Region) -> np.ndarray:
    return read(source, region).reshape(layout.of_frame(shape_of(region)))


def samples_of(
    source: Any, layout: Layout, channel: Region, shape: Shape, voxels: int
) -> list[np.ndarray]:
    """Parts of a channel, of this shape, from the richest to the emptiest. Empty if all is NaN."""
    parts = math.prod(shape_of(channel)) / math.prod(shape)
    if parts == 1:
        frame = read_frame(source, layout, channel)
        return [frame] if frame.dtype.kind != "f" or np.isfinite(frame).any() else []
    wanted = max(1, min(_MOST_FRAMES, voxels // math.prod(shape), math.ceil(parts)))
    enough = min(_MOST_LOOKS, max(wanted, 3, int(parts / 3)))
    looks: list[tuple[Look, Region]] = []
    for region in _places(layout, channel, shape):
        looks.append((look_at(read_frame(source, layout, region)), region))
        if len(looks) >= enough and any(look.contrast > look.noise for look, _ in looks):
            break
    # Blank padding and missing frames say nothing about the noise.
    most = max(look.measured for look, _ in looks)
    useful = [entry for entry in looks if entry[0].measured > most / 2]
    useful = [entry for entry in useful if entry[0].noise or entry[0].contrast] or useful
    useful.sort(key=lambda entry: -entry[0].contrast)
    count = min(wanted, len(useful))
    # Squared, so that more come from the rich end: that is where the choice of cost matters.
    ranks = np.linspace(0, 1, count) ** 2 * (len(useful) - count) + np.arange(count)
    return [read_frame(source, layout, useful[round(rank)][1]) for rank in ranks]


def _places(layout: Layout, channel: Region, shape: Shape) -> Iterator[Region]:
    """Regions that cover a channel ever more densely, starting from its middle."""
    sizes = dict(zip(layout.frame_axes, shape, strict=True))
    series = [axis for axis in range(len(channel)) if axis not in sizes]
    lengths = [channel[axis].stop - channel[axis].start for axis in series]
    seen = set()
    for turn in range(_MOST_LOOKS_IF_EMPTY):
        starts = [part.start for part in channel]
        frame = int(_spread(turn, _PRIMES[0]) * math.prod(lengths))
        for axis, step in zip(series, np.unravel_index(frame, lengths or 1), strict=False):
            starts[axis] += int(step)
        for (axis, size), prime in zip(sizes.items(), _PRIMES[1:], strict=False):
            starts[axis] = round(_spread(turn, prime) * (layout.shape[axis] - size))
        if tuple(starts) not in seen:
            seen.add(tuple(starts))
            yield tuple(slice(at, at + sizes.get(axis, 1)) for axis, at in enumerate(starts))


def _spread(turn: int, base: int) -> float:
    """Van der Corput's sequence in [0, 1), turned so that it starts at one half."""
    value, scale = 0.5, 1.0
    while turn:
        turn, digit = divmod(turn, base)
        scale /= base
        value += digit * scale
    return value % 1
