"""Problems with a known answer, from scenes that the automatic cost was not fitted on."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage
from skimage import data

import napari_pesc as pesc
from napari_pesc import _samples

OFFSET = 100
CAMERA = {"gain": 2, "read_noise": 3, "offset": OFFSET}
OPTICS = {"na": 1.3, "wavelength": 0.52, "immersion_index": 1.515}


@dataclass(frozen=True)
class Case:
    name: str
    truth: np.ndarray
    observed: np.ndarray
    psf: np.ndarray
    offset: float

    def isnr(self, restored: np.ndarray) -> float:
        return pesc.isnr(self.truth, self.observed, restored)


def _case(name: str, scene: np.ndarray, psf: np.ndarray, **noise: Any) -> Case:
    """A window of the blurred scene, so that light from outside it leaks in."""
    if "photons" in noise:
        noise |= CAMERA
    made = pesc.simulate(scene.astype(float), psf, rng=0, **noise)
    cuts = np.minimum(np.array(psf.shape) // 4 + 1, np.array(scene.shape) // 8)
    inner = tuple(slice(cut, -cut) for cut in cuts)
    return Case(name, made.truth[inner], made.image[inner], psf, noise.get("offset", 0))


def _vesicles(shape: tuple[int, ...], count: int) -> np.ndarray:
    rng = np.random.default_rng(0)
    places = rng.uniform(0, shape, (count, len(shape)))
    bounds = [(0, n) for n in shape]
    points = np.histogramdd(places, shape, bounds, weights=rng.gamma(4, size=count))[0]
    scene = ndimage.gaussian_filter(points, 0.85)
    return scene + 0.003 * scene.max()


def cases() -> Iterator[Case]:
    gaussian = pesc.psf.gaussian
    cell, whole_widefield = (layer[0] for layer in _samples.fluorescence()[:2])
    widefield = pesc.psf.widefield(**OPTICS, spacing=(0.25, 0.09, 0.09), shape=(25, 41, 41))
    phantom, hamming = (layer[0] for layer in _samples.mri()[:2])
    cell = cell - cell.min() + 0.002 * np.ptp(cell)
    airy = pesc.psf.airy(na=1.2, wavelength=0.52, spacing=(0.065, 0.065))
    yield _case("cell, projected, dim", cell.sum(0), airy, photons=80)
    yield _case("cell, projected, bright", cell.sum(0), airy, photons=4000)
    yield _case("vesicles", _vesicles((256, 256), 400), airy, photons=500)
    yield _case("a few beads", _vesicles((256, 256), 40), airy, photons=2000)
    yield _case("cell, widefield 3-D", cell, widefield, photons=1000)
    yield _case("cell, widefield, deep PSF", cell, whole_widefield, photons=2000)
    yield _case("cell, confocal 3-D", cell, gaussian((2, 1.4, 1.4)), photons=60)
    yield _case("vesicles, widefield 3-D", _vesicles((44, 112, 112), 300), widefield, photons=800)
    yield _case("MRI phantom, Hamming", phantom, hamming, noise="rician", bsnr=30)
    yield _case("MRI phantom, Gaussian", phantom, gaussian((2, 1.2)), noise="rician", bsnr=22)
    yield _case("photo, motion", data.camera(), pesc.psf.motion(11, 30), bsnr=35)
    yield _case("photo, defocus", data.camera(), pesc.psf.disk(4), bsnr=40)
