"""Work that reports through a callback, as a generator that a batch or a widget can stop."""

from __future__ import annotations

import threading
from collections.abc import Callable, Generator
from concurrent.futures import ThreadPoolExecutor, wait
from typing import TypeVar

Value = TypeVar("Value")

_TICK = 0.1  # seconds between reports


class _Stopped(BaseException):
    """No `except Exception` on the way may swallow it."""


def in_steps(work: Callable[[Callable[[float], None]], Value]) -> Generator[float, None, Value]:
    """Yields the share that `work` has reported. Closing it ends the work at its next report."""
    stop, done = threading.Event(), 0.0

    def progress(share: float) -> None:
        nonlocal done
        done = max(done, share)
        if stop.is_set():
            raise _Stopped

    with ThreadPoolExecutor(1, "pesc-measure") as pool:
        future = pool.submit(work, progress)
        try:
            while wait([future], _TICK).not_done:
                yield done
        finally:
            stop.set()
    return future.result()
