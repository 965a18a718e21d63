"""Pixels that stay in their file until they are asked for."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from uuid import uuid4

import numpy as np

from .._errors import InputError

CHUNK_BYTES = 16 * 2**20
MOST_PIXELS = 10**13  # more than any acquisition, so the header is at fault
BEST_COMPRESSION = 50_000  # an all-zero image under the best codecs

Region = tuple[slice, ...]


def damaged(path: Path, reason: object) -> InputError:
    store = next((folder for folder in path.parents if folder.suffix.lower() == ".zarr"), None)
    name = path.relative_to(store.parent) if store else path.name
    return InputError(
        f"{name} cannot be read: {str(reason).strip().rstrip('.')}. "
        "It may be truncated or damaged: copy or export it again."
    )


@contextmanager
def blaming(path: Path) -> Iterator[None]:
    """Report whatever a library raises about a bad file as an InputError that names it."""
    try:
        yield
    except InputError:
        raise
    except PermissionError as error:
        raise InputError(f"{path} may not be read. Check its permissions.") from error
    except Exception as error:
        raise damaged(path, str(error) or type(error).__name__) from error


def check_size(path: Path, shape: tuple[int, ...], dtype: Any, room: float = math.inf) -> None:
    """Refuse a header that claims no pixels, or more bytes than the `room` in its file."""
    pixels = math.prod(int(n) for n in shape)
    if not shape or min(shape) < 1:
        raise InputError(f"{path.name} holds no image: its shape is {shape}. Choose another file.")
    size = pixels * np.dtype(dtype).itemsize
    if pixels > MOST_PIXELS or size > room:
        claim = " x ".join(map(str, shape))
        raise damaged(
            path, f"its header claims {claim} pixels ({size:,} bytes), more than it holds"
        )


@dataclass(frozen=True)
class _Source:
    """Opens its file for each read, so it holds no handle and can be sent to other processes."""

    path: Path
    load: Callable[[Path, Region], Any]
    shape: tuple[int, ...]
    dtype: np.dtype

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __getitem__(self, key: Any) -> np.ndarray:
        key = key if isinstance(key, tuple) else (key,)
        key += (slice(None),) * (self.ndim - len(key))
        region, within = [], []
        for index, size in zip(key, self.shape, strict=True):
            picked = range(size)[index]
            if isinstance(picked, int):
                region.append(slice(picked, picked + 1))
            else:
                low, high = sorted([picked[0], picked[-1]]) if picked else (0, -1)
                region.append(slice(low, high + 1))
            within.append(0 if isinstance(picked, int) else slice(None, None, picked.step))
        shape = tuple(s.stop - s.start for s in region)
        if 0 in shape:
            return np.empty(shape, self.dtype)[tuple(within)]
        with blaming(self.path):
            block = np.array(self.load(self.path, tuple(region)), self.dtype, copy=None)
            return block.reshape(shape)[tuple(within)]


def deferred(
    path: Path,
    load: Callable[[Path, Region], Any],
    shape: tuple[int, ...],
    dtype: Any,
    *,
    whole: int = 2,
    chunks: tuple[int, ...] | None = None,
) -> Any:
    """A dask array that calls `load(path, region)`, never splitting the last `whole` axes."""
    import dask.array as da

    shape, dtype = tuple(int(n) for n in shape), np.dtype(dtype).newbyteorder("=")
    check_size(path, shape, dtype)
    if chunks is None:
        chunks, room = (), max(CHUNK_BYTES // dtype.itemsize, math.prod(shape) // 10_000)
        for i, size in enumerate(reversed(shape)):
            length = size if i < whole else max(1, min(size, room))
            chunks, room = (length, *chunks), room // length
    source = _Source(path.resolve(), load, shape, dtype)
    meta = np.empty((0,) * len(shape), dtype)
    return da.from_array(source, chunks, name=f"read-{uuid4().hex}", fancy=False, meta=meta)


def from_planes(region: Region, count: int, plane: Callable[..., np.ndarray]) -> np.ndarray:
    """`region` of an image whose planes are `plane(*index)`, indexed by its first `count` axes."""
    outer, inner = region[:count], region[count:]
    indices = np.ndindex(*(s.stop - s.start for s in outer))
    starts = [s.start for s in outer]
    return np.stack([plane(*map(int, np.add(i, starts)))[inner].copy() for i in indices])
