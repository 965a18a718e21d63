"""Random deconvolution problems with a known answer."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import scenes
from scenes import Rng, Shape, log_uniform
from scipy import fft, ndimage, signal, special

from napari_pesc import CameraNoise, GaussianNoise
from napari_pesc.instruments.whitening import whitening_filter
from napari_pesc.model.convolution import Convolution
from napari_pesc.model.grid import Grid
from napari_pesc.model.noise_spectrum import NoiseSpectrum
from napari_pesc.model.operator import Crop


@dataclass(frozen=True)
class Case:
    kind: str
    truth: np.ndarray
    observed: np.ndarray
    psf: np.ndarray  # as the solver is told it
    blur: np.ndarray  # as it was
    noise: CameraNoise | GaussianNoise
    steep: bool  # on a ramp, which no fade can make periodic
    thin: bool  # there is no specimen above or below the stack


def _gaussian(sigma: np.ndarray) -> np.ndarray:
    axes = np.ix_(*[np.arange(-np.ceil(3.5 * s), np.ceil(3.5 * s) + 1) / s for s in sigma])
    return np.exp(-sum(x**2 for x in axes) / 2)


def _airy(first_zero: float) -> np.ndarray:
    radius = np.hypot(*np.ogrid[-14:15, -14:15]) * 3.8317 / first_zero + 1e-6
    return np.square(special.j1(radius) / radius)


def _widefield(rng: Rng, first_zero: float, width: float) -> np.ndarray:
    """Cut short or with its whole cone, and often aberrated. `width` is the error of its size."""
    sine, step = rng.uniform(0.6, 0.93), rng.uniform(0.15, 0.45)  # step: in axial resolutions
    whole = rng.random() < 0.6
    planes, reach = (int(rng.integers(20, 40)), 40) if whole else rng.integers([10, 16], [14, 22])
    # Zernike amplitudes in radians: spherical, two comas and two astigmatisms.
    amplitudes = rng.normal(0, [0.35, 0.2, 0.2, 0.2, 0.2]) * (rng.random() < 0.6)
    errors = rng.normal(0, 0.8, 5)
    if amplitudes.any():  # as after a fit: the lens is a little off, and its size much less so
        amplitudes, width = amplitudes + (width - 1) * errors, width**0.3
    y, x = np.ix_(*[fft.fftfreq(128) * first_zero * width / 0.61] * 2)
    r2 = y**2 + x**2
    modes = [5**0.5 * 6 * (r2**2 - r2), *(8**0.5 * (3 * r2 - 2) * u for u in (y, x))]
    modes += [6**0.5 * (x**2 - y**2), 6**0.5 * 2 * x * y]
    axial = np.sqrt(1 - np.minimum(sine**2 * r2, 1)) / (1 - np.sqrt(1 - sine**2))
    phase = 2 * np.pi * step / width * np.arange(-planes, planes + 1)[:, None, None] * axial
    phase = np.float32(phase + np.tensordot(amplitudes, modes, 1))
    intensity = np.abs(fft.ifft2((r2 <= 1) * np.exp(1j * phase))) ** 2
    psf = np.roll(intensity, (reach, reach), (1, 2))[:, : 2 * reach + 1, : 2 * reach + 1]
    if whole and first_zero < 3.3 and rng.random() < 0.5:  # under pixels three times as large
        psf = psf.reshape(-1, 27, 3, 27, 3).sum((2, 4))
    confocal = not whole and rng.random() < 0.25
    return psf * ndimage.gaussian_filter(psf, (0, 1.5, 1.5)) if confocal else psf


def _photo_blur(rng: Rng, width: float) -> np.ndarray:
    kind = rng.choice(["box", "trail", "disk", "gaussian"], p=[0.4, 0.3, 0.1, 0.2])
    if kind == "box":
        side = np.clip(rng.choice([5, 7, 9, 9, 11]) * width / 2 + 0.5 - abs(np.arange(-7, 8)), 0, 1)
        return np.outer(*[np.trim_zeros(side)] * 2)
    if kind == "disk":
        return np.clip(rng.uniform(2, 5.5) * width - np.hypot(*np.ogrid[-6:7, -6:7]), 0, 1)
    if kind == "gaussian":
        return _gaussian(np.full(2, rng.uniform(0.8, 2.5) * width))
    path = rng.normal(size=(300, 2)).cumsum(0).cumsum(0)
    path -= path.mean(0)
    path *= rng.uniform(3, 6.4) * width / np.abs(path).max()
    trail = np.zeros((15, 15))
    np.add.at(trail, tuple((path + 7.5).astype(int).T), 1)
    return ndimage.gaussian_filter(trail, rng.uniform(0.3, 0.7))


def _blur(rng: Rng, kind: str, ndim: int, width: float) -> np.ndarray:
    if rng.random() < 0.04:
        return np.ones((1,) * ndim)
    if ndim == 1:
        return _blur(rng, kind, 2, width).sum(0)
    if kind == "photo":
        psf = _photo_blur(rng, width)
    elif kind == "fluorescence" and rng.random() < 0.6:
        zero = log_uniform(rng, 2.2, 6.5 if ndim == 2 else 5)
        psf = _airy(zero * width) if ndim == 2 else _widefield(rng, zero, width)
    else:
        sigma = np.full(ndim, log_uniform(rng, 0.7, 2.4 if ndim == 2 else 1.9))
        sigma[0] = log_uniform(rng, 0.8, 2.8) if ndim == 3 or rng.random() < 0.2 else sigma[0]
        if kind == "fluorescence" and rng.random() < 0.25:  # an oversampled confocal
            sigma = np.minimum(sigma * rng.uniform(1.4, 2.2), 4)
        psf = _gaussian(sigma * width)
    return psf / psf.sum()


def _scene(rng: Rng, kind: str, shape: Shape, folder: Path | None) -> np.ndarray:
    if len(shape) == 1:
        return _scene(rng, kind, (128, 128), folder)[::16].ravel()[: shape[0]]
    if kind == "photo":
        return scenes.photo(rng, shape)
    share = 0.5 if len(shape) == 2 else 0.2
    scene = scenes.real(rng, shape, folder, kind) if rng.random() < share else None
    if scene is None and kind == "mri":
        return scenes.tissue(rng, shape)
    if scene is None:
        makers = [scenes.puncta, scenes.fibres, scenes.bodies, scenes.cell]
        makers += [scenes.cytoskeleton if len(shape) == 2 else scenes.fibres]
        makers += [scenes.puncta, scenes.fibres, scenes.bars, scenes.clouds]
        makers += [scenes.fibres, scenes.fibres, scenes.bars] * (len(shape) == 3)
        scene = makers[rng.integers(len(makers))](rng, shape)
    if kind == "fluorescence" and len(shape) == 2 and rng.random() < 0.3:  # light from out of focus
        scene = scene + log_uniform(rng, 0.3, 3) * ndimage.gaussian_filter(
            scene, rng.uniform(3, 12)
        )
    if kind == "fluorescence" and rng.random() < 0.85:  # the rest are on black
        scene = scene + scene.max() * log_uniform(rng, 2e-4, 0.01 if rng.random() < 0.65 else 0.3)
    return scene


def _whitening(rng: Rng, ndim: int) -> np.ndarray:
    """The filter that the solver puts a PSF through, for noise of a random spectrum."""
    sizes = rng.uniform(0.2, 1.3) * np.array([rng.choice([0, 1, 1]), 1])
    lags = tuple(map(tuple, np.eye(ndim, dtype=int)[-2:].tolist()))
    return whitening_filter(NoiseSpectrum(lags, tuple(sizes[-len(lags) :])), ndim)[0]


def _blurred(scene: np.ndarray, psf: np.ndarray) -> np.ndarray:
    grid = Grid(tuple(fft.next_fast_len(n, True) for n in scene.shape))
    crop = Crop(grid.shape, scene.shape)
    return (crop @ Convolution.of(psf, grid)).forward(crop.adjoint(np.float32(scene)))


def make_case(
    seed: int, shape: Shape, folder: Path | None = None, wrong: float = 0.0, scenes_of: str = "any"
) -> Case:
    """A window of a blurred, noisy scene. The PSF's width is off by up to the share `wrong`."""
    rng, ndim = np.random.default_rng(seed), len(shape)
    spots, fibres = scenes_of == "spots", scenes_of == "fibres"
    odds = [0.65, 0.1, 0.25] if ndim < 3 else [0.86, 0.14, 0]
    kind = str(rng.choice(["fluorescence", "mri", "photo"], p=odds))
    kind = "fluorescence" if spots or fibres else kind
    blur_seed, width = rng.integers(2**31), 1 + wrong * rng.uniform(0.3, 1) * rng.choice([-1, 1, 1])
    width = width if kind == "fluorescence" or rng.random() < 0.4 else 1
    psf, told = (_blur(np.random.default_rng(blur_seed), kind, ndim, w) for w in (1, width))
    # Some are only denoised, or deblurred in part. The rest of the blur belongs to their scene.
    kept, usual = None, kind == "fluorescence" and scenes_of == "any"
    if usual and rng.random() < (0.4 if ndim < 3 else 0.1):
        kept = log_uniform(rng, 0.6, 2.2)
        if rng.random() < 0.65:
            psf = told = np.ones((1,) * ndim)
    if usual and rng.random() < (0.4 if psf.size == 1 else 0.1):
        taps = _whitening(rng, ndim)
        psf, told = (
            signal.convolve(one.astype(float), taps, method="direct") for one in (psf, told)
        )
    margin = [min(k // 4 + 1, 9) for k in psf.shape]
    inner = tuple(slice(m, -m) for m in margin)
    scene = np.zeros(1)
    while scene.size == 1 or scene[inner].std() <= 0.004 * scene.max():
        whole = tuple(n + 2 * m for n, m in zip(shape, margin, strict=True))
        if fibres:
            scene = scenes.uneven_fibres(rng, whole)
            scene += scene.max() * log_uniform(rng, 2e-4, 5e-3)
        else:
            scene = scenes.spots(rng, whole) if spots else _scene(rng, kind, whole, folder)
    if kept is not None:
        scene = ndimage.gaussian_filter(scene, kept)
    if steep := rng.random() < 0.06:
        scene = scenes.lit_unevenly(rng, scene)
    truth, thin = scene[inner], ndim == 3 and kind == "fluorescence" and rng.random() < 0.4
    reach = [k // 2 for k in psf.shape]
    padded = np.pad(
        scene, [(max(r - m, 0),) * 2 for r, m in zip(reach, margin, strict=True)], "symmetric"
    )
    window = tuple(
        slice((p - n) // 2, (p + n) // 2) for p, n in zip(padded.shape, shape, strict=True)
    )
    if thin := thin and not steep:
        padded[: window[0].start] = padded[window[0].stop :] = 0
    blurred = _blurred(padded, psf)[window].clip(0)
    if kind == "fluorescence" and rng.random() < 0.9:
        photons = (40, 30000) if spots else (10, 15000) if kept is None else (3, 1500)
        scale = log_uniform(rng, *photons) / blurred.max()
        noise = CameraNoise(1.0, log_uniform(rng, 0.4, 4))
        observed = rng.poisson(scale * blurred) + rng.normal(0, noise.read_noise, shape)
        return Case(kind, scale * truth, observed, told, psf, noise, steep, thin)
    bsnr = rng.uniform(18, 56) if kind == "photo" else rng.uniform(12, 42)
    bsnr = rng.uniform(45, 60) if rng.random() < 0.12 else bsnr
    bsnr -= 12 * (psf.size == 1)
    scale = 10 ** (bsnr / 20) / blurred.std()
    observed = scale * blurred + rng.normal(size=shape)
    return Case(kind, scale * truth, observed, told, psf, GaussianNoise(1.0), steep, thin)
