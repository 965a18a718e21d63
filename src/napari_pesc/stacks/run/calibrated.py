"""A planned and calibrated run: its blocks, their jobs, and the result that they add up to."""

from __future__ import annotations

import threading
import time
from collections import deque
from collections.abc import Generator
from functools import cached_property
from typing import Any

from ..._arrays import shape_of
from ...calibrate.camera import MAPS
from ..plan import FRAMES_KEPT, Plan
from ..plan.tiling import Block
from ..result import Result
from .blocks import BlockReport
from .channels import Channels
from .haze import for_frame
from .job import Job
from .lamp import has_lamp


class Run:
    def __init__(self, plan: Plan, channels: Channels, started: float) -> None:
        self.plan, self.channels, self.started = plan, channels, started
        channels.jobs.update({at: job.using(plan.threads) for at, job in channels.jobs.items()})
        self.request, self.source = plan.request, plan.request.source
        self.blocks = plan.tiling.blocks(plan.request.region)
        self._by_frame: dict[tuple[int, ...], Job] = {}
        self._reading = threading.Lock()

    def shared_frame(self, block: Block) -> tuple[int, ...] | None:
        """The index of the block's frame, if the block needs what only all of it shows."""
        job = self.channels.job_for(block)
        if job is None or job.is_whole(block) or not (has_lamp(job) or self.plan.haze_context):
            return None
        inner = job.layout.frame_axes
        return tuple(part.start for axis, part in enumerate(block.core) if axis not in inner)

    def job_for(self, block: Block) -> Job | None:
        return deque(self.finding_job(block), 1)[0]

    def finding_job(self, block: Block) -> Generator[Job | None, None, None]:
        """The last is the block's job. A frame's first block takes a while."""
        job, frame = self.channels.job_for(block), self.shared_frame(block)
        if job is not None and frame is not None:
            with self._reading:
                if frame not in self._by_frame:
                    for found in for_frame(job, self.source, block.core, self.plan.haze_context):
                        if found:
                            self._by_frame[frame] = found
                        yield None
                    for old in list(self._by_frame)[:-FRAMES_KEPT]:
                        del self._by_frame[old]
                job = self._by_frame[frame]
        yield job

    @cached_property
    def contributors(self) -> list[list[int]]:
        """For each block, the numbers of those whose patches reach its cell, itself last."""
        return self.plan.tiling.contributors(self.blocks, self.request.region)

    def result(self, image: Any, reports: dict[int, BlockReport] | None) -> Result:
        """From the reports of the blocks that have started; None for a lazy image."""
        done = dict(sorted((reports or {}).items()))
        converged = len(done) == len(self.blocks) and all(r.converged for r in done.values())
        tiling, layout = self.plan.tiling, self.channels.layout
        tiled = tiling.tile != layout.of_frame(shape_of(self.request.region))
        kernels = tuple(layout.in_image_order(j.kernel).copy() for j in self.channels.jobs.values())
        corrections = (
            layout.label(self.blocks[number].core) + note
            for number, report in done.items()
            for note in report.notes
        )
        return Result(
            image=image,
            history=tuple(record for report in done.values() for record in report.history),
            converged=None if reports is None else converged,
            calibrations=tuple(job.calibration for job in self.channels.jobs.values()),
            settings=self.request.options.as_json(),
            seconds=time.perf_counter() - self.started,
            unmeasured=sum(report.unmeasured for report in done.values()),
            axes=layout.axes,
            tile=tiling.block_shape if tiled else None,
            psf=kernels[0] if len(kernels) == 1 else kernels,
            findings=tuple(dict.fromkeys([*self.channels.findings(), *corrections])),
            kept=tuple(c for c, psf in enumerate(self.request.psfs) if psf.keep),
            _maps={name: getattr(self.request.options, name) for name in MAPS},
        )
