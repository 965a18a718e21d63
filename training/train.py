"""Fit the learned rule's weights for one number of axes. Needs the package's `train` extra.

    python training/train.py 3 weights.npz --real FOLDER --seed 0

It starts from nothing, or with `--resume` from the weights in the file. The file's weights for
other numbers of axes are kept. `--spots` refines a copy of them on scenes of separate spots.
"""

from __future__ import annotations

import argparse
import os
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path

import numpy as np
import torch
from problems import Example, Source, draw, make_source
from scenes import Rng
from tensors import Tracked, TrackingGrid, tensor_of

from napari_pesc.instruments.microscope import Model
from napari_pesc.priors import learned
from napari_pesc.solve.admm import admm
from napari_pesc.solve.loop import Loop

Parameters = dict[str, torch.Tensor]

SIZES = {1: (2000, 600, 8), 2: (4000, 2000, 6), 3: (1200, 1500, 4)}  # sources, steps, batch size
HELD_OUT = 48
RATE, WARM_UP = 4e-3, 15
# Of a Wiener filter's error. It keeps the easiest cases from ruling the fit.
ERROR_FLOOR = 0.015
SPOTS_FLOOR = 0.004  # bright spots come out far better than a Wiener filter's


def initial(rng: Rng) -> dict[str, np.ndarray]:
    """Near a plain rule: each variance grows with its band's energy."""
    hidden, features = learned.HIDDEN, learned.CHANNEL_FEATURES
    plain = {"bias": [0] * hidden + [1.5, 1.5, -0.5, -0.5], "penalties": [-1.9, -1.9, -0.7, -2.3]}
    plain["softening"] = [-0.25, -1]
    bias = np.concatenate([plain.get(name, [0] * size) for name, size in learned.OUTPUTS.items()])

    def layer(outputs: int, inputs: int, scale: float = 1.0) -> np.ndarray:
        return scale * rng.uniform(-1, 1, (outputs, inputs)) / np.sqrt(inputs)

    return {
        "channel_in": layer(hidden, features),
        "channel_in_bias": np.zeros(hidden),
        "channel_out": layer(len(bias), hidden + features, 0.05),
        "channel_out_bias": bias,
        "spot_width": np.zeros(hidden + features),
        "stages": np.zeros((len(learned.STEPS) + 1, sum(learned.STAGE_OUTPUTS.values()))),
        "pixel_in": layer(hidden, learned.PIXEL_FEATURES),
        "pixel_mid": layer(hidden, hidden),
        "pixel_mid_bias": np.zeros(hidden),
        "pixel_out": layer(4, hidden, 0.3),
    }


def estimates(weights: Parameters, example: Example, counts: list[int]) -> list[torch.Tensor]:
    """The package's estimates after these numbers of iterations, with their gradients."""
    rule = learned.Rule({name: Tracked(w) for name, w in weights.items()}, example.summary)
    model = Model(example.problem, rule, TrackingGrid(example.grid_shape), example.cell)
    method = Loop(model.problem())
    steps = enumerate(islice(method.iterate(admm), max(counts)), 1)
    return [
        tensor_of(model.estimate(method.variables.scene)) for count, _ in steps if count in counts
    ]


def loss(weights: Parameters, example: Example, counts: list[int]) -> torch.Tensor:
    """The error in dB over a Wiener filter's."""
    errors = (torch.stack(estimates(weights, example, counts)) - tensor_of(example.truth)) ** 2
    floor = ERROR_FLOOR + example.summary.spottiness * (SPOTS_FLOOR - ERROR_FLOOR)
    return 10 * torch.log10(errors.flatten(1).mean(1) / example.wiener_error + floor).mean()


def train(
    start: learned.Weights,
    sources: list[Source],
    rng: Rng,
    steps: int,
    size: int,
    rate: float = RATE,
) -> Iterator[Parameters]:
    """After each step a running mean of the iterates, since the gradients are noisy."""
    weights = {
        k: torch.tensor(v, dtype=torch.float32, requires_grad=True) for k, v in start.items()
    }
    mean = {name: w.detach().clone() for name, w in weights.items()}
    optimiser = torch.optim.Adam(weights.values(), rate, betas=(0.9, 0.98))
    typical, fixed = None, sum(learned.STEPS)
    for step in range(steps):
        optimiser.param_groups[0]["lr"] = rate * min(
            (step + 1) / WARM_UP, 1, 1.51 - 1.5 * step / steps
        )
        total = [torch.zeros_like(w) for w in weights.values()]
        for source in rng.integers(len(sources), size=size):
            # The last stage has a random length, so that the fit leans little on the stop.
            last = int(rng.integers(10, 18) if rng.random() < 0.85 else rng.integers(30, 50))
            error = loss(weights, draw(rng, sources[source]), [fixed + 7, fixed + last])
            gradients = torch.autograd.grad(error, list(weights.values()))
            norm = float(torch.nn.utils.get_total_norm(gradients))
            if np.isfinite(norm) and norm > 0:  # each example is clipped: a few are far steeper
                typical = 0.98 * (typical or norm) + 0.02 * min(norm, 3 * (typical or norm))
                for into, gradient in zip(total, gradients, strict=True):
                    into += gradient * min(1, 2 * typical / norm)
        for weight, gradient in zip(weights.values(), total, strict=True):
            weight.grad = gradient
        optimiser.step()
        for name, weight in weights.items():
            mean[name].lerp_(weight.detach(), min(8 / steps, 1))
        yield mean


def save(weights: Parameters, ndim: int, file: Path, scenes: str) -> None:
    stored = dict(np.load(file)) if file.exists() else {}
    stored |= {f"{scenes}/{ndim}d/{name}": w.numpy() for name, w in weights.items()}
    partial = file.with_suffix(".partial.npz")
    np.savez(partial, **stored | {"version": np.array(learned.WEIGHTS_VERSION)})
    os.replace(partial, file)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("ndim", type=int, choices=SIZES)
    parser.add_argument("file", type=Path)
    parser.add_argument("--real", type=Path, help="the folder that collect.py made")
    parser.add_argument("--resume", action="store_true")
    parser.add_argument("--spots", action="store_true")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--steps", type=int)
    parser.add_argument("--sources", type=int, help="the number of scenes to cut examples from")
    given = parser.parse_args(arguments)
    count, steps, size = SIZES[given.ndim]
    count, steps, rng = (
        given.sources or count,
        given.steps or steps,
        np.random.default_rng(given.seed),
    )
    torch.set_num_threads(1)

    seeds = rng.integers(2**31, size=count + min(HELD_OUT, count))
    sources = [make_source(int(seed), given.ndim, given.real, given.spots) for seed in seeds]
    held_out = [draw(rng, source) for source in sources[count:]]
    scenes = "spots" if given.spots else "any"
    if given.resume or given.spots:
        start = learned.load(given.ndim, given.file, scenes if given.resume else "any")
    else:
        start = initial(rng)
    rate = RATE / 2 if given.spots else RATE
    for step, weights in enumerate(train(start, sources[:count], rng, steps, size, rate), 1):
        if step % 200 == 0 or step == steps:
            error = np.mean([float(loss(weights, example, [20, 30])) for example in held_out])
            print(f"step {step}: {error:.2f} dB held out", flush=True)
    save(weights, given.ndim, given.file, scenes)


if __name__ == "__main__":
    main()
