"""The blocks of a run as a dask graph."""

from __future__ import annotations

import sys
import threading
import uuid
import weakref
from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, product
from typing import Any

import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph
from dask.optimization import cull
from dask.task_spec import DataNode, List, Task, TaskRef

from .blending import Share, cell_of, share_of, summed
from .blocks import Job, Report, assemble, read_window, restore_block
from .doubts import doubt
from .run import Run
from .source import Region, is_dask, is_lazy, plain, shape_of
from .tiling import Block

_gates: weakref.WeakValueDictionary[str, threading.Semaphore] = weakref.WeakValueDictionary()
_gates_lock = threading.Lock()


@dataclass(frozen=True)
class _Limits:
    """Holds each process to the plan's memory, however many threads its scheduler has."""

    run: str
    lanes: int
    threads_were_given: bool

    def gate(self) -> threading.Semaphore:
        with _gates_lock:
            return _gates.setdefault(self.run, threading.Semaphore(self.lanes))

    def fit(self, job: Job | None) -> Job | None:
        """On a dask worker, use the threads that it was given and not the client's."""
        if job is None or self.threads_were_given or "distributed" not in sys.modules:
            return job
        try:
            threads = sys.modules["distributed"].get_worker().state.nthreads
        except ValueError:
            return job
        return replace(job, settings=replace(job.settings, workers=max(1, threads // self.lanes)))


def _restore(
    limits: _Limits, job: Job | None, block: Block, window: np.ndarray, checksums: bool
) -> tuple[np.ndarray, Report]:
    with limits.gate():
        return restore_block(limits.fit(job), block, window, checksums)


def _share(outcome: tuple[np.ndarray, Report], giver: Block, taker: Block) -> Share:
    patch, report = outcome
    if report.unmeasured:  # with no count, so that Python shows it once and not for each block
        doubt("NaN or infinite pixels were left out of the fit, and stay as they were.")
    return share_of(giver, patch, taker)


def _cut(chunk: Any, region: Region) -> np.ndarray:
    return plain(chunk[region].copy())  # a view would keep the whole chunk alive


class Graph:
    """For each block, tasks that read its window and one that restores it."""

    def __init__(self, run: Run, checksums: bool = False) -> None:
        self.run, self._checksums = run, checksums
        self.name = f"pesc-{uuid.uuid4().hex}"
        plan = run.plan
        self._limits = _Limits(self.name, plan.lanes, plan.request.options.workers is not None)

    def key(self, block: Block) -> tuple[str, int]:
        """The key of a block's weighted patch and its report."""
        return f"restore-{self.name}", block.number

    def tasks(self, block: Block) -> dict[Any, Any]:
        source, job = self.run.source, self.run.channels.job_for(block)
        window, job_key = (f"window-{self.name}", block.number), (f"job-{self.name}", id(job))
        if is_dask(source):
            tasks = list(self._cutting(block, window))
        elif is_lazy(source):
            store = DataNode(f"store-{self.name}", source)
            tasks = [store, Task(window, read_window, TaskRef(store.key), block)]
        else:
            tasks = [DataNode(window, read_window(source, block))]
        arguments = (self._limits, TaskRef(job_key), block, TaskRef(window), self._checksums)
        tasks += [DataNode(job_key, job), Task(self.key(block), _restore, *arguments)]
        return {task.key: task for task in tasks}

    def alone(self, block: Block) -> dict[Any, Any]:
        """A graph with all that one block needs, so that blocks can be run a few at a time."""
        tasks = self.tasks(block)
        if is_dask(self.run.source):
            chunks = {key for task in tasks.values() for key in task.dependencies} - tasks.keys()
            tasks |= cull(self._source_graph, list(chunks))[0]
        return tasks

    def array(self) -> da.Array:
        run, layer = self.run, {}
        counts, dtype = run.plan.tiling.counts, run.plan.request.dtype
        lengths: list[dict[int, int]] = [{} for _ in counts]
        for index, block in zip(np.ndindex(counts), run.blocks, strict=True):
            layer.update(self.tasks(block))
            shares = []
            for number in run.givers[block.number]:
                key, giver = (f"share-{self.name}", number, block.number), run.blocks[number]
                layer[key] = Task(key, _share, TaskRef(self.key(giver)), giver, block)
                shares.append(TaskRef(key))
            cell, chunk = cell_of(block), (self.name, *index)
            layer[chunk] = Task(chunk, summed, cell, List(*shares), dtype)
            for along, at, length in zip(lengths, index, shape_of(cell), strict=True):
                along[at] = length
        inputs = [run.source] if is_dask(run.source) else []
        graph = HighLevelGraph.from_collections(self.name, layer, inputs)
        chunks = tuple(tuple(along.values()) for along in lengths)
        meta = np.empty((0,) * len(chunks), dtype)
        return da.Array(graph, self.name, chunks, meta=meta)

    @cached_property
    def _source_graph(self) -> dict[Any, Any]:
        return dict(self.run.source.__dask_graph__())

    @cached_property
    def _edges(self) -> list[list[int]]:
        return [[0, *accumulate(sizes)] for sizes in self.run.source.chunks]

    def _cutting(self, block: Block, window: tuple[str, int]) -> Iterator[Any]:
        """One task for each chunk of a dask source, so that no two chunks need be held at once."""
        source = self.run.source
        places: list[Region] = []
        pieces = []
        for region, place in block.pieces(source.shape):
            for parts in product(*map(_by_chunk, region, place, self._edges)):
                index, inside, there = zip(*parts, strict=True)
                key = (f"cut-{self.name}", block.number, len(places))
                yield Task(key, _cut, TaskRef((source.name, *index)), inside)
                places.append(there)
                pieces.append(TaskRef(key))
        yield Task(window, assemble, block, places, List(*pieces))


def _by_chunk(part: slice, place: slice, edges: list[int]) -> Iterator[tuple[int, slice, slice]]:
    """Along one axis: each chunk's number, the slice of it, and where that goes."""
    at, shift = part.start, place.start - part.start
    while at < part.stop:
        chunk = bisect_right(edges, at) - 1
        stop = min(part.stop, edges[chunk + 1])
        yield chunk, slice(at - edges[chunk], stop - edges[chunk]), slice(at + shift, stop + shift)
        at = stop
