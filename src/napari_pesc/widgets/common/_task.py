"""Work off the GUI thread, with its errors and warnings shown in plain words."""

from __future__ import annotations

import logging
import threading
import traceback
from collections.abc import Callable, Generator
from contextlib import closing
from typing import Any

from napari.qt.threading import thread_worker
from qtpy.QtCore import QObject, Signal

from ..._errors import InputError
from ._parts import StatusLine

_log = logging.getLogger("napari_pesc")


def explain(error: Exception) -> str:
    """An error as a sentence for the user. An unexpected one is logged with its traceback."""
    if isinstance(error, InputError):
        return str(error)
    if isinstance(error, MemoryError):
        return "The computer ran out of memory. Close other images, or work on a smaller part."
    if isinstance(error, OSError):
        return f"A file could not be read or written: {error}"
    # As text: a log record that held the exception would hold the run's arrays too.
    _log.error("".join(traceback.format_exception(error)))
    return f"Unexpected error ({type(error).__name__}): {error}"


class _Errand:
    """A function or generator function, and who is told of its progress."""

    def __init__(self, work: Callable[[], Any], callbacks: dict[str, Any]) -> None:
        self.work: Callable[[], Any] | None = work
        self.callbacks = callbacks
        self.cancelled = threading.Event()
        self.steps: Generator[Any, Any, Any] | None = None

    def events(self) -> Generator[tuple[_Errand, str, Any], None, None]:
        # Errors travel as values: napari's worker never finishes after a RuntimeError.
        try:
            assert self.work is not None
            value = self.work()
            if isinstance(value, Generator):
                self.steps = value
                with closing(value):  # in this thread, since closing may wait for an iteration
                    while not self.cancelled.is_set():
                        yield self, "yielded", next(value)
            yield self, "returned", value
        except StopIteration as end:
            yield self, "returned", end.value
        except Exception as error:
            yield self, "failed", explain(error)

    def release(self) -> None:
        """Let go of every array: the window keeps its workers until it closes."""
        if self.steps is not None:
            self.steps.close()
        self.work, self.steps, self.callbacks = None, None, {}


def _events(job: _Errand) -> Generator[tuple[_Errand, str, Any], None, None]:
    yield from job.events()


class Task(QObject):
    """Runs one job at a time in a `thread_worker`. Callbacks are called on the GUI thread.

    A job that is started while another runs cancels it, and waits for its turn. So a slider
    may call `start` at every move, and only the last value is sure to be worked out.
    """

    idle = Signal()

    def __init__(self, status: StatusLine) -> None:
        super().__init__(status.native)
        self._status = status
        self._running: _Errand | None = None
        self._waiting: _Errand | None = None
        self._worker: Any = None

    @property
    def busy(self) -> bool:
        return self._running is not None

    def start(
        self,
        work: Callable[[], Any],
        returned: Callable[[Any], None] | None = None,
        yielded: Callable[[Any], None] | None = None,
        failed: Callable[[str], None] | None = None,
        warned: Callable[[str], None] | None = None,
    ) -> None:
        """Call `work`, a function or a generator function. It must not touch Qt or layers."""
        self.cancel()
        callbacks = {"returned": returned, "yielded": yielded, "failed": failed}
        self._waiting = _Errand(work, callbacks | {"warned": warned or self._status.warn})
        if not self.busy:
            self._start_waiting()

    def cancel(self) -> None:
        """Drop the job: a generator ends at its next yield, and no callback is called again."""
        self._waiting = None
        if self._running is not None:
            self._running.cancelled.set()

    def _start_waiting(self) -> None:
        self._running, self._waiting = self._waiting, None
        self._worker = thread_worker(_events, ignore_errors=True)(self._running)
        self._worker.yielded.connect(self._deliver)
        self._worker.warned.connect(self._warn)
        self._worker.finished.connect(self._finish)
        self._worker.start()

    def _deliver(self, event: tuple[_Errand, str, Any]) -> None:
        job, kind, value = event
        if job.cancelled.is_set():
            return
        if kind == "failed":
            self._status.error(value)
        if (callback := job.callbacks.get(kind)) is not None:
            try:
                callback(value)
            except Exception as error:
                if kind == "failed":
                    raise
                self._deliver((job, "failed", explain(error)))
                job.cancelled.set()

    def _warn(self, warning: tuple) -> None:
        message, category = warning[:2]
        job = self._running
        if job is not None and not job.cancelled.is_set() and issubclass(category, UserWarning):
            job.callbacks["warned"](str(message))

    def _finish(self) -> None:
        if self._running is not None:
            self._running.release()
        self._running = self._worker = None
        if self._waiting is not None:
            self._start_waiting()
        else:
            self.idle.emit()
