"""Telling whether an existing result was made from this input with these settings."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Generator, Iterable, Mapping
from pathlib import Path
from typing import Any

from .._version import __version__
from ..io import _atomic

_PIECE_BYTES = 2**24
# Of what goes into a fingerprint. Raise it when that changes within one version of the package.
VERSION = 2


def _short(digest: Any) -> str:
    return digest.hexdigest()[:16]


def reading_digest(paths: Iterable[Path]) -> Generator[None, None, str]:
    """A mark of every byte of files and stores. It yields often, so that it can be stopped."""
    digest = hashlib.sha256()
    for path in paths:
        inside = sorted(path.rglob("*")) if _atomic.is_zarr(path) else [path]
        for file in (file for file in inside if file.is_file() and file.name != ".DS_Store"):
            digest.update(f"{file.relative_to(path).as_posix()} {file.stat().st_size}".encode())
            with file.open("rb") as stream:
                while piece := stream.read(_PIECE_BYTES):
                    digest.update(piece)
                    yield
    return _short(digest)


def digest_of(*paths: Path) -> str:
    steps = reading_digest(paths)
    while True:
        try:
            next(steps)
        except StopIteration as end:
            return end.value


def why_unlike(record: Mapping[str, Any], source: Mapping[str, Any]) -> str:
    """The end of a sentence on a result with this `record`, which is not that of this run."""
    earlier = record.get("source")
    if "fingerprint" not in record or not isinstance(earlier, dict):
        return "has no record of this run"
    if (record.get("package_version"), earlier.get("marks")) != (__version__, VERSION):
        return (
            "is from another release of napari-pesc, whose record cannot be compared with this run"
        )
    same = earlier.get("digest") == source["digest"]
    return "is from this input with other settings" if same else "is from another input"


def mark_of(*values: Any) -> str:
    """A short mark of plain values."""
    return _short(hashlib.sha256(json.dumps(values, sort_keys=True, default=str).encode()))
