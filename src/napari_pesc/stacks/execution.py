"""Run blocks a few at a time, on this machine's threads or on the active dask cluster."""

from __future__ import annotations

import sys
import threading
from collections import deque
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
    """Weighted patches in order, with a None now and then so that the caller can stop."""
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
            yield from _windowed(lambda b: pool.submit(work, b), blocks, lambda: 2 * run.plan.lanes)
        finally:
            stop.set()


def _windowed(
    submit: Callable[[Block], Any], blocks: Sequence[Block], width: Callable[[], int]
) -> Generator[Finished | None, None, None]:
    """Keep only so many blocks under way, so that results cannot pile up unwritten."""
    waiting = iter(blocks)
    pending: deque[tuple[Block, Any, threading.Event]] = deque()
    try:
        while True:
            for block in islice(waiting, max(0, width() - len(pending))):
                future, done = submit(block), threading.Event()
                future.add_done_callback(lambda _, done=done: done.set())
                pending.append((block, future, done))
            if not pending:
                return
            block, future, done = pending[0]
            if done.wait(_HEARTBEAT):
                pending.popleft()
                patch, report = future.result()
                yield block, patch, report
            else:
                yield None
    finally:
        for _, future, _ in pending:
            future.cancel()


def in_memory(run: Run) -> Result:
    """Run every block, and gather the result in one array."""
    if len(run.blocks) == 1:
        block = run.blocks[0]
        window = read_window(run.source, block)
        image, report = restore_block(run.channels.job_for(block), block, window)
        return run.result(image, [report])
    image, reports = np.zeros(shape_of(run.plan.region), run.plan.request.dtype), {}
    with closing(finished_blocks(run, run.blocks, active_client())) as finished:
        for block, patch, report in filter(None, finished):
            reports[block.number] = report
            image[within(block.patch, run.plan.region)] += patch
    return run.result(image, [reports[number] for number in sorted(reports)])
