"""Scenes and blurs with a known answer, made without the package."""

import numpy as np
from scipy import ndimage, signal
from skimage import data, restoration


def gaussian(*sigma):
    axes = np.ix_(*[np.arange(-int(4 * s), int(4 * s) + 1) / s for s in sigma])
    psf = np.exp(-sum(x**2 for x in axes) / 2)
    return psf / psf.sum()


PSF = gaussian(1.5, 1.5)


def blur(scene, psf=PSF):
    padded = np.pad(scene, [(k // 2, k // 2) for k in psf.shape], "symmetric")
    return signal.fftconvolve(padded, psf, "valid")


def photo():
    return ndimage.gaussian_filter(data.camera().astype(float), 0.8)[::2, ::2]


def spots(shape, count, seed=0):
    rng, scene = np.random.default_rng(seed), np.zeros(shape)
    scene[tuple(rng.integers(0, n, count) for n in shape)] = rng.uniform(0.3, 1, count)
    scene = ndimage.gaussian_filter(scene, 0.9)
    return scene / scene.max() + 0.002


def white(shape, seed=1):
    return np.random.default_rng(seed).normal(size=shape)


def camera(photons, gain=2.0, read_noise=3.0, offset=100.0, seed=2):
    rng = np.random.default_rng(seed)
    counts = gain * rng.poisson(photons.clip(0)) + rng.normal(offset, read_noise, photons.shape)
    return counts.round().astype(np.uint16)


def isnr(truth, observed, restored):
    return 10 * np.log10(np.sum((observed - truth) ** 2) / np.sum((restored - truth) ** 2))


def best_richardson_lucy(truth, image, psf=PSF):
    """The ISNR of scikit-image's, on a mirrored pad and stopped with the truth in hand."""
    padded, inner = np.pad(image.clip(0), 6, "symmetric"), (slice(6, -6),) * image.ndim
    runs = (restoration.richardson_lucy(padded, psf, n, clip=False) for n in (10, 20, 40, 80, 160))
    return max(isnr(truth, image, run[inner]) for run in runs)
