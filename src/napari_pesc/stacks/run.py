"""A planned and calibrated run, and the result that its blocks add up to."""

from __future__ import annotations

import time
from collections.abc import Iterable
from functools import cached_property
from typing import Any

from .blending import givers_of
from .blocks import Report
from .channels import calibrate_channels
from .doubts import doubt
from .memory import hold_to
from .plan import Plan
from .result import Result
from .source import shape_of

_SETTLED = 17  # iterations
_POOR_FIT = 16.0  # noise variances


class Run:
    def __init__(self, plan: Plan) -> None:
        self._start = time.perf_counter()
        self.plan = plan
        self.source = plan.request.source
        hold_to(plan.limit, plan.peak_bytes)
        self.channels = calibrate_channels(plan)
        self.blocks = plan.tiling.blocks(plan.region)

    @cached_property
    def givers(self) -> list[list[int]]:
        """For each block, the numbers of the blocks that its cell is summed from."""
        return givers_of(self.blocks, tuple(map(len, self.plan.tiling.cores(self.plan.region))))

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._start

    def result(self, image: Any, reports: Iterable[Report] | None) -> Result:
        """From the reports of the blocks that have started, in order; None for a lazy image."""
        done = list(reports or ())
        converged = len(done) == len(self.blocks) and all(report.converged for report in done)
        tiling = self.plan.tiling
        tiled = tiling.tile != tiling.layout.of_frame(shape_of(self.plan.region))
        return Result(
            image=image,
            history=tuple(record for report in done for record in report.history),
            converged=None if reports is None else converged,
            calibrations=self.channels.calibrations,
            settings=self.plan.request.options.as_json(),
            seconds=self.seconds,
            unmeasured=sum(report.unmeasured for report in done),
            axes=self.channels.layout.axes,
            tile=tiling.block_shape if tiled else None,
        )


def warn_about(result: Result) -> None:
    """Of what only a finished run can show."""
    if result.unmeasured:
        doubt(
            f"NaN or infinite pixels: {result.unmeasured}. They were left out of the fit, "
            "and stay as they were in the result."
        )
    # The other methods stop early on purpose, and a short run has not had the time to fit.
    ends = {record.block: record for record in result.history}.values()
    misfit = max((end.misfit for end in ends if end.iteration >= _SETTLED), default=0.0)
    if result.settings["method"] == "pesc" and misfit > _POOR_FIT:
        doubt(
            f"Blurred again, the result misses the image by {misfit**0.5:.2g} times the noise, so "
            "it may be wrong. Check the PSF, the voxel size, and any noise or offset that you gave."
        )
