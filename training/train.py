"""Fit the learned rule's weights for one number of axes, from nothing. make_weights.py runs it.

python training/train.py NDIM OUT.npz --data DATA --seed 0
"""

from __future__ import annotations

import argparse
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import closing
from itertools import islice
from pathlib import Path

import adjoint
import numpy as np
import torch
from optimiser import Parameters, minimise, save
from problems import Example, Source, draw, make_source
from scenes import Rng
from scipy import ndimage
from tensors import Tracked, TrackingGrid, tensor_of

from napari_pesc.instruments.microscope import Model
from napari_pesc.priors import learned
from napari_pesc.solve.fused import Solver
from napari_pesc.solve.loop import Loop

# By the number of axes: sources, steps and batch size, on any scenes and then on spots.
SIZES = {
    1: {"any": (600, 400, 5)},
    2: {"any": (2400, 2400, 5), "spots": (500, 800, 4)},
    3: {"any": (500, 1150, 4), "spots": (130, 250, 4)},
}
RATES = {"any": 6e-3, "spots": 2.5e-3}
HELD_OUT = 24
PLANES_SIGMA = 3  # of `with_lowest_frequencies`
# Of a Wiener filter's error. It keeps the easiest cases from ruling the fit.
ERROR_FLOOR = 0.015
SPOTS_FLOOR = 0.004  # bright spots come out far better than a Wiener filter's
# The error in dB of each patch by itself has a share of the loss, so that dim and empty places
# count beside bright ones. Under a floor, in its noise's variance, a patch's error counts no more.
# Both are given for any scenes and for spots: more than this dims the fibres in an empty stack.
LOCAL_SHARES, LOCAL_FLOORS, PATCH = (0.1, 0.35), (0.05, 0.015), 8


class TrackedRule(learned.Rule):
    perceptron = staticmethod(adjoint.perceptron)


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


def picture(
    weights: Parameters, example: Example, count: int, solver: Solver = adjoint.staged
) -> torch.Tensor:
    """What the user would get after so many iterations.

    Its gradient is that of the clipped estimate, which the last corrections only shift smoothly.
    """
    rule = TrackedRule({name: Tracked(w) for name, w in weights.items()}, example.summary)
    model = Model(example.exposure, rule, TrackingGrid(example.grid_shape), example.cell)
    loop = Loop(model.problem())
    with closing(loop.iterate(solver)) as iterations:
        deque(islice(iterations, count), 0)
    estimate = tensor_of(model.softened(loop.variables.scene))
    estimate = estimate.relu() if example.summary.nonnegative else estimate
    if example.cell is not None:
        # The coarse scene sets the lowest frequencies, which in so small a frame are those along z.
        means = estimate.mean((1, 2))
        smoothing = ndimage.gaussian_filter1d(np.eye(len(means), dtype="f4"), PLANES_SIGMA)
        estimate = estimate - (tensor_of(smoothing) @ means)[:, None, None]
    with torch.no_grad():
        correction = tensor_of(loop.picture()) - estimate
    return estimate + correction


def _patch_means(image: torch.Tensor) -> torch.Tensor:
    pool = getattr(torch.nn.functional, f"avg_pool{image.ndim}d")
    return pool(image[None], PATCH, ceil_mode=True)


def loss(weights: Parameters, example: Example, count: int) -> torch.Tensor:
    """The error in dB over a Wiener filter's."""
    errors = (picture(weights, example, count) - tensor_of(example.truth)) ** 2
    floor = ERROR_FLOOR + example.summary.spottiness * (SPOTS_FLOOR - ERROR_FLOOR)
    whole = 10 * torch.log10(errors.mean() / example.wiener_error + floor)
    if example.kind != "fluorescence":
        return whole
    share, floor = (
        np.interp(example.summary.spottiness, (0, 1), v) for v in (LOCAL_SHARES, LOCAL_FLOORS)
    )
    patches = _patch_means(errors + floor * tensor_of(example.noise))
    return torch.lerp(whole, 10 * torch.log10(patches / example.wiener_error).mean(), share)


def train(
    start: learned.Weights, sources: list[Source], rng: Rng, steps: int, batch: int, rate: float
) -> Iterator[Parameters]:
    def one(weights: Parameters) -> torch.Tensor:
        # The last stage has a random length, so that the fit leans little on the stop.
        last = int(rng.integers(5, 16) if rng.random() < 0.88 else rng.integers(25, 45))
        example = draw(rng, sources[rng.integers(len(sources))])
        return loss(weights, example, sum(learned.STEPS) + last)

    return minimise(start, one, steps, batch, rate)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("ndim", type=int, choices=SIZES)
    parser.add_argument("file", type=Path)
    parser.add_argument("--data", type=Path, help="the folder of real images")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--share", type=float, default=1.0, help="of the usual steps and sources")
    given = parser.parse_args(arguments)
    rng, stored = np.random.default_rng([given.seed, given.ndim]), {}
    start = initial(rng)
    for scenes, (*sizes, batch) in SIZES[given.ndim].items():
        count, steps, kept = (max(round(given.share * n), 1) for n in (*sizes, HELD_OUT))
        seeds = rng.integers(2**31, size=count + kept).tolist()
        sources = [make_source(seed, given.ndim, given.data, scenes) for seed in seeds]
        held_out = [draw(rng, source) for source in sources[count:]]
        for step, weights in enumerate(
            train(start, sources[:count], rng, steps, batch, RATES[scenes]), 1
        ):
            if step % 200 == 0 or step == steps:
                error = np.mean([float(loss(weights, example, 22)) for example in held_out])
                print(f"{given.ndim}-D, {scenes}, step {step}: {error:.2f} dB held out", flush=True)
        start = {name: w.numpy() for name, w in weights.items()}
        stored |= {f"{scenes}/{given.ndim}d/{name}": w for name, w in start.items()}
    save(given.file, stored, learned.WEIGHTS_VERSION)


if __name__ == "__main__":
    main()
