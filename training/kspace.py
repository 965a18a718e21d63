"""Fit the weights of priors/local_variance.py. Needs the package's `train` extra.

    python training/kspace.py src/napari_pesc/priors/kspace_weights.npz --real FOLDER

FOLDER is the one that collect_scans.py made.
"""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np
import torch
from scipy import fft, ndimage
from tensors import Tracked, TrackingGrid, tensor_of

from napari_pesc.calibrate.calibration import Calibration, Settings
from napari_pesc.calibrate.kspace import KspaceModel
from napari_pesc.calibrate.kspace.noise import measure
from napari_pesc.calibrate.noise.rician import remove_bias
from napari_pesc.instruments.scanner import Scan
from napari_pesc.model.grid import Grid
from napari_pesc.model.kspace import Acquisition, Window, centred
from napari_pesc.priors import local_variance as rule
from napari_pesc.psf import Kspace
from napari_pesc.solve.admm import admm
from napari_pesc.solve.loop import Loop

Rng = np.random.Generator
Parameters = dict[str, torch.Tensor]

SHAPES = {2: (64, 64), 3: (20, 28, 28)}
BATCH, RATE, WARM_UP = 6, 0.012, 10
ERROR_FLOOR = 0.08  # of the scan's own error: it keeps the easiest cases from ruling the fit
HARM = 3.0  # a loss against leaving the scan alone counts so many times over
OVERSHOOT = 10.0  # on the acquired grid, so does what lies beyond the truth's range nearby


@dataclass(frozen=True)
class Example:
    scan: np.ndarray
    truth: np.ndarray
    counted: tuple[slice, ...]
    model: KspaceModel
    calibration: Calibration
    is_phantom: bool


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


def draw(rng: Rng, real: Sequence[np.ndarray]) -> Example:
    ndim = 3 if rng.random() < 0.3 else 2
    shape, native, is_phantom = SHAPES[ndim], rng.random() < 0.17, rng.random() < 0.15
    is_phantom |= native and rng.random() < 0.6
    over = 3 if is_phantom and native and ndim == 2 else 1
    if is_phantom:
        scene = phantom(rng, shape, over, max(rng.uniform(-0.6 if over > 1 else 0.2, 1.1), 0))
        if rng.random() < 0.6 and over == 1:
            scene *= np.exp(rng.uniform(0, 0.1) * field(rng, shape, rng.uniform(0.7, 3)))
    else:
        scene = anatomy(rng, real, shape)
        if rng.random() < (0.4 if ndim == 3 else 0.05):  # as in a template, or a long scan
            scene = ndimage.gaussian_filter(scene, rng.uniform(0.5, 1), mode="nearest")
    whole = is_phantom or rng.random() < (0.6 if ndim == 3 else 0.15)  # the seam counts as an edge
    if is_phantom and not native and rng.random() < 0.5:
        scene = np.roll(scene, rng.integers(8), 0) * np.linspace(rng.uniform(0.3, 1), 1, shape[-1])
    bright, magnitude = scene[scene >= scene.mean()].mean(), rng.random() < 0.7
    if magnitude:  # fat and water, or a cut through the body, make the phase jump
        mode = "reflect" if whole and not native and rng.random() < 0.6 else "wrap"
        turn = rng.uniform(0, 1.2) * field(rng, shape, max(shape) / 4, mode)
        scene = scene * np.exp(1j * turn) if over == 1 else scene

    def noise(sigma: float, size: Sequence[int]) -> np.ndarray:
        return sigma * (rng.normal(size=size) + 1j * magnitude * rng.normal(size=size))

    snr = np.exp(rng.uniform(np.log(6), np.log(300 if over > 1 else 80)))
    # A fine grain, which looks like noise and is not.
    if not is_phantom and snr > 14 and rng.random() < (0.1 if ndim == 3 else 0.85):
        scene = scene + noise(bright / rng.uniform(6, 25), shape)
    # The averaged heads are smoother than any single scan.
    if not is_phantom and rng.random() < (0.1 if ndim == 3 else 0.6):
        scene = scene * np.exp(rng.uniform(0.02, 0.15) * field(rng, shape, rng.uniform(0.4, 1)))
    truth = abs(scene)
    window, finer = None, (1 + native,) * ndim
    if native:
        shape = matrix = tuple(n // 2 for n in shape)
        truth = ndimage.uniform_filter(truth, over, mode="wrap")[(slice(None, None, over),) * ndim]
        for axis in range(ndim):
            truth = ndimage.correlate1d(truth, [1 / 8, 3 / 4, 1 / 8], axis, mode="wrap")
        truth = truth[(slice(None, None, 2),) * ndim]
    else:
        shares = rng.choice([0.375, 0.5, 0.5, 0.5, 0.625, 0.75], ndim)
        shares = shares if rng.random() < 0.35 else shares[:1].repeat(ndim)
        matrix = tuple(2 * round(n * share / 2) for n, share in zip(shape, shares, strict=True))
        windows = Window("cosine", 0.54, (1,) * ndim), Window("fermi", 0.1, (1.15,) * ndim)
        window = windows[rng.integers(2)] if rng.random() < 0.3 else None
    acquisition = Acquisition(shape, tuple(map(centred, matrix)), window)
    gain = acquisition.gain(Grid(shape, complex_valued=True).frequencies(), shape)
    added = noise(bright / snr / np.sqrt(np.mean(gain > 0)), shape)
    scan = fft.ifftn(gain * (cut(fft.fftn(scene), shape) + fft.fftn(added)))
    if not magnitude:  # it stands for the real part of a complex scan
        scan, truth = scan.real - bright, (truth if native else scene.real) - bright
    scan = np.float32(abs(scan) if magnitude else scan)
    model = KspaceModel(Kspace(), acquisition, finer, (False,) * ndim, (False,) * ndim)
    edge = 0 if whole else max(min(shape) // 10, 3 - native)
    counted = tuple(slice(edge, n - edge) for n in shape)
    calibration = measure([scan], model, Settings())
    return Example(scan, np.float32(truth), counted, model, calibration, over > 1)


def error(weights: Parameters, example: Example, iterations: int) -> torch.Tensor:
    """Over that of the scan as it is, in dB."""
    calibration, truth = example.calibration, example.truth
    tracked = {name: Tracked(w) for name, w in weights.items()}
    scan = Scan(example.scan, example.model, Settings(), calibration, tracked, TrackingGrid)
    scan.missing[...] = False
    loop = Loop(scan.problem())
    for _ in islice(loop.iterate(admm), iterations):
        pass
    image = tensor_of(scan.estimate(loop.variables.scene)) * scan.unit
    if calibration.nonnegative:
        floor = calibration.sigma * np.sqrt(calibration.least_variance) + 1e-9
        unbiased = image.detach().numpy() / np.float32(floor)
        remove_bias(unbiased)
        image = (image + (tensor_of(unbiased) * floor - image).detach()).clamp_min(0)
    squares = (image - tensor_of(truth)) ** 2
    if example.is_phantom:
        low, high = (
            f(truth, 3, mode="wrap") for f in (ndimage.minimum_filter, ndimage.maximum_filter)
        )
        squares = squares + OVERSHOOT * (image - image.clamp(tensor_of(low), tensor_of(high))) ** 2
    before = float(np.mean((example.scan - truth)[example.counted] ** 2))
    return 10 * torch.log10(
        (squares[example.counted].mean() / before + ERROR_FLOOR) / (1 + ERROR_FLOOR)
    )


def initial(rng: Rng) -> dict[str, np.ndarray]:
    """Near a plain rule: each variance grows with its band's energy."""
    hidden, outputs = rule.HIDDEN, np.log([0.5, 2.3, 1.25, 0.25, 1.0])
    penalties = np.zeros((rule.STAGES, 3, rule.SCAN_FEATURES))
    early = np.linspace(1, 0, rule.STAGES)[:, None]
    penalties[..., 0], penalties[..., 1] = np.log([0.06, 0.12, 0.012]) - 2 * early, -1.2 * early

    def layer(outputs: int, inputs: int, scale: float = 1.0) -> np.ndarray:
        return scale * rng.uniform(-1, 1, (outputs, inputs)) * np.sqrt(3 / inputs)

    return {
        "stages": np.tile(np.concatenate([np.full(hidden, 0.1), outputs]), (rule.STAGES, 1)),
        "scan": layer(hidden + len(outputs), rule.SCAN_FEATURES, 0.05),
        "penalties": penalties,
        "kept": np.pad([0.3, 2, 0.3], (0, rule.SCAN_FEATURES - 3)),
        "pixel_in": layer(hidden, rule.PIXEL_FEATURES),
        "pixel_mid": layer(hidden, hidden),
        "pixel_mid_bias": np.zeros(hidden),
        "pixel_out": layer(len(outputs), hidden, 0.1),
    }


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("file", type=Path)
    parser.add_argument("--real", type=Path, required=True)
    parser.add_argument("--resume", action="store_true")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--steps", type=int, default=2000)
    parser.add_argument("--rate", type=float, default=RATE)
    given = parser.parse_args(arguments)
    torch.set_num_threads(1)
    rng, real = (
        np.random.default_rng(given.seed),
        list(map(np.load, sorted(given.real.glob("*.npy")))),
    )
    start = initial(rng)
    start = {name: np.load(given.file)[name] for name in start} if given.resume else start
    weights = {
        k: torch.tensor(v, dtype=torch.float32, requires_grad=True) for k, v in start.items()
    }
    mean = {name: w.detach().clone() for name, w in weights.items()}
    optimiser, errors, typical = torch.optim.Adam(weights.values(), betas=(0.9, 0.98)), [], 0.0
    for step in range(1, given.steps + 1):
        rate = given.rate * min(step / WARM_UP, 1, 1.55 - 1.5 * step / given.steps)
        optimiser.param_groups[0]["lr"] = rate
        total = [torch.zeros_like(w) for w in weights.values()]
        for _ in range(BATCH):
            # The last stage has a random length, so that the fit leans little on the stop.
            value = error(weights, draw(rng, real), rule.STAGES * rule.STEPS + rng.integers(1, 5))
            gradients = torch.autograd.grad(value + HARM * value.relu(), list(weights.values()))
            norm = float(torch.nn.utils.get_total_norm(gradients))
            if np.isfinite(norm) and norm > 0:  # each example is clipped: a few are far steeper
                typical = 0.98 * (typical or norm) + 0.02 * min(norm, 3 * (typical or norm))
                errors.append(float(value.detach()))
                for into, gradient in zip(total, gradients, strict=True):
                    into += gradient * min(1, 2 * typical / norm)
        for weight, gradient in zip(weights.values(), total, strict=True):
            weight.grad = gradient
        optimiser.step()
        for name, weight in weights.items():
            mean[name].lerp_(weight.detach(), min(12 / given.steps, 1))
        if step % 50 == 0 or step == given.steps:
            print(f"step {step}: {np.mean(errors[-50 * BATCH :]):.2f} dB", flush=True)
            stored = {name: w.numpy() for name, w in mean.items()}
            np.savez(given.file, **stored, version=np.array(rule.WEIGHTS_VERSION))


if __name__ == "__main__":
    main()
