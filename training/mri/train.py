"""Fit the weights of priors/local_variance.py from nothing. Needs the package's `train` extra.

    python training/mri/train.py DATA src/napari_pesc/priors/kspace_weights.npz --seed 0

DATA holds the images that docs/mri.md lists, in mri/ and train/.
"""

from __future__ import annotations

import argparse
import sys
from collections.abc import Sequence
from itertools import islice
from pathlib import Path

import numpy as np
import torch
from scipy import ndimage

sys.path.append(str(Path(__file__).parents[1]))

import adjoint
import scans
from optimiser import Parameters, minimise, save
from scan_examples import Example, Rng, draw
from tensors import Tracked, TrackingGrid, tensor_of

from napari_pesc.calibrate.calibration import Settings
from napari_pesc.instruments.scanner import Scan
from napari_pesc.priors import local_variance as rule
from napari_pesc.solve.loop import Loop

STEPS, BATCH, RATE = 1250, 4, 0.012
ERROR_FLOOR = 0.08  # of the scan's own error: it keeps the easiest cases from ruling the fit
HARM = 3.0  # a loss against leaving the scan alone counts so many times over
OVERSHOOT = 10.0  # on the acquired grid, so does what lies beyond the truth's range nearby
LESION = 10.0  # and so does an error in a lesion


def restored(weights: Parameters, example: Example, iterations: int) -> torch.Tensor:
    """The image that a user gets. Its gradient passes straight through the removal of the bias."""
    tracked = {name: Tracked(w) for name, w in weights.items()}
    scan = Scan(example.scan, example.model, Settings(), example.calibration, tracked, TrackingGrid)
    scan.missing[...], scan.rule.perceptron = False, adjoint.perceptron
    loop = Loop(scan.problem())
    steps = loop.iterate(adjoint.staged)
    for _ in islice(steps, iterations):
        pass
    steps.close()
    estimate = scan.estimate(loop.variables.scene)
    picture, scaled = scan.finished(np.asarray(estimate)), tensor_of(estimate) * scan.unit
    return tensor_of(picture) + (scaled - scaled.detach()) * tensor_of(picture != 0)


def error(image: torch.Tensor, example: Example) -> torch.Tensor:
    """Over that of the scan as it is, in dB."""
    truth, weight = example.truth, 1 + LESION * example.lesions
    squares = (image - tensor_of(truth)) ** 2 * tensor_of(weight)
    if example.hard_edged:
        low, high = (
            f(truth, 3, mode="wrap") for f in (ndimage.minimum_filter, ndimage.maximum_filter)
        )
        squares = squares + OVERSHOOT * (image - image.clamp(tensor_of(low), tensor_of(high))) ** 2
    before = float(np.mean((weight * (example.scan - truth) ** 2)[example.counted]))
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
    parser.add_argument("data", type=Path)
    parser.add_argument("file", type=Path)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--steps", type=int, default=STEPS)
    given = parser.parse_args(arguments)
    rng, real, errors = np.random.default_rng(given.seed), list(scans.read(given.data)), []

    def loss(weights: Parameters) -> torch.Tensor:
        example = draw(rng, real)
        # The last stage has a random length, so that the fit leans little on the stop.
        iterations = rule.STAGES * rule.STEPS + rng.integers(1, 5)
        value = error(restored(weights, example, iterations), example)
        errors.append(value.item())
        return value + HARM * value.relu()

    for step, weights in enumerate(minimise(initial(rng), loss, given.steps, BATCH, RATE), 1):
        if step % 100 == 0 or step == given.steps:
            print(f"step {step}: {np.nanmean(errors[-100 * BATCH :]):.2f} dB", flush=True)
            save(given.file, {name: w.numpy() for name, w in weights.items()}, rule.WEIGHTS_VERSION)


if __name__ == "__main__":
    main()
