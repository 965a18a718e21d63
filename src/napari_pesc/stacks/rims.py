"""The faded rims that a streamed block hands on, kept on disk until their cells are written."""

from __future__ import annotations

import zipfile
from pathlib import Path

import numpy as np


class Rims:
    """One file for each block, named after the checksum of the input that it was made from."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def _path(self, giver: int, read: str) -> Path:
        return self._folder / f"rim-{giver}-{read}.npz"

    def save(self, giver: int, read: str, by_taker: dict[int, np.ndarray]) -> None:
        if by_taker:
            arrays = {str(taker): values for taker, values in by_taker.items()}
            np.savez(self._path(giver, read), **arrays)  # type: ignore[arg-type]

    def load(self, giver: int, read: str, taker: int) -> np.ndarray:
        with self._path(giver, read).open("rb") as file, np.load(file) as arrays:
            return arrays[str(taker)]

    def holds(self, giver: int, read: str, taker: int) -> bool:
        """Whether it is there and whole: the zip format checks its own sums."""
        try:
            self.load(giver, read, taker)
        except (OSError, EOFError, KeyError, ValueError, zipfile.BadZipFile):
            return False
        return True

    def drop(self, giver: int, read: str) -> None:
        self._path(giver, read).unlink(missing_ok=True)

    def clear(self) -> None:
        for path in self._folder.glob("rim-*.npz"):
            path.unlink()
