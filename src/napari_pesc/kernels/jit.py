"""How the kernels are compiled and cached."""

from __future__ import annotations

import gc
import hashlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache

# No approximate quotients or roots. Only a loop's vector form would use them, and which form runs
# depends on where the arrays lie, so two runs would differ.
_FAST_MATH = {"nnan", "ninf", "nsz", "contract", "reassoc"}
_OPTIONS: Any = {
    "fastmath": _FAST_MATH,
    "error_model": "numpy",
    "_nrt": False,
    "no_cfunc_wrapper": True,
}
CALLED = _OPTIONS  # for the functions that a kernel calls
INLINED = _OPTIONS | {"forceinline": True}  # for those that its inner loop calls


@contextmanager
def _collector_paused() -> Iterator[None]:
    """Compiling makes millions of objects, and searching them for cycles took a fifth of it."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


@cache
def _sources_digest() -> str:
    files = sorted(Path(__file__).parent.glob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


class _Cache(FunctionCache):
    """numba's own is stamped with the kernel's file alone, and not with the code that it calls."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file._source_stamp = _sources_digest()

    def load_overload(self, *arguments: Any) -> Any:
        try:
            return super().load_overload(*arguments)
        except Exception:  # a damaged file can raise anything, and only costs a compilation
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, *arguments: Any) -> None:
        try:
            super().save_overload(*arguments)
        except OSError:  # a full disk, or a quota
            # numba writes its index first, which would now name the machine code of older sources.
            with suppress(OSError):
                Path(self._cache_file._index_path).unlink()


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Serial and free of the GIL: numba's own threads can abort napari.

    Without reference counting a kernel cannot allocate, and threads share no counter.
    """
    compiled: Any = numba.njit(nogil=True, **_OPTIONS)(function)
    with suppress(RuntimeError):  # there is no folder for a cache
        compiled._cache = _Cache(function)
    compiled.compile = _collector_paused()(compiled.compile)
    return compiled
