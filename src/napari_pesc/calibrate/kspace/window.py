"""The k-space filter, from the spectrum of the noise in a scan's quietest patches.

The noise was white before the filter, so its power is g^2. In the air of a magnitude, its
autocorrelation is close to the square of the complex noise's.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import reduce
from itertools import product
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, ndimage

from ...model.grid import Grid
from ...model.kspace import UNMODELLED, Acquisition, Window

_PATCH = {1: 32, 2: 16, 3: 12}  # pixels
_MODEL_GRID = {1: 128, 2: 64, 3: 32}  # frequencies along each axis at which g is computed
_LEAST_PATCHES, _MOST_PATCHES = 12, 4000
_MOST_ZEROS = 0.03  # of a patch; with more, the scanner has thresholded the noise
_QUIET = 2.0  # times the variance that 2% of the patches stay under
# Air lies under so many of its standard deviations (1.9 for pure noise), or this share of tissue.
_AIR, _DARK = 2.6, 0.08
_TISSUE_BAND = 0.4  # of the way to the edge: inside it, even the plainest tissue outweighs noise
_FLOOR = 3e-3  # of the noise's peak power; under it, ghosts and ringing hide the filter
# Of a Rayleigh field's autocorrelation in the 2nd, 4th and higher powers of the complex one's.
_RAYLEIGH = (0.915, 0.057, 0.028)
# In the mean squared logarithm of measured over expected power, beyond chance. Undoing a filter
# that was never applied draws rims, so one is taken only on strong evidence.
_LEAST_GAIN, _MOST_LEFT, _MOST_MISFIT = 0.03, 0.5, 0.15
_RIVAL_SHARES = (4 / 8, 5 / 8, 6 / 8, 7 / 8)
_BODY_WIDTH, _SHELLS = 6.0, 8  # pixels over which the body fades out; parts of the band
_MOST_RISE = 2.0  # of the power from one of those to a later one
_USUAL = 0.02  # by so much a fitted filter has to beat Hamming's, which is exact if it is right
_LEAST_NOISE_SHARE = 0.35
_LEVELS = {"cosine": (0.6, 0.5, 1.0), "fermi": (0.08, 0.02, 0.25)}  # the start, and the bounds
_MOST_STRETCH = {"cosine": 1.0, "fermi": 1.4, "free": 4.0}


def named(name: str | None, ndim: int) -> Window | None:
    """A filter's usual form. Fermi's is that of `psf.mri`."""
    known = {"hamming": ("cosine", 0.54), "hann": ("cosine", 0.5), "fermi": ("fermi", 10 / 128)}
    return Window(*known[name], (1.0,) * ndim, name == "fermi") if name in known else None


def _quiet_patches(samples: Sequence[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, bool]:
    """Less their means, and whether they are air."""
    shape = samples[0][0].shape
    sides = tuple(min(_PATCH[len(shape)], n) for n in shape)
    stride = (len(samples) * math.prod(shape) / _MOST_PATCHES) ** (1 / len(shape))
    every = tuple(slice(None, None, max(side // 2, int(stride), 1)) for side in sides)
    found = []
    for pair in samples:
        pixels, missing = (sliding_window_view(a, sides)[every].reshape(-1, *sides) for a in pair)
        clipped = (pixels == 0).reshape(len(pixels), -1).mean(1) > _MOST_ZEROS
        found.append(pixels[~missing.reshape(len(missing), -1).any(1) & ~clipped])
    patches = np.concatenate(found)
    within = tuple(range(1, patches.ndim))
    levels, variances = np.abs(patches).mean(within), patches.var(within)
    ranked = np.sort(variances[variances > 0])
    if len(ranked) < _LEAST_PATCHES:
        return patches[:0], False
    quiet = (variances > 0) & (variances <= _QUIET * ranked[max(len(ranked) // 50, 5)])
    level, spread = np.median(levels[quiet]), math.sqrt(np.median(variances[quiet]))
    air = level < _AIR * spread or level < _DARK * np.quantile(levels, 0.95)
    if not air:  # a small scan of a body has few plain places
        quiet |= (variances > 0) & (variances <= ranked[_LEAST_PATCHES - 1])
    return patches[quiet] - patches[quiet].mean(within, keepdims=True), bool(air)


class NoiseSpectrum:
    """The mean periodogram of patches, and what a filter would make it."""

    def __init__(self, patches: np.ndarray, rounding: float, lowest: np.ndarray) -> None:
        """Frequencies under `lowest` along all axes are left out, and those next to the mean."""
        sides, self.magnitude = patches.shape[1:], not np.iscomplexobj(patches)
        tapers = [np.sin(np.pi * (np.arange(n) + 0.5) / n) ** 2 for n in sides]
        tapers = [taper / np.linalg.norm(taper) for taper in tapers]
        spectra = fft.fftn(patches * reduce(np.multiply.outer, tapers), axes=range(1, patches.ndim))
        bins = np.ix_(*(fft.fftfreq(n, 1 / n) for n in sides))
        limits = np.maximum(lowest * sides, 1)
        self.used = reduce(
            np.logical_or, (np.abs(b) > k for b, k in zip(bins, limits, strict=True))
        )
        self.power = np.square(np.abs(spectra)).mean(0)[self.used]
        self.floor = _FLOOR * np.quantile(self.power, 0.95)
        self.rounding, self.chance = rounding, 1.5 / len(patches)

        self.grid = Grid((_MODEL_GRID[len(sides)],) * len(sides), complex_valued=True)
        self.leaks = []
        for taper, f in zip(tapers, self.grid.frequencies(), strict=True):
            offsets = np.subtract.outer(fft.fftfreq(len(taper)), f.ravel())
            waves = np.exp(2j * np.pi * np.multiply.outer(offsets, np.arange(len(taper))))
            self.leaks.append(np.abs(waves @ taper).astype("f4") ** 2 / f.size)
        squares = reduce(np.add, map(np.square, self.grid.frequencies()))
        self.anatomy = ((squares + _PATCH[len(sides)] ** -2) ** -1.5).astype("f4")

    def _seen(self, power: np.ndarray) -> np.ndarray:
        for leak in self.leaks:
            power = np.tensordot(power, leak, (0, 1))
        return power[self.used]

    def explain(self, acquisition: Acquisition) -> tuple[np.ndarray, float]:
        """The logarithm of measured over expected power, and the share of it that is noise."""
        from scipy import optimize  # slow to import

        power = np.square(acquisition.gain(self.grid.frequencies(), self.grid.shape))
        parts = [power * self.anatomy**2, power * self.anatomy, power]
        if self.magnitude:
            square = np.square(np.abs(fft.ifftn(power / power.mean())))
            first, second, rest = _RAYLEIGH
            parts.append(fft.fftn(square * (first + square * (second + rest * square**2))).real)
            parts = [part + np.roll(np.flip(part), 1, range(part.ndim)) for part in parts]
        seen = np.stack([self._seen(part) for part in parts], 1)
        measured = self.power + self.floor
        weighted = seen / measured[:, None]
        amounts, _ = optimize.nnls(weighted, (self.power - self.rounding) / measured)
        shares = weighted.sum(0) * amounts
        expected = seen @ amounts + self.rounding + self.floor
        return np.log(measured / expected), float(shares[2:].sum() / (shares.sum() + 1e-30))

    def misfit(self, acquisition: Acquisition) -> float:
        return float(np.mean(self.explain(acquisition)[0] ** 2)) - self.chance


def _shows_in_tissue(image: np.ndarray, acquisition: Acquisition, plain: Acquisition) -> bool:
    """Whether the body's spectrum, with the filter undone, still falls along each axis.

    Scanners smooth the air more than the body, so the air alone can show a filter that is none.
    """
    assert acquisition.window is not None
    level = ndimage.gaussian_filter(np.abs(image), min(_BODY_WIDTH, min(image.shape) / 4))
    body = image * np.minimum(level / (np.quantile(level, 0.9) + 1e-30), 1) ** 2
    for axis, size in enumerate(image.shape):
        lines = np.moveaxis(body, axis, -1).reshape(-1, size)[:: max(1, body.size >> 19) | 1]
        taper = np.sin(np.pi * (np.arange(size) + 0.5) / size).astype("f4")
        power = np.square(np.abs(fft.fft(lines * taper))).mean(0)
        u = np.abs(fft.fftfreq(size)) * 2 * acquisition.voxel[axis]
        gain = acquisition.window.gain([u * (other == axis) for other in range(image.ndim)])
        # Where the filter is said to end the band, what lies beyond has to be empty too.
        shells, count = (u * _SHELLS).astype(int), _SHELLS + 2 * (acquisition.lines != plain.lines)
        sums = np.bincount(shells, power / (gain**2 * (u <= 1) + UNMODELLED))[:count]
        counts = np.bincount(shells)[:count]
        undone = sums[counts > 0] / counts[counts > 0]
        if np.any(undone > _MOST_RISE * np.minimum.accumulate(undone)):
            return False
    return True


def _narrowed(acquisition: Acquisition, window: Window, free: Sequence[bool]) -> Acquisition:
    """With this window. Along the `free` axes the band ends where the window does."""
    end = 1 + 3 * window.level if window.form == "fermi" else 1.0
    cuts = [max(t / end, 1) if own else 1 for t, own in zip(window.stretch, free, strict=True)]
    lines: Any = tuple(  # fractions of a line, so that the misfit is smooth
        (max(first, -matrix / 2 / cut), min(last, matrix / 2 / cut - 0.5 * (cut > 1)))
        for (first, last), matrix, cut in zip(
            acquisition.lines, acquisition.matrix, cuts, strict=True
        )
    )
    stretch = tuple(float(t / cut) for t, cut in zip(window.stretch, cuts, strict=True))
    return Acquisition(acquisition.shape, lines, replace(window, stretch=stretch))


def _fitted(
    noise: NoiseSpectrum, plain: Acquisition, start: Window, free: Sequence[bool], fixed: bool
) -> Acquisition:
    """A `fixed` window keeps its level, and spans at least the band."""
    from scipy import optimize  # slow to import

    _, low, high = _LEVELS[start.form]
    most = [_MOST_STRETCH["free" if own else start.form] for own in free]
    lower = np.array([start.level, *[1.0] * len(free)] if fixed else [low, *[0.0] * len(free)])
    upper = np.array([start.level if fixed else high, *most])
    values, moving = np.clip([start.level, *[1.1] * len(free)], lower, upper), lower < upper

    def trial(moved: np.ndarray) -> Acquisition:
        values[moving] = moved
        level, *stretch = values.tolist()
        return _narrowed(plain, replace(start, level=level, stretch=tuple(stretch)), free)

    best = optimize.least_squares(
        lambda moved: noise.explain(trial(moved))[0],
        np.minimum(values, lower + 0.95 * (upper - lower))[moving],
        bounds=(lower[moving], upper[moving]),
        diff_step=0.01,
        ftol=0.003,
        max_nfev=15,
    )
    found = trial(best.x)
    return replace(found, lines=tuple((round(first), round(last)) for first, last in found.lines))


def candidates(
    samples: Sequence[tuple[np.ndarray, np.ndarray]],
    plain: Acquisition,
    name: str | None,
    free: Sequence[bool],
    rounding: float,
) -> Iterator[tuple[float, Acquisition]]:
    """Each form of filter with its misfit, which is infinite unless the scan bears it out.

    It has to show in the body, and if fitted to half of the patches, to predict the other half
    better than no filter does.

    `samples` are (pixels, missing), and `free` marks the axes whose matrix is not known. There are
    none if too few patches are whole.
    """
    given, fixed = named(name, len(free)), name in ("hamming", "hann")
    if name == "none" or (fixed and not any(free)):
        return
    patches, air = _quiet_patches(samples)
    magnitude = not np.iscomplexobj(patches)
    if not magnitude and not air:  # across bright tissue, the phase's slope outweighs the noise
        patches, _ = _quiet_patches([(np.abs(image), missing) for image, missing in samples])
    if len(patches) < _LEAST_PATCHES:
        return
    lowest = (not air) * _TISSUE_BAND / 2 / plain.voxel
    noise = NoiseSpectrum(patches, rounding, lowest)
    # In the air of a magnitude, lines that are missing along one axis look much like a filter.
    rivals = [plain]
    for axis, share in product(range(len(free) * magnitude), _RIVAL_SHARES):
        first, last = plain.lines[axis]
        cut = (last - round(share * (last - first)), last)
        rivals.append(replace(plain, lines=(*plain.lines[:axis], cut, *plain.lines[axis + 1 :])))
    unfiltered = min(map(noise.misfit, rivals))
    starts = [
        Window(form, levels[0], (), radial)
        for form, levels in _LEVELS.items()
        for radial in (False, True)[: len(free)]
        if name in (None, form)
    ]
    starts = [given] if given and fixed else starts
    hamming = [replace(plain, window=named("hamming", len(free)))] * (not any(free) and not name)
    # Without air, smooth tissue would pass for noise under a filter that is free to fit it.
    for start in [None] * len(hamming) + starts * air:
        found = _fitted(noise, plain, start, free, fixed) if start else hamming[0]
        misfit, share = noise.misfit(found), noise.explain(found)[1]
        better = unfiltered - misfit > _LEAST_GAIN and misfit < _MOST_LEFT * unfiltered
        sound = better and misfit < _MOST_MISFIT and share > _LEAST_NOISE_SHARE
        sound = sound and _shows_in_tissue(samples[0][0], found, plain)
        if sound:  # neighbouring patches overlap, so the halves are not interleaved
            seen, unseen = (NoiseSpectrum(p, rounding, lowest) for p in np.array_split(patches, 2))
            guess = _fitted(seen, plain, start, free, fixed) if start else found
            sound = unseen.misfit(guess) < min(map(unseen.misfit, rivals))
        yield misfit - _USUAL * (found in hamming) if sound else math.inf, found
