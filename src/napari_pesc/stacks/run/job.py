"""What all the blocks of a channel have in common."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..._arrays import whole
from ...calibrate.calibration import Calibration, Settings
from ..plan.tiling import Block
from ..request.layout import Layout


@dataclass(frozen=True)
class Job:
    layout: Layout
    kernel: np.ndarray
    settings: Settings
    calibration: Calibration

    def using(self, threads: int) -> Job:
        return replace(self, settings=replace(self.settings, workers=threads))

    def is_whole(self, block: Block) -> bool:
        """Whether the block reads one whole frame. If not, its job must bring the lamp's gains."""
        return self.layout.of_frame(block.window) == whole(self.layout.frame_shape)
