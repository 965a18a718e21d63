"""Scans simulated from phantoms and from windows of real scans, with their truths."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft, ndimage

from napari_pesc.calibrate.calibration import Calibration, Settings
from napari_pesc.calibrate.kspace import KspaceModel
from napari_pesc.calibrate.kspace.noise import measure
from napari_pesc.model.grid import Grid
from napari_pesc.model.kspace import Acquisition, Window, centred
from napari_pesc.model.noise import RicianNoise
from napari_pesc.psf import Kspace

Rng = np.random.Generator

SHAPES = {2: (64, 64), 3: (20, 28, 28)}


@dataclass(frozen=True)
class Example:
    scan: np.ndarray
    truth: np.ndarray
    lesions: np.ndarray  # the share of each pixel that they fill
    counted: tuple[slice, ...]
    model: KspaceModel
    calibration: Calibration
    hard_edged: bool  # a phantom on the acquired grid, where overshoot is plain to see


def field(rng: Rng, shape: Sequence[int], width: float, mode: str = "wrap") -> np.ndarray:
    values = ndimage.gaussian_filter(rng.normal(size=shape), width, mode=mode)
    return (values - values.mean()) / values.std()


def phantom(rng: Rng, shape: Sequence[int], over: int, blur: float) -> np.ndarray:
    """A few tissues, perhaps with air, on a grid that is `over` times finer."""
    smooth = field(rng, shape, rng.uniform(2, 8 if len(shape) == 2 else 4))
    smooth = fft.ifftn(cut(fft.fftn(smooth), [over * n for n in shape])).real
    levels = rng.uniform(0.1, 1, rng.integers(2, 6))
    levels[0] *= rng.random() < 0.5
    borders = np.sort(rng.uniform(-1.2, 1.2, len(levels) - 1)) * smooth.std()
    return ndimage.gaussian_filter(levels[np.digitize(smooth, borders)], blur * over, mode="wrap")


def cut(spectrum: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """The same lines of k-space for an image of another shape, with its values unchanged."""
    out = np.zeros(shape, complex)
    lines = [fft.fftfreq(n, 1 / n).round().astype(int) for n in np.minimum(shape, spectrum.shape)]
    out[np.ix_(*lines)] = spectrum[np.ix_(*lines)] * out.size / spectrum.size
    return out


def anatomy(rng: Rng, real: Sequence[np.ndarray], shape: Sequence[int]) -> np.ndarray:
    """A window of a scan or of one of its slices, turned at random and with another contrast."""
    while True:
        image = real[rng.integers(len(real))]
        image = image.transpose(rng.permutation(image.ndim))
        window = (1,) * (image.ndim - len(shape)) + tuple(shape)
        if len(window) > image.ndim or np.less(image.shape, window).any():
            continue
        corner = rng.integers(np.subtract(image.shape, window) + 1)
        part = image[tuple(map(slice, corner, corner + window))].reshape(shape).astype(float)
        if part.mean() > 0.6 * image.mean():
            part = np.flip(part, np.flatnonzero(rng.random(len(shape)) < 0.5))
            return part ** rng.uniform(0.8, 1.4)


def lesions(rng: Rng, shape: Sequence[int], voxel: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Dark and bright balls of about an acquired `voxel`: a factor on the scene, and their mask."""
    factor, mask = np.ones(shape), np.zeros(shape)
    for _ in range(rng.integers(2, 8)):
        places = [
            (np.arange(n) - rng.uniform(0, n)) / size for n, size in zip(shape, voxel, strict=True)
        ]
        distance = np.sqrt(sum(x * x for x in np.ix_(*places)))
        ball = np.clip((rng.uniform(0.45, 0.9) - distance) * voxel.mean() + 0.5, 0, 1)
        factor *= 1 + ball * (
            rng.uniform(-1, -0.5) if rng.random() < 0.6 else rng.uniform(0.4, 1.5)
        )
        mask = np.maximum(mask, ball)
    return factor, mask


def tags(rng: Rng, shape: Sequence[int], voxel: np.ndarray) -> np.ndarray:
    """A factor on the scene: lines or a grid, a few acquired voxels apart."""
    factor, period = np.ones(shape), np.exp(rng.uniform(np.log(3), np.log(9)))
    for axis in rng.permutation(len(shape))[: 1 + (rng.random() < 0.65)]:
        cycles = round(shape[axis] / voxel[axis] / period)
        wave = np.cos(2 * np.pi * (cycles * np.indices(shape)[axis] / shape[axis] + rng.random()))
        factor *= 1 + min(rng.uniform(0.6, 1.5), 1) * wave
    return factor


def pixel_means(image: np.ndarray, over: int) -> np.ndarray:
    """From a grid with 2 `over` points to a pixel."""
    image = ndimage.uniform_filter(image, over, mode="wrap")[(np.s_[::over],) * image.ndim]
    for axis in range(image.ndim):
        image = ndimage.correlate1d(image, [1 / 8, 3 / 4, 1 / 8], axis, mode="wrap")
    return image[(np.s_[::2],) * image.ndim]


def protocol(rng: Rng, shape: tuple[int, ...], native: bool) -> Acquisition:
    """For a scene of this shape. A `native` scan stays on the acquired grid, of half the size."""
    ndim = len(shape)
    if native:
        shape = tuple(n // 2 for n in shape)
        return Acquisition(shape, tuple(map(centred, shape)))
    shares = rng.choice([0.375, 0.5, 0.5, 0.5, 0.625, 0.75], ndim)
    shares = shares if rng.random() < 0.35 else shares[:1].repeat(ndim)
    matrix = (2 * round(n * share / 2) for n, share in zip(shape, shares, strict=True))
    windows = Window("cosine", 0.54, (1,) * ndim), Window("fermi", 0.1, (1.15,) * ndim)
    window = windows[rng.integers(2)] if rng.random() < 0.3 else None
    return Acquisition(shape, tuple(map(centred, matrix)), window)


def draw(rng: Rng, real: Sequence[np.ndarray]) -> Example:
    ndim = 3 if rng.random() < 0.28 else 2
    shape, native = SHAPES[ndim], rng.random() < 0.2
    is_phantom = rng.random() < (0.55 if native else 0.12)
    over = 3 if is_phantom and native and ndim == 2 else 1
    acquisition, smooth = protocol(rng, shape, native), rng.random() < (0.6 if ndim == 3 else 0.05)
    if is_phantom:
        scene = phantom(rng, shape, over, max(rng.uniform(-0.6 if over > 1 else 0.2, 1.1), 0))
        if rng.random() < 0.6 and over == 1:
            scene *= np.exp(rng.uniform(0, 0.1) * field(rng, shape, rng.uniform(0.7, 3)))
    else:
        scene = anatomy(rng, real, shape)
        if smooth:  # as in a template, or a long scan
            scene = ndimage.gaussian_filter(scene, rng.uniform(0.6, 1.3), mode="nearest")
    whole = is_phantom or rng.random() < (0.6 if ndim == 3 else 0.15)  # the seam counts as an edge
    if is_phantom and not native and rng.random() < 0.5:
        scene = np.roll(scene, rng.integers(8), 0) * np.linspace(rng.uniform(0.3, 1), 1, shape[-1])
    marked, voxel = np.zeros(scene.shape), np.divide(scene.shape, acquisition.matrix)
    if tagged := ndim == 2 and not is_phantom and rng.random() < 0.08:
        scene = ndimage.gaussian_filter(scene, rng.uniform(0, 1.2)) * tags(rng, shape, voxel)
    if rng.random() < (0.5 if native else 0.12):
        factor, marked = lesions(rng, scene.shape, voxel)
        scene = scene * factor
    bright, magnitude = scene[scene >= scene.mean()].mean(), rng.random() < 0.65
    if magnitude and over == 1:  # fat and water, or a cut through the body, make the phase jump
        mode = "reflect" if whole and not native and rng.random() < 0.6 else "wrap"
        scene = scene * np.exp(1j * rng.uniform(0, 1.2) * field(rng, shape, max(shape) / 4, mode))

    def noise(sigma: float, size: Sequence[int]) -> np.ndarray:
        return sigma * (rng.normal(size=size) + 1j * magnitude * rng.normal(size=size))

    snr = np.exp(rng.uniform(np.log(6), np.log(300 if over > 1 else 100 if native else 80)))
    # A fine grain, which looks like noise and is not.
    if not (is_phantom or tagged) and snr > 14 and rng.random() < (0.1 if ndim == 3 else 0.85):
        scene = scene + noise(bright / rng.uniform(6, 25), shape)
    if not (is_phantom or tagged) and rng.random() < (0.1 if ndim == 3 else 0.6):
        scene = scene * np.exp(rng.uniform(0.02, 0.15) * field(rng, shape, rng.uniform(0.4, 1)))
    truth, shape = abs(scene) if magnitude else scene.real, acquisition.shape
    if native:
        truth, marked = pixel_means(truth, over), pixel_means(marked, over)
    gain = acquisition.gain(Grid(shape, complex_valued=True).frequencies(), shape)
    sigma = bright / snr / np.sqrt(np.mean(gain > 0))
    scan = fft.ifftn(gain * (cut(fft.fftn(scene), shape) + fft.fftn(noise(sigma, shape))))
    coils = 2 ** int(rng.integers(1, 5)) if magnitude and rng.random() < 0.12 else 1
    if magnitude:  # a rotation among the coils puts all of the signal into the first
        others = (fft.ifftn(gain * fft.fftn(noise(sigma, shape))) for _ in range(coils - 1))
        scan = np.sqrt(sum(abs(image) ** 2 for image in (scan, *others)))
    else:  # it stands for the real part of a complex scan
        scan, truth = scan.real - bright, truth - bright
    scan, no = np.float32(scan), (False,) * ndim
    model = KspaceModel(Kspace(), acquisition, (1 + native,) * ndim, no, no)
    edge = 0 if whole else max(min(shape) // 10, 3 - native)
    counted = tuple(slice(edge, n - edge) for n in shape)
    calibration = measure([scan], model, Settings())
    if coils > 1:  # a window has too little air to show the floor, which a whole scan would
        floor = sigma**2 * np.mean(gain**2) / calibration.sigma**2
        law = RicianNoise(calibration.sigma, coils)
        calibration = replace(calibration, noise=law, least_variance=float(floor))
    return Example(
        scan, np.float32(truth), np.float32(marked), counted, model, calibration, over > 1
    )
