"""Small problems in the solver's units, cut from cases that were calibrated whole."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from cases import Case, make_case
from scenes import Rng, Shape

from napari_pesc import CameraNoise, GaussianNoise, PescWarning
from napari_pesc.calibrate.calibration import CORRECTIONS, Calibration, Settings
from napari_pesc.calibrate.measure import measure
from napari_pesc.calibrate.spectrum import laplacian_symbol
from napari_pesc.calibrate.summary import summarise
from napari_pesc.instruments.exposure import Exposure
from napari_pesc.model.convolution import Convolution
from napari_pesc.model.grid import Grid
from napari_pesc.priors.learned import Summary
from napari_pesc.solve.margin import extend, layout

WHOLE = {1: (900,), 2: (176, 176), 3: (40, 56, 56)}
CROP = {1: (512,), 2: (64, 64), 3: (32, 24, 24)}
FADE = 6
WRONG, WRONG_ODDS = (0, 0.1, 0.2), (0.68, 0.28, 0.04)  # the most that a PSF's width is off by


@dataclass(frozen=True)
class Source:
    case: Case  # in noise sigmas
    noise: tuple[float, float]  # the true gain and read noise
    calibration: Calibration
    summary: Summary
    wiener_error: float
    corners: np.ndarray  # of crops, drawn more often where the error is large


@dataclass(frozen=True)
class Example:
    exposure: Exposure
    grid_shape: Shape  # an axis without a margin is periodic
    cell: Shape | None
    summary: Summary
    truth: np.ndarray
    wiener_error: float
    noise: np.ndarray  # the true variance of each pixel
    kind: str


def make_source(seed: int, ndim: int, folder: Path | None, scenes: str = "any") -> Source:
    rng = np.random.default_rng([seed, 1])
    scenes = "fibres" if (scenes, ndim, seed % 4) == ("any", 3, 0) else scenes
    wrong = rng.choice(WRONG, p=WRONG_ODDS) * (scenes != "fibres")
    case = make_case(seed, WHOLE[ndim], folder, wrong, scenes)
    signed = isinstance(case.noise, GaussianNoise) and rng.random() < 0.15
    # The noise is given, a little off, so that the weights do not depend on its estimator.
    error = rng.lognormal(0, 0.1 if case.kind == "fluorescence" else 0.02)
    if isinstance(given := case.noise, CameraNoise):
        given = CameraNoise(given.gain * error, given.read_noise * rng.uniform(0.6, 1.2))
    else:
        given = GaussianNoise(given.sigma * error**0.5)
    settings = Settings(offset=0.0, noise=given, nonnegative=not signed, uncorrected=CORRECTIONS)
    with warnings.catch_warnings(action="ignore", category=PescWarning):
        known = measure([case.observed], case.psf, settings)
    summary = summarise(case.psf, known)
    if scenes == "spots" and not summary.spottiness:  # the package would not choose their weights
        return make_source(seed + 1, ndim, folder, scenes)
    truth, observed = (np.float32(image / known.sigma) for image in (case.truth, case.observed))
    photons = isinstance(case.noise, CameraNoise)
    noise = (photons / known.sigma, (case.noise.read_noise if photons else 1) / known.sigma)

    grid = Grid(layout(truth.shape, case.psf, "open")[0])
    blur = Convolution.of(case.psf, grid)
    floor = known.spectrum.inverse_power(laplacian_symbol(grid.shape))
    gain = blur.otf.conj() / (blur.gram_symbol() + floor)
    wiener = grid.filter(extend(observed - observed.mean(), grid.shape), gain)
    missed = np.square(wiener[tuple(map(slice, truth.shape))] + observed.mean() - truth)
    size = np.add(CROP[ndim], FADE)
    corners = rng.integers(0, np.subtract(truth.shape, size) + 1, (40, ndim))
    blurred = np.square(observed - truth)
    odds = np.array([blurred[tuple(map(slice, c + FADE, c + size - FADE))].mean() for c in corners])
    inner = (slice(6, -6),) * ndim
    return Source(
        replace(case, truth=truth, observed=observed),
        noise,
        known,
        summary,
        # With haze a Wiener filter rings far into the frame, and may be worse than the input.
        float(min(missed[inner].mean(), blurred[inner].mean() / 2)),
        rng.choice(corners, 40, p=odds**0.7 / np.sum(odds**0.7)),
    )


def _periodic(scene: np.ndarray, axis: int) -> np.ndarray:
    """The scene with its last FADE pixels faded into its first ones."""
    fade = np.sin(np.linspace(0, np.pi / 2, FADE + 2)[1:-1]) ** 2
    scene = np.moveaxis(scene, axis, -1)
    head = fade * scene[..., :FADE] + (1 - fade) * scene[..., -FADE:]
    return np.moveaxis(np.concatenate([head, scene[..., FADE:-FADE]], -1), -1, axis)


def _frame(rng: Rng, source: Source) -> tuple[np.ndarray, np.ndarray]:
    """A sharp and a blurred crop. Axes are periodic, or open and short by the solver's margin."""
    case, frame = source.case, []
    scene, ndim = case.truth, case.truth.ndim
    grid, corner = CROP[ndim], rng.choice(source.corners)
    margins = np.subtract(layout(WHOLE[ndim], case.psf, "open")[0], WHOLE[ndim])
    for axis, (n, start) in enumerate(zip(grid, corner, strict=True)):
        depth = (axis, ndim) == (0, 3)
        odds = 0.7 if depth else 0.12 + 0.25 * source.summary.spottiness
        if case.steep or (depth and case.thin) or rng.random() < odds:
            size, reach = n - min(margins[axis], 3 * n // 8), case.blur.shape[axis] // 2
            start += (n - size) // 2
            beyond = [(reach * (a == axis),) * 2 for a in range(ndim)]
            scene = np.pad(scene, beyond, "constant" if depth and case.thin else "symmetric")
            scene = scene.take(start + np.arange(size + 2 * reach), axis)
            frame.append(slice(reach, reach + size))
        else:
            scene = _periodic(scene.take(start + np.arange(n + FADE), axis), axis)
            frame.append(slice(None))
    blurred = Convolution.of(case.blur, Grid(scene.shape)).forward(scene)
    return np.float32(scene[tuple(frame)]), blurred[tuple(frame)].clip(0)


def draw(rng: Rng, source: Source) -> Example:
    truth, blurred = _frame(rng, source)
    (gain, read_noise), psf, ndim = source.noise, source.case.psf, truth.ndim
    observed = gain * rng.poisson(blurred / gain) if gain else blurred
    observed = np.float32(observed + rng.normal(0, read_noise, truth.shape))
    precision, noise = np.ones_like(observed), np.float32(gain * blurred + read_noise**2)
    exposure = Exposure(observed, precision, psf, (1.0,) * ndim, Settings(), source.calibration)
    # The jitter keeps the rule from knowing a source by its features.
    features = np.float32(rng.normal(source.summary.features, 0.05))
    summary = replace(source.summary, features=features)
    cell = layout(WHOLE[ndim], psf, "open")[1]
    return Example(
        exposure, CROP[ndim], cell, summary, truth, source.wiener_error, noise, source.case.kind
    )
