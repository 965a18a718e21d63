"""Random sharp scenes: synthetic specimens, and windows of real images."""

from __future__ import annotations

from functools import cache
from pathlib import Path

import numpy as np
from real import real_scenes
from scipy import fft, ndimage
from skimage import color, data

Shape = tuple[int, ...]
Rng = np.random.Generator

# Bundled with scikit-image. Its cameraman is left out, being close to a benchmark image.
_PHOTOS = [
    "astronaut",
    "brick",
    "chelsea",
    "coffee",
    "coins",
    "grass",
    "gravel",
    "moon",
    "page",
    "rocket",
    "text",
]
_SPECIMENS = ["immunohistochemistry", "retina", "hubble_deep_field"]


def log_uniform(rng: Rng, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _field(rng: Rng, shape: Shape, size: float, slope: float) -> np.ndarray:
    """A Gaussian random field of unit variance with features of about `size` pixels."""
    radius2 = sum(f**2 for f in np.ix_(*map(fft.fftfreq, shape[:-1]), fft.rfftfreq(shape[-1])))
    gain = (1 + radius2 * (6 * size) ** 2) ** (-slope / 2)
    field = fft.irfftn(fft.rfftn(rng.standard_normal(shape, np.float32)) * gain, shape)
    return (field - field.mean()) / field.std()


def _soften(rng: Rng, scene: np.ndarray, low: float, high: float) -> np.ndarray:
    sigma = np.full(scene.ndim, rng.uniform(low, high))
    if scene.ndim == 3 and rng.random() < 0.3:
        sigma[0] *= rng.uniform(0.4, 1)
    return ndimage.gaussian_filter(scene, sigma)


def puncta(rng: Rng, shape: Shape) -> np.ndarray:
    scene = np.zeros(shape)
    count = max(6, int(scene.size * log_uniform(rng, 2e-4, 3e-2) / 6 ** (len(shape) - 2)))
    brightness = rng.lognormal(0, rng.uniform(0.2, 0.8), count)
    np.add.at(scene, tuple(rng.integers(0, shape, (count, len(shape))).T), brightness)
    return _soften(rng, scene, 0.66, 1.3)


def spots(rng: Rng, shape: Shape) -> np.ndarray:
    """Beads, vesicles or single molecules: on black, on a glow, or among other structure."""
    count = max(6, int(np.prod(shape) * log_uniform(rng, 2e-4, 1e-2) / 10 ** (len(shape) - 2)))
    places = rng.uniform(0, shape, (count, len(shape)))
    places = places.round() if rng.random() < 0.4 else places
    widths = log_uniform(rng, 0.68, 1.45) * rng.lognormal(0, rng.choice([0, 0, 0.08, 0.2]), count)
    stretch = np.ones(len(shape))
    stretch[:-2] = rng.uniform(0.6, 1.1) if rng.random() < 0.25 else 1
    scene, brightness = np.zeros(shape), rng.lognormal(0, rng.uniform(0.2, 0.7), count)
    for place, width, peak in zip(places, widths, brightness, strict=True):
        box = tuple(slice(max(int(at) - 7, 0), int(at) + 8) for at in place)
        axes = zip(shape, box, place, stretch * width, strict=True)
        distances = np.ix_(*[(np.arange(n)[part] - at) / sigma for n, part, at, sigma in axes])
        scene[box] += peak * np.exp(-sum(d * d for d in distances) / 2)
    if rng.random() < 0.25:
        other = (fibres if rng.random() < 0.6 else bodies)(rng, shape)
        scene += other * (scene.max() * log_uniform(rng, 0.01, 0.5) / (other.max() + 1e-12))
    if rng.random() < 0.3:  # with empty places
        scene *= ndimage.gaussian_filter(1.0 * (_field(rng, shape, 25, 6) > -0.2), 1.5)
    return scene + scene.max() * log_uniform(rng, 2e-4, 0.05) * (rng.random() < 0.6)


def _paths(rng: Rng, shape: Shape, count: float | None = None, more: int = 1) -> np.ndarray:
    scene, length = np.zeros(shape), 4 * max(shape)
    bend, flat = log_uniform(rng, 0.01, 0.08), rng.uniform(0.2, 1)
    for _ in range(int((count or log_uniform(rng, 6, 60)) * more)):
        turns = rng.normal(0, bend, (length, len(shape)))
        direction = rng.normal(size=len(shape)) + turns.cumsum(0)
        direction[:, : len(shape) - 2] *= flat
        direction /= 4 * np.linalg.norm(direction, axis=1, keepdims=True)
        points = direction.cumsum(0)
        points = (points - points[length // 2] + rng.uniform(0, shape)).astype(int)
        inside = np.all((points >= 0) & (points < shape), 1)
        np.add.at(scene, tuple(points[inside].T), rng.lognormal(0, 0.4))
    return scene


def fibres(rng: Rng, shape: Shape, dense: bool = False) -> np.ndarray:
    scene = _paths(rng, shape, more=8 if dense else 1)
    return _soften(rng, scene, *((0.5, 1.0) if dense else (0.62, 1.3)))


def bodies(rng: Rng, shape: Shape) -> np.ndarray:
    """Textured blobs such as nuclei, or their membranes."""
    outline = _field(rng, shape, log_uniform(rng, 3, 14), 5) - rng.uniform(0, 1.2)
    texture = _field(rng, shape, log_uniform(rng, 1, 6), rng.uniform(1.5, 3.5))
    inside = outline > 0
    rim = inside & ~ndimage.binary_erosion(inside, border_value=1)
    scene = inside * rng.choice([1, 1, 1, 0.1]) + rim * rng.choice([0, 0, 0.5, 2])
    scene = scene * np.exp(rng.uniform(0.1, 0.5) * texture + 0.3 * _field(rng, shape, 20, 4))
    return _soften(rng, scene, 0.4, 1.2)


def clouds(rng: Rng, shape: Shape) -> np.ndarray:
    """Texture without any edges, as of chromatin or of dense tissue."""
    texture = _field(rng, shape, log_uniform(rng, 1, 5), rng.uniform(2.5, 5))
    extent = 1.0 * (_field(rng, shape, log_uniform(rng, 8, 25), 6) > rng.uniform(-2, 0.5))
    extent = ndimage.gaussian_filter(extent, rng.uniform(1, 2.5))
    return np.exp(rng.uniform(0.2, 0.7) * texture) * extent


def tissue(rng: Rng, shape: Shape) -> np.ndarray:
    """Folded layers of a few grey levels in a dark surround, as in MRI."""
    folds = _field(rng, shape, log_uniform(rng, 2, 8), rng.uniform(3, 5))
    levels = rng.uniform(0.1, 1, 4)
    levels = np.sort(levels) if rng.random() < 0.6 else levels
    scene = levels[np.digitize(folds, np.sort(rng.normal(-0.4, 0.7, 3)))]
    scene = scene * (1 + log_uniform(rng, 0.01, 0.15) * _field(rng, shape, 2, rng.uniform(1, 3)))
    scene *= _field(rng, shape, 25, 5) > rng.uniform(-2, 0)
    return _soften(rng, scene.clip(0), 0.2, 1.3)


def cell(rng: Rng, shape: Shape) -> np.ndarray:
    """Fibres and puncta in a diffuse body."""
    parts = [part(rng, shape) for part in (fibres, puncta, bodies)]
    scene = sum(log_uniform(rng, 0.1, 1) * p / (p.max() + 1e-12) for p in parts)
    extent = ndimage.gaussian_filter(1.0 * (_field(rng, shape, 20, 5) > rng.uniform(-2, 0.3)), 1.5)
    return scene * extent


def cytoskeleton(rng: Rng, shape: Shape) -> np.ndarray:
    """A dense, grainy mesh in a cell of uneven brightness."""
    mesh = fibres(rng, shape, dense=True)
    grain = rng.uniform(0.05, 0.3) * _field(rng, shape, 1, rng.uniform(1, 3))
    mesh = (mesh + rng.uniform(0, 1) * mesh.mean()) * np.exp(grain + 0.6 * _field(rng, shape, 8, 3))
    return mesh * ndimage.gaussian_filter(1.0 * (_field(rng, shape, 20, 5) > -0.5), 1.5)


def bars(rng: Rng, shape: Shape) -> np.ndarray:
    """Even straight lines, sheets or boxes, as on a target. Some have hard edges."""
    scene, places = np.zeros(shape), np.indices(shape, sparse=True)
    upright, width = rng.random() < 0.5, rng.choice([1, 1, 2, 3, 6])
    for _ in range(rng.integers(5, 20)):
        turn = np.pi / 2 * rng.integers(2) if upright else rng.uniform(0, np.pi)
        *z, y, x = (at - rng.integers(n) for at, n in zip(places, shape, strict=True))
        across, along = x * np.cos(turn) + y * np.sin(turn), y * np.cos(turn) - x * np.sin(turn)
        bar = np.clip((width + 1) / 2 - abs(across - (width + 1) % 2 / 2), 0, 1)
        bar = bar * (abs(along) < rng.choice([20, 50, 1000]))
        for depth in z:
            bar = bar * (abs(depth) < rng.choice([1, 1, 3, 12]))
        scene = np.maximum(scene, rng.uniform(0.4, 1) * bar)
    return scene if rng.random() < 0.5 else _soften(rng, scene, 0.5, 1.5)


def uneven_fibres(rng: Rng, shape: Shape) -> np.ndarray:
    """Thin ones, of which those in one part of the field are far brighter than the rest."""
    scene = _soften(rng, _paths(rng, shape, log_uniform(rng, 8, 40)), 0.7, 1.0)
    bright = _field(rng, shape, 25, 6) > rng.uniform(0.3, 1.2)
    return scene * np.where(bright, log_uniform(rng, 1, 12), 1)


def lit_unevenly(rng: Rng, scene: np.ndarray) -> np.ndarray:
    """The scene, often much fainter, on a bright ramp or swell."""
    ramp = sum(rng.normal() * x for x in np.ix_(*[np.linspace(0, 1, n) for n in scene.shape]))
    ramp = ramp + rng.choice([0, 0.2]) * _field(rng, scene.shape, 30, 8)
    return ramp - ramp.min() + scene / scene.max() * log_uniform(rng, 1e-3, 2)


@cache
def _bundled(name: str) -> np.ndarray:
    image = getattr(data, name)()
    if name == "immunohistochemistry":
        image = 255 - image
    return color.rgb2gray(image) if image.ndim == 3 else image / 255


def _window(rng: Rng, image: np.ndarray, shape: Shape) -> np.ndarray:
    """A randomly binned, turned and placed window of `image`."""
    factor = int(rng.integers(1, max(1, min(3, min(image.shape[-2:]) // shape[-1])) + 1))
    height, width = (n // factor for n in image.shape[-2:])
    image = image[..., : height * factor, : width * factor]
    image = image.reshape(*image.shape[:-2], height, factor, width, factor).mean((-3, -1))
    image = np.flip(image, tuple(np.flatnonzero(rng.random(image.ndim) < 0.5)))
    image = image.swapaxes(-1, -2) if rng.random() < 0.5 else image
    missing = np.maximum(np.subtract(shape, image.shape), 0)
    image = np.pad(image, [(m // 2, m - m // 2) for m in missing], "reflect")
    corner = rng.integers(0, np.subtract(image.shape, shape) + 1)
    return image[tuple(map(slice, corner, corner + shape))]


def photo(rng: Rng, shape: Shape) -> np.ndarray:
    return _window(rng, _bundled(rng.choice(_PHOTOS + ["astronaut", "coffee"] * 2)), shape)


def real(rng: Rng, shape: Shape, folder: Path | None, kind: str) -> np.ndarray | None:
    """A window of a real scene of this kind that has as many axes as `shape`."""
    images = real_scenes(folder, kind) if folder else []
    images = [image for image in images if image.ndim == len(shape)]
    if kind == "fluorescence" and len(shape) == 2:
        images += map(_bundled, _SPECIMENS)
    if not images:
        return None
    scene = _window(rng, np.asarray(images[rng.integers(len(images))], float), shape)
    if kind == "fluorescence":
        scene = (scene - np.quantile(scene, rng.uniform(0.01, 0.4))).clip(0)
    return scene
