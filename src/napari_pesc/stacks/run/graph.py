"""The blocks of a run as a dask graph."""

from __future__ import annotations

import threading
import uuid
import weakref
from collections.abc import Iterator
from functools import cached_property, partial
from itertools import accumulate
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph
from dask.optimization import cull
from dask.task_spec import DataNode, List, Task, TaskRef

from ..._arrays import Region, is_dask, is_lazy, plain, shape_of
from ..._errors import warn
from ..plan.tiling import Block, Piece, summed
from .blocks import State, assemble, read_window, states
from .calibrated import Run
from .cluster import dask_worker
from .haze import for_frame
from .job import Job

_gates: weakref.WeakValueDictionary[str, threading.Semaphore] = weakref.WeakValueDictionary()
_gates_lock = threading.Lock()


def _restore(
    limits: tuple[str, int, bool],
    job: Job | None,
    block: Block,
    window: np.ndarray,
    checksums: bool,
) -> State:
    """Holds each process to the plan's memory, however many threads its scheduler has."""
    run, parallel, threads_were_given = limits
    if job and not threads_were_given and (worker := dask_worker()):
        job = job.using(max(1, worker.state.nthreads // parallel))  # its own, not the client's
    with _gates_lock:
        gate = _gates.setdefault(run, threading.Semaphore(parallel))
    with gate:
        return next(
            state for state in states(job, block, window, False, checksums) if state.finished
        )


def _for_frame(*arguments: Any) -> Job:
    return next(filter(None, for_frame(*arguments)))


def _piece(state: State, other: Block) -> Piece:
    if state.report.unmeasured:  # no count, so that Python shows it only once
        warn("NaN or infinite pixels were left out of the fit, and stay as they were.")
    return state.block.piece_for(other, state.patch)


def _cut(chunk: Any, region: Region) -> np.ndarray:
    return plain(chunk[region].copy())  # a view would keep the whole chunk alive


class Graph:
    """For each block, tasks that read its window and one that restores it."""

    def __init__(self, run: Run, checksums: bool = False) -> None:
        self.run, self._checksums = run, checksums
        self.name = f"pesc-{uuid.uuid4().hex}"
        self._limits = self.name, run.plan.parallel, run.request.options.workers is not None

    def key(self, block: Block) -> tuple[str, int]:
        """The key of a block's last state."""
        return f"restore-{self.name}", block.number

    def _job(self, block: Block, later: bool) -> Any:
        """The node of a block's job. A lazy result reads no frame before it is asked for."""
        run, name = self.run, f"job-{self.name}"
        job = run.channels.job_for(block)
        if later and job and (frame := run.shared_frame(block)) is not None:
            # The source is no dependency: its chunks would stay in memory until the tiles ran.
            arguments = job, run.source, block.core, run.plan.haze_context
            return Task((f"{name}-frame", *frame), partial(_for_frame, *arguments))
        job = run.job_for(block)
        channel = id(run.channels.job_for(block))
        return DataNode((name, channel, *(run.shared_frame(block) or ())), job)

    def tasks(self, block: Block, later: bool = False) -> dict[Any, Any]:
        source, job = self.run.source, self._job(block, later)
        window = f"window-{self.name}", block.number
        if is_dask(source):
            tasks = list(self._cutting(block, window))
        elif is_lazy(source):
            store = DataNode(f"store-{self.name}", source)
            tasks = [store, Task(window, read_window, TaskRef(store.key), block)]
        else:
            tasks = [DataNode(window, read_window(source, block))]
        arguments = (self._limits, TaskRef(job.key), block, TaskRef(window), self._checksums)
        tasks += [job, Task(self.key(block), _restore, *arguments)]
        return {task.key: task for task in tasks}

    def submit(self, client: Any, block: Block) -> Any:
        """Send all that one block needs, so that blocks can be run a few at a time."""
        tasks = self.tasks(block)
        if is_dask(self.run.source):
            chunks = {key for task in tasks.values() for key in task.dependencies} - tasks.keys()
            tasks |= cull(self._source_graph, list(chunks))[0]
        # Pixels held in memory travel in the graph, where they outlive any worker.
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1TB"}):
            return client.get(tasks, self.key(block), sync=False)

    def array(self) -> da.Array:
        run, layer = self.run, {}
        counts, dtype = run.plan.tiling.counts(run.request.region), run.request.dtype
        lengths: list[dict[int, int]] = [{} for _ in counts]
        for index, block in zip(np.ndindex(counts), run.blocks, strict=True):
            layer.update(self.tasks(block, later=True))
            pieces = []
            for number in run.contributors[block.number]:
                key = (f"piece-{self.name}", number, block.number)
                layer[key] = Task(key, _piece, TaskRef(self.key(run.blocks[number])), block)
                pieces.append(TaskRef(key))
            cell, chunk = block.cell, (self.name, *index)
            layer[chunk] = Task(chunk, summed, cell, List(*pieces), dtype)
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
        indices, regions, places = zip(*block.parts(self._edges), strict=True)
        keys = [(f"cut-{self.name}", block.number, number) for number in range(len(places))]
        for key, index, region in zip(keys, indices, regions, strict=True):
            yield Task(key, _cut, TaskRef((self.run.source.name, *index)), region)
        yield Task(window, assemble, block, list(places), List(*map(TaskRef, keys)))
