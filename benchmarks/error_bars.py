"""What the uncertainty costs, and whether the error bars are true.

    python benchmarks/error_bars.py [SERIES]

SERIES is a TIFF with a dozen real exposures of a still specimen. The exit status is 1 if the
uncertainty takes more than eight runs' CPU time.
"""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from cases import CAMERA, OPTICS, cases
from scipy import ndimage

import napari_pesc as pesc
from napari_pesc.diagnostics import measure, resolution, uncertainty

MOST_RUNS = 8
AIRY = pesc.psf.airy(na=1.2, wavelength=0.52, spacing=(0.065, 0.065))
WIDEFIELD = pesc.psf.widefield(**OPTICS, spacing=(0.25, 0.09, 0.09), shape=(25, 41, 41))


def timed(work: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    start = time.process_time()
    return work(*arguments), time.process_time() - start


def costs() -> float:
    worst = 0.0
    for case in cases():
        if case.name in ("vesicles", "cell, confocal 3-D", "vesicles, widefield 3-D"):
            pesc.deconvolve(case.observed, case.psf, max_iterations=1)  # loads the kernels
            result, run = timed(pesc.deconvolve, case.observed, case.psf)
            spread, period = (timed(f, case.observed, result)[1] for f in (uncertainty, resolution))
            print(
                f"{case.name}: uncertainty {spread / run:.1f} runs, resolution {period / run:.1f}"
            )
            worst = max(worst, spread / run)
    return worst


def taken(scene: np.ndarray, psf: np.ndarray) -> np.ndarray:
    from scipy.signal import fftconvolve

    rng, padded = (
        np.random.default_rng(11),
        np.pad(scene, [(n // 2,) * 2 for n in psf.shape], "edge"),
    )
    photons = rng.poisson(fftconvolve(padded, psf, "valid").clip(0))
    return CAMERA["gain"] * photons + rng.normal(
        CAMERA["offset"], CAMERA["read_noise"], scene.shape
    )


def objects(
    background: np.ndarray, places: tuple[slice, ...], radius: float, photons: tuple[float, float]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The scene, the labels and their light: spots up to a radius of 3, and else textured balls."""
    rng, seeds = np.random.default_rng(12), np.zeros(background.shape, int)
    seeds[places] = np.arange(1, seeds[places].size + 1).reshape(seeds[places].shape)
    light = np.r_[0, rng.permutation(np.geomspace(*photons, seeds.max()))]
    distance, nearest = ndimage.distance_transform_edt(seeds == 0, return_indices=True)
    labels = seeds[tuple(nearest)] * (distance <= radius)
    if radius <= 3:
        return background + ndimage.gaussian_filter(light[seeds], 0.7), labels, light[1:]
    texture = np.exp(0.4 * clouds(background.shape, 1.5))
    return (
        background + texture * (light / np.bincount(labels.ravel(), texture.ravel()))[labels],
        labels,
        light[1:],
    )


def clouds(shape: tuple[int, ...], size: float) -> np.ndarray:
    field = ndimage.gaussian_filter(np.random.default_rng(13).normal(size=shape), size)
    return field / field.std()


def scenes() -> Iterator[tuple[str, np.ndarray, tuple[np.ndarray, np.ndarray, np.ndarray]]]:
    glow, cloudy = np.full((240, 240), 100.0), 100 * np.exp(0.5 * clouds((240, 240), 8))
    apart, close, wide = ((slice(step, 240 - step // 2, step),) * 2 for step in (15, 7, 34))
    yield "spots on a glow", AIRY, objects(glow, apart, 3, (400, 20000))
    yield "spots two PSF widths apart", AIRY, objects(glow, close, 3, (400, 20000))
    yield "spots on clouds", AIRY, objects(cloudy, apart, 3, (400, 20000))
    yield "nuclei on a glow", AIRY, objects(glow, wide, 11, (5000, 200000))
    yield "nuclei on clouds", AIRY, objects(cloudy, wide, 11, (5000, 200000))
    layer = np.full((28, 100, 100), 5.0)
    layer[18:22] += 1500 * (clouds((100, 100), 7) > 0)
    under = np.s_[9:10, 10:95:11, 10:95:11]
    yield "spots in widefield haze", WIDEFIELD, objects(layer, under, 3, (20000, 200000))


def light() -> None:
    for name, psf, (scene, labels, true) in scenes():
        raw, true = taken(scene, psf), CAMERA["gain"] * true
        table = measure(raw, pesc.deconvolve(raw, psf), labels)
        off, dim = (table["light"] - true) / table["error"], true < np.median(true)
        kept = [table["light"][half].sum() / true[half].sum() for half in (dim, ~dim)]
        print(
            f"{name}: {len(true)} objects, off by {np.sqrt(np.mean(off**2)):.2f} errors; the dim "
            f"half reads {kept[0]:.2f} and the bright {kept[1]:.2f}"
        )


def many() -> None:
    places = np.s_[6::12, 6::12]
    scene, labels, true = objects(np.full((1200, 1200), 100.0), places, 3, (400, 20000))
    result, run = timed(pesc.deconvolve, raw := taken(scene, AIRY), AIRY)
    table, seconds = timed(measure, raw, result, labels)
    off = np.sqrt(np.mean(((table["light"] - CAMERA["gain"] * true) / table["error"]) ** 2))
    print(f"{len(true)} spots: {seconds / run:.0f} runs, off by {off:.2f} errors")


def real(path: str) -> None:
    """Against the scatter of the other exposures. Each is fitted to its own noise and shapes."""
    raws = np.asarray(pesc.io.read(path).data[:12])
    first = pesc.deconvolve(raws[0], "auto")
    results = [pesc.deconvolve(raw, "auto", calibrations=first.calibrations) for raw in raws]
    seen = np.var([result.image for result in results[1:]], 0, ddof=1)
    ratio = np.sqrt(np.mean(uncertainty(raws[0], first) ** 2) / seen.mean())
    mean = ndimage.gaussian_filter(raws.mean(0), 1)
    peaks = (mean == ndimage.maximum_filter(mean, 11)) & (mean > np.quantile(mean, 0.8))
    tables = [measure(*pair, points=np.argwhere(peaks)) for pair in zip(raws, results, strict=True)]
    lights, errors = (np.array([table[name] for table in tables]) for name in ("light", "error"))
    stated = np.nanmedian(errors.mean(0) / lights.std(0, ddof=1))
    print(f"real: the uncertainty is {ratio:.2f} of the scatter, and light's error {stated:.2f}")


if __name__ == "__main__":
    worst = costs()
    light()
    many()
    for series in sys.argv[1:]:
        real(series)
    sys.exit(worst > MOST_RUNS)
