"""Resolution by Fourier ring and shell correlation of two independent halves of one image.

Noise n like the image's own is added to make one half, y + n, and subtracted to make the other.
Their noise is then uncorrelated, and twice as strong, as that of two exposures of half the time.
For photons it comes to the same as giving each to either half at random.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
from scipy import fft, ndimage

from .._arrays import Region, read
from ..calibrate.calibration import Calibration
from ..model.noise import CameraNoise, GaussianNoise, Noise
from ..stacks.result import Result
from ._rerun import Rerun, Watcher, is_scan, part_of
from ._spectrum import cutoff, frequencies

_DIRECTIONS = ("axial", "lateral")
_THRESHOLD = 1 / 7  # the field's convention
# Of the correlation's standard error: what counts where few frequencies are pooled, and what an
# image must reach somewhere to have a resolution at all.
_CHANCE, _CERTAIN = 3.0, 6.0
_MOST_RINGS, _MOST_LEVELS = 64, 32  # across the plane, and along Z
_RAMP = 32  # pixels over which a border is faded: its step would be common to both halves
_SAMPLE_VOXELS, _LEAST_SIDE = 2**21, 96
_DARK = 1e-3  # of the PSF's transfer: frequencies below this hold only noise


def _window(shape: tuple[int, ...]) -> np.ndarray:
    inwards = (np.minimum(np.arange(n) + 1, n - np.arange(n)) for n in shape)
    sides = (np.sin(np.pi / 2 * np.minimum(x / min(_RAMP, x.max()), 1)) ** 2 for x in inwards)
    return reduce(np.multiply.outer, sides)


def _spectrum(frame: np.ndarray, window: np.ndarray) -> np.ndarray:
    frame = np.abs(frame) if np.iscomplexobj(frame) else frame.astype(float)
    known = np.isfinite(frame)
    mean = frame[known].mean() if known.any() else 0.0
    return fft.rfftn(np.where(known, frame - mean, 0) * window)


def _cells(
    shape: tuple[int, ...], steps: np.ndarray, depth: int | None
) -> tuple[np.ndarray, tuple[int, int], tuple[float, float]]:
    """Each frequency's cell of a table of Z against rings; the table's shape and its last cells."""
    along = np.ix_(*(f / step for f, step in zip(frequencies(shape), steps, strict=True)))
    plane = [axis for axis in range(len(shape)) if axis != depth]
    rings = int(np.clip(min((shape[a] for a in plane), default=2) // 2, 1, _MOST_RINGS))
    highest = 0.5 / max((steps[axis] for axis in plane), default=1.0)
    ring = np.rint(np.sqrt(sum(along[axis] ** 2 for axis in plane)) / highest * rings)
    levels, deepest, level = 0, math.nan, np.zeros(())
    if depth is not None:
        levels, deepest = int(np.clip(shape[depth] // 2, 1, _MOST_LEVELS)), 0.5 / steps[depth]
        level = np.rint(along[depth] / deepest * levels)
    cell = level * (rings + 2) + np.minimum(ring, rings + 1)  # the last ring takes the corners
    return cell.astype(np.intp).ravel(), (levels + 1, rings + 2), (deepest, highest)


def finest_periods(
    first: np.ndarray, second: np.ndarray, steps: np.ndarray, depth: int | None
) -> dict[str, float]:
    """The "lateral" and the "axial" period down to which two frames agree; NaN if they do nowhere.

    The correlation is taken in rings at each frequency along the axis `depth`. The periods are the
    extent of the region where it holds, so a widefield lens's missing cone does not hide Z.
    """
    window = _window(first.shape)
    a, b = (_spectrum(frame, window).ravel() for frame in (first, second))
    cell, table, highest = _cells(first.shape, steps, depth)
    count, cross, own, other = (
        np.bincount(cell, weights, math.prod(table)).reshape(table)[:, :-1]
        for weights in (None, (a * b.conj()).real, np.abs(a) ** 2, np.abs(b) ** 2)
    )
    correlation = cross / np.maximum(np.sqrt(own * other), np.finfo(float).tiny)
    count = count.astype(float)
    count[0, 0] = 0  # the mean
    pooled = np.maximum(ndimage.gaussian_filter(count, 1.0, mode="mirror"), 1e-9)
    correlation = ndimage.gaussian_filter(correlation * count, 1.0, mode="mirror") / pooled
    # A complex value counts twice, the smoothing pools 2 sqrt(pi) cells along each axis, and the
    # window makes neighbouring frequencies alike.
    independent = 2 * pooled * math.prod(2 * math.sqrt(math.pi) for n in count.shape if n > 1)
    error = 1 / np.sqrt(independent * np.mean(window**2) ** 2 / np.mean(window**4))
    margin, evidence = correlation - np.maximum(_THRESHOLD, _CHANCE * error), correlation / error
    evidence[margin <= 0] = 0
    if evidence.max() < _CERTAIN:
        return dict.fromkeys(_DIRECTIONS, math.nan)
    regions, _ = ndimage.label(margin > 0)
    ours = regions == regions.flat[evidence.argmax()]
    margin = np.where(ours | (margin <= 0), margin, -_THRESHOLD)
    reaches = (_reach(margin.max(1 - axis)) * highest[axis] for axis in (0, 1))
    return {name: 1 / (reach or math.nan) for name, reach in zip(_DIRECTIONS, reaches, strict=True)}


def _reach(margin: np.ndarray) -> float:
    """The share of the profile's length at which it last falls through zero."""
    last = int(np.flatnonzero(margin > 0)[-1])
    if last == len(margin) - 1:
        return 1.0
    return (last + margin[last] / (margin[last] - margin[last + 1])) / (len(margin) - 1)


def _limits(kernel: np.ndarray, steps: np.ndarray, depth: int | None) -> dict[str, float]:
    """For each direction that the frame has, the finest period that the PSF and voxels pass."""
    peak = np.unravel_index(kernel.argmax(), kernel.shape)
    plane = [axis for axis in range(kernel.ndim) if axis != depth]
    limits = {}
    for name, axes in (("lateral", plane), ("axial", [] if depth is None else [depth])):
        if axes:
            section = kernel[tuple(slice(None) if a in axes else at for a, at in enumerate(peak))]
            limits[name] = float(np.fmax(1 / cutoff(section, steps[axes]), 2 * steps[axes].max()))
    return limits


def sample_of(run: Rerun) -> Region:
    """The middle frame, with all its channels and planes; of a large one, a part with contrast."""
    layout = run.layout
    plane = [axis for axis in layout.frame_axes if layout.axes[axis] != "Z"][-2:]
    area = _SAMPLE_VOXELS / math.prod(layout.shape[a] for a in layout.frame_axes if a not in plane)
    side = max(_LEAST_SIDE, int(area ** (1 / max(len(plane), 1))))

    def at(share: float) -> Region:
        parts = []
        for axis, n in enumerate(layout.shape):
            inner = axis in layout.frame_axes or axis in layout.channel_axes
            size = min(n, side) if axis in plane else n if inner else 1
            start = int((share if axis in plane else 0.5) * (n - size))
            parts.append(slice(start, start + size))
        return tuple(parts)

    def contrast(region: Region) -> float:
        pixels = read(run.raw, region).ravel()[::7]
        return float(pixels[np.isfinite(pixels)].std()) if np.isfinite(pixels).any() else 0.0

    regions = [at(share) for share in (0.5, 0.15, 0.85)]
    return regions[0] if regions[1] == regions[2] else max(regions, key=contrast)


def _doubled(calibration: Calibration) -> Noise:
    noise = calibration.noise
    if isinstance(noise, CameraNoise):
        return replace(noise, gain=2 * noise.gain, read_noise=math.sqrt(2) * noise.read_noise)
    return GaussianNoise(math.sqrt(2) * calibration.sigma)


def _level(frame: np.ndarray, drawn: np.ndarray, kernel: np.ndarray) -> float:
    """The image's noise over the drawn one, where the PSF passes nothing.

    Noise that the model misses would be common to both halves, and pass for detail. With too
    much they would disagree on faint detail.
    """
    if any(k > n for k, n in zip(kernel.shape, frame.shape, strict=True)):
        middle = (
            slice(max(k - n + 1, 0) // 2, None)
            for k, n in zip(kernel.shape, frame.shape, strict=True)
        )
        kernel = kernel[tuple(middle)]
    passed = np.abs(fft.rfftn(kernel, frame.shape))
    dark, window = passed < _DARK * passed.max(), _window(frame.shape)
    if dark.mean() < 0.05:
        return 1.0
    seen, modelled = (np.mean(np.abs(_spectrum(x, window)[dark]) ** 2) for x in (frame, drawn))
    return math.sqrt(seen / modelled) if modelled else 1.0


def resolution(
    raw: Any, result: Result, *, rng: Any = 0, progress: Watcher = None, **options: Any
) -> dict[str, np.ndarray]:
    """The finest period that stands above the noise, before and after, laterally and axially.

    The image is split into two halves with independent noise, and each is restored. The figure
    is where their Fourier ring or shell correlation falls to 1/7. It says what is repeatable, and
    depends on the specimen and its brightness. It is no width of a spot, and sharpening alone
    does not change it.

    The figure after is a best case: what the prior draws into both halves alike counts too, true
    or not. Beyond what the PSF passes there is nothing else, so it is cut off at that limit.

    Parameters
    ----------
    raw, result, rng, progress, **options
        As for `uncertainty`. The middle frame is used, and of a large one two million voxels.

    Returns
    -------
    dict of columns, with a row for each channel and direction
        "channel"; "direction", "lateral" or "axial"; "before" and "after"; and "limit", the
        finest that the PSF and the voxels pass. They are in the unit of the run's `spacing`, or
        else in voxels. An image with nothing but noise has NaN before and after.

    Examples
    --------
    >>> import napari_pesc as pesc
    >>> truth = np.kron(np.random.default_rng(0).random((16, 16)), np.ones((5, 5)))
    >>> psf = pesc.psf.gaussian(sigma=(2, 2))
    >>> raw = pesc.simulate(truth, psf, bsnr=20, rng=0).image
    >>> table = resolution(raw, pesc.deconvolve(raw, psf))
    >>> table["direction"].tolist(), bool(4 < table["before"][0] < 9)
    (['lateral'], True)
    """
    run = Rerun(raw, result, options)
    run = run.within(sample_of(run))
    layout, drawn = run.layout, run.noise(np.random.default_rng(rng))
    for channel, kernel, calibration in zip(
        run.channels, run.kernels, run.calibrations, strict=True
    ):
        if kernel.size > 1 and not is_scan(calibration):
            frame, noise = (layout.as_frame(x[channel]) for x in (run.raw, drawn))
            level = _level(frame, noise, calibration.caution.narrowed(run.on_frame(kernel)))
            # Correlated noise is weakest just there, so that it says nothing of the rest.
            drawn[channel] *= max(level, 1.0) if calibration.correlated else level
    halves = run.raw + drawn, run.raw - drawn
    changes: dict[str, Any] = {"calibrations": None} | run.per_channel(
        noise=[_doubled(calibration) for calibration in run.calibrations],
        offset=[calibration.offset for calibration in run.calibrations],
    )
    restored = []
    for number, half in enumerate(halves):
        found = run.restore(half, part_of(progress, number, 2), **changes)
        changes["calibrations"] = found.calibrations
        restored.append(found.image)

    letters = "".join(layout.of_frame(tuple(layout.axes)))
    depth = letters.index("Z") if "Z" in letters else 0 if len(letters) == 3 else None
    steps = np.array(run.spacing or (1.0,) * len(letters), float)
    rows = []
    for channel, kernel, calibration in zip(
        run.channels, run.kernels, run.calibrations, strict=True
    ):
        before, after = (
            finest_periods(layout.as_frame(a[channel]), layout.as_frame(b[channel]), steps, depth)
            for a, b in (halves, restored)
        )
        limits = _limits(calibration.caution.narrowed(run.on_frame(kernel)), steps, depth)
        for direction, limit in limits.items():
            own = before[direction]
            # A magnitude holds frequencies that were never sampled; light holds none that the lens
            # stops, so there the image shows that the limit is finer.
            own, limit = (
                (max(own, limit), limit) if is_scan(calibration) else (own, min(limit, own))
            )
            # Restored noise may share a pattern, such as the frame's edges, and that is no detail.
            new = own if math.isnan(own) else max(after[direction], limit)
            rows.append((run.number_of(channel), direction, own, new, limit))
    names = ("channel", "direction", "before", "after", "limit")
    return dict(zip(names, map(np.array, zip(*rows, strict=True)), strict=True))
