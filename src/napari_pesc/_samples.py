"""File > Open Sample: each sample is a truth, a PSF and a blurred layer. Nothing is downloaded."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import ndimage

from . import _metadata, psf
from .simulate import simulate

LayerData = tuple[np.ndarray, dict[str, Any], str]

# Shepp and Logan's ellipses in Toft's contrast: value, half axes (x, y), centre (x, y), degrees.
_HEAD = (
    (1.0, 0.69, 0.92, 0.0, 0.0, 0),
    (-0.8, 0.6624, 0.874, 0.0, -0.0184, 0),
    (-0.2, 0.11, 0.31, 0.22, 0.0, -18),
    (-0.2, 0.16, 0.41, -0.22, 0.0, 18),
    (0.1, 0.21, 0.25, 0.0, 0.35, 0),
    (0.1, 0.046, 0.046, 0.0, 0.1, 0),
    (0.1, 0.046, 0.046, 0.0, -0.1, 0),
    (0.1, 0.046, 0.023, -0.08, -0.605, 0),
    (0.1, 0.023, 0.023, 0.0, -0.606, 0),
    (0.1, 0.023, 0.046, 0.06, -0.605, 0),
)


def photo() -> list[LayerData]:
    """scikit-image's cameraman (CC0) under the paper's 9 × 9 box blur, at a BSNR of 40 dB."""
    from skimage.data import camera

    return _layers("photo", camera(), "box", {"size": 9}, {"bsnr": 40}, {"colormap": "gray"})


def fluorescence() -> list[LayerData]:
    """A synthetic cell of filaments, vesicles and a nucleus, in a widefield microscope."""
    spacing = [0.25, 0.09, 0.09]
    optics = {"na": 1.3, "wavelength": 0.52, "immersion_index": 1.515}
    camera = {"photons": 2000, "gain": 2, "read_noise": 3, "offset": 100}
    look = {"colormap": "magma", "gamma": 0.65, "scale": spacing, "units": "um"}
    kernel = {**optics, "spacing": spacing}
    return _layers("cell", _cell(np.array(spacing)), "widefield", kernel, camera, look)


def confocal() -> list[LayerData]:
    """Such a cell in a confocal microscope. Make PSF gives the same PSF from these optics."""
    spacing = [0.2, 0.06, 0.06]
    optics = {"na": 1.1, "wavelength": 0.52, "excitation": 0.488, "immersion_index": 1.333}
    camera = {"photons": 1000, "gain": 2, "read_noise": 3, "offset": 100}
    look = {"colormap": "magma", "gamma": 0.65, "scale": spacing, "units": "um"}
    scene = _cell(np.array(spacing), (28, 192, 192))
    return _layers("aster", scene, "confocal", {**optics, "spacing": spacing}, camera, look)


def mri() -> list[LayerData]:
    """A head phantom from half of k-space under a Hamming window, with Rician noise."""
    kernel = {"resolution": 1.8, "window": "hamming", "spacing": [0.9, 0.9]}
    look = {"colormap": "gray", "gamma": 0.7, "scale": kernel["spacing"], "units": "mm"}
    return _layers("phantom", _phantom(256), "mri", kernel, {"noise": "rician", "bsnr": 30}, look)


def _layers(
    name: str,
    scene: np.ndarray,
    model: str,
    parameters: dict[str, Any],
    noise: dict[str, Any],
    look: dict[str, Any],
) -> list[LayerData]:
    kernel = getattr(psf, model)(**parameters).astype(np.float32)
    made = simulate(scene.astype(np.float32), kernel, **noise, rng=0)
    look = {**look, "axis_labels": tuple("zyx"[-scene.ndim :])}
    scale = np.array(look.get("scale", [1] * scene.ndim))
    micrometres = {"um": list(scale), "mm": list(1000 * scale)}.get(look.get("units", ""))
    names = [f"{name} truth", f"{name} PSF", f"{name} blurred"]
    # The truth is shown like the blurred image and so like a result, which inherits its limits.
    top = max(np.quantile(made.truth, 0.995), np.quantile(made.image, 0.9999))
    shared = {**look, "contrast_limits": (float(made.truth.min()), float(top))}
    truth = {**shared, "name": names[0], "visible": False}
    centred = {
        **look,
        "name": names[1],
        "visible": False,
        "translate": tuple(scale * (np.array(scene.shape) // 2 - np.array(kernel.shape) // 2)),
        "contrast_limits": (0, float(kernel.max())),
        "metadata": _metadata.for_psf({"model": model, **parameters}, micrometres),
    }
    record = _metadata.for_simulation(
        {**noise, "rng": 0},
        truth=made.truth.copy(),
        kernel=kernel.copy(),
        source=names[0],
        psf=names[1],
    )
    blurred = {**shared, "name": names[2], "metadata": record}
    return [
        (made.truth, truth, "image"),
        (kernel, centred, "image"),
        (made.image, blurred, "image"),
    ]


def _cell(spacing: np.ndarray, shape: tuple[int, ...] = (32, 128, 128)) -> np.ndarray:
    rng = np.random.default_rng(0)
    size = spacing * shape
    grid = np.ix_(*[(np.arange(n) - n // 2) * step for n, step in zip(shape, spacing, strict=True)])

    def shell(centre: np.ndarray, radii: np.ndarray) -> np.ndarray:
        radius = np.sqrt(
            sum(((x - c) / r) ** 2 for x, c, r in zip(grid, centre, radii, strict=True))
        )
        return np.exp(-0.5 * ((radius - 1) * radii[-1] / 0.07) ** 2)

    nucleus, radii = np.array([0, -1.2, -1.4]), np.array([1.6, 1.9, 2.4])
    scene = 0.5 * shell(nucleus, radii)
    for _ in range(14):
        turn = rng.uniform(0, 2 * np.pi)
        place = nucleus + rng.uniform(3.2, 4.6) * np.array([0, np.sin(turn), np.cos(turn)])
        place[0] = rng.normal(0, 0.5)
        scene += rng.uniform(0.6, 1) * shell(place, np.full(3, rng.uniform(0.25, 0.5)))
    bounds = [(-s / 2 - d / 2, s / 2 - d / 2) for s, d in zip(size, spacing, strict=True)]
    for turn in rng.uniform(0, 2 * np.pi, 36):
        heading = np.array([rng.normal(0, 0.1), np.sin(turn), np.cos(turn)])
        heading = heading + np.cumsum(rng.normal(0, (0.006, 0.025, 0.025), (400, 3)), 0)
        path = np.cumsum(0.025 * heading / np.linalg.norm(heading, axis=1, keepdims=True), 0)
        path += (0, 1.6, 1.6)
        path = path[np.linalg.norm((path - nucleus) / radii, axis=1) > 1.05]
        scene += rng.uniform(0.25, 0.5) * np.histogramdd(path, shape, bounds)[0]
    spots = nucleus + radii * rng.uniform(-0.5, 0.5, (16, 3)) * (0.5, 1, 1)
    scene += 8 * np.histogramdd(spots, shape, bounds)[0]
    return ndimage.gaussian_filter(scene, 0.7) + 0.002


def _phantom(size: int, fine: int = 3) -> np.ndarray:
    """The head, with bars of known width added, drawn finely to give partial volumes."""
    x = (np.arange(size * fine) + 0.5) * 2 / (size * fine) - 1
    points = x - 1j * x[:, None]
    scene = np.zeros(points.shape)
    for value, a, b, x0, y0, degrees in _HEAD:
        turned = (points - complex(x0, y0)) * np.exp(-1j * np.radians(degrees))
        scene += value * (np.hypot(turned.real / a, turned.imag / b) <= 1)
    for y0, pixels in ((0.25, 5), (0.05, 4), (-0.15, 3), (-0.35, 2.5)):
        bars = (points.imag - y0) * size / (2 * pixels)
        scene += 0.4 * (
            (np.abs(points.real - 0.47) < 0.06) & (np.abs(bars) < 2.5) & (np.rint(bars) % 2 == 0)
        )
    return 1000 * scene.clip(0).reshape(size, fine, size, fine).mean((1, 3))
