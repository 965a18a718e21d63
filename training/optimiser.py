"""Adam on single examples, each clipped, with a running mean of the iterates as the result."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path

import numpy as np
import torch

Parameters = dict[str, torch.Tensor]

_WARM_UP = 15  # steps


def minimise(
    start: Mapping[str, np.ndarray],
    loss: Callable[[Parameters], torch.Tensor],
    steps: int,
    batch: int,
    rate: float,
) -> Iterator[Parameters]:
    """The weights after each step. Each call of `loss` draws an example of its own."""
    torch.set_num_threads(1)  # more would also make the sums' order, and so the result, vary
    torch.set_flush_denormal(True)
    weights = {
        k: torch.tensor(v, dtype=torch.float32, requires_grad=True) for k, v in start.items()
    }
    mean = {name: w.detach().clone() for name, w in weights.items()}
    optimiser = torch.optim.Adam(weights.values(), rate, betas=(0.9, 0.98))
    typical = None
    try:
        for step in range(steps):
            share = min((step + 1) / _WARM_UP, 1, 1.51 - 1.5 * step / steps)
            optimiser.param_groups[0]["lr"] = rate * share
            total = [torch.zeros_like(w) for w in weights.values()]
            for _ in range(batch):
                gradients = torch.autograd.grad(
                    loss(weights), list(weights.values()), materialize_grads=True
                )
                norm = float(torch.nn.utils.get_total_norm(gradients))
                if np.isfinite(norm) and norm > 0:  # a few examples are far steeper than the rest
                    typical = 0.98 * (typical or norm) + 0.02 * min(norm, 3 * (typical or norm))
                    for into, gradient in zip(total, gradients, strict=True):
                        into += gradient * min(1, 2 * typical / norm)
            for weight, gradient in zip(weights.values(), total, strict=True):
                weight.grad = gradient
            optimiser.step()
            for name, weight in weights.items():
                mean[name].lerp_(weight.detach(), min(16 / steps, 1))
            yield mean
    finally:
        torch.set_flush_denormal(False)


def save(file: Path, arrays: Mapping[str, np.ndarray], version: int) -> None:
    partial = file.with_suffix(".partial.npz")
    np.savez(partial, version=np.array(version), **arrays)
    os.replace(partial, file)
