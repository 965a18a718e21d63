"""What fitting the lens gains and costs. Exits 1 if it harms, or takes longer than the restoration.

    python benchmarks/lens.py                  simulated lenses: ISNR with and without the fit
    python benchmarks/lens.py --misstated      a wrong NA or voxel size: the kernel's widths
    python benchmarks/lens.py --stack FILE     the EPFL C. elegans crop: time, residual and streaks
    python benchmarks/lens.py --beads FILE     PSF-Extractor's bead field: the fit against its beads

Times are wall times.
"""

from __future__ import annotations

import argparse
import sys
import time
import warnings
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import tifffile
from cases import CAMERA, OPTICS
from PIL import Image
from scipy import ndimage, optimize, signal

import napari_pesc as pesc
from napari_pesc.calibrate import lens
from napari_pesc.psf import Optics
from napari_pesc.psf._pupil import Pupil

SHAPE, SPACING = (32, 112, 112), (0.25, 0.09, 0.09)
BENT = Pupil(phase=(0, 0, 0, 0.2, 0, 0, 0, -0.2, 0.2, 0, 0, 0, 0.45), fill=0.95)
HARM = 0.3  # dB


def fitted(image: np.ndarray, optics: Optics, spacing: tuple[float, ...]) -> lens.LensModel:
    steps = lens.fit(optics, [((0, 0, 0), image)], image.shape, spacing)
    try:
        while True:
            next(steps)
    except StopIteration as stop:
        return stop.value


def scenes() -> Iterator[tuple[str, np.ndarray]]:
    rng = np.random.default_rng(0)
    points = np.histogramdd(rng.uniform(0, SHAPE, (150, 3)), SHAPE, [(0, n) for n in SHAPE])[0]
    yield "spots", ndimage.gaussian_filter(points, 0.8)
    first, second = (ndimage.gaussian_filter(rng.normal(size=SHAPE), (5, 12, 12)) for _ in "12")
    first, second = first / first.std(), second / second.std()
    yield "fibres", ndimage.gaussian_filter(np.exp(-(first**2 + second**2) / 0.1**2), 0.6)
    yield "membranes", ndimage.gaussian_filter(np.exp(-(((first - 0.7) / 0.1) ** 2)), 0.6)
    texture = np.exp(6 * ndimage.gaussian_filter(rng.normal(size=SHAPE), (1, 2, 2)))
    yield "solid, textured", ndimage.gaussian_filter((second > 0.5) * texture, 0.8)


def misfit(truth: np.ndarray, image: np.ndarray) -> float:
    """1 - r² at the best shift, since an aberration may move the image."""
    inner = (slice(3, -3),) * 3
    spectrum = np.fft.rfftn(np.pad(image, 6, "reflect"))

    def at(shift: np.ndarray) -> float:
        size = np.add(image.shape, 12)
        moved = np.fft.irfftn(ndimage.fourier_shift(spectrum, shift, size[-1]), size, (0, 1, 2))
        return 1 - np.corrcoef(moved[(slice(9, -9),) * 3].ravel(), truth[inner].ravel())[0, 1] ** 2

    options = {"initial_simplex": np.vstack([np.zeros(3), 0.5 * np.eye(3)]), "xatol": 0.1}
    return optimize.minimize(at, np.zeros(3), method="Nelder-Mead", options=options).fun


def simulated() -> bool:
    optics, harmless = Optics(**OPTICS, modality="widefield"), True
    window = np.s_[:, 12:-12, 12:-12]
    print(f"{'ISNR in dB':28} {'textbook':>8} {'fitted':>8} {'true':>8}")
    for name, scene in scenes():
        textbook = lens.nominal(optics, scene[window].shape, SPACING)
        for kind, true in ("perfect", textbook), ("bent", replace(textbook, pupil=BENT)):
            light = signal.fftconvolve(scene, true.kernel(), "same")[window].clip(0)
            image = pesc.simulate(light, np.ones((1, 1, 1)), photons=3000, rng=0, **CAMERA).image
            models = textbook, replace(fitted(image, optics, SPACING), fitted=False), true
            before, gains = misfit(scene[window], image), {}
            for model in set(models):
                restored = pesc.deconvolve(image, model.kernel(), workers=1).image
                gains[model] = 10 * np.log10(before / misfit(scene[window], restored))
            print(f"{f'{name}, {kind}':28}", *(f"{gains[m]:8.1f}" for m in models), flush=True)
            harmless &= gains[models[1]] > gains[textbook] - HARM
    return harmless


def misstated() -> bool:
    """Whether each fitted kernel's widths are nearer to the true ones than the textbook's are."""
    optics, scene = Optics(**OPTICS, modality="widefield"), dict(scenes())["fibres"]
    true = lens.nominal(optics, SHAPE, SPACING).kernel()
    light = signal.fftconvolve(scene, true, "same")[:, 12:-12, 12:-12].clip(0)
    image = pesc.simulate(light, np.ones((1, 1, 1)), photons=3000, rng=0, **CAMERA).image
    print("FWHM over the true one (z, x): textbook, fitted")
    nearer = True
    for name, stated, spacing in (
        ("pixels stated 1.5 times too small", optics, np.divide(SPACING, (1, 1.5, 1.5))),
        ("pixels stated 1.3 times too large", optics, np.multiply(SPACING, (1, 1.3, 1.3))),
        ("z step stated 1.5 times too small", optics, np.divide(SPACING, (1.5, 1, 1))),
        ("NA stated as 1.05", replace(optics, na=1.05), SPACING),
    ):
        model = fitted(image, stated, tuple(spacing))
        before, after = (
            np.divide(pesc.psf.fwhm(one.kernel()), pesc.psf.fwhm(true))[::2]
            for one in (model.textbook(), model)
        )
        print(name, before.round(2), after.round(2), *model.findings(), flush=True)
        nearer &= bool(np.abs(np.log(after)).max() <= np.abs(np.log(before)).max())
    return nearer


def streaks(restored: np.ndarray) -> float:
    """The contrast of what is drawn beyond the specimen's detail, in planes 8 to 35."""
    empty = restored[8:36, 16:-16, 16:-16]
    fine, coarse = (ndimage.gaussian_filter(empty, (0, sigma, sigma)) for sigma in (1.5, 10))
    return float((fine - coarse).std() / restored.mean())


def stack(path: str, picture: str | None) -> bool:
    image, spacing = tifffile.imread(path), (0.2, 0.0645, 0.0645)
    optics = Optics(na=1.4, wavelength=0.542, immersion_index=1.515, modality="widefield")
    pesc.deconvolve(image[:8, :32, :32], pesc.psf.gaussian(1, ndim=3))  # compiles
    start = time.perf_counter()
    model = fitted(image, optics, spacing)
    model.kernel()
    fitting, sections = time.perf_counter() - start, []
    print(f"fit and kernel {fitting:.1f} s:", *model.findings())
    for name, kernel in ("textbook", model.textbook().kernel()), ("fitted", model.kernel()):
        start = time.perf_counter()
        result = pesc.deconvolve(image, kernel, spacing=spacing)
        restoring = time.perf_counter() - start
        report = pesc.diagnostics.assess(image, result, kernel)
        print(
            f"{name:9} restoration {restoring:.1f} s, residual {report.residual_rms:.2f}, its "
            f"structure {report.structure:.2f}, streaks {streaks(result.image):.3f}",
            flush=True,
        )
        slabs = [result.image[:, y - 4 : y + 4].max(1) for y in (60, 128, 190)]
        sections.append(np.hstack(slabs).repeat(3, 0))
    if picture:
        shown = np.vstack(sections)
        low, high = np.percentile(shown, [1, 99.8])
        shown = 255 * np.sqrt(np.clip((shown - low) / (high - low), 0, 1))
        Image.fromarray(shown.astype(np.uint8)).save(picture)
    print(f"the fit takes {fitting / restoring:.2f} of the restoration's time (bar 1)")
    return fitting <= restoring


def beads(path: str) -> bool:
    image, spacing = tifffile.imread(path), (0.3, 0.108, 0.108)
    optics = Optics(na=0.95, wavelength=0.52, immersion_index=1.0, modality="widefield")
    average = pesc.psf.from_beads(image, shape=(23, 31, 31)).psf
    model = fitted(image, optics, spacing)
    textbook, found = (
        misfit(average, one.microscope().centred(np.array(spacing), average.shape, 0))
        for one in (model.textbook(), model)
    )
    retrieved = pesc.psf.retrieve_pupil(image, optics, spacing, shape=average.shape).psf
    print(f"1 - r² against the beads' average: textbook {textbook:.3f}, fitted {found:.3f}", end="")
    print(f" (bar 0.09), by phase retrieval {misfit(average, retrieved):.3f}")
    return found <= 0.09


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--stack")
    parser.add_argument(
        "--picture", help="with --stack, a PNG of xz sections: textbook over fitted"
    )
    parser.add_argument("--beads")
    parser.add_argument("--misstated", action="store_true")
    args = parser.parse_args()
    warnings.simplefilter("ignore", pesc.PescWarning)
    if args.misstated:
        sys.exit(not misstated())
    if args.stack:
        sys.exit(not stack(args.stack, args.picture))
    sys.exit(not (beads(args.beads) if args.beads else simulated()))
