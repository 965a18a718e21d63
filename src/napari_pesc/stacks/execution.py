"""Run blocks a few at a time, on this machine's threads or on the active dask cluster."""

from __future__ import annotations

import queue
import sys
import threading
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from itertools import islice
from typing import Any

import numpy as np

from .blocks import Report, read_window, restore_block
from .result import Result
from .run import Run
from .source import shape_of, within
from .tiling import Block

Finished = tuple[Block, np.ndarray, Report]

_HEARTBEAT = 0.2  # seconds


def active_client() -> Any:
    """The dask.distributed client that dask itself would use, if there is one."""
    if "distributed" not in sys.modules:
        return None
    import dask.base
    import distributed

    try:
        distributed.get_worker()
    except ValueError:
        client = getattr(dask.base.get_scheduler(), "__self__", None)
        return client if isinstance(client, distributed.Client) else None
    return None  # a task that waited for other tasks could block the whole cluster


def finished_blocks(
    run: Run, blocks: Sequence[Block], client: Any, checksums: bool = False
) -> Generator[Finished | None, None, None]:
    """Blocks as they finish, with a None now and then so that the caller can stop in between."""
    if client is not None:
        import dask

        from .graph import Graph

        graph = Graph(run, checksums)

        def submit(block: Block) -> Any:
            # Pixels held in memory travel in the graph, where they outlive any worker.
            with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1TB"}):
                return client.get(graph.alone(block), graph.key(block), sync=False)

        yield from _windowed(submit, blocks, lambda: 2 * max(1, sum(client.nthreads().values())))
        return
    stop = threading.Event()

    def work(block: Block) -> tuple[np.ndarray, Report]:
        window = read_window(run.source, block)
        return restore_block(run.channels.job_for(block), block, window, checksums, stop)

    with ThreadPoolExecutor(run.plan.lanes, "pesc") as pool:
        try:
            yield from _windowed(lambda b: pool.submit(work, b), blocks, lambda: run.plan.lanes + 1)
        finally:
            stop.set()


def _windowed(
    submit: Callable[[Block], Any], blocks: Sequence[Block], width: Callable[[], int]
) -> Generator[Finished | None, None, None]:
    """Keep only so many blocks under way, so that results cannot pile up unwritten."""
    waiting = iter(blocks)
    pending: dict[int, Any] = {}
    done: queue.SimpleQueue[Block] = queue.SimpleQueue()
    try:
        while True:
            for block in islice(waiting, max(0, width() - len(pending))):
                pending[block.number] = submit(block)
                pending[block.number].add_done_callback(lambda _, block=block: done.put(block))
            if not pending:
                return
            try:
                block = done.get(timeout=_HEARTBEAT)
            except queue.Empty:
                yield None
            else:
                core, report = pending.pop(block.number).result()
                yield block, core, report
    finally:
        for future in pending.values():
            future.cancel()


def in_memory(run: Run) -> Result:
    """Run every block, and gather the result in one array."""
    if len(run.blocks) == 1:
        block = run.blocks[0]
        window = read_window(run.source, block)
        image, report = restore_block(run.channels.job_for(block), block, window)
        return run.result(image, [report])
    image, reports = np.empty(shape_of(run.plan.region), run.plan.request.dtype), {}
    with closing(finished_blocks(run, run.blocks, active_client())) as finished:
        for block, core, report in filter(None, finished):
            reports[block.number] = report
            image[within(block.core, run.plan.region)] = core
    return run.result(image, [reports[number] for number in sorted(reports)])
