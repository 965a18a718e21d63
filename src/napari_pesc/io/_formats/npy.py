"""NumPy's .npy, which holds pixels and nothing else."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from ..._errors import InputError
from .. import _axes, _lazy
from ..image import Image


def _load(path: Path, region: _lazy.Region) -> np.ndarray:
    return np.load(path, mmap_mode="r")[region].copy()


def read(path: Path) -> list[Image]:
    with path.open("rb") as file:
        np.lib.format.read_magic(file)
    mapped = np.load(path, mmap_mode="r")
    if mapped.dtype.kind not in "buifc":
        raise InputError(f"{path.name} holds {mapped.dtype} values. Save an array of numbers.")
    data = _lazy.deferred(path, _load, mapped.shape, mapped.dtype, whole=1)
    axes, assumed = _axes.guess(mapped.shape)
    return [Image(data, axes, assumed=assumed)]


def write(path: Path, image: Image) -> None:
    with path.open("wb") as file:
        np.save(file, np.asarray(image.data), allow_pickle=False)
