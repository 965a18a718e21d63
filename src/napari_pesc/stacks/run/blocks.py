"""Restoring one block: the unit of work of every kind of run."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._arrays import Region, checksum, read, result_dtype, shape_of, whole, within
from ...methods.frame import restore
from ..plan.tiling import Block
from ..result import Record
from .job import Job
from .lamp import with_lamp


@dataclass(frozen=True)
class BlockReport:
    """How a block went."""

    history: tuple[Record, ...] = ()
    converged: bool = True
    unmeasured: int = 0
    read: str = ""  # the checksum of its window, for a journal
    notes: tuple[str, ...] = ()  # sentences on what was corrected


@dataclass(frozen=True)
class State:
    """A block after an iteration, or once more when it is `finished`."""

    block: Block
    patch: Any  # the weighted patch; None for an iteration whose image nobody wants
    report: BlockReport
    share: float
    finished: bool = False


def assemble(block: Block, places: list[Region], pieces: list[np.ndarray]) -> np.ndarray:
    if len(pieces) == 1:
        return pieces[0]
    window = np.empty(shape_of(block.window), pieces[0].dtype)
    for place, piece in zip(places, pieces, strict=True):
        window[place] = piece
    return window


def read_window(source: Any, block: Block) -> np.ndarray:
    _, regions, places = zip(*block.parts([(0, n) for n in source.shape]), strict=True)
    return assemble(block, list(places), [read(source, region) for region in regions])


def states(
    job: Job | None, block: Block, window: np.ndarray, stepwise: bool, checksums: bool
) -> Iterator[State]:
    """Restore a block. With no job, or no measured pixel, it is finished at once."""
    patch: Any
    inner, report = (
        within(block.patch, block.window),
        BlockReport(read=checksum(window) if checksums else ""),
    )
    if job is None:  # cut and not faded, to be exact
        patch = np.zeros(shape_of(block.patch), result_dtype(window.dtype))
        patch[within(block.core, block.patch)] = window[within(block.core, block.window)]
        yield State(block, patch, report, 1.0, True)
        return
    missing = ~np.isfinite(window[inner])
    report = replace(report, unmeasured=int(missing[within(block.core, block.patch)].sum()))
    if missing.all():
        patch = block.weigh(window[inner].astype(result_dtype(window.dtype)))
        yield State(block, patch, report, 1.0, True)
        return
    missing = missing if missing.any() else np.False_
    if job.is_whole(block):
        job = with_lamp(job, window, whole(window.shape))
    layout, settings = job.layout, job.settings
    if block.window != block.core:  # a periodic image's tile is read wrapped
        settings = replace(settings, boundary="open", tiled=True)

    def weighted(frame: np.ndarray) -> np.ndarray:
        patch = np.ascontiguousarray(layout.in_image_order(frame).reshape(window.shape)[inner])
        np.copyto(patch, window[inner], where=missing, casting="unsafe")
        return block.weigh(patch)

    origin = tuple(part.start for part in layout.of_frame(block.window))
    iterates = restore(layout.as_frame(window), job.kernel, settings, job.calibration, origin)
    for count, state in enumerate(iterates, 1):
        record = Record(block.number, count, *map(float, (state.misfit, state.cost, state.change)))
        history, converged = (*report.history, record), bool(state.converged)
        report = replace(report, history=history, converged=converged, notes=state.notes)
        last = state.converged or count == settings.max_iterations
        patch = weighted(state.image()) if stepwise else None
        yield State(block, patch, report, 1.0 if last else min(state.progress, 1.0))
    if patch is None:
        patch = weighted(state.image())
    del state  # and with it the solver's arrays
    yield State(block, patch, report, 1.0, True)
