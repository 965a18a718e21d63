"""The default on real images, beside what a user would otherwise run.

    python benchmarks/real.py DATA [FOLDER]

DATA is the folder of public files that docs/quality.md describes. Images with a reference are
scored. With FOLDER, stacks without one are drawn there too, in xy and xz, for the eye to judge.
Exits 1 if any result is further from its reference than the raw image is.
"""

from __future__ import annotations

import sys
import warnings
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import numpy as np
from scipy import ndimage
from tifffile import imread

import napari_pesc as pesc
from napari_pesc.model.convolution import Convolution
from napari_pesc.model.grid import Grid
from napari_pesc.model.operator import Crop
from napari_pesc.psf import Optics
from napari_pesc.solve.richardson_lucy import richardson_lucy

LUCY_STEPS = 20


def lucy(raw: np.ndarray, psf: np.ndarray) -> np.ndarray:
    """With momentum and open borders, above the darkest pixel."""
    grid, dark = Grid.around(raw.shape, psf.shape, "open", workers=2), float(raw.min())
    crop = Crop(grid.shape, raw.shape)
    scenes = richardson_lucy(crop @ Convolution.of(psf, grid), raw.astype(np.float32) - dark)
    return crop.forward(next(islice(scenes, LUCY_STEPS, None))) + dark


def gain(reference: np.ndarray, raw: np.ndarray, image: np.ndarray) -> float:
    """The fall, in dB, of the reference's variance that a straight line leaves unexplained."""
    r = np.corrcoef([np.ravel(one) for one in (reference, raw, image)])[0]
    return float(10 * np.log10((1 - r[1] ** 2) / (1 - r[2] ** 2)))


def detail(image: np.ndarray) -> np.ndarray:
    """The references have noise of their own and no haze, so only the band between is compared."""
    fine, coarse = (ndimage.gaussian_filter(image.astype(float), sigma) for sigma in (0.7, 8))
    return (fine - coarse)[4:-4, 4:-4]


def sharper_references(data: Path) -> Iterator[tuple[str, float, float]]:
    for file in sorted((data / "real").glob("pair_*.tif")):
        raw, reference = imread(file)
        result = pesc.deconvolve(raw, "auto")
        images = result.image, lucy(raw, result.psf)
        ours, theirs = (gain(detail(reference), detail(raw), detail(one)) for one in images)
        yield file.stem, ours, theirs


def longer_exposures(data: Path) -> Iterator[tuple[str, float, float]]:
    for file in sorted((data / "noise").glob("*.tif")):
        short, long = imread(file)
        smoothed = (ndimage.gaussian_filter(1.0 * short, s) for s in np.geomspace(0.4, 5, 20))
        best = max(gain(long, short, one) for one in smoothed)
        yield file.stem, gain(long, short, pesc.denoise(short).image), best


def stacks(folder: Path) -> Iterator[tuple[str, np.ndarray, pesc.Result]]:
    def widefield(na: float, wavelength: float) -> Optics:
        return Optics(na=na, wavelength=wavelength, immersion_index=1.515, modality="widefield")

    runs = {
        "deconwolf_dapi": (widefield(1.45, 0.461), (0.3, 0.13, 0.13)),
        "celegans_FITC_crop": (widefield(1.4, 0.542), (0.2, 0.0645, 0.0645)),
        "lattice_lls7_skewed": (imread(folder / "lattice_lls7_skewed_psf.tif"), None),
        "confocal_lines_same_microscope": ("auto", None),
        "confocal_4beads": ("auto", None),
    }
    for name, (psf, spacing) in runs.items():
        raw = imread(folder / f"{name}.tif")
        yield name, raw, pesc.deconvolve(raw, psf, spacing=spacing)


def draw(file: Path, raw: np.ndarray, result: pesc.Result) -> None:
    from matplotlib.colors import PowerNorm
    from matplotlib.figure import Figure

    images = {"Raw": raw, "PESC": result.image, "Richardson-Lucy": lucy(raw, result.psf)}
    z, y, _ = np.unravel_index(ndimage.uniform_filter(1.0 * raw, 5).argmax(), raw.shape)
    figure = Figure((13, 8), layout="constrained")
    for (above, below), (title, image) in zip(figure.subplots(2, 3).T, images.items(), strict=True):
        scale = PowerNorm(0.6, *np.quantile(image, [0.005, 0.999]), clip=True)
        above.imshow(image[z], "gray", scale)
        below.imshow(image[:, y], "gray", scale, aspect="auto")
        above.set_title(title)
    figure.savefig(file)


def main(data: Path, folder: Path | None = None) -> bool:
    warnings.simplefilter("ignore", pesc.PescWarning)
    tables = {
        f"Richardson-Lucy, {LUCY_STEPS} steps": sharper_references(data),
        "Gaussian filter at its best": longer_exposures(data),
    }
    least = np.inf
    for peer, rows in tables.items():
        names, *scores = zip(*rows, strict=True)
        print(f"\n{'Gain in dB':24}  PESC  {peer}")
        for name, ours, theirs in [
            *zip(names, *scores, strict=True),
            ("mean", *np.mean(scores, 1)),
        ]:
            print(f"{name:24} {ours:5.2f} {theirs:6.2f}")
        least = min(least, *scores[0])
    if folder:
        folder.mkdir(exist_ok=True)
        for name, raw, result in stacks(data / "microscopy"):
            draw(folder / f"{name}.png", raw, result)
    return least >= 0


if __name__ == "__main__":
    if len(sys.argv) not in (2, 3):
        sys.exit(__doc__)
    sys.exit(not main(*map(Path, sys.argv[1:])))
