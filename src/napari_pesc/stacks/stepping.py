"""A run one iteration at a time."""

from __future__ import annotations

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import islice

import numpy as np

from .blending import summed, weigh
from .blocks import Report, count_unmeasured, iterates, read_window, record_of, untouched
from .plan import Plan
from .result import Result, Step
from .run import Run, warn_about
from .source import Region, read
from .tiling import Block


@dataclass(frozen=True)
class _State:
    """A block after some iterations."""

    block: Block
    image: np.ndarray
    report: Report
    progress: float


def _states(run: Run, block: Block) -> Iterator[_State]:
    job, window = run.channels.job_for(block), read_window(run.source, block)
    report = Report((), False, count_unmeasured(block, window) if job else 0)
    limit = run.plan.request.options.max_iterations
    for iteration, state in enumerate(iterates(job, block, window), 1):
        history = (*report.history, record_of(block, iteration, state))
        report = Report(history, bool(state.converged), report.unmeasured)
        last = state.converged or iteration == limit
        yield _State(block, state.image(), report, 1.0 if last else min(state.progress, 1.0))
    if not report.history:
        yield _State(block, untouched(job, block, window), replace(report, converged=True), 1.0)


class _Stepper:
    """Keeps each finished block once, so that any step can put its own image together later."""

    def __init__(self, plan: Plan) -> None:
        self.run = Run(plan)
        self.finished: list[_State] = []

    @cached_property
    def _input(self) -> np.ndarray:
        return read(self.run.source, self.run.plan.region)

    def _snapshot(self, finished: int, active: tuple[_State, ...], seconds: float) -> Result:
        run = self.run
        states = sorted([*self.finished[:finished], *active], key=lambda state: state.block.number)
        started = {state.block.number: state.image for state in states}
        dtype = run.plan.request.dtype

        def share(block: Block) -> tuple[Region, np.ndarray]:
            if block.number in started:
                return block.patch, started[block.number]
            return block.patch, weigh(block, self._input[block.patch].astype(dtype))

        image = summed(run.plan.region, map(share, run.blocks), dtype)
        return replace(run.result(image, [state.report for state in states]), seconds=seconds)

    def _waiting(self) -> list[Block]:
        """The blocks with something to do. The others are finished here, as they take no step."""
        run, waiting = self.run, []
        may_be_nan = run.source.dtype.kind == "f" or isinstance(run.source, np.ma.MaskedArray)
        for block in run.blocks:
            idle = run.channels.job_for(block) is None
            if may_be_nan and not idle:
                corner = tuple(slice(part.start, part.start + 1) for part in block.core)
                parts = (corner, block.patch)
                idle = not any(np.isfinite(read(run.source, part)).any() for part in parts)
            if idle:
                self.finished.extend(_states(run, block))
            else:
                waiting.append(block)
        return waiting

    def steps(self) -> Iterator[Step]:
        run, lanes, waiting = self.run, self.run.plan.lanes, iter(self._waiting())
        running: dict[int, Iterator[_State]] = {}
        latest: dict[int, _State] = {}
        progress = 0.0
        with ThreadPoolExecutor(lanes, "pesc") as pool:
            apply = pool.map if lanes > 1 else map
            while True:
                for block in islice(waiting, lanes - len(running)):
                    running[block.number] = _states(run, block)
                if not running:
                    break
                advanced = list(apply(lambda states: next(states, None), running.values()))
                for number, state in zip(list(running), advanced, strict=True):
                    if state is None:
                        del running[number]
                        self.finished.append(latest.pop(number))
                        continue
                    latest[number] = state
                    done = len(self.finished) + sum(s.progress for s in latest.values())
                    progress = max(progress, done / len(run.blocks))
                    now = (len(self.finished), tuple(latest.values()), run.seconds)
                    yield Step(state.report.history[-1], progress, partial(self._snapshot, *now))
        warn_about(run.result(None, [state.report for state in self.finished]))


def steps_of(plan: Plan) -> Iterator[Step]:
    yield from _Stepper(plan).steps()
