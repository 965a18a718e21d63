"""The two small networks that turn features into a blur, trained by training/blind/train.py."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cache
from pathlib import Path

import numpy as np
from scipy.special import expit

_FILE = Path(__file__).with_name("weights.npz")
_VERSION = 1


def save(networks: Mapping[int, Sequence[np.ndarray]], file: Path) -> None:
    """For each number of axes, a matrix for each layer with the bias as its last row."""
    arrays = {f"{n}d{k}": w for n, layers in networks.items() for k, w in enumerate(layers)}
    np.savez_compressed(file, allow_pickle=False, version=_VERSION, **arrays)


@cache
def layers(ndim: int) -> list[np.ndarray]:
    with np.load(_FILE) as stored:
        if stored["version"] != _VERSION:
            raise RuntimeError(f"{_FILE} belongs to another version. Install napari-pesc again.")
        return [stored[name] for name in sorted(stored) if name.startswith(f"{ndim}d")]


def evaluate(weights: Sequence[np.ndarray], features: np.ndarray) -> np.ndarray:
    """A multilayer perceptron with SiLU activations, on rows of features."""
    x = features @ weights[0][:-1] + weights[0][-1]
    for matrix in weights[1:]:
        x = (x * expit(x)) @ matrix[:-1] + matrix[-1]
    return x
