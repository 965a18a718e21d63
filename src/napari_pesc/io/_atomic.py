"""Writing under a temporary name, so that a file is either whole or absent."""

from __future__ import annotations

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from .._errors import InputError


def is_zarr(path: Path) -> bool:
    return any((path / name).is_file() for name in ("zarr.json", ".zgroup", ".zarray"))


def check_free(path: Path, overwrite: bool) -> None:
    """Refuse to replace anything unasked, and any folder but a Zarr store even when asked."""
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists already. Choose another name, or ask to overwrite it.")
    if path.is_dir() and not (is_zarr(path) and path.suffix.lower() == ".zarr"):
        raise InputError(f"{path} is a folder, and is left alone. Choose another name.")


def publish(draft: Path, path: Path, overwrite: bool) -> None:
    """Rename a finished `draft`. A replaced folder is left beside the draft, to be removed."""
    check_free(path, overwrite)
    if draft.is_file():
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
    if path.exists() and (path.is_dir() or draft.is_dir()):
        replaced = draft.with_name("replaced")
        shutil.rmtree(replaced, ignore_errors=True)
        path.rename(replaced)
    draft.replace(path)


@contextmanager
def drafting(path: Path, overwrite: bool) -> Iterator[Path]:
    """A path to write to, which becomes `path` if the block ends without an error."""
    check_free(path, overwrite)
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".pesc-", suffix=".part", dir=path.parent) as folder:
        # No image suffix, so that nothing takes the remains of a killed process for a result.
        draft = Path(folder, "draft")
        yield draft
        publish(draft, path, overwrite)
