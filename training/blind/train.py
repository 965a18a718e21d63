"""Train the networks that estimate an unknown blur, from nothing but a seed. Needs PyTorch.

    python training/blind/train.py OUT.npz --seed 0

It takes about eight minutes on one core. make_weights.py runs it.
"""

from __future__ import annotations

import argparse
from collections.abc import Callable, Iterable
from itertools import chain
from pathlib import Path

import examples
import numpy as np
import torch
from numpy.random import default_rng
from torch import Tensor, nn
from torch.nn import functional

from napari_pesc.calibrate.blind import network
from napari_pesc.calibrate.blind.model import AIRY_CUTOFF

Batch = dict[str, Tensor]

_WIDTH, _BATCH, _EPOCHS = 160, 256, 40
_JITTER, _DROPOUT = 0.1, 0.1  # against overfitting
# The first outputs: the logits of the forms, then the logarithms of typical widths.
_PLANAR_START, _STACK_START = [0, 1.4, -0.5, -1.5], [0, 0, 0, 0.4, 0.4, 1.3, 1.5]
_QUANTILE = 0.4  # of the width: too wide a PSF invents structure, so the estimate leans narrow
_WORTHWHILE = 0.07  # the true PSF must remove this much error over what remains: 0.3 dB
_ROUND = 0.15  # the share of the blur's error that the best round PSF may leave


def planar_transfer(widths: Tensor) -> Tensor:
    """In each ring, for rows of the package's three widths."""
    f = torch.tensor(examples.RINGS, dtype=torch.float32)
    radius, sigma, halo = widths.T[:, :, None]
    x = (f * radius / AIRY_CUTOFF).clamp(max=0.9999)
    airy = (torch.acos(x) - x * torch.sqrt(1 - x * x)) * 2 / np.pi
    return airy * torch.exp(-2 * (np.pi * sigma * f) ** 2 - 2 * np.pi * halo * f)


def pinball(too_narrow: Tensor) -> Tensor:
    """The loss whose minimum is a quantile."""
    return torch.maximum(_QUANTILE * too_narrow, (_QUANTILE - 1) * too_narrow)


def planar_labels(data: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The true transfer in each ring, and whether a round PSF would do good."""
    least, a, b, c = data["errors"].swapaxes(0, 1) + 1e-300
    blurred, not_round = (a - 2 * b + c).sum(1), (a - b.clip(0) ** 2 / c).sum(1)
    helps = (blurred > _WORTHWHILE * least.sum(1)) & (not_round < _ROUND * blurred) & ~data["empty"]
    transfer = (b / a).clip(0, 1)
    return {
        "features": data["features"],
        "transfer": np.minimum.accumulate(transfer, 1),
        "helps": helps,
        # With the sharp images, so that the widths shrink where the image may be one of them.
        "scored": helps | (blurred <= _WORTHWHILE * least.sum(1)) & ~data["empty"],
    }


def planar_loss(output: Tensor, batch: Batch) -> Tensor:
    # The roots give the faint end of the transfer its say. Each octave counts alike.
    found, true = (
        (t + 1e-3).sqrt() for t in (planar_transfer(output[:, 1:].exp()), batch["transfer"])
    )
    octaves = torch.tensor(examples.RINGS[0] * 2 / examples.RINGS, dtype=torch.float32)
    miss = pinball(found - true)[:, 2:] @ octaves[2:]
    kind = functional.binary_cross_entropy_with_logits(output[:, 0], batch["helps"].float())
    return (miss * batch["scored"]).mean() + 0.05 * kind


def stack_loss(output: Tensor, batch: Batch) -> Tensor:
    kind = batch["kind"].long()
    miss = batch["widths"] - torch.where(kind[:, None] == 2, output[:, 5:], output[:, 3:5])
    return (pinball(miss).sum(1) * (kind > 0)).mean() + 0.15 * functional.cross_entropy(
        output[:, :3], kind
    )


def train(
    data: dict[str, np.ndarray],
    loss: Callable[[Tensor, Batch], Tensor],
    start: list[float],
    epochs: int,
    seed: int,
) -> list[np.ndarray]:
    """A matrix for each layer, with the bias as its last row."""
    torch.manual_seed(seed)
    mean, spread = data["features"].mean(0), data["features"].std(0) + 0.05
    data = {**data, "features": (data["features"] - mean) / spread}
    tensors = {
        k: torch.tensor(v if v.dtype.kind != "f" else np.float32(v)) for k, v in data.items()
    }
    sizes = [len(mean), _WIDTH, _WIDTH, _WIDTH // 2, len(start)]
    layers = nn.ModuleList(map(nn.Linear, sizes, sizes[1:]))
    layers[-1].weight.data *= 0.1
    layers[-1].bias.data[:] = torch.tensor(start)

    def run(rows: Tensor, training: bool) -> Tensor:
        batch = {name: values[rows] for name, values in tensors.items()}
        x = batch["features"] + training * _JITTER * torch.randn_like(batch["features"])
        for layer in layers[:-1]:
            x = functional.silu(layer(functional.dropout(x, _DROPOUT, training)))
        return loss(layers[-1](x), batch)

    rows = torch.arange(len(data["features"]))
    held_out, rows = rows[: len(rows) // 20], rows[len(rows) // 20 :]
    optimiser = torch.optim.AdamW(layers.parameters(), weight_decay=0.2, fused=True)
    steps = epochs * len(rows.split(_BATCH))
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 5e-3, total_steps=steps)
    for _ in range(epochs):
        for part in rows[torch.randperm(len(rows))].split(_BATCH):
            optimiser.zero_grad()
            run(part, True).backward()
            nn.utils.clip_grad_norm_(layers.parameters(), 1.0)
            optimiser.step()
            schedule.step()
    print(f"loss {run(rows, False).item():.4f}, held out {run(held_out, False).item():.4f}")
    found = [torch.vstack([layer.weight.T, layer.bias]).detach().numpy() for layer in layers]
    found[0][:-1] /= spread[:, None]
    found[0][-1] -= mean @ found[0][:-1]
    return found


def table(rows: Iterable[examples.Example]) -> dict[str, np.ndarray]:
    found = list(rows)
    return {key: np.array([row[key] for row in found]) for key in found[0]}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path)
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_args()
    torch.set_num_threads(1)
    plain = examples.planes(default_rng(given.seed), 20_000)
    shifted = examples.planes(default_rng(given.seed + 1), 5_000, interpolated=True)
    planes = planar_labels(table(chain(plain, shifted)))
    stacks = table(examples.stacks(default_rng(given.seed), 8_000))
    networks = {
        2: train(planes, planar_loss, _PLANAR_START, _EPOCHS, given.seed),
        3: train(stacks, stack_loss, _STACK_START, _EPOCHS, given.seed),
    }
    network.save(networks, given.file)


if __name__ == "__main__":
    main()
