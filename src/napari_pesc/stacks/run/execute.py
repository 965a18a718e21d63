"""The one driver of whole, stepped, previewed, lazy, streamed and cluster runs."""

from __future__ import annotations

import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace
from functools import cache, partial
from itertools import islice, takewhile
from typing import Any

from ..._errors import warn
from ...methods.frame import warm_up
from ..plan import Plan, make_plan
from ..plan.tiling import Block
from ..request import Request
from ..result import Progress, Result, Stage, Step
from .blocks import BlockReport, State, read_window, states
from .calibrated import Run
from .channels import Memo, prepare
from .cluster import active_client

_HEARTBEAT = 0.1  # seconds between reports while no block finishes
_SETTLED = 17  # iterations; a shorter run has not had the time to fit
_POOR_FIT = 16.0  # noise variances; with the right PSF the misfit is about 1


_warm_up = cache(warm_up)


class Sink:
    """Where the blocks of one run go."""

    results_held = 0  # the copies of the result that it keeps in memory
    stepwise = False  # whether it takes every iteration of a block, or only the last

    def __init__(self) -> None:
        self.reports: dict[int, BlockReport] = {}  # of the finished blocks
        self.reused = 0  # of those, how many an earlier run had finished
        self.memo: Memo | None = None  # for a sink whose run may be resumed

    def adjust(self, plan: Plan) -> Plan:
        return plan

    def open(self, run: Run) -> Iterator[float]:
        """Set `waiting` to the blocks to restore. If that takes time, yield the share done."""
        self.run, self.waiting = run, run.blocks
        return iter(())

    def add(self, state: State, share: float) -> Step | None:
        """Take a block's state, when `share` of the run is done."""
        raise NotImplementedError

    def close(self) -> Result:
        raise NotImplementedError


def start(request: Request, sink: Sink, watched: bool = True) -> Generator[Progress, None, None]:
    """Plan a request for a sink, at once, so that one that cannot fit is refused here."""
    return execute(make_plan(request, sink.results_held), sink, watched)


def execute(plan: Plan, sink: Sink, watched: bool = True) -> Generator[Progress, None, None]:
    """Run a plan into a sink. The last progress has the result, and closing stops the run.

    If it is `watched`, the solver is compiled first, so that no other stage takes the blame.
    """
    started, total = time.perf_counter(), plan.blocks

    def progress(stage: Stage, share: float, **fields: Any) -> Progress:
        return Progress(len(sink.reports), total, sink.reused, stage=stage, share=share, **fields)

    if watched and plan.request.options.method == "pesc":
        yield progress(Stage.COMPILING, 0.0)
        _warm_up(len(plan.request.layout.frame_axes))
    channels = yield from prepare(plan, progress, sink.memo)
    if plan.request.options.calibrations is None:  # or it was said when they were made
        channels.warn_of_wrong_psfs()
    if any(psf.model is not None for psf in plan.request.psfs):
        plan = make_plan(plan.request, sink.results_held, channels.psfs())
    run = Run(sink.adjust(plan), channels, started)
    total = len(run.blocks)
    for share in sink.open(run):
        yield progress(Stage.RESUMING, share)

    share, due = len(sink.reports) / total, 0.0
    under_way: dict[int, float] = {}
    yield progress(Stage.RESTORING, share)
    with closing(_scheduled(run, sink)) as scheduled:
        for state in scheduled:
            step, before = None, len(sink.reports)
            if state is not None:
                under_way[state.block.number] = state.share
                share = min(1.0, max(share, (before + sum(under_way.values())) / total))
                if state.finished:
                    del under_way[state.block.number]
                if state.finished or sink.stepwise:
                    step = sink.add(state, share)
            del state  # its patch must not outlive the next block's start
            if step or len(sink.reports) > before or time.perf_counter() >= due:
                yield progress(Stage.RESTORING, share, step=step)
                due = time.perf_counter() + _HEARTBEAT
    result = sink.close()
    _warn_about(result)
    yield replace(progress(Stage.RESTORING, 1.0), done=total, result=result)


def _warn_about(result: Result) -> None:
    """Of what only a finished run can show."""
    if result.unmeasured:
        warn(
            f"NaN or infinite pixels: {result.unmeasured}. They were left out of the fit, "
            "and stay as they were in the result."
        )
    # The other methods stop early on purpose.
    ends = {record.block: record for record in result.history}.values()
    misfit = max((end.misfit for end in ends if end.iteration >= _SETTLED), default=0.0)
    said = any(known.caution.is_severe for known in result.calibrations)
    if result.settings["method"] == "pesc" and not said and misfit > _POOR_FIT:
        warn(
            f"Blurred again, the result misses the image by {misfit**0.5:.2g} times the noise, so "
            "it may be wrong. Check the PSF, the voxel size, and any noise or offset that you gave."
        )


def _scheduled(run: Run, sink: Sink) -> Generator[State | None, None, None]:
    """The blocks' states in a fixed order, with a None now and then so that the caller can stop."""
    parallel, stop = run.plan.parallel, threading.Event()

    def states_of(block: Block) -> Iterator[State]:
        job, window = run.job_for(block), read_window(run.source, block)
        yield from states(job, block, window, sink.stepwise, checksums=not sink.results_held)

    stays_here = sink.stepwise or (sink.results_held and len(run.blocks) == 1)
    if not stays_here and (client := active_client()):
        from .graph import Graph

        submit = partial(Graph(run, checksums=not sink.results_held).submit, client)
        tasks = (partial(submit, block) for block in sink.waiting)
        yield from _in_turn(tasks, lambda: 2 * max(1, sum(client.nthreads().values())))
    elif parallel == 1:
        for block in sink.waiting:
            with closing(run.finding_job(block)) as finding:
                yield from (None for _ in finding)
            yield from states_of(block)
    else:

        def advance(block_states: Iterator[State]) -> State | None:
            wanted = takewhile(lambda _: not stop.is_set(), block_states)
            return next((state for state in wanted if state.finished or sink.stepwise), None)

        with ThreadPoolExecutor(parallel, "pesc") as pool:
            try:
                tasks = (partial(pool.submit, advance, states_of(b)) for b in sink.waiting)
                # A stepped block holds its memory between turns, so none may wait in the queue.
                yield from _in_turn(tasks, lambda: parallel if sink.stepwise else 2 * parallel)
            finally:
                stop.set()


def _in_turn(tasks: Iterator[Callable[[], Any]], most: Callable[[], int]) -> Iterator[State | None]:
    """Submit each task until its block is finished, a few at a time, so that none pile up."""
    pending: deque[tuple[Callable[[], Any], Any, threading.Event]] = deque()

    def submit(task: Callable[[], Any]) -> None:
        future, done = task(), threading.Event()
        future.add_done_callback(lambda _: done.set())
        pending.append((task, future, done))

    try:
        while True:
            for task in islice(tasks, max(0, most() - len(pending))):
                submit(task)
            if not pending:
                return
            if not pending[0][2].wait(_HEARTBEAT):
                yield None
                continue
            task, future, _ = pending.popleft()
            yield future.result()
            if not future.result().finished:
                submit(task)
    finally:
        for _, future, _ in pending:
            future.cancel()
